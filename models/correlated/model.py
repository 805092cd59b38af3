"""`CorrelatedModel`: the process on one record, with its order, priors and densities."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from pointgap.models.correlated.law import (
    PACF,
    SerialLaw,
    log_terms,
    scores_of,
    serial_laws,
)
from pointgap.models.correlated.process import CorrelatedIntervals, uncorrelated
from pointgap.models.correlated.stretches import Stretches, stretches_of, trimmed
from pointgap.models.distributions import Correlation
from pointgap.models.parameters import NUMPY, Parameter
from pointgap.models.process import fixed_params
from pointgap.models.renewal.laws import LAWS
from pointgap.models.renewal.layout import Layout, lay_out
from pointgap.models.renewal.likelihood import RenewalLikelihood
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.timeline import Timeline

_ONE_RUN = np.zeros(1, np.int64)
_MOST_LAGS, _PAIRS_PER_LAG, _PER_LAG = 12, 10, 2.0
_FIRST_LAG_SD, _LATER_LAG_SD = 0.7, 0.5


def sample_pacf(values: Floats, firsts: Ints) -> tuple[Floats, Floats]:
    """Return Burg's estimates from runs of values, and what each lag adds to the log likelihood.

    They are of the values' normal scores by rank, so no law is assumed and no outlier dominates.
    """
    _, places, ties = np.unique(values, return_inverse=True, return_counts=True)
    forward = backward = ndtri((np.cumsum(ties) - ties / 2) / max(len(values), 1))[places]
    depth = np.arange(len(values)) - np.repeat(firsts, np.diff(firsts, append=len(values)))
    pacf, gains = [], []
    for lag in range(1, _MOST_LAGS + 1):
        backward, has_pair = np.roll(backward, 1), depth >= lag
        later, earlier = forward[has_pair], backward[has_pair]
        if len(later) < _PAIRS_PER_LAG * lag or not (size := later @ later + earlier @ earlier):
            break
        pacf.append(partial := float(np.clip(2 * later @ earlier / size, -0.999, 0.999)))
        gains.append(-len(later) / 2 * np.log1p(-(partial**2)))
        forward, backward = forward - partial * backward, backward - partial * forward
    return np.array(pacf), np.array(gains)


def best_order(gains: Floats) -> int:
    """Return the order, of at least 1, that gains most once each lag is paid for."""
    return 1 + int(np.argmax(np.cumsum(gains - _PER_LAG))) if len(gains) else 1


def log_densities(laws: Sequence[SerialLaw], logs: Floats, firsts: Ints) -> Floats:
    """Return those of the runs of log intervals that begin at `firsts`, law by run."""
    densities, table = np.full((len(laws), len(firsts)), -np.inf), None
    for row, law in zip(densities, laws, strict=True):
        if law.exists:
            if law.table is not table:
                table, (scores, jacobians) = law.table, scores_of(law.table, logs)
            row[:] = np.add.reduceat(log_terms(law, scores, jacobians, firsts), firsts)
    return densities


@dataclass(frozen=True, eq=False)
class CorrelatedModel:
    """The order is at least 1."""

    line: Timeline
    process: CorrelatedIntervals

    @cached_property
    def layout(self) -> Layout:
        """The record as a renewal process has it."""
        return lay_out(self.line, self.process.start)

    @cached_property
    def whole_span(self) -> Stretches:
        """The record with all its gaps."""
        return stretches_of(self.layout, self.line.since_start(self.line.gaps))

    @cached_property
    def edge_gaps(self) -> tuple[bool, bool]:
        """Whether a gap opens a stationary record, and whether one ends it."""
        windows, span = self.line.windows, self.line.span
        leads = self.whole_span.open_start and windows[0, 0] > span[0]
        return bool(leads), bool(windows[-1, 1] < span[1])

    @cached_property
    def record(self) -> Stretches:
        """The record without those two, which has the same likelihood."""
        return trimmed(self.whole_span, *self.edge_gaps)

    @cached_property
    def sample_pacf(self) -> tuple[Floats, Floats]:
        """That of the whole intervals, and each lag's gain."""
        return sample_pacf(self.layout.complete, self.record.runs[1])

    @cached_property
    def order(self) -> int:
        """As given, or as the record suits."""
        return self.process.order or best_order(self.sample_pacf[1])

    @cached_property
    def parameters(self) -> Sequence[Parameter]:
        """The law's, with the priors of a renewal process, and then the pacf."""
        of_law = RenewalLikelihood(self.layout, uncorrelated(self.process)).parameters
        lags = np.arange(1, self.order + 1)
        prior = Correlation(0.0, np.where(lags == 1, _FIRST_LAG_SD, _LATER_LAG_SD))
        return [
            *of_law,
            Parameter(PACF, self.process.params.get(PACF), prior, "lag", lags.tolist()),
        ]

    def guess(self) -> dict[str, Any]:
        """Return values of all the parameters, for a search to start from."""
        pacf = np.append(self.sample_pacf[0], np.zeros(self.order))[: self.order]
        fixed = fixed_params(self.process)
        return LAWS[self.process.family].at(*self.layout.guess, fixed) | {PACF: pacf} | fixed

    def laws_at(self, columns: Mapping[str, Any]) -> list[SerialLaw]:
        """Return the law at each row of the free parameters."""
        return serial_laws(self.process.family, {**self.process.params, **columns})

    def completed_densities(
        self, laws: Sequence[SerialLaw], logs: Floats, firsts: Ints = _ONE_RUN
    ) -> Floats:
        """Return the log density of completed records, which begin at `firsts`: law by record."""
        densities = log_densities(laws, logs, firsts)
        if self.record.open_start:
            densities -= np.log([[law.mean if law.exists else 1.0] for law in laws])
        return densities

    def event_rate(self, values: Mapping[str, Any]) -> Any:
        """Return one over the mean interval, at these values or arrays of the free parameters."""
        law, known = LAWS[self.process.family], {**self.process.params, **values}
        return 1 / law.mean(NUMPY, **{name: known[name] for name in law.standard})
