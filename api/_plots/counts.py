"""The picture of counts, their intensity and the filled gaps."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter

from pointgap._arguments import tails
from pointgap._plots.style import ACCENT, BAND, INK, SINGLE, WARM, dot_size, finish, record_axes
from pointgap._plots.view import View, singles
from pointgap.inference.results import CountFills
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.histogram import Histogram
from pointgap.observations.widths import wall_time

_MOST_DOTS, _SPIKE = 500, 40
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
        for number, own in enumerate(singles(whole, view)):
            label = None if number else "single reconstructions"
            ax.plot(middles, np.where(is_joined & is_drawn, own, np.nan), label=label, **SINGLE)
        whole, at = whole[:, is_filled], middles[is_filled]
        lower, upper, median = np.quantile(whole, quantiles, axis=0, method="inverted_cdf")
        how = "spread from a total" if histogram.is_late.all() else "filled in"
        own, label = dot_size(2 * len(at) + len(middles) // 3), f"{how}: median, {prob:.0%}"
        ax.vlines(at, lower, upper, color=WARM, linewidth=own / 5, alpha=0.6 - 0.3 * view.is_close)
        ax.plot(
            at, median, "o", ms=own + 1, color=WARM, mfc="white", mew=own / 4 + 0.2, label=label
        )
    complete = is_drawn & ~is_filled
    ax.plot(middles[complete], seen[complete], "o", ms=size, mew=0, color=INK, label="seen")
    finish(ax, f"count per {block}")
    _scale(ax, seen[complete])
    return ax
