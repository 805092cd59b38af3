"""The picture of a record and what its gaps hid: of counts, of events, or of several series."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter

from pointgap._arguments import tails
from pointgap._plots.nowcast import plot_nowcast
from pointgap._plots.style import ACCENT, BAND, INK, SINGLE, WARM, dot_size, finish, record_axes
from pointgap.inference.results import CountFills, EventFills
from pointgap.observations.arrays import Floats, Instants, Ints
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.errors import DataError, counted, whole_number
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.histogram import Histogram
from pointgap.observations.panel import Panel
from pointgap.observations.record import Contents, contents_of
from pointgap.observations.reports import Reports
from pointgap.observations.widths import wall_time
from pointgap.observations.windows import read_bounds

_SINGLES, _LEAST_BINS, _USUAL_SERIES = 3, 8, 4
_MOST_DOTS, _SPIKE = 500, 40
_GRID_POINTS, _MOST_STEPS = 600, 5000


class View(NamedTuple):
    """A stretch of time."""

    span: Instants
    is_close: bool


def singles(draws: Floats, view: View) -> Floats:
    """Return those that a close view shows one by one. Neighbours may share their parameters."""
    return draws[:: max(len(draws) // _SINGLES, 1)][: _SINGLES * view.is_close]


def _around(contents: Contents, gap: int) -> Instants:
    """Return the gap, and as much again on each side; for counts at least a few bins."""
    gaps, clock = contents.gap_bounds, contents.clock
    if whole_number("gap", gap, least=-len(gaps)) >= len(gaps):
        raise DataError(
            f"There is no gap {gap}: the record has {counted(len(gaps), 'gap')}, numbered from 0."
        )
    reach = float(clock.elapsed(*gaps[gap]))
    if isinstance(contents, Histogram):
        reach = max(
            reach, _LEAST_BINS * float(clock.elapsed(*contents.span)) / len(contents.counts)
        )
    return clock.after(gaps[gap], np.array([-reach, reach]))


def view_of(contents: Contents, gap: int | None, between: Any) -> View:
    """Return the whole record, or what the user pointed at."""
    if gap is None and between is None:
        return View(contents.span, False)
    if gap is not None and between is not None:
        raise DataError("Give gap= or between=, not both.")
    if gap is not None:
        wanted = _around(contents, gap)
    elif isinstance(between, str) or np.shape(between) != (2,):
        raise DataError(f"between must be a pair (start, end), not {between!r:.60}.")
    else:
        wanted = read_bounds(contents.clock, [tuple(between)], "between").instants[0]
    span, show = np.clip(wanted, contents.span[0], contents.span[1]), contents.clock.show
    if not span[0] < span[1]:
        raise DataError(
            f"between={between!r} holds none of the record, which runs from "
            f"{show(contents.span[0])} to {show(contents.span[1])}."
        )
    return View(span, True)


_WIDER = ("1s", "10s", "1min", "10min", "1h", "1D", "7D")
_WORDS = {"1s": "second", "1min": "minute", "1h": "hour", "1D": "day", "7D": "week"}


def _blocks(histogram: Histogram, first: int, stop: int) -> tuple[Ints, str]:
    """Return the edges of runs of bins that are few enough to draw, and what each run is.

    On a calendar they are whole hours, days or weeks, so that no cycle beats against them.
    """
    width, least = histogram.width.nominal, (stop - first) / _MOST_DOTS
    for name in _WIDER if isinstance(width, pd.Timedelta) and least > 1 else ():
        size = pd.Timedelta(name) / width
        if least <= size <= (stop - first) / 20 and size.is_integer():
            times = pd.DatetimeIndex(wall_time(histogram.clock, histogram.middles[first:stop]))
            runs = (times - pd.Timestamp("2001-01-01")) // pd.Timedelta(name)
            starts = first + np.flatnonzero(np.diff(runs, prepend=runs[0] - 1))
            return np.append(starts, stop), _WORDS.get(name, name)
    if least <= 2:
        return np.arange(first, stop + 1), f"bin of {histogram.width}"
    unit = 7 if width == pd.Timedelta("1D") else 10 ** int(np.log10(least))
    size = unit * int(np.ceil(least / unit))
    return np.append(np.arange(first, stop, size), stop), f"{size} bins of {histogram.width}"


def _sums(values: Any, places: Ints, edges: Ints) -> Floats:
    """Add up along the last axis the `values` of the bins at these `places`, by block."""
    running = np.cumsum(np.insert(values, 0, 0, axis=-1), axis=-1, dtype=np.float64)
    return np.diff(running[..., np.searchsorted(places, edges)], axis=-1)


def _scale(ax: Axes, counts: Floats) -> None:
    """One burst would flatten all the rest, so such a record is drawn on a log scale."""
    top = max(ax.get_ylim()[1], 1.0)
    if counts.max(initial=0) > _SPIKE * max(np.quantile(np.append(counts, 0), 0.8), 1):
        ax.set_yscale("symlog", linthresh=1, linscale=0.3)
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        ax.set_ylim(-0.2, 1.3 * top)
    else:
        ax.set_ylim(-0.03 * top, top)


def _draw_bounds(
    ax: Axes, histogram: Histogram, edges: Ints, middles: Any, seen: Floats, tops: Floats
) -> None:
    """Draw the bounds of each block that nothing else leaves open, unless far over the `tops`."""
    for shade in ax.findobj(lambda artist: artist.get_label() == "not watched"):
        shade.set_label("not counted exactly")
    bins, lost = np.flatnonzero(histogram.is_bounded), histogram.incomplete
    sizes = np.diff(np.searchsorted(bins, edges))
    is_shown = (sizes > 0) & (sizes == np.diff(np.searchsorted(lost, edges)))
    reach = 2 * max(seen.max(), tops.max(), 5)
    bounds = np.minimum(histogram.bounds[histogram.is_bounded[histogram.bounded]], reach)
    ends = (seen + _sums(bounds.T, bins, edges))[:, is_shown].ravel()
    at, is_drawn = middles[np.tile(np.flatnonzero(is_shown), 2)], (ends > 0) & (ends < reach)
    if is_drawn.any():
        size = 1.5 * dot_size(len(middles)) + 1
        ax.plot(at[is_drawn], ends[is_drawn], "_", ms=size, mew=0.9, color=INK, label="bounds")


def plot_counts(
    data: Counts, fills: Iterable[CountFills], prob: float, ax: Axes | None, view: View
) -> Axes:
    """Draw the counts as dots, the intensity as a band, and imputed counts with their intervals."""
    histogram, quantiles = histogram_of(data), [*tails(prob), 0.5]
    clock, drawn, bins = histogram.clock, CountFills.joined(list(fills)), np.arange(len(data))
    first = max(int(np.searchsorted(histogram.edges, view.span[0], "right")) - 1, 0)
    stop = min(int(np.searchsorted(histogram.edges, view.span[1])), len(data))
    (edges, block), ax = _blocks(histogram, first, stop), record_axes(ax, data, view.span)[0]
    starts, ends = histogram.edges[edges[:-1]], histogram.edges[edges[1:]]
    middles = clock.present(clock.after(starts, clock.elapsed(starts, ends) / 2))
    seen, lost = _sums(histogram.counts, bins, edges), histogram.incomplete
    is_filled = np.diff(np.searchsorted(lost, edges)) > 0
    # A block that an end cuts short would pass for a fall.
    is_whole = np.diff(edges) > 0.9 * np.median(np.diff(edges))
    is_drawn = (_sums(histogram.is_open, bins, edges) > 0) & is_whole

    intensity = np.add.reduceat(drawn.intensity[:, :stop], edges[:-1], axis=1)
    lower, upper, median = np.where(is_drawn, np.quantile(intensity, quantiles, axis=0), np.nan)
    ax.fill_between(middles, lower, upper, label=f"intensity, {prob:.0%} band", **BAND)
    size = dot_size(len(middles))
    ax.plot(middles, median, color=ACCENT, linewidth=size / 5)

    if is_filled.any():
        whole = seen + _sums(drawn.per_bin, lost, edges)
        is_joined = np.convolve(is_filled, [1, 1, 1])[1:-1] > 0
        for number, single in enumerate(singles(whole, view)):
            label = None if number else "single reconstructions"
            ax.plot(middles, np.where(is_joined & is_drawn, single, np.nan), label=label, **SINGLE)
        whole, at = whole[:, is_filled], middles[is_filled]
        lower, upper, median = np.quantile(whole, quantiles, axis=0, method="inverted_cdf")
        how = "spread from a total" if histogram.is_late.all() else "filled in"
        if len(histogram.bounded):
            _draw_bounds(ax, histogram, edges, middles, seen, upper)
        dot = dot_size(2 * len(at) + len(middles) // 3)
        label = f"{how}: median, {prob:.0%}"
        ax.vlines(at, lower, upper, color=WARM, linewidth=dot / 5, alpha=0.6 - 0.3 * view.is_close)
        ax.plot(
            at, median, "o", ms=dot + 1, color=WARM, mfc="white", mew=dot / 4 + 0.2, label=label
        )
    complete = is_drawn & ~is_filled
    ax.plot(middles[complete], seen[complete], "o", ms=size, mew=0, color=INK, label="seen")
    finish(ax, f"count per {block}")
    _scale(ax, seen[complete])
    return ax


def _missed_by(grid: Floats, starts: Floats, fills: Iterable[EventFills]) -> Floats:
    """Return how many events had been missed by each time on the grid, a row per draw."""
    rows = []
    for counts, elapsed, *_ in fills:
        for by_gap, part in zip(
            counts, np.split(elapsed, np.cumsum(counts.sum(axis=1))[:-1]), strict=True
        ):
            rows.append(np.searchsorted(np.repeat(starts, by_gap) + part, grid, side="right"))
    return np.array(rows, np.float64)


def _thinned(values: Floats) -> Floats:
    """Keep no more points than a figure can show."""
    return values[:: len(values) // _MOST_STEPS + 1]


def plot_events(
    data: Events, fills: Iterable[EventFills], prob: float, ax: Axes | None, view: View
) -> Axes:
    """Draw the cumulative count: as seen, and with the missed events as a median and a band."""
    line, quantiles = timeline_of(data), [*tails(prob), 0.5]
    seen, all_gaps, span = map(line.since_start, (line.times, line.gaps, view.span))
    seen = seen[(seen >= span[0]) & (seen <= span[1])] if view.is_close else seen
    gaps = all_gaps[(all_gaps[:, 1] > span[0]) & (all_gaps[:, 0] < span[1])].clip(*span)
    density = _GRID_POINTS / (np.diff(gaps).sum() or 1)
    inside = [np.linspace(start, end, int(density * (end - start)) + 2) for start, end in gaps]
    grid = np.unique(np.concatenate([span, _thinned(seen), *inside]))
    so_far = np.searchsorted(seen, grid, side="right")

    def shown(elapsed: Floats) -> Any:
        return line.clock.present(line.clock.after(line.span[0], elapsed))

    ax, _ = record_axes(ax, data, view.span)
    if len(gaps):
        after = grid >= gaps[0, 0]
        missed = _missed_by(grid[after], all_gaps[:, 0], fills)
        missed -= missed[:, :1]
        for number, single in enumerate(singles(missed, view)):
            label = None if number else "single reconstructions"
            ax.step(shown(grid[after]), so_far[after] + single, where="post", label=label, **SINGLE)
        lower, upper, median = so_far[after] + np.quantile(
            missed, quantiles, axis=0, method="inverted_cdf"
        )
        ax.fill_between(
            shown(grid[after]), lower, upper, label=f"{prob:.0%} band", step="post", **BAND
        )
        ax.step(
            shown(grid[after]),
            median,
            "--",
            where="post",
            color=ACCENT,
            label="with the missed (median)",
        )
    ax.step(shown(grid), so_far, where="post", color=INK, linewidth=1.2, label="seen")

    ticks = shown(_thinned(seen))
    rug: dict[str, Any] = {
        "color": INK,
        "linewidth": 0.6,
        "alpha": float(np.clip(150 / (len(ticks) + 1), 0.1, 1)),
    }
    ax.vlines(ticks, 0.005, 0.04, transform=ax.get_xaxis_transform(), **rug)
    top = max(ax.get_ylim()[1], 1.0)
    ax.set_ylim(-0.06 * top, top)
    return finish(
        ax, "events in this view so far" if view.is_close else "cumulative number of events"
    )


def plot_reconstruction(
    data: Counts | Events,
    fills: Iterable[Any],
    prob: float,
    ax: Axes | None,
    gap: int | None = None,
    between: Any = None,
) -> Axes:
    """Draw it as suits the kind of record."""
    contents = contents_of(data)
    view = view_of(contents, gap, between)
    if isinstance(data, Reports):
        return plot_nowcast(data, fills, prob, ax, view.span if view.is_close else None)
    if isinstance(data, Counts):
        return plot_counts(data, fills, prob, ax, view)
    return plot_events(data, fills, prob, ax, view)


def named_series(panel: Panel, series: Any, count: int) -> list[Any]:
    """Return the names in `series`, or else the first `count` with gaps."""
    if series is None:
        return sorted(panel, key=lambda name: (not panel[name].gaps, not len(panel[name])))[:count]
    names = list(series) if isinstance(series, list | np.ndarray | range) else [series]
    if not names or any(name not in panel for name in names):
        first = ", ".join(map(repr, list(panel)[:8])) + ", ..." * (len(panel) > 8)
        raise DataError(f"series= must name some of the series, {first}; not {series!r}.")
    return names


def plot_each(panel: Panel, series: Any, plot_one: Callable[[Any, Axes], None], ax: Any) -> Any:
    """Draw the named `series`, or else the first few with gaps. Return the one axes, or all."""
    names = named_series(panel, series, _USUAL_SERIES if ax is None else np.size(ax))
    if ax is None:
        size = 8, 1.5 + 2.2 * len(names)
        ax = plt.subplots(len(names), figsize=size, layout="constrained")[1]
    if np.size(ax) < len(names):
        raise DataError(f"{len(names)} series need as many axes, not {np.size(ax)}.")
    for place, (name, panel_ax) in enumerate(zip(names, np.ravel(ax), strict=False)):
        plot_one(name, panel_ax)
        # The first legend serves all, and the name goes above it.
        legend = panel_ax.get_legend()
        above = 0 if place else legend.get_window_extent().height * 72 / panel_ax.figure.dpi
        panel_ax.set_title(f"{name!s:.70}", loc="left", parse_math=False, pad=4 + above)
        if place:
            legend.remove()
        if len(names) > 1:
            panel_ax.set_ylabel(
                panel_ax.get_ylabel().replace("cumulative number of events", "events so far")
            )
    return ax
