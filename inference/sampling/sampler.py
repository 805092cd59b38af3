"""What a sampler is given: a density with its gradient, where to start, and how long to run.

The density calls the likelihood's kernels directly, and so compiles no model.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from pointgap.inference.parallel import in_threads
from pointgap.inference.progress import Advance, ignore
from pointgap.models.parameter_space import Columns, ParameterSpace
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError, whole_number
from pointgap.observations.parsing import is_number

type Start = Callable[[np.random.Generator], Mapping[str, Any]]
"""Draws a starting value for each free variable of a model."""


@dataclass(frozen=True)
class Settings:
    """The sampler's arguments of `pg.fit`, checked."""

    draws: int
    tune: int
    chains: int
    cores: int | None
    target_accept: float | None
    seed: int

    def __post_init__(self) -> None:
        for name in ("draws", "tune", "chains", *(["cores"] if self.cores is not None else [])):
            object.__setattr__(self, name, whole_number(name, getattr(self, name)))
        if self.target_accept is not None and not (
            is_number(self.target_accept) and 0 < self.target_accept < 1
        ):
            raise DataError(f"target_accept must lie between 0 and 1, not {self.target_accept!r}.")


_CHUNK, _STEP = 100, 1e-5


class Likelihood(Protocol):
    """The log likelihood over the free parameters, up to a constant. Threads may share it."""

    def at_many(self, columns: Columns) -> Floats:
        """Return it at each row."""

    def with_gradient(self, values: Mapping[str, Any]) -> tuple[float, Mapping[str, Any]]:
        """Return it, and its derivative by each parameter."""


@dataclass(frozen=True)
class Target:
    """The log posterior over the points of `priors`."""

    priors: ParameterSpace
    likelihood: Likelihood
    cores: int | None
    sketch: Likelihood | None = field(default=None, kw_only=True)
    """Where one value takes some milliseconds or more: a cheaper likelihood, to search with."""

    @property
    def sketched(self) -> "Target":
        """The same posterior roughly, for telling where it is high."""
        return Target(self.priors, self.sketch or self.likelihood, self.cores, sketch=self.sketch)

    def logp_at(
        self, points: Floats, advance: Advance = ignore, chunk: int | None = None
    ) -> Floats:
        """Return it at each row; -inf where it cannot be computed. A thread takes a `chunk`."""
        total, columns = self.priors.at(points)
        chunk = chunk or (1 if self.sketch else _CHUNK)
        allowed = np.flatnonzero(total > -np.inf)
        chunks = np.array_split(allowed, (len(allowed) - 1) // chunk + 1) if len(allowed) else []
        rows = ({name: column[chunk] for name, column in columns.items()} for chunk in chunks)
        for done, part in enumerate(in_threads(self.likelihood.at_many, rows, self.cores)):
            total[chunks[done]] += part
            advance((done + 1) / len(chunks))
        return np.where(np.isfinite(total), total, -np.inf)

    def logp_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        """Return it, NaN if its gradient is not finite, and that gradient.

        The priors and their coordinates are cheap, and are differentiated by central differences.
        """
        size, steps = len(point), _STEP * np.eye(len(point))
        total, columns = self.priors.at(np.vstack([point, point + steps, point - steps]))
        value, derivatives = self.likelihood.with_gradient(
            {n: rows[0] for n, rows in columns.items()}
        )
        value += total[0]
        with np.errstate(all="ignore"):
            for name, rows in columns.items():
                total += np.dot(rows - rows[0], derivatives[name])
            gradient = (total[1 : size + 1] - total[size + 1 :]) / (2 * _STEP)
        return (float(value) if np.isfinite(gradient).all() else np.nan), gradient
