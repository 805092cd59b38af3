"""Posterior draws of the parameters, with the states integrated out by expectation propagation.

The chains move the layers' parameters u, and the coefficients are then drawn given u. Each step is
a Metropolis-adjusted Langevin trajectory (Riou-Durand and Vogrinc 2022), and costs one evidence.

- For one series the trajectory follows the `Surrogate`, and may cross the whole posterior.
- Joint series have too many parameters for a surrogate. Their trajectory is one leapfrog step
  along the true gradient, with the momentum kept in part (Horowitz 1991).

Warm-up settles the anchor and tunes the trajectories; after it, nothing changes.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.optimize import brentq
from scipy.special import expit, log_expit

from pointgap.inference.parallel import in_threads
from pointgap.inference.progress import Advance
from pointgap.inference.sampling.convergence import CUT_UP_TO, until_mixed
from pointgap.inference.sampling.hamiltonian import DIVERGENT, leapfrog
from pointgap.inference.sampling.sampler import Settings
from pointgap.inference.structural.accuracy import largest_error, shifts
from pointgap.inference.structural.conditioning import (
    MOST_SWEEPS,
    Anchor,
    Mode,
    loadings_of,
    settled,
    usual_tolerance,
)
from pointgap.inference.structural.solver.gaussian import LinearFit
from pointgap.inference.structural.solver.propagation import Approximation, sweep
from pointgap.inference.structural.solver.score import information
from pointgap.inference.structural.surrogate import (
    FRICTION,
    REACH,
    Examples,
    Surrogate,
    features_of,
    fitted,
    trajectory,
)
from pointgap.models.parameter_space import draws_dataset
from pointgap.models.parameters import Parameter
from pointgap.models.structural.model import Model
from pointgap.observations.arrays import Floats, Ints

type Rng = np.random.Generator

_STAGES = (0.1, 0.15, 0.2, 0.35, 0.4)
"""The points of each stage of warm-up, as shares of `tune`. The surrogate is fitted after each."""
_ANCHORING, _FEWEST_POINTS = 3, 8
_ACCEPT, _JOINT_ACCEPT = 0.5, 0.85
_SHORTEST_PATH, _LONGEST_PATH, _LONGEST_STEP = 0.03, 3.5, 0.2
_NOTICED, _CURED, _STRICT_TOLERANCE = 0.06, 0.1, 0.03
_SHORT_SHARE, _DRIFT, _MEASURED = 0.2, 0.04, 20
_USUAL_DRAWS, _LEAST_WARM_UP = 1000, 0.5


def affordable_share(mode: Mode) -> float:
    """Return the share of the usual draws that the model can afford.

    That goes by the products in one evidence, and so is the same on every machine.
    """
    model, rows = mode.model, len(mode.approximation.fit.rows)
    if not len(mode.point):
        return 1.0
    if model.is_joint:
        return min(max(450 / rows, 0.1), 0.3)
    states, columns = len(model.owners), model.coefficients
    products = rows * (300 + 2 * states * (states + columns) + columns**2 / 8)
    return min(max(1.2e6 / products, 0.25), 1.0)


def affordable_draws(draws: int, share: float) -> int:
    """Return how many each chain makes. Whoever asks for more than usual gets them all."""
    return draws if draws > _USUAL_DRAWS else min(draws, 50 * round(share * _USUAL_DRAWS / 50))


class _Mirror(NamedTuple):
    """Loadings whose negation all at once leaves the likelihood as it is.

    Under their default priors that takes u to 2 · zero - u. No chain would cross between the two
    images, so the chains sample the sum of both on one side of a soft wall, whose weights w add up
    to 1 over each pair. Each draw then takes the one image or the other, by their priors' odds.
    """

    places: Ints
    zero: float
    normal: Floats
    """Of the wall: w = expit(normal · (u - zero))."""

    def log_odds(self, point: Floats) -> float:
        """Return the prior's, of the other image."""
        return float(2 * self.zero * np.sum(point[self.places] - self.zero))

    def folded(self, point: Floats) -> tuple[float, Floats]:
        """Return what the other image and the wall add to the log density, and its gradient."""
        odds, side = self.log_odds(point), self.normal @ (point[self.places] - self.zero)
        gradient = np.zeros(len(point))
        gradient[self.places] = 2 * self.zero * expit(odds) + self.normal * expit(-side)
        return float(log_expit(side) - log_expit(-odds)), gradient


