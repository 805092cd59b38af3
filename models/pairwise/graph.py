"""A pairwise process as a PyMC model, which only our own step methods can sample."""

from typing import Any

import numpy as np
import pymc as pm

from pointgap.models.markov.graph import add_hidden, padded, room_for
from pointgap.models.pairwise.model import PairwiseModel
from pointgap.models.priors import add_parameters, allowed_starts

_REFUSAL = (
    "The density of a pairwise process has an unknown normalising constant, so the model has no "
    "logp. Plain pm.sample() picks step methods that do without it."
)


def pairwise_model(model: PairwiseModel, capacity: int | None) -> pm.Model:
    """Return the model of a record, with the missed events as a variable."""
    room = room_for(model.given(model.guess).expected, len(model.seen), capacity)
    with pm.Model(model=None) as built:
        params = add_parameters(model.parameters)
        for rv in params.values():
            rv.tag.is_pairwise_parameter = True
        for name, value in allowed_starts(model.guess, model.process.params).items():
            built.set_initval(built[name], value)
        add_hidden(model, params, padded(np.zeros(0), room), _REFUSAL)
    return built


def is_pairwise_parameter(rv: Any) -> bool:
    """Say whether a model's variable is a free parameter of a pairwise process."""
    return bool(getattr(rv.tag, "is_pairwise_parameter", False))
