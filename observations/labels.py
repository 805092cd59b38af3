"""Put the labels of counts, dates or numbers, on a grid of bins.

A label may lie near the grid and not on it. A logger stamps each row a little late, a spreadsheet's
hours drift, a Julian date is rounded, and a daily bulletin comes out at any hour. Each such stamp
still names one bin.
"""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pointgap.observations.arrays import Bools, Floats, Instants, Ints
from pointgap.observations.clock import Clock, NumberClock, clock_for
from pointgap.observations.errors import DataError
from pointgap.observations.limits import MOST_BINS, refuse_too_many_bins
from pointgap.observations.parsing import in_order, parse_times
from pointgap.observations.widths import (
    MonthWidth,
    NumberWidth,
    TimeWidth,
    Width,
    from_wall_time,
    infer_width,
    is_after_skip,
    read_width,
    wall_time,
)

NEAR, _NEAR_IF_TOLD = 0.08, 0.4
"""How far from its bin's start a stamp may lie, in bins."""
_FEWEST, _DAYS_ASTRAY = 5, 6
_HOUR, _DAY, _SECOND = pd.Timedelta("1h"), pd.Timedelta("1D"), np.timedelta64(1, "s")
_ROUND_STEPS = pd.to_timedelta(["7D", "1D", "1h", "5min", "1min", "1s", "1ms", "1us"])


class Grid(NamedTuple):
    """Bins numbered from the one that starts at `anchor`."""

    clock: Clock
    width: Width
    anchor: Any
    ends_label: bool = False
    """Months are labelled by their last day, as pandas does, and not by their first."""
    stamps: pd.Series | None = None
    """The instant of each label, by the stamp that it was written as, if those lie off the grid."""

    def edges(self, first: int, stop: int) -> Instants:
        """Return the edges of the bins from `first` up to `stop`."""
        if stop - first > 0:
            start, last = self.width.edges(self.clock, self.anchor, np.array([first, stop - 1]))
            refuse_too_many_bins(
                stop - first,
                f"Bins of {self.width} from {self.clock.show(start)} to {self.clock.show(last)}",
            )
        return self.width.edges(self.clock, self.anchor, np.arange(first, stop + 1))

    def marks(self, edges: Instants) -> Instants:
        """Return the labels of the bins with these edges, as instants."""
        if self.ends_label:
            return from_wall_time(self.clock, wall_time(self.clock, edges[1:]) - _DAY.asm8)
        return edges[:-1]

    def labels(self, edges: Instants, name: Any = None) -> pd.Index:
        """Return the labels in the user's kind; whole numbers stay whole."""
        marks = self.marks(edges)
        is_whole = isinstance(self.clock, NumberClock) and (edges == np.rint(edges)).all()
        is_whole = is_whole and np.abs(edges[[0, -1]]).max() < 2**63
        return pd.Index(
            marks.astype(np.int64) if is_whole else self.clock.present(marks).copy(),
            name=name,
            copy=False,
        )

    def locate(self, instants: Instants) -> Ints:
        """Return the number of the bin that holds each instant."""
        return self.width.locate(self.clock, self.anchor, instants)

    def as_labels(self, bounds: Instants) -> Instants:
        """Return the bounds of stretches, with the label for any that is a bin's own stamp."""
        if self.stamps is None:
            return bounds
        places = self.stamps.index.get_indexer(bounds.ravel()).reshape(bounds.shape)
        return np.where(places < 0, bounds, self.stamps.to_numpy()[places])


def read_labels(index: pd.Index) -> Any:
    """Return an index as floats or as datetimes; a period is the instant it starts."""
    if isinstance(index, pd.MultiIndex):
        raise DataError("The index has several levels. Give one series, indexed by date or number.")
    return parse_times(
        index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index, "index"
    )


