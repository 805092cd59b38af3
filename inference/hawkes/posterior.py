"""The joint posterior of a Hawkes process's parameters and of the events that were missed."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pointgap.inference.execution.progress import Advance
from pointgap.inference.hawkes.branching import Rng
from pointgap.inference.hawkes.chains import HawkesChains
from pointgap.inference.hawkes.coordinates import Coordinates
from pointgap.inference.hawkes.imputation import moved_on
from pointgap.inference.hawkes.objective import Objective, starting_values
from pointgap.inference.hawkes.sampler import (
    MissedFamily,
    as_points,
    counts_in,
    missed_given,
    usual_count,
)
from pointgap.inference.hawkes.sweep import NOTHING_MISSED
from pointgap.inference.hawkes.warnings import require_computable, warn_if_coarse
from pointgap.inference.markov.gibbs import padded_draws
from pointgap.inference.markov.sampler import acceptance_rates, times_and_marks
from pointgap.inference.results import MISSED_MARKS, MISSED_TIMES, Posterior
from pointgap.inference.sampling import independence
from pointgap.inference.sampling.modes import find_modes, log_mass, warn_if_parted
from pointgap.inference.sampling.prior_warnings import warn_if_few
from pointgap.inference.sampling.proposals import MOST_DIMENSIONS
from pointgap.inference.sampling.sampler import Settings
from pointgap.inference.sampling.target import Target
from pointgap.models.hawkes.model import HawkesModel, model_of
from pointgap.models.hawkes.process import BRANCHING_RATIO, Hawkes
from pointgap.models.parameter_space import ParameterSpace, draws_dataset
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError
from pointgap.observations.events import Events
from pointgap.observations.limits import refuse_too_many

if TYPE_CHECKING:
    import pymc as pm

_RIVAL = 4.5  # In log mass, under the heaviest mode.


def build_model(data: Events, process: Hawkes, latent: bool, capacity: int | None) -> "pm.Model":
    """Return the PyMC model. What was missed is a variable; with `latent`, a forecast too."""
    from pointgap.models.hawkes.graph import hawkes_model

    model = model_of(data, process)
    catalogue, start = model.with_forecast if latent else model.catalogue, starting_values(model)[0]
    law = missed_given(model, model.catalogue, model.vector(start))
    expected = max(law.expected, MissedFamily(model, catalogue).given({"x": law.x}).expected)
    nothing = as_points(model, NOTHING_MISSED)
    return hawkes_model(
        model, catalogue, MissedFamily(model, catalogue), start, nothing, expected, capacity
    )


def _given(values: Mapping[str, Any], rng: Rng) -> Mapping[str, Any]:
    return values


def _starts(
    target: Target, model: HawkesModel, coordinates: Coordinates, settings: Settings, rng: Rng
) -> tuple[list[Floats], Floats]:
    """Return a z for each chain, around the spliced record's modes, and the precision there."""
    if not target.priors.size:
        return [np.zeros(0)] * settings.chains, np.zeros((0, 0))
    modes = find_modes(
        target, [partial(_given, each) for each in starting_values(model)], settings.seed
    )
    warn_if_parted(target, modes, "Give a prior that settles which it is, or try the other kernel.")
    peaks = [each for each in modes.peaks if log_mass(each) > log_mass(modes.peaks[0]) - _RIVAL]

    def z_at(points: Floats) -> Floats:
        return coordinates.z_at(model.vectors(target.priors.at(points)[1]))

    roots, points = [np.linalg.cholesky(peak.covariance) for peak in peaks], []
    for chain in range(settings.chains):
        peak, root = peaks[chain % len(peaks)], roots[chain % len(peaks)]
        point = peak.point + root @ rng.standard_normal(len(root))
        is_near = target.logp_at(point[None])[0] > peak.value - 10 - len(root)
        points.append(point if is_near else peak.point)
    steps = 1e-3 * roots[0].T
    spread = (z_at(peaks[0].point + steps) - z_at(peaks[0].point - steps)) / 2e-3
    return list(z_at(np.array(points))), np.linalg.inv(spread.T @ spread)


