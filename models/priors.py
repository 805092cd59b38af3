"""Put parameters into a PyMC model."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import Transform


class CentredLog(Transform):
    """log(x) - mu, for x ~ LogNormal(mu, sigma).

    The sampler then sees neither the unit of time nor whatever else mu depends on.
    """

    name = "centred"

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.log(value) - inputs[-2]

    def backward(self, value: Any, *inputs: Any) -> Any:
        return pt.exp(value + inputs[-2])

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return value + inputs[-2]


def add_prior(name: str, prior: Any, **options: Any) -> Any:
    """Add a copy of the unnamed `prior` to the model in context, so the original can be reused."""
    copy = change_dist_size(prior, new_size=(), expand=True)
    return pm.modelcontext(None).register_rv(copy, name, **options)


def add_default_prior(name: str, prior: Any) -> Any:
    """Add one of our own priors to the model in context."""
    if isinstance(prior.owner.op, pm.LogNormal):
        return add_prior(name, prior, default_transform=CentredLog())
    return add_prior(name, prior)
