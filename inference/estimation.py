"""Maximum likelihood over a `ParameterSpace`, with standard errors by the delta method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pointgap.inference.maximise import PRECISION, Peak, maximise
from pointgap.inference.sampling.sampler import Likelihood, Target
from pointgap.models.parameter_space import Columns, ParameterSpace
from pointgap.observations.arrays import Floats

_STEP = 1e-6


@dataclass(frozen=True)
class Maximum:
    """A peak of the likelihood, in the coordinates of a flat `space`."""

    space: ParameterSpace
    peak: Peak

    @property
    def values(self) -> dict[str, Any]:
        """The free parameters there: numbers, or vectors."""
        columns = self.space.at(self.peak.point[None])[1]
        return {name: row if row.ndim else float(row) for name, (row,) in columns.items()}

    def stderr(self, quantities: Callable[[Columns], Mapping[str, Any]] = dict) -> dict[str, Any]:
        """Return that of each free parameter, or of `quantities` computed from rows of them."""
        point = self.peak.point
        steps = _STEP * np.eye(len(point))
        up, down = (quantities(self.space.at(point + each)[1]) for each in (steps, -steps))
        errors = {}
        for name in up:
            gradients = np.transpose(up[name] - down[name]) / (2 * _STEP)
            error = np.array([self.peak.stderr(each) for each in np.atleast_2d(gradients)])
            errors[name] = error if gradients.ndim > 1 else float(error[0])
        return errors


def maximum_from(
    space: ParameterSpace,
    likelihood: Likelihood,
    start: Floats,
    scales: Floats,
    bounds: Floats | None = None,
    precision: float = PRECISION,
) -> Maximum:
    """Climb from a point of a flat `space`. The other arguments are those of `maximise`."""
    if bounds is None:
        bounds = np.tile([-np.inf, np.inf], (len(start), 1))
    objective = Target(space, likelihood, None).logp_and_gradient
    return Maximum(space, maximise(objective, start, scales, bounds, precision))
