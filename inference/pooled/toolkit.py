"""The algorithms that serve many series. With complete pooling they are the process's own."""

from collections.abc import Iterable, Iterator
from typing import Any, NoReturn

import numpy as np
import xarray as xr

from pointgap.inference.pooled.levels import level_sampler
from pointgap.inference.pooled.predictions import PooledPredictions
from pointgap.inference.progress import Advance
from pointgap.inference.results import PanelFills, PointEstimate, Posterior
from pointgap.inference.settings import Settings
from pointgap.inference.toolkit import Toolkit, toolkit_for
from pointgap.models.parameters import LEVEL_SPREAD
from pointgap.models.pooled.process import Pooled
from pointgap.observations.errors import DataError
from pointgap.observations.panel import Panel

_PICTURED = 200


def _sample_posterior(
    panel: Panel, pooled: Pooled, latent: bool, settings: Settings, advance: Advance
) -> Posterior:
    process, toolkit = pooled.process, toolkit_for(pooled.process)
    if pooled.is_partial:
        assert toolkit.sample_with_levels
        sampler = level_sampler(panel, pooled, settings, advance)
        found = toolkit.sample_with_levels(panel, process, sampler)
        shown = [n for n in found.parameters if n != LEVEL_SPREAD or n in pooled.free]
        said = "share the parameters, each at its own level"
    else:
        found = toolkit.sample_posterior(panel, process, False, settings, advance)
        shown, said = found.parameters, "share all the parameters"
    description = f"{len(panel)} series {said}. {found.description}".strip()
    return found._replace(parameters=shown, description=description)


def reconstruct_series(
    panel: Panel, pooled: Any, names: Iterable[Any], samples: xr.Dataset, rng: np.random.Generator
) -> Iterator[Iterator[Any]]:
    """Yield for each named series its fills, one for each draw of the posterior."""
    process, places = pooled.process._for_each_of(panel), {name: n for n, name in enumerate(panel)}
    for name in names:
        own = samples.isel(series=places[name], missing_dims="ignore")
        yield toolkit_for(process).reconstruct(panel[name], process, own, rng)


def _reconstruct(
    panel: Panel, pooled: Pooled, samples: xr.Dataset, rng: np.random.Generator
) -> Iterator[PanelFills]:
    series = reconstruct_series(panel, pooled, panel, samples, rng)
    for done, parts in enumerate(zip(*series, strict=True)):
        yield PanelFills([part.lean() for part in parts] if done >= _PICTURED else parts)


def _maximum_likelihood(
    panel: Panel, pooled: Pooled, rng: np.random.Generator, *, shapes: Any = None
) -> PointEstimate:
    options = {} if shapes is None else {"shapes": shapes}
    if options and "shape" not in pooled.free:
        raise DataError(f"shapes= needs a law with a free shape, not {pooled}.")
    return toolkit_for(pooled.process).estimators["mle"](panel, pooled.process, rng, **options)


def _loglik(pooled: Pooled, panel: Panel) -> float:
    return toolkit_for(pooled.process).loglik(pooled.process, panel)


def _refuse(*_: Any) -> NoReturn:
    raise DataError("This takes one record. Take the series one at a time, or use pg.fit.")


TOOLKIT = Toolkit(
    loglik=_loglik,
    simulate=_refuse,
    imputers={"exact": _refuse},
    estimators={"mle": _maximum_likelihood},
    sample_posterior=_sample_posterior,
    reconstruct=_reconstruct,
    predictions=PooledPredictions,
)