def _whole_step(labels: Instants) -> float | None:
    """Return the step of whole numbers that rise evenly, which need none of the other checks."""
    if len(labels) < 5 or np.abs(labels[[0, -1]]).max() > 2**50:
        return None
    first, step = float(labels[0]), float(labels[1] - labels[0])
    is_whole = step > 0 and step.is_integer() and first.is_integer()
    return step if is_whole and (np.diff(labels) == step).all() else None


def grid_of(index: pd.Index, width: Any) -> tuple[Grid, Ints]:
    """Return the grid that the labels lie on, and each one's bin."""
    parsed = read_labels(index)
    clock = clock_for(parsed, None, None)
    labels = clock.store(parsed)
    if width is None and isinstance(clock, NumberClock) and (size := _whole_step(labels)):
        return Grid(clock, NumberWidth(size), labels[0]), np.arange(len(labels))
    ordered = in_order(labels)
    if (repeated := ordered[1:][ordered[1:] == ordered[:-1]]).size:
        first, second = np.flatnonzero(labels == repeated[0])[:2]
        raise DataError(
            f"Duplicate label: {index[first]} is in rows {first} and {second}. Keep one, or add "
            "them up with series.groupby(level=0).sum(). If the clocks went back, use tz_localize."
        )
    frequency = getattr(index, "freq", None)
    if width is None and isinstance(frequency, pd.offsets.Day | pd.offsets.Tick) and len(index) < 5:
        width = frequency.freqstr.lstrip("-")
    told = None if width is None else read_width(clock, width)
    grid = _grid_through(clock, ordered, told or infer_width(clock, ordered))
    numbers = _numbers_on(grid, labels)
    is_uneven = told is None and len(labels) >= 5 and np.diff(in_order(numbers)).min() > 1
    if not is_uneven and not _is_off(grid, labels, numbers).any():
        return grid, numbers
    if (found := _on_grid(clock, ordered, told)) is None:
        raise _off_grid(index, labels, grid, is_uneven, is_told=told is not None)
    step, moved = found
    grid = _grid_through(clock, moved, step)._replace(stamps=pd.Series(moved, ordered))
    return grid, _numbers_on(grid, grid.as_labels(labels))


def _grid_through(clock: Clock, ordered: Instants, width: Width) -> Grid:
    if not isinstance(width, MonthWidth):
        # A label that the clocks skipped was moved on, and the others do not count from it.
        return Grid(clock, width, ordered[is_after_skip(clock, ordered[:2]).argmin()])
    month = wall_time(clock, ordered[0]).astype("M8[M]")
    ends_label = bool(pd.DatetimeIndex(wall_time(clock, ordered)).is_month_end.all())
    first_month = month - np.timedelta64((width.months - 1) * ends_label, "M")
    anchor = from_wall_time(clock, first_month.astype(ordered.dtype))[0]
    return Grid(clock, width, anchor, ends_label)


def _slack(grid: Grid) -> Any:
    is_number = isinstance(grid.clock, NumberClock)
    return 1e-6 * grid.width.nominal if is_number else np.timedelta64(0, "us")


def _numbers_on(grid: Grid, labels: Instants) -> Ints:
    return grid.locate(labels + _slack(grid))


def _is_off(grid: Grid, labels: Instants, numbers: Ints) -> Bools:
    first = int(numbers.min())
    marks = grid.marks(grid.edges(first, int(numbers.max()) + 1))
    return np.asarray(np.abs(marks[numbers - first] - labels) > _slack(grid))


