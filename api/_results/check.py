"""`Check`: whether a fit converged, and whether it describes the record."""

import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pointgap._results.tables import Tabular, rounded
from pointgap.inference.assessment.goodness import p_values
from pointgap.inference.bound import AnyModel
from pointgap.inference.predictions import Residuals
from pointgap.inference.processes import class_for, named, rebind
from pointgap.inference.sampling.convergence import Convergence
from pointgap.models.process import is_fixed, of_each_series
from pointgap.observations.panel import kind_of, records_of

SIGNIFICANCE = 0.05
_TOO_FEW = "Not tested: the record is too short."
# For each test: its name, and what it means to pass and to fail.
_OF_EVENTS = {
    "shape": (
        "time rescaling",
        "The intervals have the fitted distribution.",
        "The intervals do not have the fitted distribution.",
    ),
    "trend": (
        "trend",
        "The rate does not drift from the fit.",
        "The rate changes over the record.",
    ),
    "serial": (
        "serial dependence",
        "An interval says nothing more about the next.",
        "Intervals depend on those before, beyond what the model allows.",
    ),
}
_OF_COUNTS = {
    "shape": (
        "PIT",
        "The counts scatter as the fit predicts.",
        "The counts scatter otherwise than predicted.",
    ),
    "trend": (
        "trend",
        "The level does not drift from the fit.",
        "The level drifts from the fit.",
    ),
    "serial": (
        "serial dependence",
        "One surprise says nothing about the next.",
        "Surprises come in runs or in a pattern.",
    ),
    "pairs": (
        "pair correlation",
        "Counts a few bins apart are correlated as fitted.",
        "Counts a few bins apart are not correlated as fitted.",
    ),
}

_WORDS = {"events": _OF_EVENTS, "counts": _OF_COUNTS}

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _is_on(value: Any) -> bool:
    return bool(value) if isinstance(value, int | float | None) else True


def _is_taken(sentence: str, bound: AnyModel) -> bool:
    """Say whether the fit already has what a sentence of advice asks for."""
    record = records_of(bound.data)[0]
    fitted = rebind(record, of_each_series(bound.process))
    given = {**fitted.arguments, **fitted.chosen, "resolution": getattr(record, "resolution", None)}
    if found := re.search(r"(\w+)=(?:'(\w+)')?", sentence):
        value = given.get(found[1])
        return bool(value == found[2]) if found[2] else _is_on(value)
    if found := re.fullmatch(r"Leave (.*) free\.", sentence):
        return not any(is_fixed(given.get(name)) for name in found[1].split(" and "))
    return False


def _remedy(test: str, bound: AnyModel) -> str:
    """Say what to change in the process that was fitted, and which others may do better."""
    kind, fitted = kind_of(bound.data), class_for(of_each_series(bound.process))
    others = named(
        lambda each: test in each.remedies and kind in each.records and each is not fitted
    )
    sentences = re.split(r"(?<=\.) ", fitted.advice.get(test, ""))
    advice = " ".join(each for each in sentences if not _is_taken(each, bound))
    instead = others and f"{'Or try' if advice else 'Try'} {others}."
    return f"{advice} {instead}".strip() or "A backtest shows whether that harms the answers."


class Check(Tabular):
    """What `Fit.check` returns."""

    def __init__(self, bound: AnyModel, convergence: Convergence, residuals: Residuals) -> None:
        self._data, self._residuals = bound.data, residuals
        rows: dict[str, Any] = {"convergence": (np.nan, convergence.ok, str(convergence))}
        found, words = p_values(residuals), _WORDS[kind_of(bound.data)]
        for key, p_value in found.items():
            name, good, bad = words[key]
            overall = (
                -np.expm1(len(found) * np.log1p(-min(p_value, 1 - 1e-12)))
                if p_value >= 0
                else np.nan
            )
            if overall < SIGNIFICANCE:
                rows[name] = overall, False, f"{bad} {_remedy(key, bound)}"
            else:
                rows[name] = overall, True, _TOO_FEW if np.isnan(overall) else good
        self._table = pd.DataFrame.from_dict(
            rows, "index", columns=["p_value", "ok", "message"]
        ).rename_axis("test")

    @property
    def ok(self) -> bool:
        """The chains converged, and no test rejects the model; a right one fails 1 time in 20."""
        return bool(self._table["ok"].all())

    @property
    def table(self) -> pd.DataFrame:
        """A row per test: `p_value`, adjusted for their number, `ok`, and a `message`."""
        return self._table.copy()

    def plot(self, ax: "Axes | Sequence[Axes] | None" = None) -> Any:
        """Draw a panel per test of fit, and return their axes. Given fewer, fill only those."""
        from pointgap._plots.check import plot_check

        return plot_check(self._data, self._residuals, self._table.iloc[1:], ax)

    def _display(self) -> tuple[str, pd.DataFrame]:
        failed = ", ".join(self._table.index[~self._table["ok"]])
        table = rounded(self._table, ["p_value"], 2).replace({"p_value": {"nan": ""}})
        is_tested = self._table["p_value"].notna().any()
        passed = "passed" if is_tested else "converged, but too little data to test the model"
        # So long a message would stretch every row.
        chains = textwrap.fill(table.loc["convergence", "message"], 100)
        table.loc["convergence", "message"] = "See above."
        return f"Check: {f'failed on {failed}' if failed else passed}\n{chains}", table
