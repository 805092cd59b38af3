"""The paper's state estimation: MALA on the innovations Γ(i), at fixed parameters."""

from typing import NamedTuple

import numpy as np

from pointgap.inference.cox.imputation import batches
from pointgap.inference.progress import Advance
from pointgap.inference.results import CountFills
from pointgap.inference.sampling.convergence import LEAST_EFFECTIVE_DRAWS, RULE, mixing_of
from pointgap.inference.sampling.mala import acceptance, propose, tuned
from pointgap.models.compiled import kernel, summing_kernel
from pointgap.models.cox.field import Field, discounted_sums, field_of, innovation_variances
from pointgap.models.cox.filter import laplace, state_space
from pointgap.models.design.binned import BinnedDesign
from pointgap.models.elementary import exp
from pointgap.models.interrupts import interruptibly
from pointgap.models.process import checked_parameter
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError, warn, whole_number

_LEAST_ACCEPTANCE, _MOST_CORRELATION = 0.05, 0.5
_REMEDY = "Raise thin and tune, or use the default method, whose draws are independent."


class InnovationDensity(NamedTuple):
    """The conditional density of Γ given the counts."""

    counts: Floats
    means: Floats
    """Of the watched part of each bin; 0 where the count is missing or left out."""
    precisions: Floats
    sigma2: float
    rho: float


@summing_kernel
def _log_density(innovations: Floats, density: InnovationDensity) -> tuple[float, Floats]:
    """Return -Σ γ²/2 var + Σ (n S - μ₀ exp S), and its gradient."""
    counts, means, precisions, sigma2, rho = density
    sigma = np.sqrt(sigma2)
    # One array holds in turn the sums of Γ, the scores by S and the gradient.
    gradient = discounted_sums(innovations, rho)
    total = later_scores = 0.0
    for i in range(len(counts)):
        field = sigma * gradient[i] - sigma2 / 2
        intensity = means[i] * exp(field)
        total += counts[i] * field - intensity - precisions[i] * innovations[i] ** 2 / 2
        gradient[i] = counts[i] - intensity
    for i in range(len(counts) - 1, -1, -1):
        later_scores = rho * later_scores + gradient[i]
        gradient[i] = sigma * later_scores - precisions[i] * innovations[i]
    return total, gradient


@kernel
def _run(
    density: InnovationDensity,
    x: Floats,
    h: float,
    adapts: bool,
    thin: int,
    out: Floats,
    rng: np.random.Generator,
) -> tuple[float, int]:
    """Fill `out` with every `thin`-th state after x; return the last h and the moves made."""
    logp, gradient = _log_density(x, density)
    moves = 0
    for step in range(len(out) * thin):
        y, logp_y, gradient_y, error = propose(_log_density, density, x, logp, gradient, h, rng)
        chance = acceptance(error)
        if rng.random() < chance:
            x, logp, gradient = y, logp_y, gradient_y
            moves += 1
        if adapts:
            h = tuned(h, chance, step)
        if (step + 1) % thin == 0:
            for i in range(len(x)):
                out[step // thin, i] = x[i]
    return h, moves


def impute_by_mala(
    design: BinnedDesign,
    field: Field,
    draws: int,
    rng: np.random.Generator,
    advance: Advance,
    *,
    h: float | None = None,
    nearest: int | None = None,
    tune: int = 10_000,
    thin: int = 100,
) -> CountFills:
    """Run MALA for `tune` steps, then keep every `thin`-th; `h` is tuned unless given."""
    if not field.exists:
        raise DataError("With sigma2=0 there is no field for MALA to sample. Leave out method=.")
    sigma2, beta = field.at({})
    density, used = _innovation_density(design, sigma2, beta, nearest)
    tune, thin = whole_number("tune", tune), whole_number("thin", thin)
    first_h = (
        0.1 / density.precisions[-1] if h is None else checked_parameter("h", h, positive=True)
    )
    start = _mode(density, beta)
    states = np.empty((1, len(start)))
    h, _ = interruptibly(True, _run, density, start, first_h, h is None, tune, states, rng)

    parts, moves = [], 0
    for done, size in batches(design, draws, advance):
        start = states[-1].copy()
        states = np.empty((size, len(start)))
        moves += interruptibly(True, _run, density, start, h, False, thin, states, rng)[1]
        fields = np.full((size, len(design.offset)), np.nan)
        fields[:, used] = [field_of(state, sigma2, beta) for state in states]
        parts.append(CountFills.drawn(design.histogram, design.offset + fields, done, rng))
    stats = {"acceptance_rate": moves / (draws * thin), "h": h}
    fills = CountFills.joined(parts)._replace(stats=stats)
    _warn_if_stuck(fills)
    return fills


def _innovation_density(
    design: BinnedDesign, sigma2: float, beta: float, nearest: int | None
) -> tuple[InnovationDensity, slice]:
    """Return the density of Γ over the bins that matter, and which those are."""
    histogram, bins = design.histogram, np.arange(len(design.offset))
    is_used = np.ones(len(bins), bool)
    if nearest is not None and len(histogram.incomplete):
        reach = whole_number("nearest", nearest)
        before = np.searchsorted(histogram.incomplete, bins - reach)
        is_used = before < np.searchsorted(histogram.incomplete, bins + reach, "right")
    # The field is stationary, so the bins before and after those used can simply be left out.
    used = slice(is_used.argmax(), len(bins) - is_used[::-1].argmax())
    counts = (histogram.counts * is_used)[used]
    means = (np.exp(design.offset) * histogram.lengths * histogram.watched * is_used)[used]
    precisions = 1 / innovation_variances(len(means), beta)
    return InnovationDensity(counts, means, precisions, sigma2, np.exp(-beta)), used


def _mode(density: InnovationDensity, beta: float) -> Floats:
    """Return the Γ at the mode, so that a fixed h meets no steep gradient on the way there."""
    bins = np.flatnonzero(density.means)
    steps = np.diff(bins, prepend=0).astype(np.float64)
    log_means = np.log(density.means[bins])
    mode = laplace(state_space(density.counts[bins], log_means, steps, density.sigma2, beta)).mode
    field = np.interp(np.arange(len(density.means)), bins, mode) / np.sqrt(density.sigma2)
    return np.asarray(field - density.rho * np.append(0, field[:-1]))


def _warn_if_stuck(fills: CountFills) -> None:
    """Hold each gap's total to the rule of convergence, if the draws are enough to meet it.

    The Poisson noise in a total can hide a slow field, so the intensity is looked at first.
    """
    rate, log_intensity = fills.stats["acceptance_rate"], np.log1p(fills.expected.sum(axis=1))
    if rate < _LEAST_ACCEPTANCE:
        warn(
            f"MALA accepted {rate:.1%} of its proposals, so it has hardly moved. Lower h, or "
            "leave it out to tune it."
        )
    elif (correlation := _lag_one_correlation(log_intensity)) > _MOST_CORRELATION:
        warn(
            f"Successive draws of MALA have correlation {correlation:.2f}, and may not have "
            f"converged. {_REMEDY}"
        )
    elif len(fills.counts) >= 2 * LEAST_EFFECTIVE_DRAWS:
        names = [f"the total of gap {gap}" for gap in range(fills.counts.shape[1])]
        mixing = mixing_of(fills.counts[None], names)
        if not mixing.meets_rule:
            warn(f"MALA may not have converged: {mixing}. The rule is {RULE}. {_REMEDY}")


def _lag_one_correlation(draws: Floats) -> float:
    if len(draws) <= 20 or not np.ptp(draws) > 0:
        return 0.0
    return float(np.corrcoef(draws[1:], draws[:-1])[0, 1])
