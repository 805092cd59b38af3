"""`WindowedRenewal`: a gappy record, observed in the user's own PyMC model."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.util import check_dist_not_registered

from pointgap.models.process import checked_parameter, is_distribution
from pointgap.models.renewal.graph import observe
from pointgap.models.renewal.layout import Layout, checked_start, lay_out
from pointgap.models.renewal.ops import RefinedPanels
from pointgap.models.renewal.solver.tabulated_law import REFINEMENTS, panels_around, tabulated_law
from pointgap.models.renewal.solver.terms import TOLERANCE
from pointgap.models.table import nodes_of, tabulate
from pointgap.observations.errors import DataError
from pointgap.observations.events import Events, timeline_of


def WindowedRenewal(  # noqa: N802 (named as PyMC names its distributions)
    name: str,
    dist: Any,
    *,
    observed: Events,
    start: str = "stationary",
    tolerance: float = TOLERANCE,
) -> Any:
    """Observe a record with gaps as a renewal process, inside a `pm.Model`.

    The variable has one log-likelihood term per stretch between events, the gaps integrated out.

    Parameters
    ----------
    name
        Of the variable. Its dimension is `name` followed by "_stretch".
    dist
        The law of one interval: any positive, continuous `.dist()`, mixtures included.
    observed
        The record. For datetimes, intervals are in its `unit`.
    start
        "stationary", which needs a finite mean, or "event" for one at the span's start.
    tolerance
        The error allowed in the log likelihood, per gap. Loosen it for a density with a jump.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     rate = pm.LogNormal("rate", 3)
    ...     events = pg.WindowedRenewal(
    ...         "events", pm.Gamma.dist(2, rate), observed=pg.datasets.erlang_example()
    ...     )
    >>> len(model.coords["events_stretch"])
    41
    """
    model = pm.modelcontext(None)
    if not is_distribution(dist):
        raise DataError(f"dist must be made with .dist(), as pm.Gamma.dist(2, rate), not {dist!r}.")
    check_dist_not_registered(dist)
    if dist.ndim or not dist.dtype.startswith("float"):
        raise DataError("dist must be the law of one interval: continuous, and without a shape.")
    layout = lay_out(timeline_of(observed), checked_start(start))
    layout.warn_if_coarse()
    tolerance = checked_parameter("tolerance", tolerance, positive=True)

    def log_density(x: Any) -> Any:
        return pm.logp(dist, pt.exp(x))

    panels, nodes = _resolving_panels(log_density, layout)
    _check_law(model, panels, log_density(nodes.ravel()).reshape(nodes.shape), start)
    dim = f"{model.name_for(name)}_stretch"
    return observe(name, layout, log_density, (panels, nodes), tolerance, dim)


def _resolving_panels(log_density: Callable[[Any], Any], layout: Layout) -> tuple[Any, Any]:
    """Start from panels around the record's own intervals, and refine them in the graph."""
    usual = layout.complete[layout.complete > 0]
    first = panels_around(
        float(np.log(np.median(usual) if len(usual) else layout.typical)), 0.01, 1.0
    )
    panels, nodes = pt.as_tensor(first), pt.as_tensor(nodes_of(first))
    for done in range(REFINEMENTS + 1):
        values = log_density(nodes.ravel()).reshape(nodes.shape)
        panels, nodes = RefinedPanels(last_round=done == REFINEMENTS)(panels, values)
    return panels, nodes


def _check_law(model: pm.Model, panels: Any, values: Any, start: str) -> None:
    """Refuse a law that is unusable at the model's initial point."""
    outputs = model.replace_rvs_by_values([panels, values])
    evaluate = pytensor.function(
        model.value_vars, outputs, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    point = model.initial_point(0)
    with np.errstate(all="ignore"):
        law = tabulated_law(tabulate(*evaluate(*(point[value.name] for value in model.value_vars))))
    at = " at the model's initial point" if model.free_RVs else ""
    if not law.mass_error < 1e-3:
        raise DataError(
            f"Over positive intervals the density of dist misses 1 by {law.mass_error:.2g}{at}. "
            "It must give no probability to negative ones (see pm.Truncated), and be in the "
            "record's unit of time."
        )
    if start == "stationary" and law.log_mean == np.inf:
        raise DataError(
            f"dist has an infinite mean{at}, so no stationary process has it. "
            "Use start='event', or a law with a lighter tail."
        )
