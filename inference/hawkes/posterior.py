"""Chains on the parameters and the missed events: their warm-up, and how much they are thinned.

The joint posterior of a Hawkes process's parameters and of the events that were missed.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from pointgap.inference.execution.progress import Advance
from pointgap.inference.execution.threads import in_threads
from pointgap.inference.hawkes.branching import Rng
from pointgap.inference.hawkes.estimation import SplicedLikelihood, starting_values
from pointgap.inference.hawkes.hamiltonian import Coordinates, HamiltonianDynamics, Swept, sweep_all
from pointgap.inference.hawkes.imputation import (
    MissedFamily,
    MissedLaw,
    as_points,
    counts_in,
    missed_given,
    renewed_draws,
    usual_count,
)
from pointgap.inference.hawkes.sweep import family_moves, sweep_missed
from pointgap.inference.hawkes.warnings import judged_counts, require_computable, warn_if_coarse
from pointgap.inference.markov.gibbs import padded_draws
from pointgap.inference.markov.sampler import acceptance_rates, no_moves, times_and_marks
from pointgap.inference.results import MISSED_MARKS, MISSED_TIMES, Posterior
from pointgap.inference.sampling import independence
from pointgap.inference.sampling.convergence import until_mixed
from pointgap.inference.sampling.modes import find_modes, log_mass, warn_if_parted
from pointgap.inference.sampling.prior_warnings import warn_if_few
from pointgap.inference.sampling.proposals import MOST_DIMENSIONS
from pointgap.inference.sampling.sampler import Settings
from pointgap.inference.sampling.target import Target
from pointgap.models.hawkes.model import HawkesModel, model_of
from pointgap.models.hawkes.process import BRANCHING_RATIO, Hawkes
from pointgap.models.hawkes.triggering import NOTHING_MISSED
from pointgap.models.interrupts import checkpoint
from pointgap.models.parameter_space import ParameterSpace, draws_dataset
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.errors import DataError
from pointgap.observations.events import Events
from pointgap.observations.limits import refuse_too_many

if TYPE_CHECKING:
    import pymc as pm

_STAGES = (0.1, 0.15, 0.25, 0.4, 0.1)  # Of the warm-up. All but the last renew the mass matrix.
_TARGET_ACCEPT, _FIRST_SWEEPS = 0.8, 20
_MOST_THINNING = 64
_BUDGET = 60_000  # For one draw, in events of an exponential kernel: about ten milliseconds.
_REMEDY = "Ask for fewer, or count the events with pg.StructuralCox."


@dataclass
class _Chain:
    state: Swept
    rng: Rng
    correction: float
    move_counts: Ints = field(default_factory=no_moves)


class Drawn(NamedTuple):
    """What the chains kept."""

    states: list[list[Swept]]
    """Chain by draw."""
    thin: int
    move_counts: Ints

    def array(self, name: str) -> Floats:
        """Return a field of the states, chain by draw."""
        return np.array([[getattr(each, name) for each in own] for own in self.states])


class HawkesChains:
    """Those of one fit. They share a mass matrix and a step size."""

    def __init__(
        self, model: HawkesModel, coordinates: Coordinates, settings: Settings, advance: Advance
    ) -> None:
        self._model, self._coordinates, self._settings = model, coordinates, settings
        self._catalogue, self._moves = model.catalogue, family_moves(model.catalogue)
        self._usual, self._chains = usual_count(model, model.catalogue), list[_Chain]()
        refuse_too_many(settings.chains * settings.draws * self._usual, "The draws", _REMEDY)
        done, total = count(1), settings.chains * (settings.tune + settings.draws)

        def tick() -> None:  # Thinning may prolong the work, so the end is neared ever more slowly.
            share = next(done) / total
            advance(0.7 * share if share < 1 else 1 - 0.3 / share)

        self._tick = tick

    def _law(self, z: Floats) -> MissedLaw:
        return MissedLaw(self._model, self._catalogue, self._coordinates.x_at(z), self._usual)

    def start(self, points: Sequence[Floats], rngs: Sequence[Rng]) -> None:
        """Put a chain at each z, with missed events that suit it."""
        for z, rng in zip(points, rngs, strict=True):
            law, missed = self._law(z), NOTHING_MISSED
            for _ in range(_FIRST_SWEEPS):
                checkpoint()
                missed, had_room = sweep_missed(
                    self._catalogue, law.x, missed, 1, self._moves, no_moves(), law.most, rng
                )
                if not had_room:
                    raise law.explosion(law.most)
            correction = 0.0 if self._coordinates.is_exact else self._coordinates.correction(z)
            self._chains.append(_Chain(Swept(z, missed, 0 * z, 0.0, True), rng, correction))

    def _advance(self, chain: _Chain, dynamics: HamiltonianDynamics, sweeps: int) -> Swept:
        is_exact, most = self._coordinates.is_exact, self._law(chain.state.z).most
        for own in [sweeps] if is_exact else [1] * sweeps:
            checkpoint()
            old = chain.state
            new = sweep_all(
                self._catalogue,
                dynamics,
                old.z,
                old.missed,
                own,
                self._moves,
                chain.move_counts,
                most,
                chain.rng,
            )
            if not new.had_room:
                raise self._law(new.z).explosion(most)
            if not is_exact and (new.z != old.z).any():
                correction = self._coordinates.correction(new.z)
                if correction - chain.correction > -chain.rng.standard_exponential():
                    chain.correction = correction
                else:
                    new = new._replace(z=old.z)
            chain.state = new
        refuse_too_many(
            self._settings.chains * self._settings.draws * len(new.missed) / 4, "The draws", _REMEDY
        )
        self._tick()
        return chain.state

    def _each[T](self, run: Callable[[_Chain], T]) -> list[T]:
        return list(in_threads(run, self._chains, self._settings.cores))

    def _tune(
        self, dynamics: HamiltonianDynamics, length: int, sweeps: int, chain: _Chain
    ) -> tuple[float, Floats]:
        """Adapt the step size by Robbins and Monro's rule; return it, and the gradients met."""
        target, logs, gradients = (
            self._settings.target_accept or _TARGET_ACCEPT,
            [math.log(dynamics.step_size)],
            [],
        )
        for done in range(length):
            state = self._advance(chain, dynamics._replace(step_size=math.exp(logs[-1])), sweeps)
            logs.append(min(logs[-1] + 2 * (state.acceptance - target) / (done + 3) ** 0.6, 0.3))
            gradients.append(state.gradient)
        return float(np.mean(logs[length // 2 :])), np.array(gradients[length // 4 :])

    def warm_up(self, precision: Floats) -> HamiltonianDynamics:
        """Return the tuned dynamics, from a first guess at the precision of z.

        The covariance of the gradients is the mean precision given the missed events, and so the
        mass matrix that suits moves which are given them.
        """
        size, sweeps = len(precision), self._least_thinning
        dynamics = HamiltonianDynamics(
            self._coordinates.offset, self._coordinates.basis, _inverse_root(precision), 0.4
        )
        for stage, share in enumerate(_STAGES, 1):
            length = math.ceil(share * self._settings.tune)
            log_steps, gradients = zip(
                *self._each(partial(self._tune, dynamics, length, sweeps)), strict=True
            )
            dynamics, met = (
                dynamics._replace(step_size=math.exp(np.mean(log_steps))),
                np.vstack(gradients),
            )
            if stage < len(_STAGES) and size:
                precision = (met.T @ met + (2 * size + 5) * precision) / (len(met) + 2 * size + 5)
                dynamics = dynamics._replace(root=_inverse_root(precision))
        return dynamics

    @property
    def _cost(self) -> float:
        """That of a sweep, in the unit of the budget."""
        missed = np.mean([len(chain.state.missed) for chain in self._chains])
        own = (len(self._catalogue.times) + 3 * missed + 10 * len(self._catalogue.gaps) + 50) * (
            1 + 3 * self._catalogue.is_omori
        )
        return float(
            own + self._catalogue.columns.size / 20 + 8000 * (not self._coordinates.is_exact)
        )

    @property
    def _least_thinning(self) -> int:
        """Small records get several sweeps to a draw from the start, since a call costs as much."""
        return int(np.clip(_BUDGET / 30 / self._cost, 1, 8))

    def _judged(self, states: list[list[Swept]]) -> Floats:
        series, gaps = (
            [np.array([[each.z for each in own] for own in states])],
            self._catalogue.gaps,
        )
        if len(gaps):
            counts = [[counts_in(gaps, each.missed) for each in own] for own in states]
            series.append(judged_counts(np.array(counts)))
        return np.dstack(series)

    def sample(self, dynamics: HamiltonianDynamics) -> Drawn:
        """Draw, thinning as far as the chains need and the budget allows."""

        def run(draws: int, thin: int) -> list[list[Swept]]:
            return self._each(
                lambda own: [self._advance(own, dynamics, thin) for _ in range(draws)]
            )

        most = min(_MOST_THINNING, _BUDGET / self._cost)
        states, thin = until_mixed(
            run, self._judged, self._settings.draws, self._least_thinning, most
        )
        return Drawn(states, thin, np.sum([each.move_counts for each in self._chains], axis=0))


def _inverse_root(precision: Floats) -> Floats:
    """The prior alone gives z a precision of 1."""
    scales = np.sqrt(np.maximum(np.diag(precision), 0.5))
    sizes, directions = np.linalg.eigh(precision / np.outer(scales, scales))
    return np.ascontiguousarray(directions / np.sqrt(np.maximum(sizes, 1e-6)) / scales[:, None])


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
        missed = list(renewed_draws(model, x.reshape(len(missed), -1), missed, rng))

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
    target = Target(ParameterSpace(model.parameters), SplicedLikelihood(model), settings.cores)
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
