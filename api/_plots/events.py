"""The picture of an event record and its reconstruction."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pointgap._arguments import tails
from pointgap._plots.style import ACCENT, BAND, INK, SINGLE, finish, record_axes
from pointgap._plots.view import View, singles
from pointgap.inference.results import EventFills
from pointgap.observations.arrays import Floats
from pointgap.observations.events import Events, timeline_of

_GRID_POINTS, _MOST_STEPS = 600, 5000


def _missed_by(grid: Floats, starts: Floats, fills: Iterable[EventFills]) -> Floats:
    """Return how many events had been missed by each time on the grid, a row per draw."""
    rows = []
    for counts, elapsed, *_ in fills:
        for own, part in zip(
            counts, np.split(elapsed, np.cumsum(counts.sum(axis=1))[:-1]), strict=True
        ):
            rows.append(np.searchsorted(np.repeat(starts, own) + part, grid, side="right"))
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
    counted = np.searchsorted(seen, grid, side="right")

    def shown(elapsed: Floats) -> Any:
        return line.clock.present(line.clock.after(line.span[0], elapsed))

    ax, _ = record_axes(ax, data, view.span)
    if len(gaps):
        after = grid >= gaps[0, 0]
        missed = _missed_by(grid[after], all_gaps[:, 0], fills)
        missed -= missed[:, :1]
        for number, own in enumerate(singles(missed, view)):
            label = None if number else "single reconstructions"
            ax.step(shown(grid[after]), counted[after] + own, where="post", label=label, **SINGLE)
        lower, upper, median = counted[after] + np.quantile(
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
    ax.step(shown(grid), counted, where="post", color=INK, linewidth=1.2, label="seen")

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
