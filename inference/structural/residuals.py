"""Each count's place in its forecast from the counts before it."""

from copy import copy

import numpy as np
from scipy.special import expit, logit

from pointgap.inference.structural.solver.gaussian import LinearFit, Sites
from pointgap.inference.structural.solver.propagation import Approximation
from pointgap.inference.structural.solver.rows import Rows
from pointgap.models.structural.components import SHOCK_SHARE
from pointgap.observations.arrays import Floats

_FLAT = 1e8


def _with_shock_sizes(result: Approximation, uniforms: Floats) -> LinearFit:
    """Return the working model given a draw of which bins have a large shared shock.

    The filter meets a bin's shock site after its counts, too late for their forecasts.
    """
    fit, rows = result.fit, copy(result.fit.rows)
    is_shock, model, narrow = (
        rows.counts < 0,
        rows.model,
        fit.system.mixtures[rows.model.channels - 1, 2],
    )
    mean, variance = (each[is_shock] for each in result.cavities)
    excess = 1 / narrow - 1
    log_odds = (np.log(narrow * (1 + variance * excess)) + mean**2 / (variance + 1 / excess)) / 2
    scales = np.ones(model.bins)
    is_large = uniforms[is_shock] < expit(logit(SHOCK_SHARE) + log_odds)
    scales[rows.bins[is_shock]] = np.where(is_large, 1.0, np.sqrt(narrow))
    kinds = np.append(model.is_shock, [False] * model.channels)
    loadings = rows.schedule.loadings * np.where(
        kinds[rows.schedule.states], scales[:, None, None], 1
    )
    rows.schedule = rows.schedule._replace(loadings=loadings)
    sites = Sites(fit.sites.values * ~is_shock, np.where(is_shock, _FLAT, fit.sites.variances))
    return LinearFit(rows, fit.system, sites, keep=False)


class Transforms:
    """Randomised probability integral transforms (Dunn and Smyth 1996), with ties broken alike.

    Under the model they are close to independent and uniform. Give them posterior draws: the
    posterior mean of many coefficients fits too well.
    """

    def __init__(self, rows: Rows, rng: np.random.Generator) -> None:
        self._uniforms = rng.random(len(rows))

    def __call__(self, result: Approximation) -> Floats:
        """Return one for each row of the working model."""
        rows = result.fit.rows
        fit = _with_shock_sizes(result, self._uniforms) if rows.model.is_joint else result.fit
        mean, variance = fit.predictions()
        mean = np.minimum(mean, 50 - rows.offsets)
        under, up_to = rows.tails(fit.system, mean, np.clip(variance, 1e-12, 1e3))
        return np.asarray(np.clip(under + self._uniforms * (up_to - under), 0, 1))
