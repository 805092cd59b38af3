"""Put the labels of counts, dates or numbers, on a grid of bins."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pointgap.observations.arrays import Bools, Instants, Ints
from pointgap.observations.clock import Clock, NumberClock, clock_for
from pointgap.observations.errors import DataError
from pointgap.observations.limits import MOST_BINS, refuse_too_many_bins
from pointgap.observations.parsing import in_order, parse_times
from pointgap.observations.stamps import on_grid, usual_width
from pointgap.observations.widths import (
    MonthWidth,
    NumberWidth,
    Width,
    from_wall_time,
    infer_width,
    is_after_skip,
    read_width,
    wall_time,
)

_DAY = np.timedelta64(1, "D")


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
            return from_wall_time(self.clock, wall_time(self.clock, edges[1:]) - _DAY)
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
    if (found := on_grid(clock, ordered, told)) is None:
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
    usual, remedies = grid.width if is_told else usual_width(clock, ordered), ["Correct it"]
    if not is_told and on_grid(clock, ordered, usual):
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
