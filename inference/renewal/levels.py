"""What a renewal process adds to the partial pooling of many series."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pointgap.inference.bound import LevelSampler
from pointgap.inference.renewal.diagnostics import rows_to_verify
from pointgap.inference.renewal.objective import objective_of
from pointgap.inference.renewal.posterior import kind_of, peaks_of, start_near
from pointgap.inference.results import Posterior
from pointgap.models.parameters import SERIES_LEVEL, SERIES_SD
from pointgap.models.renewal.laws import LAWS
from pointgap.models.renewal.layout import joined
from pointgap.models.renewal.likelihood import UnresolvedWarning, evaluate, warn_if_unresolved
from pointgap.models.renewal.priors import SERIES_RATE
from pointgap.models.renewal.process import Renewal, layouts_of, values_at
from pointgap.observations.errors import holding_warnings
from pointgap.observations.panel import Panel

if TYPE_CHECKING:
    import pymc as pm

    from pointgap.models.pooled.levels import Levels


def model_with_levels(panel: Panel, process: Renewal, levels: "Levels") -> "pm.Model":
    """Return the model in which each series' events are more frequent by its own factor."""
    from pointgap.models.renewal.graph import renewal_model

    return renewal_model(
        layouts_of(panel, process), LAWS[process.family], process.params, levels=levels
    )


def sample_with_levels(panel: Panel, process: Renewal, sample: LevelSampler) -> Posterior:
    """Start from the fit without levels, and check the likelihood where the chains went."""
    layouts, consequence = layouts_of(panel, process), "Chains may weigh them wrongly."
    objective = objective_of(joined(layouts), process)
    peaks = peaks_of(objective, process, consequence) if process.free else []
    with holding_warnings(UnresolvedWarning):  # Warm-up passes through such values.
        idata = sample(kind_of(objective, process), partial(start_near, objective, peaks))
    draws = rows_to_verify(idata["posterior"].to_dataset(), [*process.free, SERIES_LEVEL], 20)
    errors = (
        evaluate(layout, objective.law, values_at(process, {**draw, SERIES_LEVEL: level})).error
        for draw in draws
        for layout, level in zip(layouts, np.asarray(draw[SERIES_LEVEL]), strict=True)
    )
    warn_if_unresolved(max(errors), "at some draws of the posterior")
    shared = [*process.free, "event_rate"] if process.free else []
    return Posterior(idata, [*shared, SERIES_SD, SERIES_RATE])
