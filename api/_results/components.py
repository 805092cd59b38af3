"""`Components`: the layers of a fit over time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pointgap._results.tables import stacked
from pointgap.observations.arrays import Floats
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.panel import Panel

_ORDER = (
    *("level", "season", "weekday", "hour", "holidays", "covariates"),
    *("spells", "shocks", "noise", "unseen"),
)


class Components(pd.DataFrame):
    """What `Fit.components` returns. A part or a copy of it is a plain DataFrame."""

    _metadata = ["_records"]  # noqa: RUF012

    def plot(self, ax: Any = None, *, series: Any = None) -> Any:
        """Draw a panel per layer, and return their axes. `series` names a joint one."""
        from pointgap._plots.components import plot_components
        from pointgap._plots.reconstruction import named_series

        if not isinstance(self._records, Panel):
            return plot_components(self._records, self, ax)
        name = named_series(self._records, series, 1)[0]
        place = list(self._records).index(name)
        own = self[self.index.codes[0] == place].dropna(axis=1, how="all")
        axes = plot_components(self._records[name], own, ax)
        axes[0].figure.suptitle(f"{name!s:.70}", parse_math=False)
        return axes


def layer_table(
    data: Counts, layers: Mapping[str, Floats], quantiles: Sequence[float]
) -> pd.DataFrame:
    """Summarise each layer's draws; closed bins have none."""
    histogram, columns = histogram_of(data), {}
    for name in sorted(layers, key=[*_ORDER, *layers].index):
        found = [
            layers[name].mean(axis=0, dtype=np.float64),
            *np.quantile(layers[name], quantiles, axis=0),
        ]
        for statistic, values in zip(("mean", "lower", "upper"), found, strict=True):
            columns[name, statistic] = np.where(
                histogram.is_open, values.astype(np.float64), np.nan
            )
    return pd.DataFrame(columns, histogram.labels.copy()).rename_axis(columns=["layer", None])


def components_of(data: Counts | Panel, tables: Sequence[pd.DataFrame]) -> Components:
    """Return the table of a record, or those of many under a first index level `series`."""
    table = stacked(dict(zip(data, tables, strict=True))) if isinstance(data, Panel) else tables[0]
    components = Components(table)
    components._records = data  # noqa: SLF001
    return components
