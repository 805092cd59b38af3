"""`WindowedCox`: counts with gaps, observed in the user's own PyMC model."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.raise_op import Assert

from pointgap.models.cox.field import Field
from pointgap.models.cox.graph import observe
from pointgap.models.design.binned import positive_per_bin
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.errors import DataError


def WindowedCox(name: str, mu0: Any, sigma2: Any, beta: Any, *, observed: Counts) -> Any:  # noqa: N802
    """Observe counts with gaps as a log-Gaussian Cox process, inside a `pm.Model`.

    The field is integrated out, which ties the bins together: the log density is one scalar.
    `pg.add_log_likelihood` gives the terms for cross-validation.

    Parameters
    ----------
    name
        Of the variable. Its dimension, over the observed bins, is `name` followed by "_bin".
    mu0
        The mean count of a full bin: one for all, or one per bin, the missing ones included.
    sigma2, beta
        The variance of the field, and the rate per bin at which its correlation decays.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     mu0, sigma2 = pm.LogNormal("mu0", 2), pm.HalfNormal("sigma2")
    ...     calls = pg.WindowedCox("calls", mu0, sigma2, 0.5, observed=pg.Counts([5, None, 6]))
    >>> list(model.coords["calls_bin"])
    [0, 2]
    """
    model, histogram = pm.modelcontext(None), histogram_of(observed)
    Field.of(*(None if isinstance(value, pt.TensorVariable) else value for value in (sigma2, beta)))
    mu0 = (
        mu0
        if isinstance(mu0, pt.TensorVariable)
        else pt.as_tensor(positive_per_bin(mu0, histogram))
    )
    sigma2, beta = pt.as_tensor(sigma2, dtype="float64"), pt.as_tensor(beta, dtype="float64")
    if sigma2.ndim or beta.ndim or mu0.ndim > 1:
        raise DataError("sigma2 and beta must each be one number, and mu0 one or a vector.")
    if mu0.ndim:
        size = len(histogram.counts)
        message = f"mu0 needs a value for each of the {size} bins, gaps included."
        if mu0.type.shape[0] not in (None, size):
            raise DataError(f"{message} It has {mu0.type.shape[0]}.")
        mu0 = Assert(message)(mu0, pt.eq(mu0.size, size))[histogram.observed]
    return observe(name, [histogram], pt.log(mu0), sigma2, beta, f"{model.name_for(name)}_bin")
