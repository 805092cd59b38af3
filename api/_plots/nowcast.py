"""The picture of a nowcast: the cases reported so far, and above them those that are to come."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes

from pointgap._arguments import tails
from pointgap._plots.style import ACCENT, BAND, finish, record_axes
from pointgap.inference.results import CountFills
from pointgap.observations.arrays import Instants
from pointgap.observations.counts import counts_from, histogram_of
from pointgap.observations.reports import Reports

_LEAST_BINS = 40


def plot_nowcast(
    data: Reports, fills: Iterable[CountFills], prob: float, ax: Axes | None, span: Instants | None
) -> Axes:
    """Draw a `span` of the bins, or else the last few times the longest delay."""
    histogram = histogram_of(data)
    clock, recent, edges = histogram.clock, histogram.incomplete, histogram.edges
    if span is None:
        span = edges[[max(len(data) - max(3 * data.max_delay, _LEAST_BINS), 0), -1]]
    ax, _ = record_axes(ax, counts_from(histogram.filled(histogram.counts)), span)
    is_shown = (edges[1:] > span[0]) & (edges[:-1] < span[1])
    so_far, steps = np.where(is_shown, histogram.counts, np.nan), edges.repeat(2)[1:-1]
    ax.fill_between(
        clock.present(steps), so_far.repeat(2), color="0.7", lw=0, label="reported so far"
    )
    whole = histogram.counts[recent] + np.concatenate([each.per_bin for each in fills])
    found = np.quantile(whole, [*tails(prob), 0.5], axis=0, method="inverted_cdf")
    lower, upper, median = np.where(is_shown[recent], found, np.nan).repeat(2, axis=1)
    steps = clock.present(steps[2 * recent[0] :])
    ax.fill_between(steps, lower, upper, label=f"in the end, {prob:.0%} band", **BAND)
    ax.plot(steps, median, color=ACCENT, linewidth=1.2, label="nowcast (median)")
    ax.set_ylim(0, max(ax.get_ylim()[1], 1))
    return finish(ax, f"cases per bin of {histogram.width}")
