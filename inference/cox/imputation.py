"""Fill the gaps in counts, at fixed parameters or over a posterior."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from pointgap.inference.cox import langevin
from pointgap.inference.cox.draws import draw_fields
from pointgap.inference.execution.progress import Advance
from pointgap.inference.results import CountFills
from pointgap.models.cox.field import field_of, innovation_variances
from pointgap.models.cox.likelihood import refuse_unreachable
from pointgap.models.cox.process import LogGaussianCox, parts_of
from pointgap.models.cox.solver.laplace import laplace, state_space
from pointgap.models.design.binned import BinnedDesign
from pointgap.models.interrupts import interruptibly
from pointgap.models.process import checked_parameter
from pointgap.observations.arrays import Floats
from pointgap.observations.counts import Counts
from pointgap.observations.errors import DataError, warn, whole_number
from pointgap.observations.limits import refuse_too_many

_BINS_PER_BATCH = 2_000_000
_MOST_CORRELATION = 0.5


def _exact_fields(
    design: BinnedDesign,
    log_mu0: Floats,
    sigma2: float,
    beta: float,
    draws: int,
    rng: np.random.Generator,
) -> Floats:
    fields, seen, bins = np.zeros((draws, len(log_mu0))), design.seen, design.histogram.observed
    if sigma2:
        model = state_space(seen.counts, design.log_means(log_mu0), seen.steps, sigma2, beta)
        is_long = fields.size > _BINS_PER_BATCH / 10
        refuse_unreachable(
            interruptibly(is_long, draw_fields, model, bins, beta, fields, rng), sigma2, beta
        )
    return fields


def _batches(design: BinnedDesign, draws: int, advance: Advance) -> Iterator[tuple[int, int]]:
    """Yield how many draws are done, and how many to make next."""
    refuse_too_many(
        draws * len(design.histogram.incomplete), f"{draws} draws", "Ask for fewer.", "counts"
    )
    size = _BINS_PER_BATCH // len(design.offset) + 1
    for done in range(0, draws, size):
        yield done, min(size, draws - done)
        advance(min(done + size, draws) / draws)


def impute_exactly(
    data: Counts, process: LogGaussianCox, draws: int, rng: np.random.Generator, advance: Advance
) -> CountFills:
    """Make independent draws from the conditional law."""
    design, parts = parts_of(process).design(data), []
    for done, size in _batches(design, draws, advance):
        fields = _exact_fields(design, design.offset, *parts_of(process).field.at({}), size, rng)
        parts.append(CountFills.drawn(design.histogram, design.offset + fields, done, rng))
    return CountFills.joined(parts)


def _innovation_density(
    design: BinnedDesign, sigma2: float, beta: float, nearest: int | None
) -> tuple[langevin.InnovationDensity, slice]:
    """Return the density of Γ over the bins that matter, and which those are."""
    histogram, size = design.histogram, len(design.offset)
    is_used = np.ones(size, bool)
    if nearest is not None and len(histogram.incomplete):
        reach = np.arange(size)[:, None] + np.array([-1, 1]) * whole_number("nearest", nearest)
        is_used = np.searchsorted(histogram.incomplete, reach[:, 0]) < np.searchsorted(
            histogram.incomplete, reach[:, 1], "right"
        )
    # The field is stationary, so the bins before and after those used can simply be left out.
    part = slice(is_used.argmax(), size - is_used[::-1].argmax())
    means = np.exp(design.offset) * histogram.lengths * histogram.watched * is_used
    variances = innovation_variances(len(means[part]), beta)
    return langevin.InnovationDensity(
        (histogram.counts * is_used)[part], means[part], variances, sigma2, np.exp(-beta)
    ), part


def _start(density: langevin.InnovationDensity, beta: float) -> Floats:
    """Return the Γ at the mode, so that a fixed h meets no steep gradient on the way there."""
    bins, size = np.flatnonzero(density.means), len(density.means)
    steps = np.diff(bins, prepend=0).astype(np.float64)
    mode = laplace(
        state_space(density.counts[bins], np.log(density.means[bins]), steps, density.sigma2, beta)
    ).mode
    field = np.interp(np.arange(size), bins, mode) / np.sqrt(density.sigma2)
    return np.asarray(field - density.rho * np.append(0, field[:-1]))


def impute_by_mala(
    data: Counts,
    process: LogGaussianCox,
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
    design, (sigma2, beta) = parts_of(process).design(data), parts_of(process).field.at({})
    if not sigma2:
        raise DataError("With sigma2=0 there is no field for MALA to sample. Leave out method=.")
    density, part = _innovation_density(design, sigma2, beta, nearest)
    tune, thin = whole_number("tune", tune), whole_number("thin", thin)
    first_h = 0.1 * density.variances[-1] if h is None else checked_parameter("h", h, positive=True)
    start = _start(density, beta)
    states = np.empty((1, len(start)))
    final_h, _ = interruptibly(
        True, langevin.run, density, start, first_h, h is None, tune, states, rng
    )

    parts, rate = [], 0.0
    for done, size in _batches(design, draws, advance):
        last, states = states[-1].copy(), np.empty((size, len(start)))
        rate += (
            interruptibly(True, langevin.run, density, last, final_h, False, thin, states, rng)[1]
            * size
            / draws
        )
        fields = np.full((size, len(design.offset)), np.nan)
        fields[:, part] = [field_of(state, sigma2, beta) for state in states]
        parts.append(CountFills.drawn(design.histogram, design.offset + fields, done, rng))
    fills = CountFills.joined(parts)._replace(stats={"acceptance_rate": rate, "h": final_h})
    _warn_if_stuck(fills)
    return fills


def _warn_if_stuck(fills: CountFills) -> None:
    rate, totals = fills.stats["acceptance_rate"], np.log(fills.expected.sum(axis=1) + 1)
    correlation = (
        np.corrcoef(totals[1:], totals[:-1])[0, 1]
        if len(totals) > 20 and np.ptp(totals) > 0
        else 0.0
    )
    if rate < 0.05:
        warn(
            f"MALA accepted {rate:.1%} of its proposals, so it has hardly moved. Lower h, or "
            "leave it out to tune it."
        )
    elif correlation > _MOST_CORRELATION:
        warn(
            f"Successive draws of MALA have correlation {correlation:.2f}, and may not have "
            "converged. Raise thin and tune, or use the default method, whose draws are "
            "independent."
        )


def reconstruct(
    data: Counts, process: LogGaussianCox, samples: xr.Dataset, rng: np.random.Generator
) -> Iterator[CountFills]:
    """Yield one reconstruction for each draw of the posterior."""
    design = parts_of(process).design(data)
    columns: Mapping[str, Any] = {
        str(name): values.transpose("sample", ...).to_numpy() for name, values in samples.items()
    }
    for done in range(samples.sizes["sample"]):
        values = {name: column[done] for name, column in columns.items()}
        log_mu0, (sigma2, beta) = design.log_mu0(values), parts_of(process).field.at(values)
        if "Gamma" in values:
            fields = field_of(values["Gamma"], sigma2, beta)[None]
        else:
            fields = _exact_fields(design, log_mu0, sigma2, beta, 1, rng)
        yield CountFills.drawn(design.histogram, log_mu0 + fields, done, rng)
