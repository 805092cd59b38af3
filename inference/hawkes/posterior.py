"""The joint posterior of a Hawkes process's parameters and of the events that were missed."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pointgap.inference.hawkes.branching import Rng
from pointgap.inference.hawkes.estimation import SplicedLikelihood, rough_peaks
from pointgap.inference.hawkes.forecast import renewed_draws
from pointgap.inference.hawkes.hamiltonian import STATISTICS, Dynamics, NormalPrior, gibbs_sweeps
from pointgap.inference.hawkes.imputation import MissedFamily, counts_in
from pointgap.inference.hawkes.sweep import family_moves, sweep_missed
from pointgap.inference.markov.gibbs import Draws, State, draw_until_mixed, padded_draws, ticker
from pointgap.inference.markov.sampler import acceptance_rates, no_moves, times_and_marks
from pointgap.inference.parallel import in_threads
from pointgap.inference.progress import Advance
from pointgap.inference.results import MISSED_MARKS, MISSED_TIMES, Posterior
from pointgap.inference.sampling import independence
from pointgap.inference.sampling.modes import find_modes, log_mass, warn_if_parted
from pointgap.inference.sampling.prior_warnings import warn_if_few
from pointgap.inference.sampling.proposals import MOST_DIMENSIONS
from pointgap.inference.sampling.sampler import Settings, Start, Target
from pointgap.models.hawkes.model import HawkesModel, require_computable
from pointgap.models.hawkes.process import BRANCHING_RATIO
from pointgap.models.hawkes.triggering import NOTHING_MISSED
from pointgap.models.interrupts import checkpoint
from pointgap.models.parameter_space import ParameterSpace, draws_dataset
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError, warn
from pointgap.observations.limits import refuse_too_many

_RIVAL = 4.5  # In log mass, under the heaviest mode.
_STAGES = (0.1, 0.15, 0.25, 0.4, 0.1)  # Of the warm-up. All but the last renew the mass matrix.
_TARGET_ACCEPT, _FIRST_STEP_SIZE, _FIRST_SWEEPS = 0.8, 0.4, 20
_MOST_THINNING, _MOST_STOPPED = 64, 0.04
_BUDGET = 60_000  # For one draw, in events of an exponential kernel: about ten milliseconds.
_REMEDY = "Ask for fewer, or count the events with pg.StructuralCox."


class _Chain:
    """A `Chain` on z and the missed events. Its steps are Gibbs sweeps."""

    dynamics: Dynamics

    def __init__(
        self,
        model: HawkesModel,
        prior: NormalPrior,
        z: Floats,
        settings: Settings,
        rng: Rng,
        tick: Callable[[], None],
    ) -> None:
        """Start at z, with missed events that suit it."""
        self._prior, self._rng, self._tick = prior, rng, tick
        self._catalogue = catalogue = model.catalogue
        self._law = MissedFamily(model, catalogue).given({"x": prior.x_at(z)})
        self._moves = family_moves(catalogue)
        self._kept = settings.chains * settings.draws
        refuse_too_many(self._kept * self._law.expected, "The draws", _REMEDY)
        self._z, self.missed = z, NOTHING_MISSED
        self._correction = 0.0 if prior.is_exact else prior.correction(z)
        self._gradient = np.zeros(len(z))
        self._statistics: list[Any] = []
        self._steps = 0
        self.move_counts = no_moves()
        for _ in range(_FIRST_SWEEPS):
            checkpoint()
            self.missed, had_room = sweep_missed(
                catalogue, self._law.x, self.missed, 1, self._moves, no_moves(), self._law.most, rng
            )
            if not had_room:
                raise self._law.explosion(self._law.most)

    def _sweep(self, statistics: Any) -> None:
        checkpoint()
        most = self._law.most
        self._z, self.missed, self._gradient, had_room = gibbs_sweeps(
            self._catalogue,
            self.dynamics,
            self._z,
            self.missed,
            statistics,
            self._moves,
            self.move_counts,
            most,
            self._rng,
        )
        if not had_room:
            raise self._law._replace(x=self._prior.x_at(self._z)).explosion(most)

    def _correct(self, old: Floats, stats: Any) -> None:
        """Test the move from `old` again, by the true priors, and make its statistics theirs."""
        if (self._z != old).any():
            correction = self._prior.correction(self._z)
            gain = correction - self._correction
            stats["energy_error"] -= gain
            stats["acceptance_rate"] = math.exp(min(gain, 0.0))
            if gain > -self._rng.standard_exponential():
                self._correction = correction
            else:
                self._z = old
                stats["lp"], stats["energy"] = stats["start_lp"], stats["start_energy"]
        else:
            stats["acceptance_rate"] = 0.0
        stats["lp"] += self._correction
        stats["energy"] -= self._correction

    def _run(self, sweeps: int) -> tuple[Any, float]:
        """Return the sweeps' statistics, and the mean chance that their trajectories had."""
        statistics = np.zeros(sweeps, STATISTICS)
        if self._prior.is_exact:
            self._sweep(statistics)
            chances = statistics["acceptance_rate"].sum()
        else:
            chances = 0.0
            for sweep in range(sweeps):
                old = self._z
                self._sweep(statistics[sweep : sweep + 1])
                chances += statistics[sweep]["acceptance_rate"]
                self._correct(old, statistics[sweep])
        refuse_too_many(self._kept * len(self.missed) / 4, "The draws", _REMEDY)
        self._tick()
        return statistics, chances / sweeps

    def tune(self, length: int, sweeps: int, target: float) -> tuple[float, Floats]:
        """Adapt the step size by Robbins and Monro's rule; return its log, and gradients by z."""
        logs, gradients = [math.log(self.dynamics.step_size)], []
        for done in range(length):
            self.dynamics = self.dynamics._replace(step_size=math.exp(logs[-1]))
            acceptance = self._run(sweeps)[1]
            logs.append(min(logs[-1] + 2 * (acceptance - target) / (done + 3) ** 0.6, 0.3))
            gradients.append(self._gradient)
        by_z = np.array(gradients[length // 4 :]) @ np.linalg.inv(self.dynamics.root)
        return float(np.mean(logs[length // 2 :])), by_z

    def advance(self, steps: int) -> State:
        self._statistics.append(self._run(steps)[0])
        self._steps += steps
        counts = counts_in(self._catalogue.gaps, self.missed)
        return State(self._z, self.missed, counts, self._steps)

    def statistics(self) -> Mapping[str, Any]:
        rows = np.frombuffer(b"".join(self._statistics), STATISTICS)
        return {name: rows[name] for name in STATISTICS.names or () if "start" not in name}


def _inverse_root(precision: Floats) -> Floats:
    """The prior alone gives z a precision of 1."""
    scales = np.sqrt(np.maximum(np.diag(precision), 0.5))
    sizes, directions = np.linalg.eigh(precision / np.outer(scales, scales))
    return np.ascontiguousarray(directions / np.sqrt(np.maximum(sizes, 1e-6)) / scales[:, None])


def _sweep_cost(model: HawkesModel, prior: NormalPrior, chains: Sequence[_Chain]) -> float:
    """Return it in the unit of the budget."""
    catalogue = model.catalogue
    missed = np.mean([len(chain.missed) for chain in chains])
    events = len(catalogue.times) + 3 * missed + 10 * len(catalogue.gaps) + 50
    cost = events * (4 if catalogue.is_omori else 1) + catalogue.columns.size / 20
    return float(cost if prior.is_exact else cost + 8000)


def _least_thinning(cost: float) -> int:
    """Small records get several sweeps to a draw from the start, since a call costs as much."""
    return int(np.clip(2000 / cost, 1, 8))


def _warm_up(
    chains: Sequence[_Chain], prior: NormalPrior, precision: Floats, sweeps: int, settings: Settings
) -> None:
    """Give the chains one tuned mass matrix and step size, from a guess at the precision of z.

    The covariance of the gradients is the mean precision given the missed events, and so the mass
    matrix that suits moves which are given them.
    """
    dynamics = Dynamics(prior.offset, prior.basis, _inverse_root(precision), _FIRST_STEP_SIZE)
    target = settings.target_accept or _TARGET_ACCEPT
    weight = 2 * len(precision) + 5  # That of the earlier precision, in gradients.
    for stage, share in enumerate(_STAGES, 1):
        for chain in chains:
            chain.dynamics = dynamics
        length = math.ceil(share * settings.tune)
        tune = partial(_Chain.tune, length=length, sweeps=sweeps, target=target)
        log_steps, gradients = zip(*in_threads(tune, chains, settings.cores), strict=True)
        dynamics = dynamics._replace(step_size=math.exp(np.mean(log_steps)))
        if stage < len(_STAGES) and len(precision):
            met = np.vstack(gradients)
            precision = (met.T @ met + weight * precision) / (len(met) + weight)
            dynamics = dynamics._replace(root=_inverse_root(precision))
    for chain in chains:
        chain.dynamics = dynamics


def _starts(model: HawkesModel) -> list[Start]:
    def start_at(values: Mapping[str, Any], rng: Rng) -> Mapping[str, Any]:
        return values

    return [partial(start_at, values) for values in rough_peaks(model)]


def _first_points(
    target: Target, model: HawkesModel, prior: NormalPrior, settings: Settings, rng: Rng
) -> tuple[list[Floats], Floats]:
    """Return a z for each chain, around the spliced record's modes, and the precision there."""
    if not model.free:
        return [np.zeros(0)] * settings.chains, np.zeros((0, 0))
    modes = find_modes(target, _starts(model), settings.seed)
    warn_if_parted(target, modes, "Give a prior that settles which it is, or try the other kernel.")
    peaks = [each for each in modes.peaks if log_mass(each) > log_mass(modes.peaks[0]) - _RIVAL]
    roots = [np.linalg.cholesky(peak.covariance) for peak in peaks]

    def z_at(points: Floats) -> Floats:
        return prior.z_at(model.vectors(target.priors.at(points)[1]))

    points = []
    for chain in range(settings.chains):
        peak, root = peaks[chain % len(peaks)], roots[chain % len(peaks)]
        point = peak.point + root @ rng.standard_normal(len(root))
        is_near = target.logp_at(point[None])[0] > peak.value - 10 - len(root)
        points.append(point if is_near else peak.point)
    steps = 1e-3 * roots[0].T
    spread = (z_at(peaks[0].point + steps) - z_at(peaks[0].point - steps)) / 2e-3
    return list(z_at(np.array(points))), np.linalg.inv(spread.T @ spread)


def _with_forecast(model: HawkesModel, x: Floats, drawn: Draws, rng: Rng) -> Draws:
    usual = model.usual_count(model.with_forecast)
    refuse_too_many(len(drawn.hidden) * usual, "The draws", "Ask for fewer, or use latent=False.")
    hidden, stopped = [], 0
    for missed, stopped_at in renewed_draws(model, np.concatenate(x), drawn.hidden, rng):
        hidden.append(missed)
        stopped += stopped_at < math.inf
        if stopped > 10 + _MOST_STOPPED * len(hidden):
            raise DataError(
                f"The forecast explodes in {stopped} of {len(hidden)} draws of the posterior, "
                "whose events cannot all be kept as variables. Leave latent= out."
            )
    if stopped:
        warn(
            f"The forecast explodes in {stopped} draws of the posterior, which were stopped. Their "
            "numbers missed are too low; the median is not."
        )
    counts = [counts_in(model.with_forecast.gaps, each) for each in hidden]
    return drawn._replace(hidden=hidden, counts=np.reshape(counts, (*x.shape[:2], -1)))


def _as_tree(model: HawkesModel, x: Floats, drawn: Draws, attrs: dict[str, Any]) -> xr.DataTree:
    shape, gaps = x.shape[:2], drawn.counts.shape[2]
    dims = {each.name: (each.dim,) if each.dim else () for each in model.parameters}
    variables = {n: (("chain", "draw", *dims[n]), draws) for n, draws in model.values(x).items()}
    coords = {each.dim: np.array(each.labels) for each in model.parameters if each.dim}
    stats, sampler = dict(drawn.statistics), "Hamiltonian Monte Carlo"
    if gaps:
        sampler += " within Gibbs"
        variables["missed"] = ("chain", "draw", "gap"), drawn.counts
        coords["gap"] = np.arange(gaps)
        points = (times_and_marks(model.as_points(each)) for each in drawn.hidden)
        times, marks = zip(*points, strict=True)
        stats[MISSED_TIMES] = padded_draws(times, shape)
        if model.is_marked:
            stats[MISSED_MARKS] = padded_draws(marks, shape)
    groups = {
        "posterior": draws_dataset(variables, shape).assign_coords(coords),
        "sample_stats": draws_dataset(stats, shape, sampler=sampler, thin=drawn.thin, **attrs),
    }
    return xr.DataTree.from_dict(groups)


def _by_chains(
    target: Target, model: HawkesModel, latent: bool, settings: Settings, advance: Advance
) -> xr.DataTree:
    prior, rng = NormalPrior(model, target.priors), np.random.default_rng(settings.seed)
    points, precision = _first_points(target, model, prior, settings, rng)
    require_computable(model.catalogue, prior.x_at(points[0]))
    tick = ticker(settings, advance)
    chains = [
        _Chain(model, prior, z, settings, stream, tick)
        for z, stream in zip(points, rng.spawn(settings.chains), strict=True)
    ]
    _warm_up(chains, prior, precision, _least_thinning(_sweep_cost(model, prior, chains)), settings)

    def judged(z: Floats) -> Floats:
        x = prior.x_at(z)
        return np.column_stack([x, [model.branching_ratio(row) for row in x]])

    cost = _sweep_cost(model, prior, chains)
    most_thin = min(_MOST_THINNING, _BUDGET / cost)
    drawn = draw_until_mixed(chains, judged, settings, _least_thinning(cost), most_thin)
    x = prior.x_at(drawn.points)
    if latent and len(model.with_forecast.gaps) > len(model.catalogue.gaps):
        drawn = _with_forecast(model, x, drawn, rng)
    move_counts = np.sum([chain.move_counts for chain in chains], axis=0)
    return _as_tree(model, x, drawn, acceptance_rates(move_counts))


def sample_posterior(
    model: HawkesModel, latent: bool, settings: Settings, advance: Advance
) -> Posterior:
    """Sample the parameters, and with gaps the missed events too."""
    has_missed = len((model.with_forecast if latent else model.catalogue).gaps) > 0
    if not (model.free or has_missed):
        raise DataError(
            f"{model.process} has no free parameter to fit. pg.impute fills gaps at fixed ones."
        )
    if model.free:
        warn_if_few(len(model.line.times))
    model.factor.warn_of_unseen(model.line)
    space = ParameterSpace(model.parameters)
    target = Target(space, SplicedLikelihood(model), settings.cores)
    if has_missed or space.size > MOST_DIMENSIONS:
        idata = _by_chains(target, model, latent, settings, advance)
    else:
        idata = independence.sample(target, _starts(model), settings, advance)
    x = model.vectors(
        {name: np.concatenate(idata["posterior"][name].to_numpy()) for name in model.free}
    )
    # Without free parameters there is one x, and so one ratio.
    ratios = np.resize([model.branching_ratio(row) for row in x], (settings.chains, settings.draws))
    idata[f"posterior/{BRANCHING_RATIO}"] = xr.DataArray(ratios, dims=("chain", "draw"))
    model.warn_if_coarse(np.median(x, axis=0))
    shown = [*model.free, BRANCHING_RATIO] if model.free else ["missed"]
    marks = "Marks run from {min_mark:.4g} to {max_mark:.4g}." if model.is_marked else ""
    return Posterior(idata, shown, marks.format(**model.mark_range))
