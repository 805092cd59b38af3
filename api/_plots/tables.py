"""Pictures of tables: comparisons, backtests, outages, and a Monte Carlo likelihood ratio."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pointgap._plots.style import (
    ACCENT,
    BAND,
    INK,
    WARM,
    add_legend,
    dot_size,
    draw_seen,
    finish,
    record_axes,
)
from pointgap.inference.assessment.stretches import backtest_summary
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.errors import DataError
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.reports import Reports

_MOST_POINTS = 20_000


def _require(table: Any, column: str, verb: str) -> None:
    if not isinstance(table, pd.DataFrame) or column not in table:
        raise DataError(f"The table must be one that pg.{verb} returned.")


def plot_compare(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw how far each model's score falls short of the best, give or take two standard errors."""
    _require(table, "elpd_diff", "compare")
    if ax is None:
        ax = plt.subplots(figsize=(7, 1.4 + 0.4 * len(table)), layout="constrained")[1]
    rows = np.arange(len(table))
    ax.axvline(0, color="0.5", linestyle=":", label="the best")
    ax.errorbar(
        table["elpd_diff"],
        rows,
        xerr=2 * table["dse"],
        fmt="o",
        color=INK,
        label="±2 standard errors",
    )
    names = [f"{name}{' (unreliable)' * bool(doubt)}" for name, doubt in table["diag_elpd"].items()]
    ax.set_yticks(rows, names, parse_math=False)
    ax.set(ylim=(len(table) - 0.5, -0.5), xlabel="log predictive density, less that of the best")
    return add_legend(ax)


def plot_backtest(data: Events | Counts, table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw each hidden stretch's true total against its reconstruction, and the baseline's."""
    _require(table, "baseline_mean", "backtest")
    ax, _ = record_axes(ax, data)
    middles, summary = table["start"] + (table["end"] - table["start"]) / 2, backtest_summary(table)
    baseline = "as reported" if isinstance(data, Reports) else "average rate"
    label = f"{baseline} (CRPS {summary['baseline_crps']:.3g})"
    ax.plot(middles, table["baseline_mean"], "--", color="0.45", linewidth=1, label=label)
    label = f"90% interval (covers {summary['coverage']:.0%}, CRPS {summary['crps']:.3g})"
    ax.vlines(
        middles, table["lower"], table["upper"], color=ACCENT, alpha=0.4, linewidth=5, label=label
    )
    ax.plot(middles, table["mean"], "_", color=ACCENT, ms=9)
    is_in = table["truth"].between(table["lower"], table["upper"])
    ax.plot(middles[is_in], table["truth"][is_in], "o", color=INK, ms=4, label="truth")
    ax.plot(middles[~is_in], table["truth"][~is_in], "X", color=WARM, ms=7)
    return finish(ax, "events in the hidden stretch")


def plot_outages(data: Events | Counts, table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw the record with the suspected outages hatched."""
    _require(table, "p_value", "find_outages")
    (ax, clock), spans = record_axes(ax, data), table[["start", "end"]].to_numpy().tolist()
    if isinstance(data, Counts):
        histogram = histogram_of(data)
        places = [histogram.labels.get_indexer(span) + [0, 1] for span in spans]  # noqa: RUF005
        spans, bins = [clock.present(histogram.edges[pair]) for pair in places], histogram.observed
        times = clock.present(histogram.middles[bins])
        draw_seen(ax, times, histogram.counts[bins], dot_size(len(data)))
        counted = f"count per bin of {histogram.width}"
    else:
        times, every = timeline_of(data).times, len(data) // _MOST_POINTS + 1
        ax.step(
            clock.present(times[::every]),
            np.arange(1, len(times) + 1, every),
            where="post",
            color=INK,
            label="seen",
        )
        counted = "cumulative number of events"
    for number, (start, end) in enumerate(spans):
        style: dict[str, Any] = {
            "facecolor": "none",
            "edgecolor": WARM,
            "hatch": "////",
            "linewidth": 0.8,
        }
        ax.axvspan(start, end, label=None if number else "suspected outage", **style)
    return finish(ax, counted)


def plot_ratio(
    curve: pd.DataFrame, estimate: float, reference: float, caption: str | None, ax: Axes | None
) -> Axes:
    """Draw the curve with its Monte Carlo error, and mark the maximum and the reference."""
    if ax is None:
        ax = plt.subplots(figsize=(6.5, 4), layout="constrained")[1]
    values, ratio, error = curve.index, curve["log_ratio"], 2 * curve["mc_error"]
    ax.axvline(reference, color="0.5", linestyle=":", label=f"reference {reference:.4g}")
    ax.axvline(estimate, color=ACCENT, linestyle="--", label=f"estimate {estimate:.4g}")
    ax.fill_between(values, ratio - error, ratio + error, label="±2 Monte Carlo errors", **BAND)
    ax.plot(values, ratio, color=INK, linewidth=1.2)
    ax.set_xlabel(f"{values.name} ({caption})" if caption else values.name, parse_math=False)
    ax.set_ylabel("log likelihood ratio")
    return add_legend(ax)
