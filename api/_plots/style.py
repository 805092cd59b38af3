"""What all our plots share. They read in greyscale: colour never carries the only difference."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.ticker import MaxNLocator

from pointgap.observations.arrays import Instants
from pointgap.observations.clock import Clock
from pointgap.observations.record import Record, contents_of

INK, ACCENT, WARM, _SHADE = "black", "#1f5fa8", "#c8541a", "0.92"
_OUTLINE, _NARROW, _MOST_OUTLINED = "0.85", 0.006, 60
SINGLE: dict[str, Any] = {"color": WARM, "linewidth": 0.7, "alpha": 0.8}
BAND: dict[str, Any] = {"color": ACCENT, "alpha": 0.3, "linewidth": 0}
# Days carry their month: matplotlib's corner names that of the last tick, which misleads.
_DATE_FORMATS: dict[str, Any] = {
    "formats": ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"],
    "zero_formats": ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"],
    "offset_formats": ["", "%Y", "%Y", "%d %b %Y", "%d %b %Y", "%d %b %Y %H:%M"],
}


def _time_axes(ax: Axes | None, clock: Clock, span: Any) -> Axes:
    """Return `ax`, or new axes, with time along x in the user's own kind and unit."""
    if ax is None:
        ax = plt.subplots(figsize=(8, 4), layout="constrained")[1]
    # With a margin, so that a short window at either end is not lost against the frame.
    margin = (span[1] - span[0]) / 100
    ax.set_xlim(span[0] - margin, span[1] + margin)
    unit = clock.unit_name
    if isinstance(span, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(span.tz, minticks=3, maxticks=8)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, span.tz, **_DATE_FORMATS))
        unit = span.tz and str(span.tz)
    else:
        ax.ticklabel_format(axis="x", useOffset=False, scilimits=(-5, 14))
        ax.locator_params(axis="x", nbins=5 if max(map(abs, span)) > 1e4 else "auto")
    ax.set_xlabel(f"time ({unit})" if unit else "time", parse_math=False)
    return ax


def _bands(ax: Axes, clock: Clock, stretches: Instants, heights: Any, **style: Any) -> None:
    """Draw a band over each stretch, between these shares of the axes' height."""
    if len(stretches):
        (low, high), ends = (
            heights,
            [ax.convert_xunits(list(clock.present(s))) for s in stretches.T],
        )
        corners = [[(a, low), (a, high), (b, high), (b, low)] for a, b in zip(*ends, strict=True)]
        ax.add_collection(
            PolyCollection(corners, transform=ax.get_xaxis_transform(), **style), autolim=False
        )


def record_axes(ax: Axes | None, data: Record, span: Instants | None = None) -> tuple[Axes, Clock]:
    """Return axes over the record or a `span` of it, with its gaps shaded, and its clock.

    Gaps that are too narrow to see get an outline, and so do windows if little was watched.
    """
    contents = contents_of(data)
    clock, span = contents.clock, contents.span if span is None else span
    ax, gaps = _time_axes(ax, clock, clock.present(span)), contents.gap_bounds
    gaps = gaps[(gaps[:, 1] > span[0]) & (gaps[:, 0] < span[1])].clip(*span)
    _bands(ax, clock, gaps, (0, 1), facecolor=_SHADE, linewidth=0, zorder=0, label="not watched")
    windows = np.concatenate([span[:1], gaps.ravel(), span[1:]]).reshape(-1, 2)
    lost, seen = (clock.elapsed(*own.T) / clock.elapsed(*span) for own in (gaps, windows))
    if lost.sum() > 0.5:
        narrow, style = windows[(seen > 0) & (seen < _NARROW)], {"color": "white", "lw": 1.2}
        _bands(ax, clock, narrow, (0, 1), zorder=0.1, **style)
        _bands(ax, clock, narrow, (0.97, 1), color=INK, lw=0.8, label="short windows")
    elif len(gaps) <= _MOST_OUTLINED:
        _bands(ax, clock, gaps[lost < _NARROW], (0, 1), color=_OUTLINE, lw=2.5, zorder=0)
    return ax, clock


def dot_size(bins: int) -> float:
    """Return the size of a count's dot, smaller the more there are."""
    return float(np.clip(55 / np.sqrt(bins), 1, 5))


def draw_seen(ax: Axes, times: Any, counts: Any, size: float) -> None:
    """Draw the counts that were seen, as dots."""
    ax.plot(times, counts, "o", ms=size, mew=0, color=INK, label="seen")


def finish(ax: Axes, counted: str) -> Axes:
    """Label the y axis, which shows a count, and add the legend."""
    ax.set_ylabel(counted)
    ax.yaxis.set_major_locator(MaxNLocator(nbins=6, integer=True, steps=[1, 2, 5, 10]))
    return add_legend(ax)


def add_legend(ax: Axes) -> Axes:
    """Open the frame, and put the legend above it, where it hides nothing."""
    ax.spines[["top", "right"]].set_visible(False)
    handles, labels = ax.get_legend_handles_labels()
    above: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
    # In two rows where one would be wider than the axes.
    columns = (
        4 if sum(len(label) + 7 for label in labels) < 13 * ax.bbox.width / ax.figure.dpi else 3
    )
    ax.legend(handles[::-1], labels[::-1], ncols=columns, frameon=False, fontsize="small", **above)
    return ax
