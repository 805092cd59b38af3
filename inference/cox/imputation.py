"""Fill the gaps in counts by independent draws of the field given the counts. No Markov chain.

A path is drawn backwards through the filter's nodes. Redrawing the even bins given the odd, and
then the odd given the even, takes it off the nodes and leaves its law exact. Unobserved bins then
follow from the Ornstein-Uhlenbeck bridge.
"""

from collections.abc import Iterator

import numpy as np

from pointgap.inference.progress import Advance
from pointgap.inference.results import CountFills
from pointgap.models.compiled import kernel
from pointgap.models.cox.field import Field
from pointgap.models.cox.filter import (
    REACH,
    SPACING,
    Filtered,
    StateSpace,
    filter_forward,
    state_space,
    workspace,
)
from pointgap.models.cox.likelihood import refuse_unreachable
from pointgap.models.design.binned import BinnedDesign
from pointgap.models.elementary import exp
from pointgap.models.interrupts import interruptibly
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.limits import refuse_too_many

_BINS_PER_BATCH = 2_000_000


def impute_exactly(
    design: BinnedDesign, field: Field, draws: int, rng: np.random.Generator, advance: Advance
) -> CountFills:
    """Make independent draws from the conditional law, at fixed parameters."""
    parts = []
    for done, size in batches(design, draws, advance):
        fields = exact_fields(design, design.offset, *field.at({}), size, rng)
        parts.append(CountFills.drawn(design.histogram, design.offset + fields, done, rng))
    return CountFills.joined(parts)


def batches(design: BinnedDesign, draws: int, advance: Advance) -> Iterator[tuple[int, int]]:
    """Yield how many draws are done, and how many to make next."""
    refuse_too_many(
        draws * len(design.histogram.incomplete), f"{draws} draws", "Ask for fewer.", "counts"
    )
    size = _BINS_PER_BATCH // len(design.offset) + 1
    for done in range(0, draws, size):
        yield done, min(size, draws - done)
        advance(min(done + size, draws) / draws)


def exact_fields(
    design: BinnedDesign,
    log_mu0: Floats,
    sigma2: float,
    beta: float,
    draws: int,
    rng: np.random.Generator,
) -> Floats:
    """Return S, draw by bin."""
    fields = np.zeros((draws, len(log_mu0)))
    if sigma2:
        seen = design.seen
        model = state_space(seen.counts, design.log_means(log_mu0), seen.steps, sigma2, beta)
        is_long = fields.size > _BINS_PER_BATCH / 10
        loglik = interruptibly(is_long, _draw_fields, model, design.observed, beta, fields, rng)
        refuse_unreachable(loglik, sigma2, beta)
    return fields


@kernel
def _path_on_nodes(
    model: StateSpace, filtered: Filtered, work: Floats, u: Floats, rng: np.random.Generator
) -> None:
    """Draw u backwards, each bin's node given the later bin's."""
    _, centre, lowest, spacing, firsts, _, forward = filtered
    rho, variance, mode = model.rho, model.variance, centre.mode
    later = 0.0
    for k in range(len(u) - 1, -1, -1):
        half_precision = 0.5 / variance[k + 1]
        total = 0.0
        for j in range(firsts[k + 1] - firsts[k]):
            jump = later - rho[k + 1] * (lowest[k] + j * spacing[k])
            total += forward[firsts[k] + j] * exp(-jump * jump * half_precision)
            work[j] = total
        pick, j = rng.random() * total, 0
        while work[j] < pick:
            j += 1
        later = lowest[k] + j * spacing[k]
        u[k] = mode[k] + later


@kernel
def _draw_given_neighbours(
    count: float,
    offset: float,
    mean: float,
    precision: float,
    guess: float,
    rng: np.random.Generator,
) -> float:
    """Draw from Normal(mean, 1 / precision) times the Poisson likelihood, by rejection.

    The flatter of the two factors is replaced by its tangent near the mode, which lies above it.
    """
    for _ in range(50):
        intensity = exp(offset + guess)
        shape = count - precision * (guess - mean)
        step = (shape - intensity) / (precision + intensity)
        if abs(step) < 0.1 and step * step * (precision + intensity) < 0.1:
            break
        guess += min(step, 1.0)
    while True:
        if intensity < precision or shape <= 0:
            u = mean + (count - intensity) / precision + rng.standard_normal() / np.sqrt(precision)
            excess = intensity * (exp(u - guess) - 1 - (u - guess))
        else:
            u = np.log(rng.standard_gamma(shape)) - offset
            excess = precision * (u - guess) ** 2 / 2
        if rng.standard_exponential() > excess:
            return float(u)


@kernel
def _bridge(
    field: Floats, first: int, last: int, sigma2: float, beta: float, rng: np.random.Generator
) -> None:
    """Draw the bins strictly between `first` and `last`, either of which may lie off the end."""
    if first < 0:
        sd = np.sqrt(-sigma2 * np.expm1(-2 * beta))
        for i in range(last - 1, -1, -1):
            field[i] = np.exp(-beta) * field[i + 1] + rng.normal(0, sd)
        return
    for i in range(first + 1, last):
        precision = -1 / (sigma2 * np.expm1(-2 * beta))
        scaled = precision * np.exp(-beta) * field[i - 1]
        if last < len(field):
            rho, variance = np.exp(-beta * (last - i)), -sigma2 * np.expm1(-2 * beta * (last - i))
            precision += rho * rho / variance
            scaled += rho * field[last] / variance
        field[i] = scaled / precision + rng.standard_normal() / np.sqrt(precision)


@kernel
def _draw_fields(
    model: StateSpace, bins: Ints, beta: float, fields: Floats, rng: np.random.Generator
) -> float:
    """Fill each row of `fields` with S on every bin, and return the filter's log likelihood."""
    counts, offset, rho, variance = model
    filtered = filter_forward(model, REACH, SPACING)
    if not np.isfinite(filtered.loglik):
        return filtered.loglik
    size = len(counts)
    u, work = np.empty(size), workspace()
    for draw in range(len(fields)):
        _path_on_nodes(model, filtered, work, u, rng)
        for parity in range(2):
            for k in range(parity, size, 2):
                back, ahead = rho[k] / variance[k], rho[k + 1] / variance[k + 1]
                precision = 1 / variance[k] + ahead * rho[k + 1]
                mean = (back * u[max(k - 1, 0)] + ahead * u[min(k + 1, size - 1)]) / precision
                u[k] = _draw_given_neighbours(counts[k], offset[k], mean, precision, u[k], rng)
        field = fields[draw]
        for k in range(size):
            field[bins[k]] = u[k]
        for k in range(size + 1):
            first, last = bins[k - 1] if k else -1, bins[k] if k < size else len(field)
            if last > first + 1:
                _bridge(field, first, last, variance[0], beta, rng)
        for i in range(len(field)):
            field[i] -= variance[0] / 2
    return filtered.loglik
