"""The renewal likelihood as a PyMC variable, and the models of our own laws."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pointgap.models.levels import Levels
from pointgap.models.markov.conditional import starting_points
from pointgap.models.markov.graph import OBSERVED, add_hidden, padded, room_for
from pointgap.models.observed import observe_terms
from pointgap.models.priors import add_parameters, allowed_starts, shared, tensor_namespace
from pointgap.models.renewal.conditional import Boundary
from pointgap.models.renewal.layout import Layout
from pointgap.models.renewal.likelihood import HOPELESS, SERIES_RATE, RenewalLikelihood
from pointgap.models.renewal.ops import (
    AssembledStretches,
    ClockGradient,
    CompletedStretches,
    LogTerms,
    PanelsAround,
)
from pointgap.models.renewal.solver.terms import TOLERANCE
from pointgap.models.renewal.time_change import CalendarLikelihood


def _hopeless(layout: Layout) -> float:
    """Return the log likelihood under which no fit can matter: far below a Poisson process's."""
    return float(-layout.event_count * (1 + np.log(layout.typical)) - HOPELESS)


def observe(
    name: str,
    layout: Layout,
    log_density: Callable[[Any], Any],
    panels_and_nodes: tuple[Any, Any],
    tolerance: float,
    dim: str,
    hidden_and_origins: tuple[Any, Any] | None = None,
    log_levels: Any = None,
) -> Any:
    """Add the record to the model in context, as an observed variable with a term per stretch.

    `log_density` maps a vector of log t to log π(t). Given hidden points, the terms are those of
    the completed stretches; otherwise the gaps are integrated out. `log_levels` has one for each
    exact interval, followed by one for each of the other stretches.
    """
    log_exact, stretches, gaps, repeats, term_of = (
        shared(f"{name}_{field}", getattr(layout, field))
        for field in ("log_exact", "stretches", "gaps", "repeats", "term_of")
    )
    panels, nodes = panels_and_nodes
    of_exact = 0.0
    of_others = np.zeros(0)
    if log_levels is not None:
        of_exact = log_levels[: log_exact.size]
        of_others = log_levels[log_exact.size :]
    values = log_density(pt.concatenate([log_exact + of_exact, nodes.ravel()]))
    exact = values[: log_exact.size] + of_exact
    table = values[log_exact.size :].reshape(nodes.shape)
    margin = exact.sum() + shared(f"{name}_margin", -_hopeless(layout))
    solve = LogTerms(tolerance)
    if hidden_and_origins is None:
        solved = solve(panels, table, stretches, gaps, repeats, of_others, margin)[0]
    else:
        pieces, weights, parents = CompletedStretches()(*hidden_and_origins, stretches, repeats)
        solved = solve(panels, table, pieces, gaps, weights, of_others, margin)[0]
        solved = pt.zeros_like(repeats)[parents.astype("int64")].inc(solved)
    terms = pt.concatenate([exact, solved])[term_of]
    return observe_terms(name, terms, layout.lengths, dim, "WindowedRenewal")


def _add_missed(
    likelihood: RenewalLikelihood, params: Mapping[str, Any], around: Boundary, capacity: int | None
) -> tuple[Any, Any]:
    """Add the missed events, and start the model where they and the parameters suit each other."""
    model = pm.modelcontext(None)
    layout = likelihood.layout
    location, spread = likelihood.possible_guess()
    if layout.is_clockwork:
        spread *= 1.05  # Off the limit.
    start = likelihood.law.at(location, spread, likelihood.fixed)
    for name, value in allowed_starts(start, likelihood.process.params).items():
        model.set_initval(model[name], value)
    conditional = around.given(start)
    room = room_for(conditional.expected, layout.event_count, capacity)
    times = starting_points(conditional._replace(expected=min(conditional.expected, room)))
    return add_hidden(around, params, padded(times, room)), shared("origins", around.origins)


def _add_levels(layouts: Sequence[Layout], levels: Levels, event_rate: Any, spread: Any) -> Any:
    """Add each series' level and event rate, and return the `log_levels` of `observe`."""
    alone = shared("log_own_rates", [-np.log(each.guess[0]) for each in layouts])
    counts = shared("event_counts", [float(each.event_count) for each in layouts])
    log_levels = levels.add(alone - pt.log(event_rate), counts / spread**2)
    pm.Deterministic(SERIES_RATE, event_rate * pt.exp(log_levels), dims="series")
    sizes = [len(getattr(each, kind)) for kind in ("log_exact", "stretches") for each in layouts]
    return log_levels[shared("series_of", np.repeat(np.tile(range(len(layouts)), 2), sizes))]


def renewal_model(
    likelihood: RenewalLikelihood,
    around: Boundary | None = None,
    capacity: int | None = None,
    series: tuple[Sequence[Layout], Levels] | None = None,
) -> pm.Model:
    """Return the model of a steady process.

    With the boundary of the gaps, the missed events are a variable of the model. With the layouts
    of the `series` that the likelihood joins, each has a level of its own.
    """
    law = likelihood.law
    xp = tensor_namespace()
    with pm.Model(model=None) as model:
        added = add_parameters(likelihood.parameters)
        params = {name: pt.cast(value, "float64") for name, value in added.items()}
        event_rate = pm.Deterministic("event_rate", 1 / law.mean(xp, **params))
        bulk = law.bulk(xp, **params)
        observe(
            OBSERVED,
            likelihood.layout,
            lambda x: law.log_density(xp, x, **params),
            tuple(PanelsAround()(*bulk)),
            TOLERANCE,
            "stretch",
            _add_missed(likelihood, params, around, capacity) if around else None,
            _add_levels(*series, event_rate, bulk[1]) if series else None,
        )
    return model


def calendar_model(likelihood: CalendarLikelihood) -> pm.Model:
    """Return the model of a process on a changed clock, the gaps integrated out."""
    law = likelihood.steady.law
    xp = tensor_namespace()
    factor, segmented = likelihood.factor, likelihood.segmented
    cells = segmented.time_by_kind.tocoo()
    with pm.Model(model=None) as model:
        known: Mapping[str, Any] = {**factor.given, **add_parameters(likelihood.parameters)}
        params = {name: pt.cast(known[name], "float64") for name in law.standard}
        pm.Deterministic("event_rate", 1 / law.mean(xp, **params))

        coefficients = [pt.atleast_1d(pt.as_tensor(known[term.name])) for term in factor.terms]
        factors = factor.at(pt.concatenate(coefficients), xp)
        lengths = pt.zeros(cells.shape[0])[cells.row].inc(cells.data * factors[cells.col])
        changed = segmented.changed(factors, lengths, xp)
        segments = segmented.template, changed.segments, changed.steps
        stretches, gaps = AssembledStretches()(*segments)

        panels, nodes = PanelsAround()(*law.bulk(xp, **params))
        table = law.log_density(xp, nodes, **params)
        exact = law.log_density(xp, pt.log(changed.exact), **params)
        margin = exact.sum() + changed.log_factors.sum() - _hopeless(likelihood.layout)
        once = np.ones(len(segmented.template))
        no_levels = np.zeros(0)
        solved = LogTerms(TOLERANCE)(panels, table, stretches, gaps, once, no_levels, margin)[0]
        solved += ClockGradient()(panels, table, *segments)
        terms = pt.concatenate([exact, solved])[segmented.term_of] + changed.log_factors
        observe_terms(OBSERVED, terms, likelihood.layout.lengths, "stretch", "WindowedRenewal")
    return model