def _off_grid(
    index: pd.Index, labels: Instants, grid: Grid, is_uneven: bool, is_told: bool
) -> DataError:
    """Return the error, with those widths that would serve and no others."""
    clock, ordered, numbers = grid.clock, in_order(labels), _numbers_on(grid, labels)
    usual, remedies = grid.width if is_told else _usual_width(clock, ordered), ["Correct it"]
    if not is_told and _on_grid(clock, ordered, usual):
        remedies.append(f"give width={usual.argument!r} to move each label to the nearest bin")
    if is_uneven:
        steps = pd.Series(np.diff(np.sort(numbers)))
        odd = ordered[int((steps % steps.mode()[0] != 0).argmax()) + 1]
        fault = f"The labels are unevenly spaced, first at {clock.show(odd)}"
        fault += f" (row {int((labels == odd).argmax())})"
        is_sparse = np.ptp(numbers) > min(MOST_BINS, 50 * len(numbers))
        if not is_sparse and not _is_off(grid, labels, numbers).any():
            remedies.append(
                f"give width={grid.width.argument!r} if each count is of {grid.width} only, or is "
                "a running total"
            )
    else:
        row = int(_is_off(grid, labels, numbers).argmax())
        fault = (
            f"The label {index[row]} (row {row}) does not start a bin of {grid.width}, counted "
            f"from {clock.show(ordered[0])}"
        )
    if len(remedies) == 1:
        remedies = [f"Label each bin by its start, with one row to a bin of {usual}"]
    return DataError(f"{fault}. {'; or '.join(remedies)}.")