def _mirrors(mode: Mode) -> list[_Mirror]:
    model, keys, mirrors = mode.model, list(mode.model.free), []
    covariance = np.linalg.inv(mode.precision)
    for name in loadings_of(model):
        places = np.flatnonzero([key[1] == name for key in keys])
        if len(places) and model.free[keys[places[0]]].given is None:
            zero = brentq(model.quantiles[keys[places[0]]], -REACH, REACH)
            side = mode.point[places] - zero
            spread = math.sqrt(side @ covariance[np.ix_(places, places)] @ side) + 1e-12
            mirrors.append(_Mirror(places, zero, 2 * side / spread))
    return mirrors


class _State(NamedTuple):
    """A point, and what the target says of it."""

    point: Floats
    log_density: float
    """That which the chains sample."""
    log_evidence: float = -np.inf
    result: Approximation | None = None
    gradient: Floats | None = None
    """If asked for: that of the log density less the standard normal prior."""


@dataclass(frozen=True)
class _Target:
    """log p(u | counts), up to a constant: a deterministic function of u."""

    anchor: Anchor
    mirrors: Sequence[_Mirror]

    def result_at(self, point: Floats, keep: bool = False) -> Approximation:
        rows = self.anchor.rows
        return self.anchor.at(rows.system(rows.model.values_at(point)), keep)

    def at(self, point: Floats, with_gradient: bool = False) -> _State:
        if not np.abs(point).max() < REACH:
            return _State(point, -np.inf)
        is_whole = self.anchor.rows.model.is_joint  # For one series it only trains the surrogate.
        try:
            result = self.result_at(point, with_gradient)
            gradient = self.anchor.gradient(result, point, is_whole) if with_gradient else None
        except np.linalg.LinAlgError:
            return _State(point, -np.inf)
        result.fit.release()
        log_evidence = self.anchor.log_evidence(result)
        log_density = log_evidence - float(point @ point) / 2
        for mirror in self.mirrors:
            height, slope = mirror.folded(point)
            log_density += height
            gradient = None if gradient is None else gradient + slope
        if not math.isfinite(log_density):
            return _State(point, -np.inf)
        return _State(point, log_density, log_evidence, result, gradient)


class _Proposer(NamedTuple):
    """What warm-up tunes for all the chains."""

    surrogate: Surrogate | None
    root: Floats
    """Of the inverse mass. Lengths are in the coordinates that it makes standard."""
    step_size: float


class _Move(NamedTuple):
    """One step's statistics, by ArviZ's names."""

    acceptance_rate: float
    diverging: bool
    energy: float
    energy_error: float
    step_size: float
    n_steps: int


def _force(state: _State, root: Floats) -> Floats:
    if state.gradient is None:
        return np.zeros(len(root))
    return np.asarray((state.gradient - state.point) @ root)


def _true_density(z: Floats, given: tuple[_Target, Floats, Floats]) -> tuple[_State, Floats]:
    target, origin, root = given
    state = target.at(origin + root @ z, with_gradient=True)
    return state, _force(state, root)


