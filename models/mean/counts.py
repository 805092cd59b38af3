"""The counts that were seen, and their exposures."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from pointgap.observations.arrays import Floats
from pointgap.observations.histogram import Histogram

_APART = 1e10


class ObservedBins(NamedTuple):
    """The observed bins of a record."""

    counts: Floats
    steps: Floats
    """How many bins each lies after the one before."""
    log_exposure: Floats
    """The log of its watched length, in ordinary bins."""

    @staticmethod
    def of(*histograms: Histogram) -> "ObservedBins":
        """Return the observed bins. Each further series lies too far off for a field to reach."""
        columns: list[tuple[Floats, ...]] = []
        for histogram in histograms:
            bins, before = histogram.observed, -_APART * bool(columns)
            exposure = histogram.watched[bins] * histogram.lengths[bins]
            columns.append(
                (histogram.counts[bins], np.diff(bins, prepend=before), np.log(exposure))
            )
        return ObservedBins(*map(np.concatenate, zip(*columns, strict=True)))

    @property
    def are_many(self) -> bool:
        """One pass over them may take a good part of a second."""
        return len(self.counts) > 100_000

    @property
    def log_factorials(self) -> float:
        """The part of the log likelihood that no parameter touches, with its sign reversed."""
        return float(gammaln(self.counts + 1).sum())
