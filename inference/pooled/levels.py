"""The posterior of many series that each have a level, by NUTS on their PyMC model."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import xarray as xr

from pointgap.inference.priors import Start
from pointgap.inference.progress import Advance
from pointgap.inference.settings import Settings
from pointgap.models.parameters import LEVEL_SPREAD, LEVEL_Z
from pointgap.models.pooled.process import Pooled
from pointgap.models.process import fingerprint
from pointgap.observations.panel import Panel

type LevelSampler = Callable[[Hashable, Start], xr.DataTree]
"""Takes what the compiled model depends on, and a start for the shared parameters."""


def level_sampler(
    panel: Panel, pooled: Pooled, settings: Settings, advance: Advance
) -> LevelSampler:
    """Return the sampler that a process's own `sample_with_levels` calls."""

    def sample(kind: Hashable, shared: Start) -> xr.DataTree:
        from pointgap.inference import compiled_model

        def start(rng: np.random.Generator) -> dict[str, Any]:
            own = {LEVEL_Z: rng.normal(0, 0.5, len(panel)), LEVEL_SPREAD: rng.uniform(0.2, 0.8)}
            return {**shared(rng), **own}

        model, kind = (
            pooled._build_model(panel, False),
            (kind, "levels", fingerprint(pooled.spread)),
        )
        return compiled_model.sample(model, kind, start, settings, advance)

    return sample
