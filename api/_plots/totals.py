"""Pictures of totals: a bar for each period, and the fan of a forecast."""

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter

from pointgap._plots.reconstruction import view_of
from pointgap._plots.style import ACCENT, INK, WARM, dot_size, draw_seen, finish, record_axes
from pointgap.observations.arrays import Instants
from pointgap.observations.histogram import Histogram
from pointgap.observations.periods import period_labels
from pointgap.observations.record import Record, contents_of
from pointgap.observations.timeline import Timeline

_MOST_BARS = 120
_LABEL_STEPS = {"month": (1, 2, 3, 6, 12, 24), "quarter": (1, 2, 4, 8), "hour": (1, 3, 6, 12, 24)}
_SEEN, _FILLED = "0.45", "#f3c9ac"
_HISTORY, _LEAST_HISTORY, _STEPS, _INNER = 3, 26, 150, 0.5


def _limit(ax: Axes, *values: Any) -> float:
    """Set the height by what is finite, and return it. An endless interval runs off the top."""
    every = np.concatenate([np.asarray(each, np.float64) for each in values])
    top = 1.05 * max(every[np.isfinite(every)].max(initial=0), 1)
    ax.set_ylim(0, top)
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    return float(top)


def plot_totals(
    table: pd.DataFrame, period: str, prob: float, ax: Axes | None, title: str | None = None
) -> Axes:
    """Draw what was seen, the median on top of it, and the interval. Many bars become steps."""
    if ax is None:
        ax = plt.subplots(figsize=(8, 4), layout="constrained")[1]
    top = _limit(ax, table["upper"], table["median"], table["lower"], table["seen"])
    seen, median, lower, upper = (
        table[name].to_numpy(np.float64).clip(max=top)
        for name in ("seen", "median", "lower", "upper")
    )
    places, is_open = np.arange(len(table)), upper > lower
    interval: dict[str, Any] = {"color": INK, "label": f"{prob:.0%} interval"}
    if len(table) <= _MOST_BARS:
        style: dict[str, Any] = {"color": _FILLED, "hatch": "////", "edgecolor": WARM, "lw": 0}
        if seen.any():
            ax.bar(places, seen, color=_SEEN, label="seen")
        if is_open.any() or (median > seen).any():
            ax.bar(places, median - seen, bottom=seen, label="filled in (median)", **style)
        width = min(1.6, 60 / len(table))
    else:
        edges = np.arange(len(table) + 1) - 0.5
        ax.stairs(seen, edges, fill=True, color=_SEEN, label="seen")
        ax.stairs(median, edges, baseline=seen, fill=True, color=WARM, label="filled in (median)")
        width, interval["alpha"] = min(0.8, 200 / len(table)), 0.5
    if is_open.any():
        ax.vlines(places[is_open], lower[is_open], upper[is_open], linewidth=width, **interval)
    if (is_part := table["is_part"].to_numpy(bool)).any():
        heights = np.minimum(upper[is_part] + 0.03 * top, 0.98 * top)
        ax.plot(places[is_part], heights, "v", color=ACCENT, label="only part of the period")
    labels = period_labels(table.index, period)
    room = int(ax.bbox.width / ax.figure.dpi * 11) // (max(map(len, labels)) + 2) + 1
    is_named = period == "period"
    steps = (step for step in _LABEL_STEPS.get(period, ()) if step * room >= len(labels))
    step = 1 if is_named else next(steps, -(-len(labels) // room))
    rotation = 90 * (is_named and len(labels) > room)
    ax.set_xticks(places[::step], labels[::step], rotation=rotation, parse_math=False)
    margin = 0.6 + max(0, 4 - len(table)) / 2
    ax.set_xlim(-margin, len(table) - 1 + margin)
    if title:
        ax.set_title(title, loc="left", parse_math=False, pad=20)
    return finish(ax, "events" if period in ("period", "record") else f"events per {period}")


def _fan(ax: Axes, times: Any, quantiles: Callable[[float], Any], prob: float, *past: Any) -> None:
    """`quantiles` gives the totals at those times, with intervals of a probability."""
    wide, narrow = quantiles(prob), quantiles(min(_INNER, prob))
    top = _limit(ax, wide["upper"], narrow["upper"], wide["median"], wide["lower"], *past)
    for table, share, alpha in [(wide, prob, 0.2), (narrow, _INNER, 0.4)][: 1 + (prob > _INNER)]:
        lower, upper = (
            table[name].to_numpy(np.float64).clip(max=top) for name in ("lower", "upper")
        )
        style: dict[str, Any] = {"color": ACCENT, "alpha": alpha, "label": f"{share:.0%} interval"}
        if len(times) > 1:
            ax.fill_between(times, lower, upper, linewidth=0, **style)
        else:
            ax.vlines(times, lower, upper, linewidth=8, **style)
    median = wide["median"].to_numpy(np.float64)
    marker = "o" if len(times) <= 12 else ""
    ax.plot(times, median, color=ACCENT, marker=marker, ms=4, lw=1.2, label="forecast (median)")


def _counts_fan(
    ax: Axes, past: Histogram, ahead: Histogram, span: Instants, totals: Any, prob: float
) -> str:
    clock, middles = past.clock, past.middles
    bins = np.flatnonzero((past.watched == 1) & (middles > span[0]) & (middles < span[1]))
    draw_seen(ax, clock.present(middles[bins]), past.counts[bins], dot_size(len(bins) + 1))

    def quantiles(share: float) -> pd.DataFrame:
        table = totals("bin", prob=share).iloc[first - len(ahead.counts) :]
        return table.where(np.broadcast_to(ahead.is_open[first:, None], table.shape))

    first = np.searchsorted(ahead.edges[1:], ahead.gap_bounds[0, 0], "right")
    _fan(ax, clock.present(ahead.middles[first:]), quantiles, prob, past.counts[bins])
    return f"count per bin of {past.width}"


def _events_fan(
    ax: Axes, past: Timeline, ahead: Timeline, span: Instants, totals: Any, prob: float
) -> str:
    clock, (start, end) = past.clock, ahead.gaps[0]
    seen = past.times[past.times >= span[0]]
    steps = np.concatenate([[max(span[0], past.span[0])], seen, [start]])
    so_far = np.minimum(np.arange(len(steps)), len(seen))
    ax.step(clock.present(steps), so_far, where="post", color=INK, linewidth=1.2, label="seen")
    shares = np.linspace(0, 1, _STEPS + 1)[1:]
    times = clock.present(clock.after(start, shares * clock.elapsed(start, end)))
    first = clock.present(ahead.gaps[0])[0]
    periods = {place: (first, time) for place, time in enumerate(times) if time > first}
    _fan(ax, times[list(periods)], lambda share: totals(periods, prob=share) + len(seen), prob)
    return "events in this view so far"


def plot_forecast(
    past: Record, ahead: Record, totals: Callable[..., Any], prob: float, ax: Any, between: Any
) -> Axes:
    """Draw the end of the record, and after it the forecast's median in two bands."""
    before: Any = contents_of(past)
    after: Any = contents_of(ahead)
    clock, end = after.clock, after.span[1]
    reach = _HISTORY * clock.elapsed(before.span[1], end)
    if isinstance(before, Histogram):
        recent = before.edges[np.flatnonzero(before.is_open)[-_LEAST_HISTORY:][0]]
        reach = max(reach, clock.elapsed(recent, before.span[1]))
    span = np.array([max(clock.after(before.span[1], -reach)[()], before.span[0]), end])
    span = span if between is None else view_of(after, None, between).span
    ax, _ = record_axes(ax, past, span)
    fan: Any = _counts_fan if isinstance(before, Histogram) else _events_fan
    return finish(ax, fan(ax, before, after, span, totals, prob))
