"""The parameters of a renewal process on one record, with their default priors."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from pointgap.models.parameters import Default, Parameter
from pointgap.models.renewal.laws import CLOCKWORK_SPREAD, Law
from pointgap.models.renewal.layout import Layout

SERIES_RATE = "series_event_rate"


def _scaled(
    prior: Callable[..., Default], log_typical: float, xp: Any, known: Mapping[str, Any]
) -> Default:
    return prior(xp, xp.shared("log_typical_interval", log_typical), known)


def _clockwork_limits(layout: Layout, law: Law, name: str) -> tuple[float, float | None] | None:
    """Keep the form parameter from running off on equal intervals."""
    if name != law.form or not layout.is_clockwork:
        return None
    limit, poisson = (law.at(layout.complete[0], each, {})[name] for each in (CLOCKWORK_SPREAD, 1))
    return (0, limit) if limit > poisson else (limit, None)


def parameters_of(layout: Layout, law: Law, given: Mapping[str, Any]) -> list[Parameter]:
    """Return all the law's parameters."""
    return [
        Parameter(
            name,
            given.get(name),
            partial(_scaled, prior, float(np.log(layout.typical))),
            limits=_clockwork_limits(layout, law, name),
        )
        for name, prior in law.priors.items()
    ]
