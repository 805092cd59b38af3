"""The fit and the imputation of many series."""

from collections.abc import Callable, Iterable
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pointgap._arguments import Seed, generator, tails
from pointgap._results.fit import PLOTTED, TRIAL_DRAWS, Fit
from pointgap._results.imputation import Imputation, draws_of, imputation_of
from pointgap._results.tables import intensity_table, missed_by_series, stacked
from pointgap._results.trials import Filler
from pointgap.inference.progress import progress
from pointgap.models.process import Process
from pointgap.observations.panel import Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _plot(
    panel: Panel, fills_of: Callable[[Any], Any], prob: float, series: Any, ax: Any, *view: Any
) -> Any:
    from pointgap._plots.reconstruction import plot_each, plot_reconstruction

    def plot_one(name: Any, own: "Axes") -> None:
        plot_reconstruction(panel[name], fills_of(name), prob, own, *view)

    return plot_each(panel, series, plot_one, ax)


class PooledImputation(Imputation):
    """Each draw fills every series at the same parameters."""

    @cached_property
    def _parts(self) -> dict[Any, Imputation]:
        rng, pairs = generator(self._seed), zip(self._data.items(), self._fills.parts, strict=True)
        return {name: imputation_of(data, own, rng) for (name, data), own in pairs}

    @property
    def missed(self) -> xr.DataArray:
        """The number of events, draw by series by gap; 0 past a series' last gap."""
        parts = [part.missed for part in self._parts.values()]
        series = pd.Index(self._data.coordinates, name="series")
        return xr.concat(parts, series, join="outer", fill_value=0).transpose("draw", ...)

    @property
    def intensity(self) -> xr.DataArray:
        """As for one record, the series one after another and labelled by `series`."""
        parts = [part.intensity for part in self._parts.values()]
        series = np.repeat(self._data.coordinates, [part.sizes["time"] for part in parts])
        return xr.concat(parts, "time").assign_coords(series=("time", series))

    def _joined(self, frames: Iterable[pd.DataFrame]) -> pd.DataFrame:
        return (
            stacked(dict(zip(self._data, frames, strict=True)))
            .reset_index(0)
            .reset_index(drop=True)
        )

    def to_frame(self) -> pd.DataFrame:
        return self._joined(part.to_frame() for part in self._parts.values())

    def event_times(self, *, seed: Seed = None) -> pd.DataFrame:
        rng = generator(self._seed if seed is None else seed)
        return self._joined(part.event_times(seed=rng) for part in self._parts.values())

    def plot(
        self,
        ax: Any = None,
        *,
        prob: float = 0.9,
        series: Any = None,
        gap: int | None = None,
        between: Any = None,
    ) -> Any:
        """Draw one or a list of `series`, each on its own axes: the first few, unless named."""
        return _plot(
            self._data,
            lambda name: [draws_of(self._parts[name])[1]],
            prob,
            series,
            ax,
            gap,
            between,
        )

    def _completed(self, draw: int) -> dict[Any, Any]:
        return {name: part.completed(draw) for name, part in self._parts.items()}

    def _table(self) -> pd.DataFrame:
        return missed_by_series(self._data, self._fills.counts, 0.9)


class PooledFit(Fit):
    """What `pg.fit` returns for a dict of records."""

    @property
    def data(self) -> Any:
        """The records by name; for a Cox process, in bins."""
        return dict(self._data)

    @property
    def process(self) -> Process:
        """The process, as it was given."""
        return self._whole_process().process  # type: ignore[attr-defined, no-any-return]

    def missed(self, prob: float = 0.9) -> pd.DataFrame:
        """Return each series' table under its name, and last ("total", "total") for them all."""
        tails(prob)
        return missed_by_series(self._data, self._counts, prob)

    def intensity(self, prob: float = 0.9) -> pd.DataFrame:
        """Return each bin's intensity, under a first index level `series`."""
        with progress("Imputing", self._progressbar):
            pairs = zip(self._data.items(), self._fills_of(*self._data), strict=True)
            return stacked({name: intensity_table(data, own, prob) for (name, data), own in pairs})

    def plot(
        self,
        ax: Any = None,
        *,
        prob: float = 0.9,
        series: Any = None,
        gap: int | None = None,
        between: Any = None,
    ) -> Any:
        """Draw one or a list of `series`, each on its own axes: the first few, unless named."""
        return _plot(
            self._data, lambda name: next(self._fills_of(name)), prob, series, ax, gap, between
        )

    def _plotter(self) -> Callable[..., Any]:
        fills_of = cache(lambda name: list(next(self._fills_of(name))))
        return lambda ax, series, gap=None: _plot(self._data, fills_of, 0.9, series, ax, gap)

    def _tried(self) -> tuple[Any, Any, Filler]:
        """Take the series that missed the most."""
        totals = self.missed()["mean"].xs("total", level="gap").to_numpy()[:-1]
        name = list(self._data)[int(totals.argmax())]

        def fill(record: Any, rng: np.random.Generator) -> Imputation:
            again = self._refitted(Panel({**self._data, name: record}), rng)
            return imputation_in(again, name, TRIAL_DRAWS)

        return name, self._data[name], fill

    def _assumptions(self, process: Any) -> list[str]:
        return [*super()._assumptions(process.process), process.assumption]

    def _imputation_in(self, name: Any, draws: int) -> Imputation:
        parts = [*next(self._fills_of(name, draws=draws, pictured=0))]
        return imputation_of(self._data[name], parts[0].joined(parts), self._generator(None))

    def _fills_of(self, *names: Any, draws: int = PLOTTED, pictured: int = PLOTTED) -> Any:
        rng = self._generator(None)
        return self._bound.reconstruct_series(names, self._samples(draws, pictured, rng), rng)

    def _imputation(self, fills: Any, rng: np.random.Generator) -> Imputation:
        return PooledImputation(self._data, fills, rng)


def fit_class(data: Any) -> type[Fit]:
    """Return the kind of fit for a record, or for many."""
    return PooledFit if isinstance(data, Panel) else Fit


def imputation_in(fit: Any, name: Any, draws: int) -> Imputation:
    """Return draws of what one series of a `PooledFit` missed, without filling the others."""
    return fit._imputation_in(name, draws)  # type: ignore[no-any-return]  # noqa: SLF001


def parts_of(imputation: Any) -> dict[Any, Imputation]:
    """Return those of a `PooledImputation`, by series."""
    return imputation._parts  # type: ignore[no-any-return]  # noqa: SLF001
