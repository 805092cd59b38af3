"""The picture of counts, their intensity and the filled gaps."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pointgap._arguments import tails
from pointgap._plots.style import ACCENT, INK, finish, shade_gaps, time_axes
from pointgap.inference.results import CountFills
from pointgap.observations.counts import Counts, tally_of

_FILL = "#c8541a"


def plot_reconstruction(
    data: Counts, fills: Iterable[CountFills], prob: float, ax: Axes | None
) -> Axes:
    """Draw the counts as dots, the intensity as a band, and imputed counts with their intervals."""
    tally, quantiles = tally_of(data), [*tails(prob), 0.5]
    clock, drawn = tally.clock, CountFills.joined(list(fills))
    edges = clock.present(tally.edges)
    middles = clock.present(
        clock.after(tally.edges[:-1], clock.elapsed(tally.edges[:-1], tally.edges[1:]) / 2)
    )
    ax = time_axes(ax, clock, edges[[0, -1]])
    shade_gaps(ax, [(edges[first], edges[last + 1]) for first, last in tally.gaps])

    lower, upper, median = np.quantile(drawn.intensity, quantiles, axis=0)
    band: dict[str, Any] = {"color": ACCENT, "alpha": 0.3, "linewidth": 0}
    ax.fill_between(middles, lower, upper, label=f"intensity, {prob:.0%} band", **band)
    size = float(np.clip(55 / np.sqrt(len(data)), 1, 5))
    ax.plot(middles, median, color=ACCENT, linewidth=size / 5)

    if len(tally.incomplete):
        whole = drawn.per_bin + tally.counts[tally.incomplete]
        lower, upper, median = np.quantile(whole, quantiles, axis=0, method="inverted_cdf")
        at, label = middles[tally.incomplete], f"filled in: median, {prob:.0%}"
        ax.vlines(at, lower, upper, color=_FILL, linewidth=size / 5, alpha=0.6)
        ax.plot(
            at, median, "o", ms=size + 1, color=_FILL, mfc="white", mew=size / 4 + 0.2, label=label
        )
    complete = tally.watched == 1
    ax.plot(middles[complete], tally.counts[complete], "o", ms=size, mew=0, color=INK, label="seen")
    top = max(ax.get_ylim()[1], 1.0)
    ax.set_ylim(-0.03 * top, top)
    return finish(ax, f"count per bin of {tally.width}")
