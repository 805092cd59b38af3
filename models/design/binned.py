"""The log mean of counts: a record in bins, and a formula's design over them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaln

from pointgap.models.design.design import Design
from pointgap.models.design.formula import Formula, days_per_bin
from pointgap.models.design.terms import (
    YEAR,
    Term,
    check_size,
    harmonics_term,
    hour_term,
    weekday_term,
)
from pointgap.models.distributions import Distribution, LogNormal, Normal
from pointgap.models.parameters import SERIES_LEVEL
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.binning import suitable_width
from pointgap.observations.clock import CalendarClock
from pointgap.observations.counts import Counts, counts_from, histogram_of
from pointgap.observations.errors import DataError
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.gap_bins import width_for_gaps
from pointgap.observations.histogram import Histogram
from pointgap.observations.labels import aligned
from pointgap.observations.panel import Panel, kind_of
from pointgap.observations.widths import read_width, wall_time

_LEVEL_SPREAD = 3.0
_APART = 1e10


class ObservedBins(NamedTuple):
    """The observed bins of a record."""

    counts: Floats
    steps: Floats
    """How many bins each lies after the one before."""
    log_exposure: Floats
    """The log of its watched length, in ordinary bins."""

    @staticmethod
    def of(*histograms: Histogram) -> "ObservedBins":
        """Return the observed bins. Each further series lies too far off for a field to reach."""
        columns: list[tuple[Floats, ...]] = []
        for histogram in histograms:
            bins = histogram.observed
            before = -_APART if columns else 0.0
            exposure = histogram.watched[bins] * histogram.lengths[bins]
            columns.append(
                (histogram.counts[bins], np.diff(bins, prepend=before), np.log(exposure))
            )
        return ObservedBins(*map(np.concatenate, zip(*columns, strict=True)))

    @property
    def are_many(self) -> bool:
        """One pass over them may take a good part of a second."""
        return len(self.counts) > 100_000

    @property
    def log_factorials(self) -> float:
        """The part of the log likelihood that no parameter touches, with its sign reversed."""
        return float(gammaln(self.counts + 1).sum())


@dataclass(frozen=True, eq=False)
class BinnedDesign(Design):
    """log μ₀ = offset + columns · coefficients. A row is a bin; series follow one another.

    The terms are the free ones, and the level comes last. The fixed ones are in the offset.
    """

    histograms: Sequence[Histogram]
    offset: Floats
    description: str
    """The terms, fixed ones included, and how events were binned, in words."""
    weighed_rows = "in every observed bin"

    @property
    def histogram(self) -> Histogram:
        """That of the one record."""
        (histogram,) = self.histograms
        return histogram

    @cached_property
    def weights(self) -> Floats:
        return np.concatenate([each.watched > 0 for each in self.histograms], dtype=np.float64)

    @cached_property
    def observed(self) -> Ints:
        """The bins that were watched, in whole or in part."""
        return np.flatnonzero(self.weights)

    @cached_property
    def seen(self) -> ObservedBins:
        """What those hold."""
        return ObservedBins.of(*self.histograms)

    @property
    def level(self) -> str | None:
        """The name of the level, if that is free."""
        return next((term.name for term in self.terms if term.name in ("intercept", "mu0")), None)

    @cached_property
    def log_level(self) -> float:
        """The level that would give the observed total if the other free terms were zero."""
        log_sizes = self.log_means(self.offset)
        return float(np.log(self.seen.counts.sum() + 0.5) - np.logaddexp.reduce(log_sizes))

    @cached_property
    def centres(self) -> dict[str, float]:
        """The observed mean of the trend and of each covariate, which the level absorbs."""
        plain = (term for term in self.terms if term.spread is None)
        return {term.name: float(term.columns[self.observed].mean()) for term in plain}

    def default_prior(self, term: Term, xp: Any, known: Mapping[str, Any]) -> Distribution:
        """The level's is on the mean count where the covariates are average, not zero."""
        if term.name != self.level:
            return super().default_prior(term, xp, known)
        centre = xp.shared("log_level", self.log_level)
        for name, mean in self.centres.items():
            centre = centre - known[name] * xp.shared(f"{name}_centre", mean)
        return (Normal if term.name == "intercept" else LogNormal)(centre, term.spread)

    def log_mu0(self, values: Mapping[str, Any]) -> Floats:
        """Return the log mean of an ordinary bin at each bin, given the free coefficients."""
        known = self.offset + np.log(values.get(SERIES_LEVEL, 1.0))
        return np.asarray(known + self.columns @ self.coefficients(values))

    def log_means(self, log_mu0: Floats) -> Floats:
        """Return the log mean of each observed count, given log μ₀ at every bin."""
        return log_mu0[self.observed] + self.seen.log_exposure

    def fixed_at(self, values: Mapping[str, Any]) -> "BinnedDesign":
        """Return the design with all its terms in the offset, at these coefficients."""
        return replace(self, offset=self.log_mu0(values), terms=[])

    def warn_of_unseen(self) -> None:
        """Warn of free coefficients that the gaps need, and the observed bins cannot tell."""
        is_needed = [(each.watched < 1) & each.is_open for each in self.histograms]
        self.warn_of_unseen_rows(self.weights > 0, np.concatenate(is_needed))