def aligned(values: Any, labels: pd.Index, name: str) -> Any:
    """Return a Series or DataFrame with a row per label: by its own index, or else by position."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        values = pd.Series(np.asarray(values)) if np.ndim(values) == 1 else None
        by_position = True
    else:
        by_position = (
            values.index.equals(pd.RangeIndex(len(values))) and not labels.isin(values.index).all()
        )
    if values is None or (by_position and len(values) != len(labels)):
        given = "another shape" if values is None else len(values)
        raise DataError(
            f"{name} needs a value for each of the {len(labels)} bins, gaps included, but has "
            f"{given}. Index it as the counts are, or give one per bin."
        )
    if by_position:
        return values.set_axis(labels)
    own, wanted = pd.Index(read_labels(values.index)), pd.Index(read_labels(labels))
    if own.has_duplicates:
        raise DataError(f"Duplicate label in {name}: {own[own.duplicated()][0]}. Keep one.")
    if isinstance(own, pd.DatetimeIndex) != isinstance(wanted, pd.DatetimeIndex):
        raise DataError(f"{name} is indexed like {own[0]}, but the bins like {labels[0]}.")
    if not isinstance(own, pd.DatetimeIndex):
        own, wanted = (index.map(lambda label: float(f"{label:.14g}")) for index in (own, wanted))
    elif (own.tz is None) != (wanted.tz is None):
        own, wanted = own.tz_localize(None), wanted.tz_localize(None)
    return values.set_axis(own).reindex(wanted).set_axis(labels)


def _usual_step(steps: Floats) -> float:
    """Return the mean of the steps that skip no bin."""
    short = np.quantile(steps, 0.3, method="nearest")
    return float(steps[np.abs(steps / short - 1) < _NEAR_IF_TOLD].mean())


def _simplest_size(ordered: Floats) -> float:
    """Return the simplest width, such as 1/24 or 3600, that fits nearly as well as the best."""
    steps = np.diff(ordered)
    numbers = np.append(0, np.cumsum(np.rint(steps / _usual_step(steps))))
    best = float(np.polyfit(numbers, ordered - ordered[0], 1)[0])
    sizes = [float(f"{best:.{digits}g}") for digits in (1, 2)]
    sizes += [float(Fraction(best).limit_denominator(10**digits)) for digits in range(6)]
    scatter = [np.ptp(ordered - size * numbers) for size in (*sizes, best)]
    fitting = (size for size, own in zip(sizes, scatter, strict=False) if own <= 2 * scatter[-1])
    return next(filter(None, fitting), best)


def _usual_width(clock: Clock, ordered: Instants) -> Width:
    """Return the round width that is nearest to the usual step between sorted stamps."""
    if isinstance(clock, NumberClock):
        return NumberWidth(_simplest_size(ordered))
    step = pd.Timedelta(seconds=_usual_step(np.diff(ordered) / _SECOND))
    for months in (1, 3, 6, 12):
        if abs(step / MonthWidth(months).nominal - 1) < 0.05:
            return MonthWidth(months)
    sizes = (max(round(step / unit), 1) * unit for unit in _ROUND_STEPS)
    size = next((size for size in sizes if abs(step / size - 1) < NEAR), _ROUND_STEPS[-1])
    return TimeWidth(size, on_wall=size > _HOUR)


def _nearest(places: Floats, reach: float) -> tuple[Ints, Floats] | None:
    """Return the bin of each stamp and how far into it that lies, if each has a bin of its own."""
    phase = np.angle(np.exp(2j * np.pi * (places % 1)).sum()) / (2 * np.pi)
    numbers = np.rint(places - phase).astype(np.int64)
    offsets = places - numbers
    astray, steps = np.abs(offsets - np.median(offsets)).max(), np.diff(numbers)
    if astray > reach or steps.min() != 1 or (astray > NEAR and np.median(steps) > 1):
        return None
    return numbers, offsets


def _phase(offsets: Floats) -> float:
    """Return where the bins start: at round times, unless the stamps keep away from those."""
    usual = float(np.median(offsets))
    return 0.0 if abs(usual) <= np.ptp(offsets) else usual


def _in_months(shown: Instants, width: MonthWidth, is_told: bool) -> Instants | None:
    months = shown.astype("M8[M]")
    steps, days = np.diff(months).astype(np.int64), (shown - months) / _DAY.asm8
    is_steady = is_told or np.ptp(days) <= _DAYS_ASTRAY
    return months if is_steady and steps.all() and not (steps % width.months).any() else None


def _in_steps(times: Instants, size: pd.Timedelta, reach: float) -> Instants | None:
    midnight = times[0].astype("M8[D]")
    if (found := _nearest((times - midnight) / size.asm8, reach)) is None:
        return None
    numbers, offsets = found
    if size % _DAY:
        step = next((unit for unit in _ROUND_STEPS[4:] if unit <= size / 10), _ROUND_STEPS[-1])
        start = (_phase(offsets) * size).round(step)
    else:  # Stamps on both sides of a midnight mean the day that it starts.
        is_close = np.ptp(offsets) * size < _DAY / 2
        usual = offsets.max() if is_close else np.median(offsets)
        start = (usual * size + _SECOND).floor("D")
    return np.asarray(midnight + start.asm8 + numbers * size.asm8)


def _on_grid(clock: Clock, ordered: Instants, told: Width | None) -> tuple[Width, Instants] | None:
    """Return the width, and the label that each sorted stamp stands for; None if that is open."""
    if len(ordered) < (2 if told else _FEWEST):
        return None
    width, reach = told or _usual_width(clock, ordered), _NEAR_IF_TOLD if told else NEAR
    if isinstance(width, NumberWidth):
        if (found := _nearest(ordered / width.size, reach)) is None:
            return None
        return width, (found[0] + _phase(found[1])) * width.size
    if isinstance(width, TimeWidth) and not width.on_wall:
        moved = _in_steps(ordered, width.size, reach)
        return None if moved is None else (width, moved.astype(ordered.dtype))
    shown = wall_time(clock, ordered)
    days = shown.astype("M8[D]")
    steps = np.diff(days).astype(np.int64)
    is_daily = width.nominal == _DAY if told else np.median(steps) <= 3 and steps.min() == 1
    if isinstance(width, MonthWidth):
        moved = _in_months(shown, width, told is not None)
    else:
        moved = _in_steps(shown, width.nominal, NEAR if is_daily else reach)
    if moved is None and is_daily and steps.all():  # Each has a date of its own.
        width, moved = TimeWidth(_DAY, on_wall=True), days
    if moved is None and isinstance(width, TimeWidth):
        moved = _in_steps(shown, width.size, reach)
    return None if moved is None else (width, from_wall_time(clock, moved.astype(ordered.dtype)))
