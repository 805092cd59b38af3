"""Independent series that share the parameters of one process, wholly or but for their levels."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pointgap.inference.bound import AnyModel, BoundModel, Estimator, Rng
from pointgap.inference.predictions import Predictions, Residuals, Values
from pointgap.inference.progress import Advance
from pointgap.inference.results import PICTURED, PanelFills, PointEstimate, Posterior, Regressors
from pointgap.inference.sampling.prior_warnings import warn_of_humps
from pointgap.inference.sampling.sampler import Settings, Start
from pointgap.models.design.formula import Formula
from pointgap.models.parameters import SERIES_LEVEL, SERIES_SD, SERIES_Z, Parameter
from pointgap.models.pooled import Pooled
from pointgap.models.process import fingerprint
from pointgap.observations.arrays import Floats, Instants
from pointgap.observations.errors import DataError
from pointgap.observations.panel import Panel

if TYPE_CHECKING:
    import pymc as pm


def _of_series(values: Values, place: int) -> Values:
    return (
        {**values, SERIES_LEVEL: values[SERIES_LEVEL][place]} if SERIES_LEVEL in values else values
    )


def _side_by_side(series: Iterable[Iterator[Any]], samples: xr.Dataset) -> Iterator[PanelFills]:
    for done, parts in enumerate(zip(*series, strict=True)):
        is_pictured = done < samples.attrs[PICTURED]
        yield PanelFills(parts if is_pictured else [part.lean() for part in parts])


class PooledPredictions(Predictions):
    """Each unit is predicted at its own series' level."""

    def __init__(self, panel: Panel, parts: Sequence[Predictions]) -> None:
        self._parts = parts
        first, sizes = self._parts[0], [len(part.labels) for part in self._parts]
        self.name, self.dim, self.unit = first.name, first.dim, first.unit
        self.terms_add_up = first.terms_add_up
        self.observed = np.concatenate([part.observed for part in self._parts])
        self.labels, self._series = np.arange(sum(sizes)), np.repeat(panel.coordinates, sizes)

    @property
    def coords(self) -> dict[str, Any]:
        return super().coords | {"series": (self.dim, self._series)}

    def terms(self, values: Values) -> Floats:
        parts = enumerate(self._parts)
        return np.concatenate([part.terms(_of_series(values, place)) for place, part in parts])

    def _with_draws(self, draws: Sequence[Values]) -> Any:
        for place, part in enumerate(self._parts):
            if len(part.labels):
                yield part, [_of_series(values, place) for values in draws]

    def replicate(self, draws: Sequence[Values], rng: np.random.Generator) -> Any:
        return np.hstack([part.replicate(own, rng) for part, own in self._with_draws(draws)])

    def residuals(self, draws: Sequence[Values], rng: np.random.Generator) -> Residuals:
        parts = [part.residuals(own, rng) for part, own in self._with_draws(draws)]
        times, uniforms = [part.times for part in parts], [part.uniforms for part in parts]
        series = np.repeat(np.arange(len(parts)), [len(own) for own in times])
        return Residuals(np.hstack(uniforms), np.concatenate(times), series=series)


@dataclass(eq=False)
class BoundPooled(BoundModel[Panel, Pooled]):
    """It hands most of the work to the bound model of the process inside, of this `inner` class."""

    inner: type[AnyModel]

    process_type = Pooled

    @cached_property
    def _shared(self) -> AnyModel:
        """The process inside, on all the series at once."""
        return self.inner(self.data, self.process.process)

    @cached_property
    def _by_series(self) -> dict[Any, AnyModel]:
        process = self._shared.process_for_each
        return {name: self.inner(record, process) for name, record in self.data.items()}

    def loglik(self) -> float:
        return self._shared.loglik()

    def estimators(self) -> Mapping[str, Estimator]:
        return {"mle": self._maximum_likelihood}

    def _maximum_likelihood(self, rng: Rng, *, shapes: Any = None) -> PointEstimate:
        options = {} if shapes is None else {"shapes": shapes}
        if options and "shape" not in self.process.free:
            raise DataError(f"shapes= needs a law with a free shape, not {self.process}.")
        return self._shared.estimators()["mle"](rng, **options)

    @cached_property
    def parameters(self) -> list[Parameter]:
        return [*self._shared.parameters, *self.process.level_parameters(self.data.coordinates)]

    def has_latent(self, latent: bool, capacity: int | None) -> bool:
        if latent or capacity is not None:
            raise DataError(
                "Series that share parameters have their gaps integrated out, which gives the "
                "same posterior. Leave latent= and capacity= out."
            )
        return False

    def pymc_model(self, latent: bool, capacity: int | None) -> "pm.Model":
        from pointgap.models.levels import Levels

        if not self.process.is_partial:
            return self._shared.pymc_model(False, None)
        levels = Levels(self.data.coordinates, self.process.spread)
        return self._shared.pymc_model_with_levels(levels)

    def sample_posterior(self, latent: bool, settings: Settings, advance: Advance) -> Posterior:
        if self.process.is_partial:
            warn_of_humps(self.parameters)
            found = self._shared.sample_with_levels(partial(self._by_nuts, settings, advance))
            shown = [n for n in found.parameters if n != SERIES_SD or n in self.process.free]
            sharing = "share the parameters, each at its own level"
        else:
            found = self._shared.sample_posterior(False, settings, advance)
            shown, sharing = found.parameters, "share all the parameters"
        description = f"{len(self.data)} series {sharing}. {found.description}".strip()
        return found._replace(parameters=shown, description=description)

    def _by_nuts(
        self, settings: Settings, advance: Advance, kind: Hashable, shared: Start
    ) -> xr.DataTree:
        from pointgap.inference.sampling import compiled_model

        def start(rng: Rng) -> dict[str, Any]:
            levels = rng.normal(0, 0.5, len(self.data))
            spread = rng.uniform(0.2, 0.8)
            return {**shared(rng), SERIES_Z: levels, SERIES_SD: spread}

        kind = kind, "levels", fingerprint(self.process.spread)
        return compiled_model.sample(self.pymc_model(False, None), kind, start, settings, advance)

    def reconstruct(self, samples: xr.Dataset, rng: Rng) -> Iterator[PanelFills]:
        return _side_by_side(self.reconstruct_series(self.data, samples, rng), samples)

    def _at_own_levels(
        self, names: Iterable[Any], samples: xr.Dataset
    ) -> Iterator[tuple[AnyModel, xr.Dataset]]:
        places = {name: place for place, name in enumerate(self.data)}
        for name in names:
            yield self._by_series[name], samples.isel(series=places[name], missing_dims="ignore")

    def reconstruct_series(
        self, names: Iterable[Any], samples: xr.Dataset, rng: Rng
    ) -> Iterator[Iterator[Any]]:
        return (each.reconstruct(own, rng) for each, own in self._at_own_levels(names, samples))

    def forecast(
        self, future: Instants, covariates: Mapping[str, pd.Series], samples: xr.Dataset, rng: Rng
    ) -> Iterator[PanelFills]:
        pairs = self._at_own_levels(self.data, samples)
        series = (each.forecast(future, covariates, own, rng) for each, own in pairs)
        return _side_by_side(series, samples)

    @property
    def regressors(self) -> Regressors:
        return self._shared.regressors

    @cached_property
    def predictions(self) -> Predictions:
        return PooledPredictions(self.data, [each.predictions for each in self._by_series.values()])

    @property
    def outage_mean(self) -> Formula | None:
        return self.inner(self.data, self._shared.process_for_each).outage_mean

    @property
    def arguments(self) -> dict[str, Any]:
        return self.process.arguments
