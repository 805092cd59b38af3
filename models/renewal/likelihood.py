"""The renewal likelihood in NumPy, for fixed parameters."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pointgap.models.interrupts import checkpoint, interruptibly
from pointgap.models.parameters import NUMPY
from pointgap.models.renewal.laws import Law
from pointgap.models.renewal.layout import Layout
from pointgap.models.renewal.solver.tabulated_law import panels_around
from pointgap.models.renewal.solver.terms import TOLERANCE, log_terms
from pointgap.models.table import nodes_of
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import PointgapWarning, warn

HOPELESS = 50.0
"""How far, in log likelihood, under a Poisson process a fit cannot matter."""
_NONE, _VALUES_AT_ONCE = np.zeros(0), 100_000


class UnresolvedWarning(PointgapWarning):
    """The integral over the gaps did not reach its tolerance."""


class Evaluation(NamedTuple):
    """The log likelihood at one set of parameters."""

    terms: Floats
    error: float
    """The largest estimated error per gap."""
    x: Floats
    sensitivity: Floats
    """The derivative of the sum of the terms with respect to log π at each x = log t."""


def tabulated(law: Law, params: Mapping[str, Any]) -> tuple[Floats, Floats]:
    """Return panels for the law, and its log density at their nodes."""
    with np.errstate(all="ignore"):
        panels = panels_around(*map(float, law.bulk(NUMPY, **params)))
        return panels, law.log_density(NUMPY, nodes_of(panels), **params)


def evaluate(
    layout: Layout, law: Law, params: Mapping[str, Any], gradient: bool = False
) -> Evaluation:
    """Compute the terms of the log likelihood, and with `gradient` their sum's sensitivity."""
    panels, values = tabulated(law, params)
    solved, of_values = np.empty(len(layout.stretches)), np.zeros(values.shape)
    weights = layout.repeats * gradient
    error = interruptibly(
        layout.has_many_gaps,
        log_terms,
        panels,
        values,
        layout.stretches,
        layout.gaps,
        weights,
        _NONE,
        TOLERANCE,
        solved,
        of_values,
        _NONE,
    )
    with np.errstate(all="ignore"):
        exact = law.log_density(NUMPY, layout.log_exact, **params)
    used = of_values != 0
    return Evaluation(
        np.concatenate([exact, solved])[layout.term_of],
        error,
        np.concatenate([layout.log_exact, nodes_of(panels)[used]]),
        np.concatenate([np.ones(len(exact)), of_values[used]]),
    )


def log_likelihoods(
    layout: Layout, law: Law, params: Mapping[str, Any], tolerance: float = TOLERANCE
) -> Floats:
    """Return the log likelihood at several sets of parameters, of which some are vectors."""
    rows = dict(zip(params, np.broadcast_arrays(*params.values()), strict=True))
    totals = np.zeros(len(next(iter(rows.values()))))
    with np.errstate(all="ignore"):
        columns = {name: row[:, None].astype(np.float64) for name, row in rows.items()}
        parts = len(totals) * len(layout.log_exact) // _VALUES_AT_ONCE + 1
        for part in np.array_split(layout.log_exact, parts):
            checkpoint()
            totals += law.log_density(NUMPY, part, **columns).sum(axis=1)
        if len(layout.stretches) == 0:
            return totals
        bulks = np.hstack(np.broadcast_arrays(*law.bulk(NUMPY, **columns))).tolist()
        panels = [panels_around(*bulk) for bulk in bulks]
        sizes = [len(own) for own in panels]
        repeated = {name: np.repeat(column, sizes, axis=0) for name, column in columns.items()}
        values = law.log_density(NUMPY, nodes_of(np.concatenate(panels)), **repeated)
        solved, no_weights = np.empty((len(totals), len(layout.stretches))), 0 * layout.repeats
        record, unused = (layout.stretches, layout.gaps), np.empty((max(sizes), values.shape[1]))
        for own, table, out in zip(
            panels, np.split(values, np.cumsum(sizes)), solved, strict=False
        ):
            checkpoint()
            log_terms(own, table, *record, no_weights, _NONE, tolerance, out, unused, _NONE)
        return np.asarray(totals + (solved * layout.repeats).sum(axis=1))


def possible_guess(layout: Layout, law: Law, fixed: Mapping[str, float]) -> tuple[float, float]:
    """Return the layout's `guess`, unless its intervals were alike by chance and the rest not."""
    guesses = [layout.guess, (layout.typical, 1.0)]
    own, poisson = (evaluate(layout, law, law.at(*each, fixed)).terms.sum() for each in guesses)
    return guesses[0] if own > poisson - HOPELESS else guesses[1]


def warn_if_unresolved(error: float, where: str, tolerance: float = TOLERANCE) -> bool:
    """Warn if the likelihood's estimated error is over the tolerance; return whether it is."""
    if error <= tolerance:
        return False
    size = f"up to {error:.0e}" if error < 0.1 else "unknown"
    warn(
        f"The integral over the gaps did not reach its tolerance of {tolerance:g} {where}: "
        f"the error in the log likelihood is {size} per gap. This happens where the record is "
        "all but impossible under the law, or the law is extremely regular or has a jump.",
        UnresolvedWarning,
    )
    return True
