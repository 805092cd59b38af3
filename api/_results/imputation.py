"""`Imputation`: draws of what the gaps hid."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from pointgap._results.tables import Tabular, missed_table
from pointgap.inference.results import EventFills
from pointgap.observations.arrays import Instants
from pointgap.observations.clock import spread_out
from pointgap.observations.errors import DataError, whole_number
from pointgap.observations.events import Events, events_from, timeline_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Imputation(Tabular):
    """What `pg.impute` and `Fit.impute` return.

    Examples
    --------
    >>> events = pg.datasets.erlang_example()
    >>> filled = pg.impute(events, pg.Renewal("gamma", shape=2, rate=40), draws=10, seed=1)
    >>> dict(filled.missed.sizes), list(filled.to_frame())
    ({'draw': 10, 'gap': 1}, ['draw', 'gap', 'time'])
    >>> filled.completed(0).gaps
    []
    """

    def __init__(self, data: Events, fills: EventFills) -> None:
        self._data, self._fills = data, fills

    def __len__(self) -> int:
        return len(self._fills.counts)

    @property
    def missed(self) -> xr.DataArray:
        """The number of events in each gap, draw by gap."""
        counts = self._fills.counts
        coords = {"draw": np.arange(counts.shape[0]), "gap": np.arange(counts.shape[1])}
        return xr.DataArray(counts.copy(), coords, name="missed")

    @cached_property
    def _times(self) -> Instants:
        line, runs = timeline_of(self._data), self._fills.counts.ravel()
        bounds = np.tile(line.gaps, (len(self), 1))
        times = line.clock.after(np.repeat(bounds[:, 0], runs), self._fills.elapsed)
        return spread_out(line.clock, times, runs, bounds)

    def to_frame(self) -> pd.DataFrame:
        """Return a row per imputed event: `draw`, `gap` and `time`."""
        counts = self._fills.counts
        draw, gap = (np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape))
        time = timeline_of(self._data).clock.present(self._times)
        return pd.DataFrame({"draw": draw, "gap": gap, "time": time})

    def completed(self, draw: int) -> Events:
        """Return the record with its gaps filled by one draw."""
        if whole_number("draw", draw, least=-len(self)) >= len(self):
            raise DataError(f"There is no draw {draw}: they run from 0 to {len(self) - 1}.")
        line, totals = timeline_of(self._data), self._fills.counts.sum(axis=1)
        end = np.cumsum(totals)[draw]
        times = np.sort(np.concatenate([line.times, self._times[end - totals[draw] : end]]))
        return events_from(replace(line, times=times, windows=line.span[None]))

    def plot(self, ax: "Axes | None" = None, *, prob: float = 0.9) -> "Axes":
        """Draw the events and their cumulative count, with the reconstruction as a band."""
        from pointgap._plots.events import plot_reconstruction

        return plot_reconstruction(self._data, [self._fills], prob, ax)

    def _display(self) -> tuple[str, pd.DataFrame]:
        table = missed_table(self._data.gaps, self._fills.counts, 0.9).round({"mean": 2})
        return f"Imputation: {len(self)} draws. Number missed, with its 90% interval:", table
