"""The table that `pointgap fill` writes."""

from typing import Any

import pandas as pd

from pointgap._cli.output import as_text
from pointgap._results.fit import Fit
from pointgap._results.imputation import Imputation
from pointgap._results.pooled import parts_of
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.events import Events
from pointgap.observations.panel import Panel, kind_of

_DRAWS = 1000


def _filled_counts(filled: Imputation, data: Counts) -> pd.DataFrame:
    """Return every bin: one reconstruction, and the mean and 90% interval of many."""
    histogram = histogram_of(data)
    seen = pd.Series(histogram.counts, histogram.labels)
    draws = filled.to_frame().groupby("time")["count"]
    summaries = {
        "mean": draws.mean(),
        "lower": draws.quantile(0.05, interpolation="lower"),
        "upper": draws.quantile(0.95, interpolation="higher"),
    }
    status = data.exposure.map(
        lambda share: {0: "imputed", 1: "observed"}.get(share, "partly imputed")
    )
    status = status.mask(histogram.in_total, "share of a total").where(histogram.is_open, "closed")
    status = status.mask(histogram.is_bounded, "within bounds")
    table = pd.DataFrame({"value": filled.completed(0).to_series(), "status": status})
    table = table.assign(
        **{
            name: seen + values.reindex(seen.index, fill_value=0)
            for name, values in summaries.items()
        }
    )
    return (
        table.astype(dict.fromkeys(("value", "lower", "upper"), int))
        .round({"mean": 2})
        .rename_axis("time")
        .reset_index()
    )


def _filled_events(filled: Imputation, data: Events) -> pd.DataFrame:
    """Return the events seen, and those of one reconstruction."""
    drawn = filled.event_times()
    parts = {"observed": {"value": data.times}, "imputed": {"value": drawn["time"]}}
    if data.marks is not None:
        parts["observed"]["mark"], parts["imputed"]["mark"] = (
            data.marks,
            drawn.get("mark", float("nan")),
        )
    tables = [pd.DataFrame(own).assign(status=status) for status, own in parts.items()]
    return pd.concat(tables).sort_values("value", kind="stable")


def filled_table(fit: Fit, data: Any, column: str, ratio: float = 1) -> pd.DataFrame:
    """Return the record with its gaps filled; many series one after another, under `series`."""
    is_counts = kind_of(data) == "counts"
    filled = fit.impute(_DRAWS if is_counts else 1, ratio=ratio)
    table_of: Any = _filled_counts if is_counts else _filled_events
    if isinstance(data, Panel):
        tables = [table_of(own, data[name]) for name, own in parts_of(filled).items()]
        for name, own in zip(data, tables, strict=True):
            own.insert(0, "series", as_text(name) if isinstance(name, str) else name)
        table = pd.concat(tables)
    else:
        table = table_of(filled, data)
    name = as_text(column) + "_value" * (column in table and column != "value")
    return table.rename(columns={"value": name})
