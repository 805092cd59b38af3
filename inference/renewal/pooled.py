"""What a renewal process adds to the partial pooling of many series."""

import warnings
from functools import partial

import numpy as np

from pointgap.inference.pooled.levels import LevelSampler
from pointgap.inference.renewal.doubts import rows_to_verify
from pointgap.inference.renewal.posterior import kind_of, peaks_of, start_near
from pointgap.inference.renewal.surface import surface_of
from pointgap.inference.results import Posterior
from pointgap.models.parameters import LEVEL, LEVEL_SPREAD
from pointgap.models.renewal.layout import joined
from pointgap.models.renewal.likelihood import UnresolvedWarning, evaluate, warn_if_unresolved
from pointgap.models.renewal.priors import SERIES_RATE
from pointgap.models.renewal.process import Renewal
from pointgap.observations.panel import Panel


def sample_with_levels(panel: Panel, process: Renewal, sample: LevelSampler) -> Posterior:
    """Start from the fit without levels, and check the likelihood where the chains went."""
    layouts, consequence = process._layouts(panel), "Chains may weigh them wrongly."
    surface = surface_of(joined(layouts), process)
    peaks = peaks_of(surface, process, consequence) if process.free else []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnresolvedWarning)  # Warm-up passes through such values.
        idata = sample(kind_of(surface, process), partial(start_near, surface, peaks))
    draws = rows_to_verify(idata["posterior"].to_dataset(), [*process.free, LEVEL], 20)
    errors = (
        evaluate(layout, surface.law, process._values({**draw, LEVEL: level})).error
        for draw in draws
        for layout, level in zip(layouts, np.asarray(draw[LEVEL]), strict=True)
    )
    warn_if_unresolved(max(errors), "at some draws of the posterior")
    shared = [*process.free, "event_rate"] if process.free else []
    return Posterior(idata, [*shared, LEVEL_SPREAD, SERIES_RATE])
