"""Tables that several results share."""

import html
from typing import Any

import numpy as np
import pandas as pd

from pointgap._arguments import tails

_MOST_ROWS = 50


def missed_table(gaps: list[tuple[Any, Any]], counts: Any, prob: float) -> pd.DataFrame:
    """Summarise `counts`, draw by gap, in a row per gap and a last row for their total."""
    counts = np.column_stack([counts, counts.sum(axis=1)])
    # Whole numbers that were drawn, so the interval holds at least `prob` of the draws.
    lower, upper = np.quantile(counts, tails(prob), axis=0, method="inverted_cdf")
    whole = (gaps[0][0], gaps[-1][1]) if gaps else (np.nan, np.nan)
    index = pd.Index([*range(len(gaps)), "total"], name="gap")
    table = pd.DataFrame([*gaps, whole], columns=["start", "end"], index=index)
    return table.assign(mean=counts.mean(axis=0), lower=lower, upper=upper)


def captioned(table: pd.DataFrame, caption: str | None) -> pd.DataFrame:
    """Say in the table's corner what its rates are per."""
    return table.rename_axis(columns=caption)


class Tabular:
    """A result that prints as a title over a table, in a terminal and in a notebook."""

    def _display(self) -> tuple[str, pd.DataFrame]:
        raise NotImplementedError

    def __repr__(self) -> str:
        title, table = self._display()
        return f"{title}\n{table.to_string(max_rows=_MOST_ROWS)}"

    def _repr_html_(self) -> str:
        title, table = self._display()
        return f"<p>{html.escape(title)}</p>{table.to_html(max_rows=_MOST_ROWS)}"


def rounded(table: pd.DataFrame, columns: list[str], digits: int = 4) -> pd.DataFrame:
    """Return the table with these columns as text, to so many significant `digits`."""
    return table.assign(**{name: table[name].map(lambda x: f"{x:.{digits}g}") for name in columns})


def backtest_summary(table: pd.DataFrame) -> dict[str, float]:
    """Return the coverage of the 90% interval and the mean CRPS, of the model and the baseline."""
    summary = {}
    for own in ("", "baseline_"):
        summary[f"{own}coverage"] = float(
            table["truth"].between(table[f"{own}lower"], table[f"{own}upper"]).mean()
        )
        summary[f"{own}crps"] = float(table[f"{own}crps"].mean())
    return summary
