"""The renewal likelihood as a PyMC variable, and the model of one of our own laws."""

from collections.abc import Callable, Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval

from pointgap.models.markov.graph import OBSERVED, add_hidden, padded, room_for
from pointgap.models.markov.start import starting_points
from pointgap.models.priors import add_parameter, add_prior, allowed_starts, shared
from pointgap.models.renewal.conditional import Surroundings
from pointgap.models.renewal.laws import CLOCKWORK_SPREAD, Law
from pointgap.models.renewal.layout import Layout
from pointgap.models.renewal.ops import Completed, LogTerms, PanelsAround
from pointgap.models.renewal.solver.terms import TOLERANCE

_TENSOR = SimpleNamespace(log=pt.log, exp=pt.exp, expm1=pt.expm1, sinh=pt.sinh, gammaln=pt.gammaln)
_HOPELESS = 50.0  # How far, in log likelihood, under a Poisson process a fit cannot matter.


def _given_terms(value: Any, terms: Any) -> Any:
    return terms


def _refuse_to_draw(terms: Any, rng: Any, size: Any) -> Any:
    raise NotImplementedError(
        "PyMC cannot draw a renewal record, since the number of events varies. Use pg.simulate, or "
        "for the priors alone name the parameters in var_names=."
    )


def observe(
    name: str,
    layout: Layout,
    log_density: Callable[[Any], Any],
    panels_and_nodes: tuple[Any, Any],
    tolerance: float,
    dim: str,
    hidden_and_origins: tuple[Any, Any] | None = None,
) -> Any:
    """Add the record to the model in context, as an observed variable with a term per stretch.

    `log_density` maps a vector of log t to log π(t). Given hidden points, the terms are those of
    the completed stretches; otherwise the gaps are integrated out.
    """
    log_exact, stretches, gaps, repeats, term_of = (
        shared(f"{name}_{field}", getattr(layout, field))
        for field in ("log_exact", "stretches", "gaps", "repeats", "term_of")
    )
    poisson = -layout.event_count * (1 + np.log(layout.typical))
    panels, nodes = panels_and_nodes
    values = log_density(pt.concatenate([log_exact, nodes.ravel()]))
    exact, table = values[: log_exact.size], values[log_exact.size :].reshape(nodes.shape)
    margin = exact.sum() + shared(f"{name}_margin", _HOPELESS - poisson)
    if hidden_and_origins is None:
        solved = LogTerms(tolerance)(panels, table, stretches, gaps, repeats, margin)[0]
    else:
        pieces, weights, parents = Completed()(*hidden_and_origins, stretches, repeats)
        solved = LogTerms(tolerance)(panels, table, pieces, gaps, weights, margin)[0]
        solved = pt.zeros_like(repeats)[parents.astype("int64")].inc(solved)
    terms = pt.concatenate([exact, solved])[term_of]
    pm.modelcontext(None).add_coord(dim, np.arange(len(layout.lengths)))
    return pm.CustomDist(
        name,
        terms,
        logp=_given_terms,
        random=_refuse_to_draw,
        observed=layout.lengths,
        dims=dim,
        class_name="WindowedRenewal",
    )


def _clockwork_limit(law: Law, layout: Layout, name: str) -> Any:
    """Return a transform that keeps the form parameter from running off on equal intervals."""
    limit, poisson = (
        law.at(layout.complete[0], spread, {})[name] for spread in (CLOCKWORK_SPREAD, 1.0)
    )
    return Interval(0, limit) if limit > poisson else Interval(limit, None)


def _add_missed(
    layout: Layout,
    law: Law,
    given: Mapping[str, Any],
    params: Mapping[str, Any],
    around: Surroundings,
    capacity: int | None,
) -> tuple[Any, Any]:
    """Add the missed events, and start the model where they and the parameters suit each other."""
    model, (location, spread) = pm.modelcontext(None), layout.guess
    fixed = {name: value for name, value in given.items() if isinstance(value, float)}
    start = law.at(location, spread * (1.05 if layout.is_clockwork else 1), fixed)
    for name, value in allowed_starts(start, given).items():
        model.set_initval(model[name], value)
    conditional = around.given(start)
    room = room_for(conditional.expected, layout.event_count, capacity)
    times = starting_points(conditional._replace(expected=min(conditional.expected, room)))
    return add_hidden(around, params, padded(times, room)), shared("origins", around.origins)


def renewal_model(
    layout: Layout,
    law: Law,
    given: Mapping[str, Any],
    around: Surroundings | None,
    capacity: int | None,
) -> pm.Model:
    """Return the model of a record under `law`, whose parameters are `given` or left to us.

    With the surroundings of the gaps, the missed events are a variable of the model.
    """
    with pm.Model(model=None) as model:
        log_typical = shared("log_typical_interval", np.log(layout.typical))
        params: dict[str, Any] = {}
        for name, default in law.priors.items():
            prior = partial(default, pm, log_typical, params)
            if name == law.form and layout.is_clockwork and name not in given:
                limit = _clockwork_limit(law, layout, name)
                params[name] = add_prior(name, prior(), default_transform=limit)
            else:
                params[name] = add_parameter(name, given.get(name), prior)
        params = {name: pt.cast(value, "float64") for name, value in params.items()}
        pm.Deterministic("event_rate", 1 / law.mean(_TENSOR, **params))
        observe(
            OBSERVED,
            layout,
            lambda x: law.log_density(_TENSOR, x, **params),
            tuple(PanelsAround()(*law.bulk(_TENSOR, **params))),
            TOLERANCE,
            "stretch",
            _add_missed(layout, law, given, params, around, capacity) if around else None,
        )
    return model
