"""Counts that are known only within bounds, as suppressed cells are."""

import numpy as np
import pandas as pd

from pointgap.observations.arrays import Bools, Floats, Ints
from pointgap.observations.errors import DataError, counted, warn

_LARGEST = 2**53


def checked_bounds(
    labels: pd.Index, lower: Floats, upper: Floats, is_missing: Bools
) -> tuple[Ints, Floats]:
    """Return the missing bins whose bounds say anything, and a row (least, most) for each.

    The bounds are by bin, and NaN where there is none.
    """
    least = np.ceil(np.fmax(lower, 0))
    most = np.floor(np.where(np.isnan(upper) | (upper > _LARGEST), np.inf, upper))
    bins = np.flatnonzero(is_missing & ((least > 0) | (most < np.inf)))
    if (bad := bins[(least[bins] > most[bins]) | (least[bins] > _LARGEST)]).size:
        raise DataError(
            f"At {labels[bad[0]]} lower is {np.fmax(lower[bad[0]], 0):g} and upper is "
            f"{np.fmin(upper[bad[0]], np.inf):g}, and no count lies between them. Both ends are "
            "included; write NaN where there is no bound."
        )
    return bins, np.column_stack([least[bins], most[bins]])


def refuse_partly_watched(labels: pd.Index, bins: Ints, shares: Floats) -> None:
    """The bounds of a part would not hold for the whole, and nobody could tell which was meant."""
    if (bad := bins[shares[bins] < 1]).size:
        raise DataError(
            f"The count at {labels[bad[0]]} has bounds and an exposure of {shares[bad[0]]:g}, but "
            "bounds are of whole bins. Give it the exposure 1, or declare it with gaps=."
        )


def warn_if_bounds_overridden(labels: pd.Index, is_overridden: Bools) -> None:
    """Warn of counts in declared gaps that were said to be over zero."""
    if (bins := np.flatnonzero(is_overridden)).size:
        warn(
            f"The gaps override the bounds of {counted(len(bins), 'count')}, first at "
            f"{labels[bins[0]]}. If that is meant, use .hide."
        )
