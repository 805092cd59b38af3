"""The Hawkes likelihood as a PyTensor op, and the PyMC model."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.raise_op import CheckAndRaise

from pointgap.models.hawkes.likelihood import log_density, stretches_of
from pointgap.models.hawkes.model import PLACES, HawkesModel
from pointgap.models.hawkes.process import BRANCHING_RATIO
from pointgap.models.hawkes.triggering import (
    COEFFICIENTS,
    EXCESS,
    NOTHING_MISSED,
    TIME,
    Catalogue,
    completed,
)
from pointgap.models.markov.graph import OBSERVED, add_hidden, padded, room_for
from pointgap.models.observed import observe_terms
from pointgap.models.ops import KernelOp
from pointgap.models.priors import add_parameters, allowed_starts, shared

_ARRAYS = ("times", "excess", "gaps", "edges", "kinds", "columns", "shares", "lengths")
_ONLY_THE_SUM = "Only the plain sum of the Hawkes likelihood's terms has a gradient."


class HawkesTerms(KernelOp):
    """(x, missed times and excess, the catalogue) to (a term per stretch, their sum's gradient)."""

    output_ndims = (1, 1)

    def implementation(self) -> Callable[..., Any]:
        def terms(
            x: Any,
            hidden: Any,
            hidden_excess: Any,
            form: Any,
            times: Any,
            excess: Any,
            gaps: Any,
            edges: Any,
            kinds: Any,
            columns: Any,
            shares: Any,
            lengths: Any,
        ) -> Any:
            catalogue = Catalogue(
                times.copy(),
                excess.copy(),
                gaps.copy(),
                form[0],
                form[1],
                form[2] > 0,
                form[2] < 0,
                edges.copy(),
                kinds.astype(np.int64),
                columns.copy(),
                shares.copy(),
                lengths.copy(),
            )
            count = 0
            while count < len(hidden) and hidden[count] > 0:
                count += 1
            missed = np.empty((count, 2))
            for row in range(count):
                missed[row, TIME], missed[row, EXCESS] = hidden[row], hidden_excess[row]
            vector = x.copy()
            value, gradient = log_density(
                catalogue, vector, completed(catalogue, missed), np.zeros((0, 0))
            )
            if not value > -np.inf:
                return np.full(len(times) + 1, -np.inf), gradient
            parts = stretches_of(catalogue, vector, missed)
            return parts.log_intensity - parts.compensator + parts.unseen, gradient

        return terms

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[place == 0] * 2 for place in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        weights, others = cotangents[0], [disconnected_type() for _ in inputs[1:]]
        if not isinstance(cotangents[1].type, DisconnectedType):
            reason = "The Hawkes likelihood has no second derivative; pg.estimate gives errors."
            return [grad_not_implemented(self, 0, inputs[0], reason), *others]
        weight = CheckAndRaise(NotImplementedError, _ONLY_THE_SUM)(
            weights[0], ~(weights.max() > weights.min())
        )
        return [weight * outputs[1], *others]


def _vector(model: HawkesModel, params: Mapping[str, Any]) -> Any:
    entries = [pt.constant(0.0, dtype="float64")] * COEFFICIENTS
    for name in model.names:
        entries[PLACES[name]] = params[name] if name == "alpha" else pt.log(params[name])
    known = {**model.fixed, **params}
    terms = [pt.atleast_1d(pt.as_tensor(known[term.name])) for term in model.factor.terms]
    x = pt.cast(pt.concatenate([pt.stack(entries), *terms]), "float64")
    return pt.specify_shape(x, COEFFICIENTS + model.factor.columns.shape[1])


def _branching_ratio(model: HawkesModel, params: Mapping[str, Any]) -> Any:
    def relative_growth(y: Any) -> Any:
        return pt.switch(pt.eq(y, 0), 1.0, pt.expm1(y) / y)

    length = model.factor.edges[-1]
    if not model.catalogue.is_omori:
        return -params["branching"] * pt.expm1(-params["decay"] * length)
    reach = pt.log1p(length / params["c"])
    ratio = (
        params["productivity"] * params["c"] * reach * relative_growth((1 - params["p"]) * reach)
    )
    if most := model.catalogue.most_excess:
        ratio *= relative_growth((params["alpha"] - params["mark_rate"]) * most)
        ratio /= relative_growth(-params["mark_rate"] * most)
    return ratio


def hawkes_model(
    model: HawkesModel,
    catalogue: Catalogue,
    family: Any,
    start: Mapping[str, Any],
    expected: float,
    capacity: int | None,
) -> pm.Model:
    """Return the model. The events in its gaps, about `expected` many, are a variable."""
    with pm.Model(model=None) as built:
        params = add_parameters(model.parameters)
        starts = {name: start[name] for name in model.names if name in start}
        for name, value in allowed_starts(starts, model.process.params).items():
            built.set_initval(built[name], value)
        pm.Deterministic(BRANCHING_RATIO, _branching_ratio(model, params))
        x = _vector(model, params)
        times = excess = np.zeros(0)
        if len(catalogue.gaps):
            # Cascades give the number missed a long tail.
            room = room_for(
                3 * expected + len(catalogue.times) / 2 + 100, len(catalogue.times), capacity
            )
            hidden = add_hidden(
                family,
                {"x": x},
                padded(model.as_points(NOTHING_MISSED), room),
                is_marked=model.is_marked,
            )
            if model.is_marked:
                times, excess = hidden[room:], hidden[:room] - model.least_mark
            else:
                times, excess = hidden, np.zeros(room)
        form = shared("form", [catalogue.end, catalogue.most_excess, catalogue.is_omori])
        arrays = [shared(f"{OBSERVED}_{name}", getattr(catalogue, name)) for name in _ARRAYS]
        terms = HawkesTerms()(x, times, excess, form, *arrays)[0]
        lengths = np.diff(catalogue.times, prepend=0, append=catalogue.end)
        observe_terms(OBSERVED, terms, lengths, "stretch", "Hawkes")
    return built
