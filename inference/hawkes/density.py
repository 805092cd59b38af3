"""Densities of a Hawkes process at fixed parameters."""

import numpy as np

from pointgap.inference.hawkes.branching import log_likelihood
from pointgap.inference.hawkes.imputation import as_missed, log_papangelou, with_intensities
from pointgap.inference.hawkes.warnings import require_computable
from pointgap.models.hawkes.likelihood import NO_TABLE, log_density
from pointgap.models.hawkes.model import HawkesModel, model_of
from pointgap.models.hawkes.process import Hawkes
from pointgap.models.hawkes.triggering import (
    NOTHING_MISSED,
    backgrounds_at,
    completed,
    mark_density_at_0,
    triggering_at,
)
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError, warn
from pointgap.observations.events import Events
from pointgap.observations.queries import in_gaps

_MARK_NODES, TOLERANCE = 200, 0.02


def loglik_with_error(model: HawkesModel, x: Floats) -> tuple[float, float]:
    """Return the log likelihood and its Monte Carlo error, which is 0 without gaps."""
    require_computable(model.catalogue, x)
    value, error = log_likelihood(model.catalogue, x, np.random.default_rng(0))
    if error > TOLERANCE:
        size = (
            f"about {error:.2g}" if error < 0.25 else f"at least {min(error, 99):.2g}, and too low"
        )
        warn(
            f"The log likelihood is simulated, and is uncertain by {size}. That happens with many "
            "gaps, or where one hid a burst. pg.fit and pg.compare do not need it."
        )
    return value, error


def loglik(data: Events, process: Hawkes) -> float:
    """Return the log density of the times that were seen, and of their marks."""
    model = model_of(data, process)
    return loglik_with_error(model, model.vector({}))[0]


def _missed(model: HawkesModel, hidden: Floats) -> Floats:
    if model.is_marked and len(hidden):
        raise DataError(
            "Hidden events would need marks too, and only their times can be given. Put them into "
            "the record, as .completed does, and compare pg.loglik."
        )
    return as_missed(model, hidden) if len(hidden) else NOTHING_MISSED


def papangelou(data: Events, process: Hawkes, times: Floats, hidden: Floats) -> Floats:
    """Return the conditional intensity at each time, of an event with any mark."""
    model = model_of(data, process)
    catalogue, x = model.with_forecast._replace(is_fine=True), model.vector({})
    require_computable(catalogue, x)
    g, backgrounds = triggering_at(catalogue, x), backgrounds_at(catalogue, x)
    rows = with_intensities(catalogue, x, _missed(model, hidden), 0)
    nodes, weights = np.polynomial.legendre.leggauss(_MARK_NODES if model.is_marked else 1)
    excess = (nodes + 1) / 2 * g.most_excess
    weights *= (g.most_excess or 1) / 2 * mark_density_at_0(g.mark_rate, g.most_excess)
    values = np.zeros(len(times))
    for place in np.flatnonzero(in_gaps(model.line, times) & ~np.isin(times, hidden)):
        logs = [
            log_papangelou(catalogue, g, backgrounds, rows, times[place], m, False) for m in excess
        ]
        values[place] = weights @ np.exp(logs - g.mark_rate * excess)
    return values


def conditional_logpdf(data: Events, process: Hawkes, hidden: Floats) -> float:
    """Return the density of the completed record over that of what was seen."""
    model = model_of(data, process)
    catalogue, x = model.with_forecast._replace(is_fine=True), model.vector({})
    events = completed(catalogue, _missed(model, hidden))
    return log_density(catalogue, x, events, NO_TABLE)[0] - loglik_with_error(model, x)[0]
