"""Runs of consecutive bins."""

import numpy as np

from pointgap.observations.arrays import Bools, Ints


def runs_of(holds: Bools) -> Ints:
    """Return a row (first, one past the last) for each run of bins in which this holds."""
    return np.flatnonzero(np.diff(np.concatenate([[0], holds, [0]]))).reshape(-1, 2)
