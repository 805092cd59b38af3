"""Which algorithms serve which process. A new process is one more entry in `_MODULES`."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

from pointgap.inference.assessment.predictions import Predictions
from pointgap.inference.results import PointEstimate, Posterior
from pointgap.models.process import Process
from pointgap.observations.arrays import Floats

if TYPE_CHECKING:
    import pymc as pm

_MODULES = {
    "Renewal": "pointgap.inference.renewal.toolkit",
    "LogGaussianCox": "pointgap.inference.cox.toolkit",
    "Pairwise": "pointgap.inference.pairwise.toolkit",
    "Pooled": "pointgap.inference.pooled.toolkit",
    "MixedPoisson": "pointgap.inference.mixed_poisson",
}


@dataclass(frozen=True)
class Toolkit:
    """The algorithms for one process, by the names that `method=` takes."""

    loglik: Callable[..., float]
    """(process, data): the log density of the record; all parameters are fixed."""
    simulate: Callable[..., Any]
    """(process, span, rng, unit): a complete record; all parameters are fixed."""
    estimators: Mapping[str, Callable[..., PointEstimate]]
    """(data, process, rng, **options)."""
    imputers: Mapping[str, Callable[..., Any]]
    """(data, process, draws, rng, advance, **options); the first is the default."""
    sample_posterior: Callable[..., Posterior]
    """(data, process, latent, settings, advance)."""
    reconstruct: Callable[..., Iterator[Any]]
    """(data, process, posterior draws along "sample", rng), yielding a fill for each in turn."""
    predictions: Callable[..., Predictions]
    """(data, process)."""
    papangelou: Callable[..., Floats] | None = None
    """(data, process, times, hidden), all times being from the start of the record."""
    conditional_logpdf: Callable[..., float] | None = None
    """(data, process, hidden)."""
    sample_with_levels: Callable[..., Posterior] | None = None
    """(panel, process, sampler), for partial pooling."""


def toolkit_for(process: Process) -> Toolkit:
    """Return the algorithms for `process`, importing them on first use."""
    name = next(kind.__name__ for kind in type(process).__mro__ if kind.__name__ in _MODULES)
    toolkit: Toolkit = import_module(_MODULES[name]).TOOLKIT
    return toolkit


def model_of(data: Any, process: Process, latent: bool, capacity: int | None = None) -> "pm.Model":
    """Return the PyMC model, with our step methods made known to `pm.sample`."""
    for steps in ("markov.steps", "pairwise.exchange_step"):
        import_module(f"pointgap.inference.{steps}")
    process._check_latent(data, latent, capacity)
    model = process._build_model(data, latent, capacity)
    # Its own terms may be conditional on what is latent; `add_log_likelihood` needs the others.
    model.pointgap_source = data, process
    return model
