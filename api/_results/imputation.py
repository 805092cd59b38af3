"""`Imputation`: draws of what the gaps hid."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pointgap._arguments import Seed, generator
from pointgap._results.answers import Answers
from pointgap._results.frames import EventRows, bin_rows
from pointgap._results.tables import MEAN_ABOVE, Missed, missed_table, warn_if_stopped
from pointgap._results.totals import Subject
from pointgap.inference.results import Fills, Regressors
from pointgap.observations.arrays import Floats, Instants
from pointgap.observations.counts import Counts, counts_from, histogram_of
from pointgap.observations.errors import DataError, holding_warnings, whole_number
from pointgap.observations.events import Events, events_from, timeline_of
from pointgap.observations.limits import refuse_too_many
from pointgap.observations.record import contents_of
from pointgap.observations.reports import are_reports
from pointgap.observations.timeline import Timeline

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Past(NamedTuple):
    """What a forecast keeps of its making."""

    record: Any
    warnings: list[str]


class Imputation(Answers):
    """What `pg.impute`, `Fit.impute` and `Fit.forecast` return.

    Examples
    --------
    >>> events = pg.datasets.erlang_example()
    >>> filled = pg.impute(events, pg.Renewal("gamma", shape=2, rate=40), draws=10, seed=1)
    >>> dict(filled.missed.sizes), list(filled.to_frame())
    ({'draw': 10, 'gap': 1}, ['draw', 'gap', 'time'])
    >>> filled.completed(0).gaps
    []
    """

    def __init__(
        self,
        subject: Subject,
        fills: Any,
        rng: np.random.Generator,
        regressors: Regressors,
        past: Past | None = None,
    ) -> None:
        self._subject, self._data, self._fills = subject, subject.data, fills
        self._seed, self._followed, self._past = int(rng.integers(2**63)), regressors, past

    def __len__(self) -> int:
        return len(self._fills.counts)

    @property
    def missed(self) -> xr.DataArray:
        """The number of events in each gap, draw by gap."""
        counts = self._fills.counts
        coords = {"draw": np.arange(counts.shape[0]), "gap": np.arange(counts.shape[1])}
        return xr.DataArray(counts.copy(), coords, name="missed")

    @property
    def intensity(self) -> xr.DataArray:
        """For counts, the Poisson mean of what each bin missed: draw by time, labelled by `gap`."""
        raise DataError("Only counts have an intensity. For events, see .missed and .to_frame().")

    @property
    def sampler_stats(self) -> dict[str, float]:
        """What a Markov chain reports, such as its acceptance rate; empty for independent draws."""
        return dict(self._fills.stats)

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """Return `draw, gap, time` for each imputed event; for counts each bin, with `count`.

        Events have a `mark` too, if the process has marks.
        """

    @abstractmethod
    def event_times(self, *, seed: Seed = None) -> pd.DataFrame:
        """Return a row per imputed event, `draw, gap, time`.

        For counts the times are uniform over the unwatched part of their bin.
        """

    def completed(self, draw: int) -> Any:
        """Return the record with its gaps filled by one draw; with marks, if those were drawn."""
        if whole_number("draw", draw, least=-len(self)) >= len(self):
            raise DataError(f"There is no draw {draw}: they run from 0 to {len(self) - 1}.")
        return self._completed(draw)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        prob: float = 0.9,
        gap: int | None = None,
        between: Any = None,
    ) -> "Axes":
        """Draw the record and its reconstruction, as `Fit.plot` does; a forecast as a fan."""
        from pointgap._plots.reconstruction import plot_reconstruction
        from pointgap._plots.totals import plot_forecast

        if self._past is None:
            return plot_reconstruction(self._data, [self._fills], prob, ax, gap, between)
        if gap not in (None, 0):
            raise DataError(f"There is no gap {gap}: a forecast has one, numbered 0.")
        with holding_warnings():  # The forecast has said it all.
            return plot_forecast(
                self._past.record, self._subject.as_given, self.totals, prob, ax, between
            )

    @abstractmethod
    def _completed(self, draw: int) -> Any: ...

    def _as_given(self, draw: int) -> Any:
        """Return the completed record, as events if the user's was."""
        return self._completed(draw)

    @property
    def _regressors(self) -> Regressors:
        return self._followed

    def _counted(self, ratio: float) -> Iterable[Fills]:
        if ratio != 1:
            raise DataError(
                "ratio= belongs to the fit, since these draws are made. Use fit.totals(ratio=...), "
                "or fit.impute(ratio=...)."
            )
        return [self._fills]

    def _completions(self, draws: int, seed: Seed) -> Iterable[tuple[int, Any]]:
        order = np.arange(len(self)) if seed is None else generator(seed).permutation(len(self))
        warn_if_stopped(Missed.of([self._fills]).stopped[order[:draws]])
        return ((draw, self._as_given(draw)) for draw in order[:draws].tolist())

    def _display(self) -> tuple[str, pd.DataFrame]:
        table = missed_table(self._data, Missed.of([self._fills]), 0.9)
        title = f"Imputation: {len(self)} draws. Number missed, with its 90% interval:"
        if are_reports(self._data):
            title = f"Nowcast: {len(self)} draws. Number still to come, with its 90% interval:"
        if self._past is not None:
            title = f"Forecast: {len(self)} draws. Number to come, with its 90% interval:"
        if (table["mean"] > table["upper"]).any():
            title += f"\n{MEAN_ABOVE}"
        # As text, since pandas would show every epoch time as 1.7e+09.
        return title, table.round({"mean": 2, "late": 2}).astype({"start": str, "end": str})


