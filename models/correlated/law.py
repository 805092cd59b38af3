"""The law of a run of intervals at fixed parameters: its density, and draws of it.

A `history` holds the latest scores, the newest first. Only the first `depth` of them are known.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pointgap.models.compiled import inlined_kernel, kernel, summing_kernel
from pointgap.models.correlated.scores import LOG_ROOT_2PI, log_at, score_at, score_tables
from pointgap.models.parameters import NUMPY
from pointgap.models.renewal.laws import LAWS
from pointgap.observations.arrays import Floats, Ints

PACF = "pacf"


class SerialLaw(NamedTuple):
    """As the kernels take it."""

    table: Floats
    """Of the scores."""
    mean: float
    """Of an interval."""
    coefficients: Floats
    """Row d predicts a score from the d before it."""
    sds: Floats
    """Of each of those predictions' errors."""

    @property
    def exists(self) -> bool:
        """The parameters are in range. No kernel may see a law without."""
        return bool(len(self.table) and 0 < self.mean < np.inf and self.sds[-1] > 0)


@kernel
def levinson(pacf: Floats) -> tuple[Floats, Floats]:
    """Return the `coefficients` and `sds` of the autoregression with unit variance."""
    order = len(pacf)
    coefficients, sds = np.zeros((order + 1, order)), np.ones(order + 1)
    for d in range(order):
        for i in range(d):
            coefficients[d + 1, i] = coefficients[d, i] - pacf[d] * coefficients[d, d - 1 - i]
        coefficients[d + 1, d] = pacf[d]
        sds[d + 1] = sds[d] * np.sqrt(1 - pacf[d] ** 2)
    return coefficients, sds


def serial_laws(family: str, values: Mapping[str, Any]) -> list[SerialLaw]:
    """Return the law at each row of the parameters. One that is fixed needs only one row.

    Neighbours that differ only in the pacf have the same table.
    """
    names, pacf = LAWS[family].standard, np.array(values[PACF], np.float64, ndmin=2, order="C")
    rows = np.empty((max(len(pacf), *(np.size(values[name]) for name in names)), len(names)))
    for column, name in enumerate(names):
        rows[:, column] = values[name]
    is_new = np.ones(len(rows), bool)
    is_new[1:] = (rows[1:] != rows[:-1]).any(axis=1)
    params = dict(zip(names, rows[is_new].T, strict=True))
    with np.errstate(all="ignore"):
        tables, means = score_tables(family, params), LAWS[family].mean(NUMPY, **params).tolist()
    return [
        SerialLaw(tables[own], means[own], *levinson(pacf[row % len(pacf)]))
        for row, own in enumerate((is_new.cumsum() - 1).tolist())
    ]


@inlined_kernel
def log_normal(z: float, mean: float, sd: float) -> float:
    """Return the log density."""
    return -(((z - mean) / sd) ** 2) / 2 - math.log(sd) - LOG_ROOT_2PI


@inlined_kernel
def predicted(coefficients: Floats, history: Floats, depth: int) -> float:
    """Return the mean of the next score."""
    mean = 0.0
    for i in range(depth):
        mean += coefficients[depth, i] * history[i]
    return mean


@inlined_kernel
def push(history: Floats, depth: int, score: float) -> int:
    """Add a score, and return the new depth."""
    for i in range(len(history) - 1, 0, -1):
        history[i] = history[i - 1]
    history[0] = score
    return min(depth + 1, len(history))


@kernel
def history_of(law: SerialLaw, logs: Floats) -> tuple[Floats, int]:
    """Return the history that these log intervals leave, and its depth."""
    history = np.zeros(len(law.sds) - 1)
    depth = min(len(history), len(logs))
    for i in range(depth):
        history[i] = score_at(law.table, logs[len(logs) - 1 - i])[0]
    return history, depth


@kernel
def log_following(law: SerialLaw, history: Floats, depth: int, scores: Floats) -> tuple[float, int]:
    """Add the scores to the history. Return their log density given it, and the new depth."""
    total = 0.0
    for score in scores:
        total += log_normal(score, predicted(law.coefficients, history, depth), law.sds[depth])
        depth = push(history, depth, score)
    return total, depth


@kernel
def scores_of(table: Floats, logs: Floats) -> tuple[Floats, Floats]:
    """Return each log interval's score z, and log dz/dx."""
    scores, jacobians = np.empty(len(logs)), np.empty(len(logs))
    last, log_slope = np.nan, np.nan
    for i in range(len(logs)):
        scores[i], slope = score_at(table, logs[i])
        if slope != last:
            last, log_slope = slope, np.log(slope)
        jacobians[i] = log_slope - logs[i]
    return scores, jacobians


@summing_kernel
def log_terms(law: SerialLaw, scores: Floats, jacobians: Floats, firsts: Ints) -> Floats:
    """Return each interval's log density given those before it in its run, from `firsts` on."""
    terms, order, coefficients = np.empty(len(scores)), len(law.sds) - 1, law.coefficients
    constants, halves = -np.log(law.sds) - LOG_ROOT_2PI, 0.5 / law.sds**2
    for run in range(len(firsts)):
        for i in range(firsts[run], firsts[run + 1] if run + 1 < len(firsts) else len(scores)):
            depth, error = min(i - firsts[run], order), scores[i]
            for lag in range(depth):
                error -= coefficients[depth, lag] * scores[i - 1 - lag]
            terms[i] = constants[depth] - halves[depth] * error**2 + jacobians[i]
    return terms


@kernel
def with_room(values: Floats, size: int) -> Floats:
    """Return the array, or if it is shorter than `size` a longer copy."""
    if size <= len(values):
        return values
    longer = np.empty(2 * size)
    for i in range(len(values)):
        longer[i] = values[i]
    return longer


@kernel
def continued(
    law: SerialLaw, logs: Floats, first: float, end: float, most: int, rng: np.random.Generator
) -> Floats:
    """Return the times before the `end`, from an event at `first` that follows the log intervals.

    There are at `most` so many. The process is reversible, so this also goes back in time.
    """
    history, depth = history_of(law, logs)
    times, count, t = np.empty(16), 0, first
    while t < end and count < most:
        times = with_room(times, count + 1)
        times[count] = t
        count += 1
        score = predicted(law.coefficients, history, depth) + law.sds[depth] * rng.standard_normal()
        depth = push(history, depth, score)
        t += math.exp(log_at(law.table, score)[0])
    return times[:count]
