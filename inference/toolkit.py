"""Which algorithms serve which process. A new process is one more entry in `_MODULES`."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from pointgap.inference.results import PointEstimate, Posterior
from pointgap.models.process import Process

_MODULES = {
    "Renewal": "pointgap.inference.renewal.toolkit",
    "LogGaussianCox": "pointgap.inference.cox.toolkit",
    "MixedPoisson": "pointgap.inference.mixed_poisson",
}


@dataclass(frozen=True)
class Toolkit:
    """The algorithms for one process, by the names that `method=` takes."""

    estimators: Mapping[str, Callable[..., PointEstimate]]
    """(data, process, **options)."""
    imputers: Mapping[str, Callable[..., Any]]
    """(data, process, draws, rng, advance, **options); the first is the default."""
    sample_posterior: Callable[..., Posterior]
    """(data, process, latent, settings, advance)."""
    reconstruct: Callable[..., Iterator[Any]]
    """(data, process, posterior draws along "sample", rng), yielding a fill for each in turn."""


def toolkit_for(process: Process) -> Toolkit:
    """Return the algorithms for `process`, importing them on first use."""
    name = next(kind.__name__ for kind in type(process).__mro__ if kind.__name__ in _MODULES)
    toolkit: Toolkit = import_module(_MODULES[name]).TOOLKIT
    return toolkit