def _by_chains(
    target: Target, model: HawkesModel, latent: bool, settings: Settings, advance: Advance
) -> xr.DataTree:
    coordinates, rng = Coordinates(model, target.priors), np.random.default_rng(settings.seed)
    points, precision = _starts(target, model, coordinates, settings, rng)
    require_computable(model.catalogue, coordinates.x_at(points[0]))
    chains = HawkesChains(model, coordinates, settings, advance)
    shape = settings.chains, settings.draws
    chains.start(points, rng.spawn(settings.chains))
    drawn = chains.sample(chains.warm_up(precision))
    x, gaps = coordinates.x_at(drawn.array("z")), model.catalogue.gaps
    missed = [state.missed for own in drawn.states for state in own]
    if latent and len(model.with_forecast.gaps) > len(gaps):
        gaps, usual = model.with_forecast.gaps, usual_count(model, model.with_forecast)
        refuse_too_many(len(missed) * usual, "The draws", "Ask for fewer, or use latent=False.")
        missed = list(moved_on(model, x.reshape(len(missed), -1), missed, rng))

    dims = {each.name: (each.dim,) * bool(each.dim) for each in model.parameters}
    variables = {n: (("chain", "draw", *dims[n]), own) for n, own in model.values(x).items()}
    coords = {each.dim: np.array(each.labels) for each in model.parameters if each.dim}
    stats: dict[str, Any] = {"acceptance_rate": drawn.array("acceptance")}
    stats["diverging"] = np.zeros(shape, bool)  # For programs that read it.
    if len(gaps):
        counts = np.reshape([counts_in(gaps, each) for each in missed], (*shape, -1))
        variables["missed"], coords["gap"] = (
            (("chain", "draw", "gap"), counts),
            np.arange(len(gaps)),
        )
        times, marks = zip(
            *(times_and_marks(as_points(model, each)) for each in missed), strict=True
        )
        stats[MISSED_TIMES] = padded_draws(times, shape)
        stats |= {MISSED_MARKS: padded_draws(marks, shape)} if model.is_marked else {}
    sampler = "Hamiltonian Monte Carlo" + " within Gibbs" * bool(len(gaps))
    attrs = {"sampler": sampler, "thin": drawn.thin} | acceptance_rates(drawn.move_counts)
    groups = {
        "posterior": draws_dataset(variables, shape).assign_coords(coords),
        "sample_stats": draws_dataset(stats, shape, **attrs),
    }
    return xr.DataTree.from_dict(groups)


def sample_posterior(
    data: Events, process: Hawkes, latent: bool, settings: Settings, advance: Advance
) -> Posterior:
    """Sample the parameters, and with gaps the missed events too."""
    model = model_of(data, process)
    has_missed = len((model.with_forecast if latent else model.catalogue).gaps) > 0
    if not (model.free or has_missed):
        raise DataError(
            f"{process} has no free parameter to fit. pg.impute fills gaps at fixed ones."
        )
    if model.free:
        warn_if_few(len(data))
    model.factor.warn_of_unseen(model.line)
    target = Target(ParameterSpace(model.parameters), Objective(model), settings.cores)
    if has_missed or target.priors.size > MOST_DIMENSIONS:
        idata = _by_chains(target, model, latent, settings, advance)
    else:
        starts = [partial(_given, each) for each in starting_values(model)]
        idata = independence.sample(target, starts, settings, advance)
    shape, draws = (settings.chains, settings.draws), idata["posterior"]
    x = model.vectors({n: draws[n].to_numpy().reshape(-1, *draws[n].shape[2:]) for n in model.free})
    ratios = np.resize([model.branching_ratio(row) for row in x], shape)
    idata[f"posterior/{BRANCHING_RATIO}"] = xr.DataArray(ratios, dims=("chain", "draw"))
    warn_if_coarse(model, np.median(x, axis=0))
    marks = "Marks run from {min_mark:.4g} to {max_mark:.4g}." * model.is_marked
    shown = [*model.free, BRANCHING_RATIO] if model.free else ["missed"]
    return Posterior(idata, shown, marks.format(**model.mark_range))
