"""The posterior of a pairwise process, its missed events sampled with the parameters."""

from functools import partial
from typing import Any

import numpy as np

from pointgap.inference.progress import Advance
from pointgap.inference.results import Posterior
from pointgap.inference.settings import Settings
from pointgap.inference.toolkit import model_of
from pointgap.models.pairwise.guess import guess
from pointgap.models.pairwise.process import Pairwise
from pointgap.observations.errors import counted, warn
from pointgap.observations.events import Events

_FEW_EVENTS = 5


def sample_posterior(
    data: Events, process: Pairwise, latent: bool, settings: Settings, advance: Advance
) -> Posterior:
    """Alternate the exchange algorithm with birth-death Metropolis, whatever `latent` is."""
    from pointgap.inference.markov.posterior import sample_with_room
    from pointgap.models.priors import allowed_starts

    rough = guess(process._neighbourhood(data), process.free)
    if process.free and len(data) < _FEW_EVENTS:
        warn(
            f"With {counted(len(data), 'event')} in these windows the prior decides much of the "
            "posterior. Give priors that you believe."
        )

    def starts(model: Any, chain: int, rng: np.random.Generator) -> dict[str, Any]:
        scatter = min(3 / np.sqrt(len(data) + 1), 0.5)
        values = {name: value * rng.lognormal(0, scatter) for name, value in rough.items()}
        values |= {"gamma": min(values["gamma"], 0.95)} if "gamma" in values else {}
        return allowed_starts(values, process.params)

    build, remedy = partial(model_of, data, process, latent), "Raise draws."
    model, idata = sample_with_room(build, starts, settings, advance, remedy)
    return Posterior(model, idata, list(process.free) or ["missed"])