def _with_events(line: Timeline, since: Any, times: Instants, marks: Floats | None) -> Events:
    """Return the record with these events too, wholly watched; for a forecast, from `since` on."""
    times = np.concatenate([line.times, times])
    order = np.argsort(times, kind="stable")
    if marks is not None:
        marks = None if line.marks is None else np.concatenate([line.marks, marks])[order]
    span = line.span if since is None else np.array([since, line.span[1]])
    return events_from(
        replace(line, times=times[order], marks=marks, windows=span[None], span=span)
    )


class _OfEvents(Imputation):
    @cached_property
    def _rows(self) -> EventRows:
        return EventRows.of(timeline_of(self._data), self._fills)

    def to_frame(self) -> pd.DataFrame:
        return self._rows.to_frame(timeline_of(self._data).clock)

    def event_times(self, *, seed: Seed = None) -> pd.DataFrame:
        return self.to_frame()

    def _completed(self, draw: int) -> Events:
        rows = self._rows
        own = slice(*np.searchsorted(rows.draw, np.array([0, 1]) + draw % len(self)))
        marks = None if rows.marks is None else rows.marks[own]
        return _with_events(timeline_of(self._data), self._subject.since, rows.times[own], marks)


class _OfCounts(Imputation):
    @property
    def intensity(self) -> xr.DataArray:
        histogram = histogram_of(self._data)
        place, gap, share, _ = histogram.pieces
        times = histogram.labels[histogram.incomplete[place]].rename("time")
        coords = {"draw": np.arange(len(self)), "time": times, "gap": ("time", gap)}
        expected = self._fills.expected[:, place] * share
        return xr.DataArray(expected, coords, ("draw", "time"), name="intensity")

    def to_frame(self) -> pd.DataFrame:
        return bin_rows(histogram_of(self._data), self._fills.per_piece)

    def event_times(self, *, seed: Seed = None) -> pd.DataFrame:
        histogram, counts = histogram_of(self._data), self._fills.per_piece
        refuse_too_many(counts.sum(), f"{len(self)} draws", "Impute fewer.")
        rng = generator(self._seed if seed is None else seed)
        return EventRows.scattered(histogram, counts, rng).to_frame(histogram.clock)

    def _completed(self, draw: int) -> Counts:
        histogram, since = histogram_of(self._data), self._subject.since
        counts = histogram.counts.copy()
        counts[histogram.incomplete] += self._fills.per_bin[draw]
        whole = histogram.filled(counts)
        if since is not None:
            whole = whole.part(int(np.searchsorted(whole.edges[1:], since, "right")), len(counts))
            whole = replace(whole, edges=np.maximum(whole.edges, since))
        return counts_from(whole)

    def _as_given(self, draw: int) -> Counts | Events:
        if self._subject.events is None:
            return self._completed(draw)
        rng, counts = np.random.default_rng([self._seed, draw]), self._fills.per_piece[[draw]]
        times = EventRows.scattered(histogram_of(self._data), counts, rng).times
        return _with_events(timeline_of(self._subject.events), self._subject.since, times, None)


def imputation_of(
    subject: Subject,
    fills: Any,
    rng: np.random.Generator,
    regressors: Regressors,
    past: Past | None = None,
) -> Imputation:
    """Return the kind of imputation that suits the record."""
    kind = {"events": _OfEvents, "counts": _OfCounts}[contents_of(subject.data).kind]
    return kind(subject, fills, rng, regressors, past)


def draws_of(imputation: Imputation) -> tuple[Any, Any]:
    """Return the record as the process took it, and the fills."""
    return imputation._data, imputation._fills  # noqa: SLF001


def making_of(imputation: Imputation) -> tuple[Subject, list[str]]:
    """Return what it is about, and for a forecast what was warned of."""
    past = imputation._past  # noqa: SLF001
    return imputation._subject, past.warnings if past else []  # noqa: SLF001
