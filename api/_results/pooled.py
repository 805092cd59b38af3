"""The fit and the imputation of many series."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pointgap._arguments import Seed, generator
from pointgap._results.filling import PLOTTED
from pointgap._results.fit import Fit
from pointgap._results.imputation import Imputation, imputation_of
from pointgap._results.tables import intensity_table, stacked
from pointgap._results.trials import alone
from pointgap.inference.progress import progress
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
        rng, parts = generator(self._seed), {}
        for name, own in zip(self._data, self._fills.parts, strict=True):
            past = self._past and self._past._replace(record=self._past.record[name])
            parts[name] = imputation_of(
                self._subject.of_series(name), own, rng, self._followed, past
            )
        return parts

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
        from pointgap._plots.reconstruction import plot_each

        def plot_one(name: Any, own: "Axes") -> None:
            self._parts[name].plot(own, prob=prob, gap=gap, between=between)

        return plot_each(self._data, series, plot_one, ax)

    def _completed(self, draw: int) -> dict[Any, Any]:
        return {name: part.completed(draw) for name, part in self._parts.items()}

    def _as_given(self, draw: int) -> dict[Any, Any]:
        return {name: part._as_given(draw) for name, part in self._parts.items()}  # noqa: SLF001


class PooledFit(Fit):
    """What `pg.fit` returns for a dict of records."""

    @property
    def data(self) -> Any:
        """The records by name; for a Cox process, in bins."""
        return dict(self._data)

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

    def _fills_of(self, *names: Any) -> Iterator[Any]:
        return self._filling.by_series(names, PLOTTED, PLOTTED)

    def _plotter(self) -> Callable[..., Any]:
        fills_of = cache(lambda name: list(next(self._fills_of(name))))
        return lambda ax, series, gap=None: _plot(self._data, fills_of, 0.9, series, ax, gap)

    _imputation = staticmethod(PooledImputation)


def fit_class(data: Any) -> type[Fit]:
    """Return the kind of fit for a record, or for many."""
    return PooledFit if isinstance(data, Panel) else Fit


def imputation_in(fit: Any, name: Any, draws: int) -> Imputation:
    """Return draws of what one series of a `PooledFit` missed, without filling the others."""
    return alone(fit._filling, name, draws)  # noqa: SLF001


def parts_of(imputation: Any) -> dict[Any, Imputation]:
    """Return those of a `PooledImputation`, by series."""
    return imputation._parts  # type: ignore[no-any-return]  # noqa: SLF001
