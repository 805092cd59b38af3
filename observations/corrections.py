"""Counts under zero and running totals that fall, by which a source corrects earlier reports."""

from dataclasses import replace
from typing import Any

import numpy as np

from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.errors import DataError, counted, warn
from pointgap.observations.histogram import Histogram

NEGATIVE = ("raise", "missing", "net")
REMEDY = (
    "If it corrects earlier reports, give negative='net' to take it off them, or "
    "negative='missing' to have its bin filled."
)
_MANY_EMPTIED, _LARGE = 5, 10


class FallError(DataError):
    """A running total falls at `label`."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.before, self.after, self.label = args

    def __str__(self) -> str:
        return (
            f"The running total falls from {self.before:.0f} to {self.after:.0f} at {self.label}. "
            f"{REMEDY}"
        )


def _netted(counts: Floats, labels: Any) -> Floats:
    """Lower each running total to the least that follows it: the latest counts are cut first.

    What the counts before a correction cannot bear, comes off those after it.
    """
    running = np.cumsum(counts)
    if running[-1] < 0:
        row = int(counts.argmin())
        raise DataError(
            f"The corrections, such as {counts[row]:.0f} at {labels[row]}, are more than all the "
            "counts, so they cannot be netted. Give negative='missing'."
        )
    netted = np.diff(np.minimum.accumulate(running[::-1])[::-1].clip(0), prepend=0)
    # Each emptied bin is blamed on the first correction after it, or else on the last.
    corrections, is_emptied = np.flatnonzero(counts < 0), (counts > 0) & (netted == 0)
    blamed = np.searchsorted(corrections[:-1], np.flatnonzero(is_emptied))
    emptied = np.bincount(blamed, minlength=1)
    if emptied.max() >= _MANY_EMPTIED:
        row = corrections[emptied.argmax()]
        warn(
            f"The correction of {counts[row]:.0f} at {labels[row]} empties the "
            f"{counted(int(emptied.max()), 'bin')} beside it, which then look like a silence. If "
            "it is a slip, a fresh start or a revision of long ago, give negative='missing'."
        )
    return netted


def _notice_slip(counts: Floats, labels: Any) -> None:
    """One mistyped total gives a vast rise beside a vast fall, and the rise is as wrong."""
    row = int(counts.argmin())
    beside = [n for n in (row - 1, row + 1) if 0 <= n < len(counts)]
    rise, usual = max(beside, key=lambda n: counts[n], default=row), np.median(np.abs(counts))
    if counts[rise] >= -0.9 * counts[row] > _LARGE * (usual + 1):
        warn(
            f"The count of {counts[rise]:.0f} at {labels[rise]} is kept, though the "
            f"{counts[row]:.0f} beside it undoes it. If one report was a slip, declare "
            f"{labels[min(row, rise)]} with gaps=."
        )


def corrected(histogram: Histogram, reported: Ints, negative: str) -> tuple[Histogram, Ints]:
    """Return the record with no count under zero, and the bins that are then to be missing."""
    counts, own = histogram.counts.copy(), histogram.counts[reported]
    lost = reported[own < 0]
    if not len(lost):
        return histogram, lost
    if negative == "net":
        counts[reported], lost = _netted(own, histogram.labels[reported]), lost[:0]
    else:
        _notice_slip(own, histogram.labels[reported])
        counts[lost] = 0
    return replace(histogram, counts=counts), lost
