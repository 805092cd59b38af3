"""The renewal likelihood as a PyMC variable, and the model of one of our own laws."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pointgap.models.markov.conditional import starting_points
from pointgap.models.markov.graph import OBSERVED, add_hidden, padded, room_for
from pointgap.models.observed import observe_terms
from pointgap.models.pooled.levels import Levels
from pointgap.models.priors import add_parameters, allowed_starts, shared, tensor_namespace
from pointgap.models.renewal.conditional import Boundary
from pointgap.models.renewal.laws import Law
from pointgap.models.renewal.layout import Layout, joined
from pointgap.models.renewal.likelihood import HOPELESS, possible_guess
from pointgap.models.renewal.ops import Completed, LogTerms, PanelsAround
from pointgap.models.renewal.priors import SERIES_RATE, parameters_of
from pointgap.models.renewal.solver.terms import TOLERANCE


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
    poisson = -layout.event_count * (1 + np.log(layout.typical))
    panels, nodes = panels_and_nodes
    of_exact, of_others = 0.0, np.zeros(0)
    if log_levels is not None:
        of_exact, of_others = log_levels[: log_exact.size], log_levels[log_exact.size :]
    values = log_density(pt.concatenate([log_exact + of_exact, nodes.ravel()]))
    exact, table = (
        values[: log_exact.size] + of_exact,
        values[log_exact.size :].reshape(nodes.shape),
    )
    margin = exact.sum() + shared(f"{name}_margin", HOPELESS - poisson)
    solve = LogTerms(tolerance)
    if hidden_and_origins is None:
        solved = solve(panels, table, stretches, gaps, repeats, of_others, margin)[0]
    else:
        pieces, weights, parents = Completed()(*hidden_and_origins, stretches, repeats)
        solved = solve(panels, table, pieces, gaps, weights, of_others, margin)[0]
        solved = pt.zeros_like(repeats)[parents.astype("int64")].inc(solved)
    terms = pt.concatenate([exact, solved])[term_of]
    return observe_terms(name, terms, layout.lengths, dim, "WindowedRenewal")


def _add_missed(
    layout: Layout,
    law: Law,
    given: Mapping[str, Any],
    params: Mapping[str, Any],
    around: Boundary,
    capacity: int | None,
) -> tuple[Any, Any]:
    """Add the missed events, and start the model where they and the parameters suit each other."""
    fixed = {name: value for name, value in given.items() if isinstance(value, float)}
    model, (location, spread) = pm.modelcontext(None), possible_guess(layout, law, fixed)
    start = law.at(location, spread * (1.05 if layout.is_clockwork else 1), fixed)
    for name, value in allowed_starts(start, given).items():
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
    layouts: Sequence[Layout],
    law: Law,
    given: Mapping[str, Any],
    around: Boundary | None = None,
    capacity: int | None = None,
    levels: Levels | None = None,
) -> pm.Model:
    """Return the model of some records under `law`, whose parameters are `given` or left to us.

    With the boundary of the gaps, the missed events are a variable of the model.
    """
    layout, xp = joined(layouts), tensor_namespace()
    layout.warn_if_coarse()
    with pm.Model(model=None) as model:
        added = add_parameters(parameters_of(layout, law, given))
        params = {name: pt.cast(value, "float64") for name, value in added.items()}
        event_rate = pm.Deterministic("event_rate", 1 / law.mean(xp, **params))
        bulk = law.bulk(xp, **params)
        observe(
            OBSERVED,
            layout,
            lambda x: law.log_density(xp, x, **params),
            tuple(PanelsAround()(*bulk)),
            TOLERANCE,
            "stretch",
            _add_missed(layout, law, given, params, around, capacity) if around else None,
            _add_levels(layouts, levels, event_rate, bulk[1]) if levels else None,
        )
    return model
