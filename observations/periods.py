"""The periods that totals are given by: of the calendar, of a length, seasons, or named ones."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pointgap.observations.arrays import Instants
from pointgap.observations.clock import CalendarClock, Clock
from pointgap.observations.errors import DataError
from pointgap.observations.future import label_instants
from pointgap.observations.histogram import Histogram, runs_of
from pointgap.observations.labels import Grid
from pointgap.observations.limits import refuse_too_many_bins
from pointgap.observations.parsing import is_number, parse_pairs
from pointgap.observations.record import Contents
from pointgap.observations.widths import Width, from_wall_time, read_width, wall_time
from pointgap.observations.windows import merged, read_bounds

_WORDS = ("hour", "day", "week", "month", "quarter", "year")
_OTHER_NAMES = {
    **dict(
        zip(("hourly", "daily", "weekly", "monthly", "quarterly", "yearly"), _WORDS, strict=True)
    ),
    **{"annual": "year", "seasons": "season", "bins": "bin"},
    **{f"{word}s": word for word in _WORDS},
}
_FORMER_FREQUENCIES = {"H": "hour", "M": "month", "Q": "quarter", "Y": "year", "A": "year"}
_DAY, _WEEK, _OFF_SEASON = map(pd.Timedelta, ("1D", "7D", "28D"))
_TAKES = (
    "Give 'bin', 'hour', 'day', 'week', 'month', 'quarter', 'year' or 'season'; a pandas "
    "frequency such as 'YS-SEP'; or a dict of (start, end) pairs by name."
)


class Periods(NamedTuple):
    """They may overlap, and may reach past the record. A bin is in those that hold its label."""

    labels: pd.Index
    bounds: Instants
    """A row (start, end) for each, the end excluded."""
    name: str
    """What one of them is, for a caption."""
    are_the_records: bool = False
    """They follow from the record, so that no time outside it is theirs."""


def nudged(clock: Clock, instants: Any, steps: int) -> Instants:
    """Return the very next instants that the clock can hold, or for -1 those just before."""
    return clock.unrank(clock.rank(np.asarray(instants)) + steps)


def _between(edges: Instants) -> Instants:
    return np.column_stack([edges[:-1], edges[1:]])


def _named(records: Sequence[Contents], pairs: Mapping[Any, Any], reach: Instants) -> Periods:
    """For counts both ends are included, as in `between`."""
    clock, rows = records[0].clock, []
    if not pairs:
        raise DataError(f"by= is an empty dict. {_TAKES}")
    for name, pair in pairs.items():
        where = f"The period {name!r} of by"
        if len(parsed := parse_pairs(pair, where)) != 1:
            raise DataError(f"{where} must be one pair (start, end), not {pair!r:.60}.")
        bounds = read_bounds(clock, parsed, where)
        start, end = bounds.instants[0]
        if isinstance(records[0], Histogram) and not bounds.whole_day[0, 1]:
            end = nudged(clock, end, 1)[()]
        if not (start < end and start <= reach[1] and end > reach[0]):
            raise DataError(
                f"{where}, from {pair[0]} to {pair[1]}, holds none of the time from "
                f"{clock.show(reach[0])} to {clock.show(reach[1])}. For later times, use the "
                "totals of fit.forecast(until)."
            )
        rows.append((start, end))
    return Periods(pd.Index(list(pairs), tupleize_cols=False), np.array(rows), "period")


def _histograms(records: Sequence[Contents], by: str) -> list[Histogram]:
    histograms = [each for each in records if isinstance(each, Histogram)]
    if not histograms:
        raise DataError(
            f"by={by!r} needs counts, and these are events. Give a period such as 'day', a length, "
            "or a dict of (start, end) pairs by name."
        )
    return histograms


def _bins(histograms: Sequence[Histogram]) -> Periods:
    labels = histograms[0].labels
    for each in histograms[1:]:
        labels = labels.union(each.labels)
    marks = np.unique(np.concatenate([*map(label_instants, histograms)]))
    bounds = np.column_stack([marks, nudged(histograms[0].clock, marks, 1)])
    return Periods(labels, bounds, f"bin of {histograms[0].width}", are_the_records=True)


def _seasons(histograms: Sequence[Histogram]) -> Periods:
    """Where the record is closed for weeks on end, closed nights and weekends end no season."""
    clock = histograms[0].clock
    runs = merged(np.vstack([each.edges[runs_of(each.is_open)] for each in histograms]))
    if isinstance(clock, CalendarClock):
        is_off = runs[1:, 0] - runs[:-1, 1] >= _OFF_SEASON - histograms[0].width.nominal / 2
        if is_off.any():
            starts, ends = runs[np.append(True, is_off), 0], runs[np.append(is_off, True), 1]
            runs = np.column_stack([starts, ends])
    bins = _bins(histograms)
    # The label of a first bin that was cut short lies before its edge.
    runs[0, 0] = min(runs[0, 0], bins.bounds[0, 0]) if histograms[0].is_open[0] else runs[0, 0]
    labels = bins.labels[np.searchsorted(bins.bounds[:, 0], runs[:, 0])]
    return Periods(labels, runs, "season", are_the_records=True)


def _on_grid(clock: Clock, width: Width, anchor: Any, reach: Instants, name: str) -> Periods:
    grid = Grid(clock, width, anchor)
    first, last = grid.locate(reach).tolist()
    edges = grid.edges(first, last + 1)
    return Periods(grid.labels(edges), _between(edges), name)


def _by_frequency(clock: Clock, by: Any, reach: Instants) -> Periods:
    """As in pandas, a fixed length counts from the first midnight, and "W-SAT" ends on Saturday."""
    try:
        offset = pd.tseries.frequencies.to_offset(by)
    except (ValueError, TypeError):
        offset = None
    if offset is None or offset.n < 1:
        raise DataError(f"by={by!r} names no period. {_TAKES}")
    first, last = pd.DatetimeIndex(wall_time(clock, reach)).normalize()
    if isinstance(offset, pd.offsets.Tick | pd.offsets.Day):
        width = read_width(clock, pd.Timedelta(offset.nanos))
        midnight = from_wall_time(clock, clock.store(pd.DatetimeIndex([first])))[0]
        return _on_grid(clock, width, midnight, reach, str(width))
    names_end = isinstance(offset, pd.offsets.Week) or type(offset).__name__.endswith("End")
    shift = _DAY * int(names_end)
    refuse_too_many_bins((last - first).days, "The days")
    days = pd.date_range(offset.rollback(first - shift), last + offset + offset, freq=offset)
    edges = from_wall_time(clock, clock.store(days + shift))
    return Periods(clock.present(edges[:-1]), _between(edges), offset.freqstr)


def _of_a_length(records: Sequence[Contents], by: Any, reach: Instants) -> Periods:
    clock = records[0].clock
    if not (is_number(by) or isinstance(clock, CalendarClock)):
        raise DataError(
            f"by={by!r} needs dates, and the times are numbers. Give a length in their unit, or a "
            "dict of (start, end) pairs by name."
        )
    if not (is_number(by) or (isinstance(by, str) and by in _WORDS)):
        return _by_frequency(clock, by, reach)
    width = read_width(clock, clock.duration(by, "by") if is_number(by) else by)
    anchor = width.natural_anchor(clock, reach[0])
    if by == "week" and isinstance(first := records[0], Histogram) and first.width.nominal == _WEEK:
        anchor = label_instants(first)[0]  # Weekly counts have weeks of their own.
    return _on_grid(clock, width, anchor, reach, by if isinstance(by, str) else str(width))


def _require_no_finer(histogram: Histogram, periods: Periods, by: Any) -> None:
    usual = np.median(histogram.width.in_bins(histogram.clock, *periods.bounds.T))
    if usual < 0.9:
        raise DataError(
            f"by={by!r} is shorter than the bins, which are of {histogram.width}. Give 'bin', or a "
            "longer period."
        )


def periods_of(records: Sequence[Contents], by: Any, since: Any = None) -> Periods:
    """Return periods that cover the records, or with `since` what follows that instant."""
    clock = records[0].clock
    start = min(each.span[0] for each in records) if since is None else since
    reach = np.array([start, max(each.span[1] for each in records)])
    if isinstance(by, str):
        text = by.strip()
        word = _FORMER_FREQUENCIES.get(text) or _OTHER_NAMES.get(text.lower(), text.lower())
        by = word if word in (*_WORDS, "bin", "season") else text
    elif isinstance(by, Mapping):
        return _named(records, by, reach)
    elif np.ndim(by) or isinstance(by, bool):
        raise DataError(f"by={by!r:.60} names no period. {_TAKES}")
    if by in ("bin", "season"):
        return (_bins if by == "bin" else _seasons)(_histograms(records, by))
    first = min(records, key=lambda each: each.span[0])
    label = pd.Index(clock.present(reach[:1]))
    if isinstance(first, Histogram):
        place = min(np.searchsorted(first.edges[1:], start, "right"), len(first.counts) - 1)
        label, reach[0] = first.labels[[place]], min(start, label_instants(first)[place])
    if by is None:
        return Periods(label, reach[None], "record", are_the_records=True)
    periods = _of_a_length(records, by, reach)
    if isinstance(first, Histogram):
        _require_no_finer(first, periods, by)
    return periods


def usual_period(records: Sequence[Contents], since: Any = None) -> str | None:
    """Return the period in which a reader would want the totals: the longest that recurs."""
    first = records[0]
    if not isinstance(first.clock, CalendarClock):
        return "bin" if since is not None and isinstance(first, Histogram) else None
    start = min(each.span[0] for each in records) if since is None else since
    length = pd.Timedelta(max(each.span[1] for each in records) - start)
    finest = first.width.nominal if isinstance(first, Histogram) else pd.Timedelta(0)
    if since is None and isinstance(first, Histogram):
        runs = first.edges[runs_of(first.is_open)]
        if (runs[1:, 0] - runs[:-1, 1] >= _OFF_SEASON).any():
            return "season"
    for name, days in {"year": 365, "month": 30, "week": 7, "day": 1, "hour": 1 / 24}.items():
        if length >= 2 * days * _DAY and 1.05 * days * _DAY >= finest:
            is_from_now = since is not None and name == "week" and finest < _WEEK
            return "7D" if is_from_now else name
    return None


def period_labels(labels: pd.Index, period: str) -> list[str]:
    """Return the periods' names, as short as tells them apart."""
    if not isinstance(labels, pd.DatetimeIndex):
        return [f"{x:.10g}" if isinstance(x, float) else f"{x!s:.40}" for x in labels]
    is_dates, is_months = (labels == labels.normalize()).all(), (labels.day == 1).all()
    if period in ("year", "season") and labels.year.is_unique:
        return list(labels.strftime("%Y"))
    if is_dates and is_months and period != "record" and (len(labels) > 1 or period == "month"):
        return list(labels.strftime("%b %Y"))
    return list(labels.strftime("%Y-%m-%d") if is_dates else labels.tz_localize(None).astype(str))
