"""The PyMC model: the density of the completed record, with what was missed as variables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pointgap.models.correlated.law import PACF
from pointgap.models.correlated.model import CorrelatedModel
from pointgap.models.correlated.scores import SCORES
from pointgap.models.markov.graph import OBSERVED, add_hidden
from pointgap.models.observed import observe_terms
from pointgap.models.priors import add_parameters, allowed_starts, shared, tensor_namespace
from pointgap.models.renewal.laws import LAWS
from pointgap.observations.arrays import Floats

BEFORE, AFTER = "time_before", "time_after"
"""From the last event before the span to its start, and from its end to the next event."""


def _copula_terms(scores: Any, pacf: Any, order: int) -> Any:
    """Return log p(z | the scores before) - log φ(z), by the lattice filter."""
    forward, backward, variances = scores, scores, pt.ones_like(scores)
    places = pt.arange(scores.shape[0])
    for lag in range(order):
        partial = pt.where(places > lag, pacf[lag], 0.0)
        earlier = pt.concatenate([pt.zeros(1), backward[:-1]])
        forward, backward = forward - partial * earlier, earlier - partial * forward
        variances = variances * (1 - partial**2)
    terms = (scores**2 - forward**2 / variances - pt.log(variances)) / 2
    return pt.where(pt.all(pt.abs(pacf) < 1), terms, -np.inf)


def _overhang(name: str, is_open: bool, typical: float) -> Any:
    """Its density is in that of the interval which it completes."""
    return pm.HalfFlat(name, initval=typical / 2) if is_open else pt.constant(0.0, dtype="float64")


def correlated_model(
    model: CorrelatedModel, family: Any, start: Mapping[str, Any], missed: Floats
) -> pm.Model:
    """Return the model, which starts at these parameters and these padded `missed` times."""
    record, name, xp = model.whole_span, model.process.family, tensor_namespace()
    law, typical = LAWS[name], model.layout.typical
    with pm.Model(model=None) as built:
        params = add_parameters(model.parameters)
        of_law = {key: params[key] for key in law.standard}
        starts = {key: start[key] for key in of_law}
        for key, value in allowed_starts(starts, model.process.params).items():
            built.set_initval(built[key], value)
        mean = law.mean(xp, **of_law)
        pm.Deterministic("event_rate", 1 / mean)
        ends = {
            BEFORE: _overhang(BEFORE, record.open_start, typical),
            AFTER: _overhang(AFTER, record.open_end, typical),
        }
        edges = shared(f"{OBSERVED}_edges", record.edges)
        inner = edges[1:-1]
        if len(record.gaps):
            hidden = add_hidden(family, params | ends, missed)
            inner = pt.sort(pt.concatenate([inner, hidden[hidden > 0]]))
        times = pt.concatenate([edges[:1] - ends[BEFORE], inner, edges[-1:] + ends[AFTER]])
        logs = pt.log(times[1:] - times[:-1])
        each = law.log_density(xp, logs, **of_law)
        each += _copula_terms(SCORES[name].at(pt, logs, **of_law), params[PACF], model.order)
        owners = pt.searchsorted(edges[1:-1], pt.concatenate([edges[:1] - 1, inner]), "right")
        terms = pt.zeros_like(edges[1:])[owners].inc(each)
        if record.open_start:
            terms = terms[0].inc(-pt.log(mean))
        observe_terms(OBSERVED, terms, model.layout.lengths, "stretch", "CorrelatedIntervals")
    return built
