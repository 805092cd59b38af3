"""Choose the stretches that a backtest hides, and score their reconstructions."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.errors import DataError, whole_number
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.histogram import Histogram, runs_of
from pointgap.observations.parsing import is_number
from pointgap.observations.record import Contents
from pointgap.observations.reports import Reports
from pointgap.observations.timeline import Timeline
from pointgap.observations.widths import read_width

_USUAL_NUMBER, _MOST_HIDDEN, _USUAL_SHARE, _LONGEST_SHARE = 20, 0.2, 0.04, 0.06
_USUAL_DATES, _LEAST_PAST = 10, 4

type Stretch = dict[str, Any]
"""Its `start`, `end`, `truth`, `size` and `fold`; for counts, its `bins` and their `watched`."""


class _Starts(NamedTuple):
    """Stretches of one length, in the units of the windows that they were chosen from."""

    starts: Floats
    folds: Ints
    """Those of one fold are hidden together."""


def spread(
    windows: Floats, length: float, margin: float, n: Any, in_bins: bool, rng: np.random.Generator
) -> _Starts:
    """Spread `n` stretches evenly over the windows, at a random phase, a `margin` from edges."""
    sizes = windows[:, 1] - windows[:, 0]
    room = np.maximum(sizes - length - 2 * margin + in_bins, 0)
    if not room.any():
        raise DataError(
            f"No stretch of {length:g} fits in what was watched, whose longest run is "
            f"{sizes.max(initial=0):g}{' bins' * in_bins}. Give a shorter length=."
        )
    if n is None:
        n = int(np.clip(room.sum() / (length + margin), 1, _USUAL_NUMBER))
    if whole_number("n", n) > room.sum() and in_bins:
        raise DataError(
            f"Only {room.sum():.0f} different stretches of {length:g} bins fit, not n={n}."
        )
    spacing = room.sum() / n
    places, before = (np.arange(n) + rng.random()) * spacing, np.cumsum(room) - room
    window = np.searchsorted(np.cumsum(room), places, side="right")
    starts = windows[window, 0] + margin + places - before[window]
    # A fold leaves most of the record in view, and its own length between its stretches.
    folds = max(n * length / (_MOST_HIDDEN * sizes.sum()), (2 * length + margin) / spacing)
    return _Starts(np.floor(starts) if in_bins else starts, np.arange(n) % math.ceil(folds))


def in_counts(data: Counts, length: Any, n: Any, rng: np.random.Generator) -> list[Stretch]:
    """Return `n` stretches of so many bins, with their true totals."""
    histogram = histogram_of(data)
    if length is None:
        length = int(np.ceil(_USUAL_SHARE * len(histogram.observed)))
    elif not is_number(length):
        size = read_width(histogram.clock, length).nominal / histogram.width.nominal
        if abs(size - max(round(size), 1)) > 0.05:
            raise DataError(
                f"length={length!r} is {size:.3g} bins of {histogram.width}, but must be a whole "
                "number of them."
            )
        length = round(size)
    length = whole_number("length, in bins,", length)
    runs = runs_of((histogram.watched > 0) | ~histogram.is_open)
    starts, folds = spread(runs.astype(np.float64), length, 1, n, True, rng)
    stretches = []
    for first, fold in zip(starts.astype(np.int64), folds, strict=True):
        if not len(bins := first + np.flatnonzero(histogram.is_open[first : first + length])):
            continue
        start, end = histogram.labels[bins[[0, -1]]].tolist()
        truth, size = (
            int(histogram.counts[bins].sum()),
            histogram.lengths[bins] @ histogram.watched[bins],
        )
        own = {"size": size, "fold": fold, "bins": bins, "watched": histogram.watched[bins]}
        stretches.append({"start": start, "end": end, "truth": truth} | own)
    if not stretches:
        raise DataError("Each stretch fell where the record is closed. Give a longer length=.")
    return stretches


def in_events(data: Events, length: Any, n: Any, rng: np.random.Generator) -> list[Stretch]:
    """Return `n` stretches of this length, with their true numbers of events."""
    line, clock = timeline_of(data), timeline_of(data).clock
    length = _USUAL_SHARE * line.exposure if length is None else clock.duration(length, "length")
    margin = max(length / 100, line.resolution or 0)
    starts, folds = spread(line.since_start(line.windows), length, margin, n, False, rng)
    if (step := line.resolution) and len(data):
        # A stretch then holds whole steps of the grid, so no rounded event is half in it.
        edge = line.since_start(line.times[0]) + (clock.rounding_shift - 0.5) * step
        starts, length = (
            edge + step * np.rint((starts - edge) / step),
            step * max(round(length / step), 1),
        )
    stretches = []
    for begin, fold in zip(starts, folds, strict=True):
        start, end = clock.present(
            clock.after(line.span[0], np.array([begin, begin + length]))
        ).tolist()
        truth = len(data) - len(data.hide(start, end))
        stretches.append({"start": start, "end": end, "truth": truth, "size": length, "fold": fold})
    return stretches


def usual_gap(contents: Contents) -> float:
    """Return a length for stretches: that of the gap in which the middle of the lost time lies.

    It is cut so that a dozen fit in what was watched, and is in the unit of the exposure.
    """
    if isinstance(contents, Histogram):
        contents = replace(contents, effort=None)
    clock, most = contents.clock, _LONGEST_SHARE * contents.exposure
    if isinstance(contents, Histogram):
        is_watched = (contents.watched > 0) | ~contents.is_open
        lengths, windows = np.diff(contents.gaps).ravel() + 1.0, np.diff(runs_of(is_watched)) - 2.0
    else:
        assert isinstance(contents, Timeline)
        lengths, windows = clock.elapsed(*contents.gaps.T), clock.elapsed(*contents.windows.T)
    lengths, most = np.sort(lengths), min(most, 0.8 * windows.max())
    if not len(lengths):
        return float(min(_USUAL_SHARE * contents.exposure, most))
    return float(min(lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)], most))


def in_reports(data: Reports, length: Any, n: Any, rng: np.random.Generator) -> list[Stretch]:
    """Return the last bins before earlier dates, late in the record but complete by now."""
    histogram, delay = histogram_of(data), data.max_delay
    usual = min(7 if histogram.width.nominal == pd.Timedelta("1D") else 3, delay)
    if not (length is None or is_number(length)):
        length = round(
            histogram.clock.duration(length, "length")
            / histogram.clock.duration(histogram.width.nominal, "width")
        )
    length = usual if length is None else whole_number("length", length)
    last = int(histogram.incomplete[0])
    first = max(delay + length + _LEAST_PAST, last // 2)
    if last < first:
        raise DataError(
            f"A backtest needs dates with {delay + length + _LEAST_PAST} bins before them and "
            f"{delay} after, and the reports have {len(data)} bins in all."
        )
    count = min(_USUAL_DATES if n is None else whole_number("n", n), last + 1 - first)
    places = (np.arange(count) + rng.random()) * (last + 1 - first) / count
    return [
        {
            "start": histogram.labels[stop - length],
            "end": histogram.labels[stop - 1],
            "truth": int(histogram.counts[stop - length : stop].sum()),
            "size": length,
            "fold": fold,
            "stop": stop,
        }
        for fold, stop in enumerate((last - places.astype(np.int64)).tolist())
    ]


def scored(draws: Ints | Floats, truth: float) -> dict[str, float]:
    """Return the mean, the 90% interval, and the continuous ranked probability score."""
    lower, upper = np.quantile(draws, [0.05, 0.95], method="inverted_cdf")
    ranks = (np.arange(len(draws)) + 0.5) / len(draws)
    # E|X - truth| - E|X - X'| / 2, the second term from the order statistics.
    crps = np.abs(draws - truth).mean() - np.mean((2 * ranks - 1) * np.sort(draws))
    return {"mean": float(draws.mean()), "lower": lower, "upper": upper, "crps": float(crps)}


def backtest_summary(table: pd.DataFrame) -> dict[str, float]:
    """Return the coverage of the 90% interval and the mean CRPS, of the model and the baseline."""
    summary = {}
    for own in ("", "baseline_"):
        summary[f"{own}coverage"] = float(
            table["truth"].between(table[f"{own}lower"], table[f"{own}upper"]).mean()
        )
        summary[f"{own}crps"] = float(table[f"{own}crps"].mean())
    return summary
