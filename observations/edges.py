"""A record's ends may not be what they seem: a counter was retired, or reports are yet to come."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pointgap.observations.arrays import Instants
from pointgap.observations.clock import CalendarClock
from pointgap.observations.counts import Counts, counts_from, histogram_of
from pointgap.observations.errors import first_few, warn
from pointgap.observations.events import Events, events_from, timeline_of
from pointgap.observations.histogram import Histogram
from pointgap.observations.panel import Panel, records_of
from pointgap.observations.record import contents_of
from pointgap.observations.reports import Reports

_DAY, _YEAR, _MOST_LOOKED_AT = pd.Timedelta("1D"), pd.Timedelta("365D"), 150
_OF_THE_SPAN, _AMONG_OTHERS, _FEWEST_BINS = 0.1, 0.25, 4
_LEAST_HISTORY, _MOST_LEFT, _FAINTEST = 20, 0.5, 12


def _known_bins(histogram: Histogram) -> tuple[int, int]:
    """Return the first bin of which anything is known, and one past the last."""
    is_known = (histogram.watched > 0) | histogram.in_total | histogram.is_bounded
    first, last = np.flatnonzero(is_known)[[0, -1]].tolist()
    return first, last + 1


def _in_service(contents: Any) -> Instants:
    if isinstance(contents, Histogram):
        return np.asarray(contents.edges[list(_known_bins(contents))])
    return np.asarray(contents.windows[[0, -1], [0, 1]])


def in_service(record: Counts | Events) -> Counts | Events:
    """Return the record from the first time that it was watched to the last."""
    if isinstance(record, Counts):
        return counts_from(histogram_of(record).part(*_known_bins(histogram_of(record))))
    return events_from(replace(timeline_of(record), span=_in_service(timeline_of(record))))


def _long_edge(contents: Any, of_any: Instants) -> str | None:
    """It is a year or more; or, while another series was watched, a good part of the span."""
    clock, span, own = contents.clock, contents.span, _in_service(contents)
    length = float(clock.elapsed(*span))
    for side, edge in (("before", (span[0], own[0])), ("after", (own[1], span[1]))):
        lost = float(clock.elapsed(*edge))
        if isinstance(contents, Histogram):
            bins = np.searchsorted(contents.edges, edge)
            if contents.is_open[slice(*bins)].sum() < _FEWEST_BINS:
                continue
        is_years = isinstance(clock, CalendarClock) and clock.present_duration(lost) >= _YEAR
        beside_others = float(clock.elapsed(*np.clip(edge, *of_any)))
        if (is_years and lost > _OF_THE_SPAN * length) or beside_others > _AMONG_OTHERS * length:
            when = clock.show(edge[side == "before"]).removesuffix(" 00:00:00")
            return f"{side} {when}, which is {lost / length:.0%} of its span"
    return None


def warn_of_long_edges(data: Any) -> None:
    """Warn that such time is filled like any gap."""
    every = [*map(contents_of, records_of(data))]
    services = np.array([*map(_in_service, every)])
    of_any = np.array([services[:, 0].min(), services[:, 1].max()])
    edges = [_long_edge(contents, of_any) for contents in every]
    if not (places := [place for place, edge in enumerate(edges) if edge]):
        return
    names = [list(data)[place] for place in places] if isinstance(data, Panel) else []
    which = f"Series {names[0]!r}" if names else "The record"
    others = f" So it is with {first_few(names[1:], 5)}." if names[1:] else ""
    cut = ".between(first, last)" if isinstance(every[0], Histogram) else "a shorter span="
    warn(
        f"{which} has nothing {edges[places[0]]}.{others} That time is filled, and counts in "
        f"every total. If it was not yet installed, or was retired, leave the time out with {cut}."
    )


def _efforts(histogram: Histogram) -> Any:
    """Fewer sites or traps explain a fall."""
    return 1.0 if histogram.effort is None else histogram.effort / np.median(histogram.effort)


def _share_left(histogram: Histogram) -> float | None:
    """Return the last count over those before it, if it has fallen further than any other did.

    Days are set beside the same weekday. The fall must have begun a bin earlier, and quicken.
    """
    counts = pd.Series(histogram.counts / _efforts(histogram)).where(histogram.watched == 1)[
        -_MOST_LOOKED_AT:
    ]
    lags = (7, 14, 21) if histogram.width.nominal == _DAY else (3, 4, 5)
    usual = pd.concat([counts.shift(lag) for lag in lags], axis=1).median(axis=1)
    shares = ((counts + 1) / (usual + 1)).to_numpy()
    earlier = shares[: -max(lags)][(usual >= _FAINTEST).to_numpy()[: -max(lags)]]
    if np.isfinite(earlier).sum() < _LEAST_HISTORY or not usual.iloc[-1] >= _FAINTEST:
        return None
    is_falling = shares[-1] < min(_MOST_LEFT, np.nanmin(earlier), shares[-2]) and shares[-2] < 0.9
    return float(counts.iloc[-1] / usual.iloc[-1]) if is_falling else None


def warn_if_falling_away(data: Any) -> None:
    """Warn if the last bins of counts by day or longer look as those of late reports do."""
    for name, record in (data if isinstance(data, Mapping) else {None: data}).items():
        if not isinstance(record, Counts) or isinstance(record, Reports):
            continue
        histogram = histogram_of(record)
        is_slow = isinstance(histogram.clock, CalendarClock) and histogram.width.nominal >= _DAY
        if is_slow and not len(histogram.closed) and (share := _share_left(histogram)) is not None:
            where = f" of series {name!r}" * isinstance(data, Mapping)
            warn(
                f"The last bins{where} fall away, to {share:.0%} of those before, as counts do "
                "whose reports are still coming in. They are taken as final, so a forecast would "
                "be too low. If you have the dates of the reports, use pg.Reports; or else hide "
                "those bins."
            )
            return
