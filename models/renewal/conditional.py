"""The missing events of a renewal process, as a nearest-neighbour Markov process."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pointgap.models.compiled import kernel
from pointgap.models.markov.conditional import NO_TABLE, Conditional, Links, Pairs
from pointgap.models.parameters import NUMPY
from pointgap.models.renewal.laws import LAWS
from pointgap.models.renewal.likelihood import tabulated
from pointgap.models.renewal.process import Renewal
from pointgap.models.renewal.solver.quadrature import log_mass, tail_rule
from pointgap.models.table import LEFT, nodes_of, tabulate
from pointgap.observations.arrays import Floats
from pointgap.observations.events import Events, timeline_of

_NEAR_ZERO = 1e-15


@kernel
def log_tails(table: Floats, lengths: Floats, power: int) -> Floats:
    """Return log S at each length, or with `power` 1 the log of ∫ S from there on."""
    out = np.empty(len(lengths))
    for row in range(len(lengths)):
        out[row] = log_mass(tail_rule(table, lengths[row], power))
    return out


def _log_spread(panels: Floats, values: Floats) -> float:
    """Return the standard deviation of log t, roughly."""
    x = nodes_of(panels).ravel()
    with np.errstate(all="ignore"):
        mass = np.nan_to_num(np.exp(values.ravel() + x))
        mean, square = (np.trapezoid(mass * x**n, x) / np.trapezoid(mass, x) for n in (1, 2))
        return float(np.sqrt(abs(square - mean**2))) if len(x) else 1.0


@dataclass(frozen=True, eq=False)
class Boundary:
    """The gaps of a record and the events next to them, which are all that the gaps depend on."""

    family: str
    gaps: Floats
    anchors: Floats
    origins: Floats
    """Where each stretch with a gap in it begins."""
    open_start: bool
    open_end: bool

    def given(self, params: Mapping[str, float]) -> Conditional:
        """Return the law of the missing events at these parameters."""
        law = LAWS[self.family]
        panels, values = tabulated(law, params)
        density = tabulate(panels, values)
        survival = NO_TABLE
        both_open = 0.0
        length = self.anchors[-1:] - self.anchors[0]
        if self.open_start or self.open_end:
            reached = panels[panels[:, LEFT] < np.log(length[0])]
            nodes = nodes_of(reached)
            tails = log_tails(density, np.exp(nodes.ravel()), 0)
            survival = tabulate(reached, tails.reshape(nodes.shape))
            both_open = float(log_tails(density, length, 1)[0])
        with np.errstate(all="ignore"):
            mean = np.float64(law.mean(NUMPY, **params))
            links = Links(
                density,
                survival,
                self.open_start,
                self.open_end,
                both_open,
                -float(np.log(mean)) if self.open_start else 0.0,
                _log_spread(panels, values),
                float(np.maximum(law.mode(**params), _NEAR_ZERO * min(mean, length[0]))),
                law.is_log_concave,
                tuple(map(float, law.power_form(NUMPY, **params))),  # type: ignore[arg-type]
            )
            return Conditional.of(self.gaps, self.anchors, 1 / mean, links, Pairs())


def boundary_of(data: Events, process: Renewal) -> Boundary:
    """Return the gaps of a record, and the events next to them."""
    line = timeline_of(data)
    gaps = line.since_start(line.gaps)
    events = line.since_start(line.times) + line.placement.shift
    marks = np.concatenate([[0.0], events, [line.since_start(line.span[1])]])
    owners = np.unique(np.searchsorted(events, gaps.mean(axis=1)))
    kept = np.union1d(owners, owners + 1) if len(gaps) else np.array([0, len(marks) - 1])
    open_start = process.start == "stationary" and 0 in owners
    open_end = len(events) in owners
    return Boundary(process.family, gaps, marks[kept], marks[owners], open_start, open_end)
