"""A pairwise process as a PyMC model, which only our own step methods can sample."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from pointgap.models.markov.graph import add_hidden, padded, room_for
from pointgap.models.pairwise.model import PairwiseModel, free_parameters, guess
from pointgap.models.priors import add_parameters, allowed_starts

_REFUSAL = (
    "The density of a pairwise process has an unknown normalising constant, so the model has no "
    "logp. Plain pm.sample() picks step methods that do without it."
)


def pairwise_model(
    around: PairwiseModel, given: Mapping[str, Any], free: tuple[str, ...], capacity: int | None
) -> pm.Model:
    """Return the model of a record, with the missed events as a variable."""
    start = guess(around, free)
    room = room_for(around.given(start).expected, len(around.seen), capacity)
    with pm.Model(model=None) as model:
        params = add_parameters(free_parameters(around, given, free))
        for rv in params.values():
            rv.tag.is_pairwise_parameter = True
        for name, value in allowed_starts(start, given).items():
            model.set_initval(model[name], value)
        add_hidden(around, params, padded(np.zeros(0), room), _REFUSAL)
    return model


def is_pairwise_parameter(rv: Any) -> bool:
    """Say whether a model's variable is a free parameter of a pairwise process."""
    return bool(getattr(rv.tag, "is_pairwise_parameter", False))