@dataclass
class _Chain:
    state: _State
    rng: Rng
    path: float
    """The length of most of its trajectories."""
    momentum: Floats = field(init=False)
    level: float = field(init=False)
    """Uniform from -1 to 1. A proposal is accepted if its ratio of densities exceeds |level|."""

    def __post_init__(self) -> None:
        self.momentum = self.rng.standard_normal(len(self.state.point))
        self.level = self.rng.uniform(-1, 1)

    def step(
        self, target: _Target, proposer: _Proposer, with_gradient: bool = False
    ) -> tuple[_Move, _State, float]:
        """Make one transition. Also return the proposal, and the leapfrog's own error in energy.

        Some paths are short and some steps small, which frees a chain from a narrow place, or from
        one that the surrogate underrates.
        """
        surrogate, root, step_size = proposer
        old, (length, size, chance) = self.state, self.rng.random(3).tolist()
        share = 0.08 + 1.5 * length if length < _SHORT_SHARE else 1.0
        step_size *= math.sqrt(share) * (0.5 + size)
        n_steps = 1 if surrogate is None else math.ceil(share * self.path / step_size)
        step_size = share * self.path / n_steps
        noise = self.rng.standard_normal((n_steps, len(root)))
        memory = math.exp(-FRICTION * step_size)
        self.momentum = memory * self.momentum + math.sqrt(1 - memory**2) * noise[0]

        if surrogate is None:
            given, force = (target, old.point, root), _force(old, root)
            _, momentum, new, _ = leapfrog(
                _true_density, given, 0 * force, self.momentum, force, step_size
            )
            gained = float(momentum @ momentum - self.momentum @ self.momentum) / 2
            slip = gained + old.log_density - new.log_density
        else:
            moved, momentum, gained, slip = trajectory(
                surrogate, old.point, root, self.momentum, step_size, noise[1:]
            )
            new = target.at(old.point + root @ moved, with_gradient)

        error = gained + old.log_density - new.log_density
        ratio = math.exp(min(-error, 50.0)) if math.isfinite(error) else 0.0
        # Short paths go far only while the momentum is kept. A level that drifts, and is not
        # drawn afresh, bunches the rejections that reverse it (Neal 2020).
        self.level = (self.level + 1 + (_DRIFT if surrogate is None else 2 * chance)) % 2 - 1
        if abs(self.level) < ratio:
            self.state, self.momentum = new, momentum
            self.level /= ratio
        else:
            self.momentum = -self.momentum
        energy = float(self.momentum @ self.momentum) / 2 - self.state.log_density
        # As in Stan it is the true energy that counts, but only where the leapfrog is at fault.
        diverging = not (error < DIVERGENT or abs(slip) < DIVERGENT)
        return _Move(min(ratio, 1.0), diverging, energy, error, step_size, n_steps), new, slip


