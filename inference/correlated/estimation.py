"""The likelihood with the gaps integrated out by simulation, and its maximum."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp

from pointgap.inference.bound import Rng
from pointgap.inference.correlated.fills import Filler, run_filter, run_sweep, steps_per_particle
from pointgap.inference.maximise import Peak
from pointgap.inference.monte_carlo import LogDensities, draws_to_make, find_peak
from pointgap.inference.results import PointEstimate
from pointgap.inference.sampling.modes import climb
from pointgap.inference.sampling.sampler import Target
from pointgap.models.correlated.law import PACF, SerialLaw
from pointgap.models.correlated.model import CorrelatedModel, log_densities
from pointgap.models.correlated.particles import block_starts
from pointgap.models.correlated.process import CorrelatedIntervals, law_at
from pointgap.models.interrupts import checkpoint
from pointgap.models.parameter_space import Columns, ParameterSpace
from pointgap.models.renewal.laws import LAWS
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError, warn

_REPLICATES, _STEPS, _FEWEST_PARTICLES, _MOST_PARTICLES = 8, 4e6, 4, 4096
_QUIET_ERROR, _STEP, _NEWTON_STEPS, _USUAL_DRAWS = 0.25, 1e-5, 30, 4000


@dataclass(frozen=True)
class IntervalsLikelihood:
    """A `Likelihood`, from what gives the log density of known intervals under several laws."""

    model: CorrelatedModel
    densities: Callable[[Sequence[SerialLaw]], Floats]

    def at_many(self, columns: Columns) -> Floats:
        checkpoint()
        return self.densities(self.model.laws_at(columns)).sum(axis=1)

    def with_gradient(self, values: Mapping[str, Any]) -> tuple[float, dict[str, Any]]:
        """Differentiate by central differences."""
        flat = np.hstack(list(values.values()))
        ends = np.cumsum([np.size(value) for value in values.values()])[:-1]
        signed = LAWS[self.model.process.family].signed
        scales = [1 - abs(x) if n == PACF else 1 if n in signed else x for n, x in values.items()]
        steps = np.diag(_STEP * np.hstack(scales))

        def by_name(array: Floats) -> dict[str, Any]:
            parts = zip(values, np.split(array, ends, axis=-1), strict=True)
            return {name: part if name == PACF else part[..., 0] for name, part in parts}

        logs = self.at_many(by_name(np.vstack([flat, flat + steps, flat - steps])))
        with np.errstate(all="ignore"):
            slopes = np.subtract(*np.split(logs[1:], 2)) / (2 * np.diag(steps))
        return float(logs[0]), by_name(slopes)


def values_at(space: ParameterSpace, point: Floats) -> dict[str, Any]:
    """Return the free parameters at one point."""
    return {name: rows[0] for name, rows in space.at(point[None])[1].items()}


def rough_peak(model: CorrelatedModel, space: ParameterSpace) -> Peak:
    """Return the posterior's mode if the runs of whole intervals were all, and independent."""
    runs = model.record.runs
    likelihood = IntervalsLikelihood(model, lambda laws: log_densities(laws, *runs))
    start = space.point_of(model.guess(), np.random.default_rng(0))
    return climb(Target(space, likelihood, 1), start)


def loglik_with_error(
    model: CorrelatedModel, law: SerialLaw, steps: float = _STEPS
) -> tuple[float, float]:
    """Return the log likelihood, from about so many proposed intervals, and its standard error."""
    record, rng = model.record, np.random.default_rng(0)
    total = float(log_densities([law], *record.runs).sum())
    if not len(record.cut):
        return total, 0.0
    count = steps / _REPLICATES / steps_per_particle(record, law)
    particles = np.full(len(record.cut), int(np.clip(count, _FEWEST_PARTICLES, _MOST_PARTICLES)))
    terms = [run_filter(record, law, particles, False, rng)[0] for _ in range(_REPLICATES)]
    blocks = np.add.reduceat(terms, block_starts(record, model.order), axis=1)
    means = logsumexp(blocks, axis=0) - np.log(_REPLICATES)
    if not np.isfinite(means).all():
        return -np.inf, 0.0
    variance = np.exp(blocks - means).var(axis=0, ddof=1).sum() / _REPLICATES
    return total + float(means.sum()), float(np.sqrt(variance))


def checked_loglik(model: CorrelatedModel, law: SerialLaw) -> tuple[float, float]:
    """Return the same, and warn if the error is large."""
    value, error = loglik_with_error(model, law)
    if error > _QUIET_ERROR:
        warn(
            f"The log likelihood is simulated, and is uncertain by {error:.2g} or more. That "
            "happens with many gaps, or with a record that is very unlikely under the process. "
            "pg.fit does not need it."
        )
    return value, error


def fixed_at(model: CorrelatedModel, values: Mapping[str, Any]) -> CorrelatedIntervals:
    """Return the process with these values for its free parameters."""
    process = model.process
    return CorrelatedIntervals(process.family, start=process.start, **{**process.params, **values})


def maximum_likelihood(
    model: CorrelatedModel, rng: Rng, *, draws: int | None = None
) -> PointEstimate:
    """Maximise the likelihood ratio that completed records estimate."""
    if not model.process.free:
        raise DataError(
            f"{model.process} has no free parameter to estimate. pg.loglik gives its likelihood."
        )
    if len(model.layout.complete) < len(model.parameters) + model.order:
        raise DataError(
            f"With {len(model.layout.complete)} whole intervals the likelihood has no clear "
            "maximum. Use pg.fit, with priors."
        )
    flat, record = ParameterSpace(model.parameters, is_flat=True), model.record
    lags = model.parameters[-1].entries

    def by_name(entries: Mapping[str, float]) -> dict[str, Any]:
        return {
            n: np.array([entries[e] for e in lags]) if n == PACF else entries[n] for n in flat.axes
        }

    def sample(entries: Mapping[str, float], count: int) -> list[LogDensities]:
        law = law_at(model.process, by_name(entries))
        filler = Filler(model, law)
        wholes, proposals = [filler.completed(law, rng)], filler.particles(2, 4)
        for _ in range(count - 1 if len(record.cut) else 0):
            wholes.append(run_sweep(record, law, wholes[-1], proposals, rng)[0])
        logs = np.concatenate([whole.logs for whole in wholes])
        firsts = np.cumsum([0, *(len(whole.logs) for whole in wholes[:-1])])

        def densities(at: Mapping[str, float]) -> Floats:
            checkpoint()
            laws = model.laws_at(by_name(at))
            return np.resize(model.completed_densities(laws, logs, firsts), count)

        return [densities]

    def reported(entries: Mapping[str, float]) -> dict[str, float]:
        known = {**model.process.params, **by_name(entries)}
        of_law = {each.name: float(known[each.name]) for each in model.parameters[:-1]}
        rate = {"event_rate": float(model.event_rate(known))}
        return of_law | dict(zip(lags, known[PACF].tolist(), strict=True)) | rate

    start = values_at(flat, rough_peak(model, flat).point)
    size = steps_per_particle(record, law_at(model.process, start)) + len(record.logs)
    count = draws_to_make(draws, size * flat.size)
    peak = find_peak(sample, flat, start, _NEWTON_STEPS, draws or min(count, _USUAL_DRAWS))
    fitted = fixed_at(model, by_name(peak.params))
    loglik, error = checked_loglik(model, law_at(fitted, {}))
    stderr, mc_error = peak.errors(reported)
    mc_error["loglik"] = error
    return PointEstimate(
        reported(peak.params), stderr, loglik, flat.size, fitted, None, mc_error, peak
    )
