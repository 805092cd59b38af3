"""The posterior of a pairwise process, its missed events sampled with the parameters."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pointgap.inference.execution.progress import Advance
from pointgap.inference.markov.gibbs import Gibbs
from pointgap.inference.pairwise.exchange import Adaptation, Exchange
from pointgap.inference.pairwise.predictions import PairwisePredictions
from pointgap.inference.predictions import rows_of
from pointgap.inference.results import Posterior
from pointgap.inference.sampling.sampler import Settings
from pointgap.models.pairwise.model import free_parameters, guess, neighbourhood_of
from pointgap.models.pairwise.process import Pairwise
from pointgap.models.parameter_space import ParameterSpace
from pointgap.models.parameters import Parameter
from pointgap.observations.errors import counted, warn
from pointgap.observations.events import Events

if TYPE_CHECKING:
    import pymc as pm

_FEW_EVENTS, _SIMULATED, _WORTH_THREADS = 5, 60, 50


def parameters(data: Events, process: Pairwise) -> list[Parameter]:
    """Return the free ones."""
    return free_parameters(neighbourhood_of(data, process), process.params, process.free)


def build_model(data: Events, process: Pairwise, latent: bool, capacity: int | None) -> "pm.Model":
    """Return the PyMC model, which has the missed events whatever `latent` is."""
    from pointgap.models.pairwise.graph import pairwise_model

    return pairwise_model(neighbourhood_of(data, process), process.params, process.free, capacity)


def _warn_of_conflict(data: Events, process: Pairwise, posterior: Any, seed: int) -> None:
    """Warn if records simulated from the fit hold nothing like the number of events seen."""
    draws, rng = rows_of(posterior, process.free), np.random.default_rng(seed)
    chosen = [draws[row] for row in rng.integers(len(draws), size=_SIMULATED)]
    totals = PairwisePredictions(data, process).replicate(chosen, rng).sum(axis=1)
    if abs(len(data) - totals.mean()) > 4.5 * totals.std() + 2:
        warn(
            "The priors or fixed parameters conflict with the record: the fit expects about "
            f"{totals.mean():.0f} events in these windows, and there are {len(data)}. Check their "
            "unit of time."
        )


def sample_posterior(
    data: Events, process: Pairwise, latent: bool, settings: Settings, advance: Advance
) -> Posterior:
    """Alternate the exchange algorithm with birth-death Metropolis, whatever `latent` is."""
    around = neighbourhood_of(data, process)
    rough, priors = (
        guess(around, process.free),
        ParameterSpace(free_parameters(around, process.params, process.free)),
    )
    if process.free and len(data) < _FEW_EVENTS:
        warn(
            f"With {counted(len(data), 'event')} in these windows the prior decides much of the "
            "posterior. Give priors that you believe."
        )

    def start(rng: np.random.Generator) -> dict[str, float]:
        scatter = min(3 / np.sqrt(len(data) + 1), 0.5)
        values = {name: value * rng.lognormal(0, scatter) for name, value in rough.items()}
        return values | ({"gamma": min(values["gamma"], 0.95)} if "gamma" in values else {})

    def update(rng: np.random.Generator) -> Exchange:
        return Exchange(around, priors.values_at, Adaptation(settings.tune), rng, priors.humps)

    gibbs = Gibbs(around, priors, {}, start, update, settings)
    idata = gibbs.sample(len(data) > _WORTH_THREADS, advance, "Raise draws.")
    if process.params and process.free:
        _warn_of_conflict(data, process, idata["posterior"].to_dataset(), settings.seed)
    return Posterior(idata, list(process.free) or ["missed"])