def design_on(histograms: Sequence[Histogram], formula: Formula) -> BinnedDesign:
    """Return the design over the bins of one record, or of several that share the coefficients."""
    settled = formula.settled(histograms, {})
    terms = [
        _stacked(parts) for parts in zip(*(terms_on(h, settled) for h in histograms), strict=True)
    ]
    offset = np.zeros(len(terms[-1].columns))
    for term in terms:
        if term.name == "mu0" and not term.is_free:
            offset += np.log(np.hstack([positive_per_bin(term.given, h) for h in histograms]))
            continue
        check_size(term, term.given)
        if not term.is_free:
            offset += term.columns @ np.atleast_1d(term.given)
    free = [term for term in terms if term.is_free]
    return BinnedDesign(free, histograms, offset, _describe(histograms[0], formula, settled))


def _stacked(parts: Sequence[Term]) -> Term:
    """Return one term over the bins of several series."""
    if len(parts) == 1:
        return parts[0]
    return replace(parts[0], columns=np.vstack([part.columns for part in parts]))


def _describe(histogram: Histogram, formula: Formula, settled: Formula) -> str:
    harmonics = f"{settled.switches['harmonics']} annual harmonics"
    *others, level = (harmonics if name == "harmonics" else name for name in settled.terms)
    sentences = [f"The mean has: {', '.join([level, *others])}."]
    if histogram.unwatched is not None:
        sentences.insert(0, f"Events counted in bins of {histogram.width}.")
    unsaid = [name for name, on in formula.switches.items() if on is None]
    if left_out := [name for name in unsaid if not settled.switches[name]]:
        sentences.append(f"Left out for this record: {', '.join(left_out)}.")
    return " ".join(sentences)


def terms_on(histogram: Histogram, formula: Formula) -> list[Term]:
    """Return all the terms of a settled formula, free or fixed, with its level last.

    Only the bins' times are read, so they may as well lie past the record.
    """
    terms = calendar_terms(histogram, formula.switches)
    if formula.switches["trend"]:
        terms.append(_trend(histogram, formula.origin))
    for name, values in formula.covariates.items():
        terms.append(Term(name, _per_bin(values, histogram, f"The covariate {name!r}")[:, None]))
    if formula.level:
        terms.append(Term(formula.level, np.ones((len(histogram.counts), 1)), spread=_LEVEL_SPREAD))
    return [replace(term, given=formula.given.get(term.name)) for term in terms]


def calendar_terms(histogram: Histogram, switches: Mapping[str, Any]) -> list[Term]:
    """Return the cycles that are switched on, or say why these bins cannot have one."""
    terms = []
    if switches.get("weekday"):
        _require_bins(histogram, "weekday", 1.0, "a day or less")
        terms.append(weekday_term(bin_times(histogram)))
    if switches.get("hour"):
        _require_bins(histogram, "hour", 0.5, "half a day or less")
        terms.append(hour_term(bin_times(histogram), histogram.width.nominal))
    if count := int(switches.get("harmonics") or 0):
        widest = YEAR / (2 * count + 0.5)
        _require_bins(histogram, f"harmonics={count}", widest, f"under {int(widest)} days")
        terms.append(harmonics_term(bin_times(histogram), count))
    return terms


