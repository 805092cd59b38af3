"""The picture of a goodness-of-fit check: a panel per test, each with what a right model gives."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pointgap._plots.style import ACCENT, BAND, INK, record_axes
from pointgap.inference.assessment.goodness import LEAST_JUDGED, autocorrelations, scores
from pointgap.inference.predictions import Residuals
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError
from pointgap.observations.panel import Panel, caption_of, kind_of

_KOLMOGOROV, _MOST_POINTS, _LEAST_PAIRS = 1.36, 2000, 8


def _shape(ax: Axes, data: Any, residuals: Residuals, uniforms: Floats) -> None:
    grid, reach = np.linspace(0, 1, 201), _KOLMOGOROV / np.sqrt(len(uniforms))
    ax.fill_between([0, 1], -reach, reach, **BAND)
    ax.plot(
        grid, np.searchsorted(np.sort(uniforms), grid, "right") / len(uniforms) - grid, color=INK
    )
    ax.set(xlabel="predicted quantile", ylabel="excess share under it", xlim=(0, 1))


def _trend(ax: Axes, data: Any, residuals: Residuals, uniforms: Floats) -> None:
    every = len(uniforms) // _MOST_POINTS + 1
    _, moment, tied = np.unique(residuals.times, return_inverse=True, return_counts=True)
    z = np.repeat(np.bincount(moment, scores(uniforms)) / tied, tied)
    if isinstance(data, Panel):
        times = np.arange(1, len(z) + 1)[::every]
        ax.set_xlabel("residuals of all series, in order of time")
    else:
        times = record_axes(ax, data)[1].present(residuals.times[::every])
    ax.fill_between(times, -_KOLMOGOROV, _KOLMOGOROV, **BAND)
    ax.plot(times, np.cumsum(z)[::every] / np.sqrt(len(z)), color=INK, linewidth=1)
    ax.set_ylabel("running sum of residuals")
    ax.tick_params(axis="x", labelsize="small")


def _lag_axis(ax: Axes, data: Any, size: int) -> Any:
    units = {"events": "intervals", "counts": str(caption_of(data)).replace("bin:", "bins of")}
    unit = units[kind_of(data)]
    ax.set_xlabel(f"lag ({unit})")
    ax.locator_params(axis="x", integer=True)
    return np.arange(1, size + 1)


def _serial(ax: Axes, data: Any, residuals: Residuals, uniforms: Floats) -> None:
    correlations, counts = autocorrelations(uniforms, residuals.series)
    shown = counts >= min(counts[0], _LEAST_PAIRS)
    correlations, high = correlations[shown], 1.96 / np.sqrt(np.maximum(counts[shown], 1))
    lags, low = _lag_axis(ax, data, len(correlations)), -high
    if alike := [
        autocorrelations(row)[0][: len(lags)]
        for row in residuals.simulated
        if len(row) >= 3 * len(lags)
    ]:
        low, high = np.quantile(alike, [0.025, 0.975], axis=0)
    ax.fill_between(lags, low, high, **BAND)
    ax.plot(lags, correlations, "o", color=INK, ms=4)
    ax.set_ylabel("correlation of residuals")


def _pairs(ax: Axes, data: Any, residuals: Residuals, uniforms: Floats) -> None:
    assert residuals.pairs is not None
    observed, fitted, simulated = residuals.pairs
    lags = _lag_axis(ax, data, len(observed))
    ax.fill_between(lags, *np.quantile(simulated, [0.025, 0.975], axis=0), **BAND)
    ax.plot(lags, fitted, color=ACCENT, label="fitted")
    ax.plot(lags, observed, "o", color=INK, ms=4, label="seen")
    ax.set_ylabel("pair correlation")
    ax.legend(frameon=False, fontsize="small")


def plot_check(data: Any, residuals: Residuals, tests: pd.DataFrame, ax: Any) -> Any:
    """Draw the panels, on new axes or on as many as are given."""
    uniforms = residuals.uniforms.mean(axis=0)
    if len(uniforms) < LEAST_JUDGED:
        raise DataError(
            f"There is nothing to draw: a check needs {LEAST_JUDGED} intervals or bins."
        )
    if ax is None:
        shape, size = ((2, 2), (9, 6)) if len(tests) == 4 else ((1, 3), (11, 3.3))
        figure, ax = plt.subplots(*shape, figsize=size, layout="constrained")
        figure.supxlabel(
            "Shaded bands hold about 95% of what a right model gives.", fontsize="small"
        )
    axes = np.ravel(ax)[: len(tests)]
    for own, draw, (name, test) in zip(
        axes, (_shape, _trend, _serial, _pairs), tests.iterrows(), strict=False
    ):
        draw(own, data, residuals, uniforms)
        verdict = (
            "not tested"
            if np.isnan(test["p_value"])
            else f"{'passes' if test['ok'] else 'FAILS'}, p = {test['p_value']:.2g}"
        )
        own.set_title(f"{name}: {verdict}", loc="left", fontsize="medium")
        own.margins(y=0.15)
        own.spines[["top", "right"]].set_visible(False)
    return ax if isinstance(ax, Axes) else axes
