"""The picture of a Monte Carlo likelihood ratio."""

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.axes import Axes

from pointgap._plots.style import ACCENT, BAND, INK, add_legend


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
