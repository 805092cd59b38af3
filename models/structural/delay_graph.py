"""The model of late reports in PyMC: the delays, and the structural model of the cases so far."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pointgap.models.structural.delays import (
    LOG_CONCENTRATION,
    MOST_SHORTFALL,
    PRIOR_WEIGHT,
    PROMPT_CASES,
    REPORTED_SHARE,
    REPORTING,
    DelayModel,
)
from pointgap.models.structural.graph import add_group
from pointgap.models.structural.model import Model


def _log_odds(delays: DelayModel) -> Any:
    """Return each cell's. A sparse product is a sum over its few entries in each row."""
    odds = usual = pt.as_tensor(delays.offset)
    for pattern in delays.patterns:
        name, columns = f"{delays.member.prefix}delay::{pattern.name}", pattern.columns.tocoo()
        coefficients, sd = pm.Normal(f"{name}::z", shape=columns.shape[1]), pattern.sd
        if pattern.is_learnt:
            half = PRIOR_WEIGHT / 2
            sd = pt.sqrt(pm.InverseGamma(f"{name}_variance", half, half * sd**2))
        if pattern.covariance is not None:
            coefficients = pt.dot(np.linalg.cholesky(pattern.covariance), coefficients)
        added = sd * coefficients[columns.col] * columns.data
        odds = odds[columns.row].inc(added)
        usual = usual if pattern.is_passing else usual[columns.row].inc(added)
    prompt = -PROMPT_CASES * pt.softplus(usual[delays.slow_cells]).sum()
    pm.Potential(f"{delays.member.prefix}delay::prompt", prompt)
    return odds


def _log_shares(delays: DelayModel) -> Any:
    """Add the cells that are in, and return log P of each recent bin."""
    prefix, odds = delays.member.prefix, _log_odds(delays)
    size = pm.LogNormal(f"{prefix}delay::concentration", *LOG_CONCENTRATION, shape=3)[delays.bands]
    late, early = size * pt.sigmoid(odds), size * pt.sigmoid(-odds)
    kept = np.flatnonzero(delays.is_informative)
    trials, successes = (each[kept].astype(np.int64) for each in (delays.trials, delays.successes))
    pm.BetaBinomial(
        f"{prefix}cells", n=trials, alpha=late[kept], beta=early[kept], observed=successes
    )
    cells, bins = delays.to_come
    earlier = pm.Beta(f"{prefix}delay::earlier", early[cells], late[cells])
    logs = pt.zeros(len(delays.member.recent))[bins].inc(pt.log(pt.maximum(earlier, 1e-300)))
    return pt.maximum(logs, -MOST_SHORTFALL)


def delayed_model(series: Sequence[DelayModel], latent: bool) -> pm.Model:
    """Return the PyMC model. With `latent` it has the expected number to come too."""
    with pm.Model(model=None) as result:
        for delays in series:
            member, logs = delays.member, _log_shares(delays)
            histogram, dim = member.series.histogram, f"{member.prefix}recent"
            result.add_coord(dim, histogram.coordinates[member.recent])
            shares = pm.Deterministic(member.prefix + REPORTED_SHARE, pt.exp(logs), dims=dim)
            term = logs - np.log(histogram.watched[member.recent])
            pm.Deterministic(member.prefix + REPORTING, term, dims=dim)
            to_come = pt.ones(len(histogram.incomplete))[: len(member.recent)]
            add_group(
                Model([member]),
                latent,
                {REPORTING: term},
                to_come.set((1 - shares) * pt.exp(-term)),
            )
    return result
