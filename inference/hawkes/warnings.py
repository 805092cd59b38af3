"""What may make a Hawkes estimate or posterior doubtful."""

import numpy as np

from pointgap.models.hawkes.model import HawkesModel
from pointgap.models.hawkes.triggering import (
    Catalogue,
    area_up_to,
    mean_productivity,
    triggering_at,
)
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.errors import DataError, warn

_LOST_TO_ROUNDING, _GAPS_JUDGED = 0.1, 8


def require_computable(catalogue: Catalogue, x: Floats) -> None:
    """Refuse a kernel whose time scale is out of all proportion to the span."""
    if not np.isfinite(triggering_at(catalogue, x).height):
        raise DataError(
            "The kernel's time scale is too far from the length of the span to be computed. Check "
            "the unit of time of decay or c."
        )


def warn_if_coarse(model: HawkesModel, x: Floats) -> None:
    """Warn if many children fall in their parent's own step of the grid, and so are not counted."""
    if not (step := model.line.resolution):
        return
    g, times = triggering_at(model.catalogue, x), model.catalogue.times
    lost = mean_productivity(g) * area_up_to(g.height, g.width, g.p, step / 2)
    # Ties beyond those of chance are children too, whatever the fitted kernel says.
    steps = np.rint(np.diff(times) / step)
    surplus = (np.sum(steps == 0) - np.sum(steps == 1) / 2) / max(len(times), 1)
    if (share := max(lost, surplus * (len(times) >= 50))) > _LOST_TO_ROUNDING:
        warn(
            f"The times are rounded to {model.line.clock.present_duration(step)}, and about "
            f"{min(share, 1):.0%} of the events share that step with their parent. Equal times do "
            "not excite each other, so the kernel comes out too wide and the branching ratio too "
            "low. If finer times cannot be had, count the events with pg.StructuralCox."
        )


def judged_counts(counts: Ints) -> Floats:
    """Return the logs of the total and of the fullest gaps' counts, for counts by gap."""
    fullest = np.argsort(-counts.mean(axis=(0, 1)), kind="stable")[:_GAPS_JUDGED]
    return np.log1p(np.dstack([counts.sum(axis=2), counts[:, :, fullest]]))
