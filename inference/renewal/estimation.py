"""Maximum likelihood for a renewal process, and its profile over shapes."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from pointgap.inference.optimisation.maximise import NOWHERE, Peak, warn_unless_maximum
from pointgap.inference.renewal.diagnostics import (
    require_an_event,
    warn_if_too_few_events,
    warn_of_misfit,
    warn_of_rhythm,
)
from pointgap.inference.renewal.objective import Objective, find_peaks, objective_of
from pointgap.inference.results import PointEstimate
from pointgap.models.renewal.laws import LAWS
from pointgap.models.renewal.layout import Layout
from pointgap.models.renewal.likelihood import evaluate, warn_if_unresolved
from pointgap.models.renewal.process import Renewal, layout_of, steady
from pointgap.observations.errors import DataError, warn
from pointgap.observations.events import Events


def maximum_likelihood(
    data: Events,
    process: Renewal,
    rng: np.random.Generator,
    *,
    shapes: Iterable[float] | None = None,
) -> PointEstimate:
    """Maximise over the free parameters; with `shapes`, over just those values of the shape."""
    return best_for(layout_of(data, process), process, shapes)


def best_for(layout: Layout, process: Renewal, shapes: Iterable[float] | None) -> PointEstimate:
    """Maximise the likelihood of the stretches in `layout`."""
    return _maximum(layout, process) if shapes is None else _profile(layout, process, shapes)


def _maximum(layout: Layout, process: Renewal) -> PointEstimate:
    objective = objective_of(layout, process)
    peak = _climb(objective) if process.free else NOWHERE
    point = peak.point
    params = {name: float(value) for name, value in objective.params(point).items()}
    fitted = steady(process, params)
    likelihood = evaluate(objective.layout, objective.law, params)
    warn_if_unresolved(likelihood.error, f"for {fitted}")

    stderr = {name: peak.stderr(gradient) for name, gradient in objective.gradients(point).items()}
    reported = {name: float(value) for name, value in objective.reported(point).items()}
    warn_of_misfit(objective, reported["event_rate"])
    return PointEstimate(reported, stderr, float(likelihood.terms.sum()), len(point), fitted)


def _climb(objective: Objective) -> Peak:
    """Return the highest peak, warning of whatever makes it doubtful."""
    require_an_event(objective.layout)
    peaks = find_peaks(objective)
    best = peaks[0]
    if not np.isfinite(best.value):
        raise DataError(
            "The record is as good as impossible under this process, whatever its free parameters. "
            "Check the fixed ones and their unit of time."
        )
    warn_of_rhythm(objective, peaks, "The standard errors describe only the highest.")
    if not warn_if_too_few_events(objective) and not (
        objective.layout.is_clockwork and objective.axes[1]
    ):
        warn_unless_maximum(best, logarithms=slice(None))
    return best


def _profile(layout: Layout, process: Renewal, shapes: Iterable[float]) -> PointEstimate:
    if "shape" not in process.free:
        has_shape = [name for name, law in LAWS.items() if "shape" in law.standard]
        raise DataError(
            f"shapes= needs a {' or '.join(has_shape)} law with a free shape, not {process}."
        )
    values = sorted(set(shapes)) if isinstance(shapes, Iterable) else []
    if not values:
        raise DataError(f"shapes must list the values to try, as range(1, 10), not {shapes!r}.")
    fits = [
        _maximum(
            layout,
            Renewal(process.family, start=process.start, **{**process.params, "shape": shape}),
        )
        for shape in values
    ]
    profile = pd.DataFrame([fit.params | {"loglik": fit.loglik} for fit in fits]).set_index("shape")
    best = int(profile["loglik"].argmax())
    if len(values) > 1 and (best == len(values) - 1 or (best == 0 and values[0] > 1)):
        warn(f"The best shape, {values[best]}, is at the end of those tried. Try more.")
    # The shape was chosen from the data: it counts as a parameter, but has no standard error.
    stderr = fits[best].stderr | {"shape": np.nan}
    return replace(fits[best], stderr=stderr, estimated=fits[best].estimated + 1, profile=profile)
