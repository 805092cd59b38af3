"""A posterior density that calls the likelihood's kernels directly, and so compiles nothing."""

import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pointgap.inference.priors import Columns, Priors
from pointgap.inference.progress import Advance
from pointgap.observations.arrays import Floats

_CHUNK, _STEP = 100, 1e-5


class Likelihood(Protocol):
    """The log likelihood over the free parameters, up to a constant. Threads may share it."""

    def at_many(self, columns: Columns) -> Floats:
        """Return it at each row."""

    def with_slopes(self, values: Mapping[str, Any]) -> tuple[float, Mapping[str, Any]]:
        """Return it, and its derivative by each parameter."""


@dataclass(frozen=True)
class Target:
    """The log posterior over the points of `priors`."""

    priors: Priors
    likelihood: Likelihood
    cores: int | None

    def logp_at(self, points: Floats, advance: Advance) -> Floats:
        """Return it at each row; -inf where it cannot be computed."""
        total, columns = self.priors.at(points)
        allowed = np.flatnonzero(total > -np.inf)
        chunks = np.array_split(allowed, len(allowed) // _CHUNK + 1) if len(allowed) else []
        pool = ThreadPoolExecutor(self.cores or os.cpu_count())
        try:
            rows = ({name: column[chunk] for name, column in columns.items()} for chunk in chunks)
            for done, part in enumerate(pool.map(self.likelihood.at_many, rows)):
                total[chunks[done]] += part
                advance((done + 1) / len(chunks))
        finally:
            pool.shutdown(cancel_futures=True)
        return np.where(np.isfinite(total), total, -np.inf)

    def logp_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        """Return it, NaN if its gradient is not finite, and that gradient.

        The priors and their coordinates are cheap, and are differentiated by central differences.
        """
        size, steps = len(point), _STEP * np.eye(len(point))
        total, columns = self.priors.at(np.vstack([point, point + steps, point - steps]))
        value, slopes = self.likelihood.with_slopes({n: rows[0] for n, rows in columns.items()})
        value += total[0]
        with np.errstate(all="ignore"):
            for name, rows in columns.items():
                total += np.dot(rows - rows[0], slopes[name])
            gradient = (total[1 : size + 1] - total[size + 1 :]) / (2 * _STEP)
        return (float(value) if np.isfinite(gradient).all() else np.nan), gradient
