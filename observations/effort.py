"""The known multiplier of each bin's mean, such as the number of traps that were set."""

import numpy as np
import pandas as pd

from pointgap.observations.arrays import Bools, Floats
from pointgap.observations.errors import DataError, counted, warn


def checked_effort(labels: pd.Index, effort: Floats, is_counted: Bools, is_open: Bools) -> Floats:
    """Return a positive number for every bin. One without a count may lack its own, or have 0."""
    is_given = effort > 0
    faults = {
        "but must be a positive number": (effort < 0) | np.isinf(effort),
        "though that bin has a count. Give its effort, or declare it with gaps=": (
            is_counted & np.isnan(effort)
        ),
        "but must be positive. To have that bin filled, declare it with gaps=; if nothing could "
        "be counted then, leave its row out and give absent='closed'": is_counted & ~is_given,
    }
    for fault, found in faults.items():
        if found.any():
            value = effort[found.argmax()]
            shown = "missing" if np.isnan(value) else f"{value:g}"
            raise DataError(f"The effort at {labels[found.argmax()]} is {shown}, {fault}.")
    if not is_given.any():
        raise DataError("effort has no positive number. Give one for each bin.")
    bins = np.arange(len(labels))
    effort = np.where(is_given, effort, np.interp(bins, bins[is_given], effort[is_given]))
    if (guessed := np.flatnonzero(is_open & ~is_given)).size:
        warn(
            f"No effort is given for {counted(len(guessed), 'bin')}, first {labels[guessed[0]]}. "
            f"It is taken from the bins on either side, there as {effort[guessed[0]]:.4g}, and "
            "what is filled in is in proportion to it. Give effort= for the gaps too."
        )
    return effort