class _WarmUp:
    """Gathers gradients wherever the chains propose to go, and fits the surrogate to them."""

    def __init__(self, mode: Mode, settings: Settings, tick: Callable[[], object]) -> None:
        self._mode, self._tick = mode, tick
        self._aim = settings.target_accept or (_JOINT_ACCEPT if mode.model.is_joint else _ACCEPT)
        self._features = None if mode.model.is_joint else features_of(mode)
        self._precisions = [mode.precision]
        self._laplace = np.linalg.inv(mode.precision)
        self._examples: list[tuple[Floats, float, float, Floats]] = []
        self._visited: list[Floats] = []
        rows = mode.approximation.fit.rows
        anchor = Anchor(rows, mode.approximation.cavities, 4 * usual_tolerance(rows), 2)
        self.target = _Target(anchor, _mirrors(mode))

    def _note(self, state: _State, is_final: bool) -> None:
        """Keep an example. Until the anchor is final, values from different times do not agree."""
        self._tick()
        if state.gradient is not None and np.isfinite(state.gradient).all():
            value = state.log_density + float(state.point @ state.point) / 2
            value = value if is_final else np.nan
            self._examples.append((state.point, state.log_density, value, state.gradient))

    def _move_anchor(self, state: _State, share: float) -> None:
        if state.result is not None:
            self.target = replace(
                self.target, anchor=self.target.anchor.towards(state.result, share)
            )

    def start(self, points: int, rngs: Sequence[Rng], rng: Rng) -> list[_Chain]:
        """Try points about the mode, and start each chain from another of the better half."""
        mode, root, tried = self._mode, np.linalg.cholesky(self._laplace), []
        # In many dimensions Laplace's law reaches far outside the posterior.
        spread = 0.4 if self._features is None else 0.9
        for normals in rng.standard_normal((max(points, 2 * len(rngs)), len(root))):
            state = self.target.at(mode.point + spread * root @ normals, self._features is not None)
            self._note(state, is_final=False)
            self._move_anchor(state, 0.03)
            tried.append(state._replace(result=None))
        self._note(self.target.at(mode.point, with_gradient=True), is_final=False)
        tried.sort(key=lambda state: -state.log_density)
        starts = rng.permutation(len(tried) // 2)
        path = 0.3 if self._features is None else 1.5
        self.proposer = _Proposer(self._surrogate(root, 40), root, 0.1)
        return [_Chain(tried[place], each, path) for place, each in zip(starts, rngs, strict=False)]

    def stage(self, chains: Sequence[_Chain], points: int, is_final: bool) -> None:
        """Run the chains in turn, tuning their paths and steps by Robbins and Monro's rule.

        Every other proposal goes too far, or the surrogate would never learn of a tail that it
        underrates.
        """
        surrogate = self.proposer.surrogate
        flattened = None if surrogate is None else surrogate.flattened()
        for done in range(math.ceil(points / len(chains))):
            is_bold = flattened is not None and done % 2 == 1
            for chain in chains:
                if done == 0 or not (is_final or done % 5):
                    chain.state = self.target.at(chain.state.point, self._features is None)
                proposer = self.proposer._replace(surrogate=flattened if is_bold else surrogate)
                move, proposal, slip = chain.step(self.target, proposer, with_gradient=True)
                self._note(proposal, is_final)
                self._visited.append(chain.state.point)
                if chain.state is proposal and not is_final:
                    self._move_anchor(proposal, 0.06)
                if not is_bold:
                    self._tune(chain, move.acceptance_rate, slip, 0.15)

    def _tune(self, chain: _Chain, acceptance: float, slip: float, gain: float) -> None:
        path = chain.path * math.exp(2 * gain * (acceptance - self._aim))
        chain.path = min(max(path, _SHORTEST_PATH), _LONGEST_PATH)
        allowed = (1 - self._aim) / 10
        slip = abs(slip) if abs(slip) < 10 * allowed else 10 * allowed
        step_size = self.proposer.step_size * math.exp(gain / 8 * (1 - slip / allowed))
        step_size = min(max(step_size, _LONGEST_STEP / 8), _LONGEST_STEP)
        self.proposer = self.proposer._replace(step_size=step_size)

    def fix_anchor(self, chains: Sequence[_Chain]) -> None:
        """From here on it sweeps again only where the mismatch is unusual for this record.

        Rare counts are the exception. A second sweep matters to them, and settles them too.
        """
        anchor = self.target.anchor
        once = replace(self.target, anchor=replace(anchor, sweeps=1))
        found = []
        for point in self._visited[-16:]:
            first = once.result_at(point)
            second = sweep(anchor.rows, first.fit.system, first.update)
            change = second.log_evidence - first.log_evidence
            found.append((first.mismatch, second.mismatch, change))
        mismatches, left, changes = np.transpose(found)
        tolerance = usual_tolerance(anchor.rows, mismatches.tolist())
        if changes.std() > _NOTICED and np.median(left) < _CURED:
            tolerance = _STRICT_TOLERANCE
        anchor = replace(anchor, tolerance=tolerance, sweeps=MOST_SWEEPS)
        self.target = replace(self.target, anchor=anchor)

    def refit(self, chains: Sequence[_Chain], rounds: int) -> None:
        """Renew the covariance, shrunk towards Laplace's, and then the surrogate.

        Joint chains see too little for that. Their mass is the information, averaged along them.
        """
        if self._features is None:
            for point in [chain.state.point for chain in chains[:4]]:
                curvature = information(self.target.result_at(point), point)
                self._precisions.append(curvature + np.eye(len(point)))
            covariance = np.linalg.inv(np.mean(self._precisions, axis=0))
            self.proposer = self.proposer._replace(root=np.linalg.cholesky(covariance))
            return
        visited = np.array(self._visited[len(self._visited) // 4 :])
        effective = len(visited) * min(np.mean([c.path for c in chains]) / 3, 1) ** 2 / 2
        share = effective / (effective + 2 * len(self._laplace))
        centred = visited - visited.mean(axis=0)
        covariance = share * centred.T @ centred / len(visited) + (1 - share) * self._laplace
        root = np.linalg.cholesky(covariance)
        self.proposer = self.proposer._replace(surrogate=self._surrogate(root, rounds), root=root)

    def _surrogate(self, root: Floats, rounds: int) -> Surrogate | None:
        """Points that are far less probable than most count for little."""
        if self._features is None:
            return None
        points, heights, values, gradients = map(np.array, zip(*self._examples, strict=True))
        usual = np.median(heights[len(heights) // 2 :])  # The chains may have found a better place.
        drops = np.maximum((usual - heights) / math.sqrt(len(root)) - 1, 0)
        is_kept, weights = drops < 4, 1 / (1 + drops**2) ** 2
        examples = Examples(*(each[is_kept] for each in (points, values, gradients, weights)))
        return fitted(self._features, examples, self._mode, root, rounds)

    def finish(self, chains: Sequence[_Chain], steps: int) -> None:
        """Tune the paths to the last surrogate."""
        for _ in range(math.ceil(steps / len(chains))):
            for chain in chains:
                move, _, slip = chain.step(self.target, self.proposer)
                self._tune(chain, move.acceptance_rate, slip, 0.07)


class _Draw(NamedTuple):
    point: Floats
    """Where the chain is."""
    image: Floats
    """That or a mirror image of it: the draw."""
    coefficients: Floats
    stats: tuple[float, ...]
    """The log density of the image, and then a `_Move`."""


def _run(
    target: _Target,
    proposer: _Proposer,
    tick: Callable[[], object],
    draws: int,
    thin: int,
    chain: _Chain,
) -> list[_Draw]:
    made = []
    with np.errstate(all="ignore"):
        for _ in range(draws):
            moves = [chain.step(target, proposer)[0] for _ in range(thin)]
            move = moves[-1]._replace(
                acceptance_rate=sum(each.acceptance_rate for each in moves) / thin,
                diverging=any(each.diverging for each in moves),
            )
            state, image = chain.state, chain.state.point.copy()
            for mirror in target.mirrors:
                if chain.rng.logistic() < mirror.log_odds(image):
                    image[mirror.places] = 2 * mirror.zero - image[mirror.places]
            assert state.result is not None
            coefficients = state.result.fit.draw_coefficients(1, chain.rng)[0]
            log_density = state.log_evidence - float(image @ image) / 2
            made.append(_Draw(state.point, image, coefficients, (log_density, *move)))
            tick()
    return made


class Sample(NamedTuple):
    """Each array is chain by draw."""

    variables: dict[str, Floats]
    """By their names in the posterior."""
    stats: dict[str, Floats]
    error: float
    """See `largest_error`."""
    evidence_error: float = 0.0
    """The sd over the posterior of what more sweeps would add to the log evidence. To first order,
    they would move no parameter's mean by more than so many of its sds."""
    thin: int = 1


def _errors(target: _Target, points: Floats) -> tuple[float, float]:
    """Return those of a `Sample`, measured at a few of its points."""
    found, changes = [], []
    for point in points[np.linspace(0, len(points) - 1, _MEASURED).astype(int)]:
        result = target.result_at(point)
        thorough = settled(result)
        found.append(shifts(thorough, result.fit.system.values))
        changes.append(thorough.log_evidence - target.anchor.log_evidence(result))
    return largest_error(found), float(np.std(changes))


def _variables(model: Model, points: Floats, coefficients: Floats) -> dict[str, Floats]:
    named = model.unpacked(coefficients)
    for column, ((index, name), quantile) in enumerate(model.quantiles.items()):
        named[index][name] = np.vectorize(quantile, [float])(points[..., column])
    return {
        member.prefix + name: values
        for member, variables in zip(model.members, named, strict=True)
        for name, values in variables.items()
    }


def _coefficients_only(fit: LinearFit, settings: Settings, rng: Rng) -> dict[str, Floats]:
    """With the layers' parameters fixed there is no chain: the draws are independent."""
    drawn = np.array([fit.draw_coefficients(settings.draws, rng) for _ in range(settings.chains)])
    return _variables(fit.rows.model, drawn[..., :0], drawn)


def sample(mode: Mode, settings: Settings, share: float, rng: Rng, advance: Advance) -> Sample:
    """Warm the chains up together, for a `share` of the usual time, and then run each alone."""
    model, result = mode.model, mode.approximation
    if not len(mode.point):
        shape = settings.chains, settings.draws
        stats = {"lp": np.full(shape, result.log_evidence), "acceptance_rate": np.ones(shape)}
        error = largest_error([shifts(result, model.fixed)])
        return Sample(_coefficients_only(result.fit, settings, rng), stats, error)

    tune = max(share, _LEAST_WARM_UP) * settings.tune
    stages = [max(round(each * tune), _FEWEST_POINTS) for each in _STAGES]
    done, total = count(1), 3 * sum(stages) + settings.chains * settings.draws

    def tick(work: int = 1) -> None:
        advance(min([next(done) for _ in range(work)][-1] / total, 1.0))

    with np.errstate(all="ignore"):
        warm_up = _WarmUp(mode, settings, partial(tick, 3))
        chains = warm_up.start(stages[0], rng.spawn(settings.chains), rng)
        for number, points in enumerate(stages[1:], 1):
            if number == _ANCHORING:
                warm_up.fix_anchor(chains)
            warm_up.stage(chains, points, is_final=number >= _ANCHORING)
            warm_up.refit(chains, 250 if number == len(stages) - 1 else 50)
        warm_up.finish(chains, stages[-1] // 3)
    target, proposer = warm_up.target, warm_up.proposer

    def run(draws: int, thin: int) -> list[list[_Draw]]:
        one = partial(_run, target, proposer, tick, draws, thin)
        return list(in_threads(one, chains, settings.cores))

    def column(made: list[list[_Draw]], name: str = "point") -> Floats:
        return np.array([[getattr(draw, name) for draw in chain] for chain in made])

    most_thin = 4 if share == 1 and not model.is_joint else 1
    made, thin = until_mixed(run, column, settings.draws, 1, most_thin)
    stats = dict(zip(["lp", *_Move._fields], np.moveaxis(column(made, "stats"), 2, 0), strict=True))
    errors = _errors(target, column(made).reshape(-1, len(mode.point)))
    variables = _variables(model, column(made, "image"), column(made, "coefficients"))
    return Sample(variables, stats, *errors, thin)


_OVER_MODELS: dict[str, Callable[..., Any]] = {
    "lp": np.sum,
    "acceptance_rate": np.mean,
    "diverging": np.any,
    "energy": np.sum,
    "energy_error": np.sum,
    "step_size": np.min,
    "n_steps": lambda x, axis: np.sum(x, axis).astype(np.int64),
}
"""How the statistics of models that are sampled apart make one for a draw."""


def sample_all(
    modes: Sequence[Mode], free: Sequence[Parameter], settings: Settings, advance: Advance
) -> xr.DataTree:
    """Sample each mode's model in turn, and return the `free` parameters and the statistics."""
    share = min(map(affordable_share, modes))
    asked = settings.draws
    settings = replace(settings, draws=affordable_draws(asked, share))
    rng, samples = np.random.default_rng(settings.seed), list[Sample]()

    def advance_all(part: float) -> None:
        advance((len(samples) + part) / len(modes))

    for mode in modes:
        samples.append(sample(mode, settings, share, rng, advance_all))
    drawn = {name: values for each in samples for name, values in each.variables.items()}
    variables = {p.name: (("chain", "draw", *filter(None, [p.dim])), drawn[p.name]) for p in free}
    labels = {each.dim: list(each.labels) for each in free if each.dim}
    stats = {
        name: combine(found, axis=0)
        for name, combine in _OVER_MODELS.items()
        if (found := [each.stats[name] for each in samples if name in each.stats])
    }
    attrs = {
        "sampler": "guided Langevin trajectories with expectation propagation",
        "thin": max(each.thin for each in samples),
        "approximation_error": max(each.error for each in samples),
        "evidence_error": max(each.evidence_error for each in samples),
    }
    if settings.draws < asked:
        attrs[CUT_UP_TO] = _USUAL_DRAWS
    shape = settings.chains, settings.draws
    return xr.DataTree.from_dict(
        {
            "posterior": draws_dataset(variables, shape).assign_coords(labels),
            "sample_stats": draws_dataset(stats, shape, **attrs),
        }
    )
