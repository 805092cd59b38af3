"""Posterior draws of the parameters, with the states integrated out by expectation propagation.

The chains move the layers' parameters u, and the coefficients are then drawn given u.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pointgap.inference.parallel import in_threads
from pointgap.inference.progress import Advance
from pointgap.inference.sampling.convergence import CUT_UP_TO, until_mixed
from pointgap.inference.sampling.sampler import Settings
from pointgap.inference.structural.accuracy import largest_error, shifts
from pointgap.inference.structural.conditioning import (
    Mode,
    settled,
)
from pointgap.inference.structural.langevin import Chain, Move, Proposer
from pointgap.inference.structural.solver.gaussian import LinearFit
from pointgap.inference.structural.target import Target
from pointgap.inference.structural.warm_up import stages_of, warmed_up
from pointgap.models.parameter_space import draws_dataset
from pointgap.models.parameters import Parameter
from pointgap.models.structural.model import Model
from pointgap.observations.arrays import Floats

type Rng = np.random.Generator

_USUAL_DRAWS, _LEAST_WARM_UP, _MEASURED = 1000, 0.5, 20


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


class _Draw(NamedTuple):
    point: Floats
    """Where the chain is."""
    image: Floats
    """That or a mirror image of it: the draw."""
    coefficients: Floats
    stats: tuple[float, ...]
    """The log density of the image, and then a `Move`."""


def _run(
    target: Target,
    proposer: Proposer,
    tick: Callable[[], object],
    draws: int,
    thin: int,
    chain: Chain,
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


def _errors(target: Target, points: Floats) -> tuple[float, float]:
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

    stages = stages_of(max(share, _LEAST_WARM_UP) * settings.tune)
    done, total = count(1), 3 * sum(stages) + settings.chains * settings.draws

    def tick(work: int = 1) -> None:
        advance(min([next(done) for _ in range(work)][-1] / total, 1.0))

    target, proposer, chains = warmed_up(mode, settings, stages, rng, partial(tick, 3))

    def run(draws: int, thin: int) -> list[list[_Draw]]:
        one = partial(_run, target, proposer, tick, draws, thin)
        return list(in_threads(one, chains, settings.cores))

    def column(made: list[list[_Draw]], name: str = "point") -> Floats:
        return np.array([[getattr(draw, name) for draw in chain] for chain in made])

    most_thin = 4 if share == 1 and not model.is_joint else 1
    made, thin = until_mixed(run, column, settings.draws, 1, most_thin)
    stats = dict(zip(["lp", *Move._fields], np.moveaxis(column(made, "stats"), 2, 0), strict=True))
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
