"""Fills as rows in the user's own times: one for each event, or for each bin."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pointgap.inference.results import EventFills
from pointgap.observations.arrays import Floats, Instants, Ints
from pointgap.observations.binning import missed_times
from pointgap.observations.clock import Clock, spread_out
from pointgap.observations.histogram import Histogram
from pointgap.observations.timeline import Timeline


class EventRows(NamedTuple):
    """In order of draw and time."""

    draw: Ints
    gap: Ints
    times: Instants
    marks: Floats | None = None

    @staticmethod
    def of(line: Timeline, fills: EventFills) -> "EventRows":
        """Return the events that were drawn."""
        runs, bounds = fills.counts.ravel(), np.tile(line.gaps, (len(fills.counts), 1))
        times = line.clock.after(np.repeat(bounds[:, 0], runs), fills.elapsed)
        draw, gap = (np.repeat(index.ravel(), runs) for index in np.indices(fills.counts.shape))
        return EventRows(draw, gap, spread_out(line.clock, times, runs, bounds), fills.marks)

    @staticmethod
    def scattered(histogram: Histogram, counts: Ints, rng: np.random.Generator) -> "EventRows":
        """Return so many events, draw by piece, each anywhere in its piece."""
        run = np.repeat(np.arange(counts.size), counts.ravel())
        shares = rng.random(len(run))
        draw, piece = np.divmod(run, max(len(histogram.pieces.gap), 1))
        times = missed_times(histogram, piece, shares[np.lexsort([shares, run])])
        return EventRows(draw, histogram.pieces.gap[piece], times)

    def to_frame(self, clock: Clock) -> pd.DataFrame:
        """Return `draw, gap, time`, and any `mark`."""
        columns = {"draw": self.draw, "gap": self.gap, "time": clock.present(self.times)}
        return pd.DataFrame(columns | ({} if self.marks is None else {"mark": self.marks}))


def bin_rows(histogram: Histogram, counts: Ints) -> pd.DataFrame:
    """Return `draw, gap, time, count` for counts that are draw by piece."""
    draw, piece = (index.ravel() for index in np.indices(counts.shape))
    time = histogram.labels[histogram.incomplete[histogram.pieces.place[piece]]]
    gap = histogram.pieces.gap[piece]
    return pd.DataFrame({"draw": draw, "gap": gap, "time": time, "count": counts.ravel()})