def _require_bins(histogram: Histogram, name: str, widest: float, in_words: str) -> None:
    if not isinstance(histogram.clock, CalendarClock):
        raise DataError(f"The term {name} needs counts indexed by date, not by number.")
    if days_per_bin(histogram) > widest:
        raise DataError(
            f"The term {name} needs bins of {in_words}, but these are of {histogram.width}."
        )


def bin_times(histogram: Histogram) -> pd.DatetimeIndex:
    """Return the wall time of each bin's label."""
    return pd.DatetimeIndex(wall_time(histogram.clock, histogram.clock.store(histogram.labels)))


def _trend(histogram: Histogram, origin: Any) -> Term:
    """Return the number of bins since `origin`."""
    starts = histogram.clock.store(histogram.labels)
    zero = histogram.clock.bound(origin, "origin", False)[0]
    return Term("trend", histogram.width.in_bins(histogram.clock, zero, starts)[:, None])


def _per_bin(values: Any, histogram: Histogram, name: str) -> Floats:
    """Return a number for every bin, or name the first that has none."""
    series = aligned(values, histogram.labels, name)
    numbers = pd.to_numeric(series, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    if series.dtype.kind in "mM":
        raise DataError(f"{name} holds dates or durations. Turn them into numbers first.")
    if len(histogram.closed) and np.isfinite(known := numbers[histogram.is_open]).any():
        numbers = np.where(histogram.is_open, numbers, known[np.isfinite(known)].mean())
    if (bad := ~np.isfinite(numbers)).any():
        row = int(bad.argmax())
        where = f"at {histogram.labels[row]}"
        if histogram.watched[row] < 1:
            where += ", inside a gap"
        if pd.isna(series.iloc[row]):
            raise DataError(
                f"{name} is missing {where}. Imputing needs it for every bin, gaps included."
            )
        raise DataError(
            f"{name} is {series.iloc[row]!r} {where}, not a number. For categories, use "
            "pandas.get_dummies."
        )
    return np.asarray(numbers)


def positive_per_bin(mu0: Any, histogram: Histogram) -> Floats:
    """Return a fixed `mu0` for every bin."""
    values = (
        _per_bin(mu0, histogram, "mu0") if np.ndim(mu0) else np.full(len(histogram.counts), mu0)
    )
    if (values <= 0).any():
        row = int(np.argmax(values <= 0))
        raise DataError(f"mu0 must be positive, but is {values[row]} at {histogram.labels[row]}.")
    return values


def in_bins(data: Any, width: Any, per_bin: str | None = None, for_gaps: bool = False) -> Counts:
    """Return events counted in bins of this `width` or a suitable one, or counts that have it.

    `per_bin` names a process whose given parameters mean nothing without a width. With `for_gaps`
    the bins suit the events' gaps too, and results are by those.
    """
    if isinstance(data, Events):
        if per_bin and width is None:
            raise DataError(
                f"The parameters of {per_bin} are per bin, so Events need a width=, "
                "or bin them first with .bin(width)."
            )
        suitable = width_for_gaps if for_gaps else suitable_width
        histogram = histogram_of(data.bin(suitable(timeline_of(data)) if width is None else width))
        return counts_from(replace(histogram, keeps_event_gaps=for_gaps))
    histogram = histogram_of(data)
    if width is not None and read_width(histogram.clock, width).nominal != histogram.width.nominal:
        raise DataError(
            f"The process is for bins of {width}, but the counts' are of {histogram.width}."
        )
    return counts_from(histogram)


def binned_alike(records: Panel, in_own_bins: Callable[[Any], Counts]) -> Panel:
    """Return each record in its bins; events in those that suit the series of middling size."""
    if kind_of(records) == "counts":
        return Panel(records.each(in_own_bins))
    middling = in_own_bins(sorted(records.values(), key=len)[len(records) // 2])
    for_gaps = histogram_of(middling).keeps_event_gaps
    return Panel(records.each(lambda events: in_bins(events, middling.width, None, for_gaps)))
