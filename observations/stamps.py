"""Labels that lie near a grid of bins, and not on it.

A logger stamps each row a little late, a spreadsheet's hours drift, a Julian date is rounded, and
a daily bulletin comes out at any hour. Each such stamp still names one bin.
"""

from fractions import Fraction

import numpy as np
import pandas as pd

from pointgap.observations.arrays import Floats, Instants, Ints
from pointgap.observations.clock import Clock, NumberClock
from pointgap.observations.widths import (
    MonthWidth,
    NumberWidth,
    TimeWidth,
    Width,
    from_wall_time,
    wall_time,
)

NEAR, _NEAR_IF_TOLD = 0.08, 0.4
"""How far from its bin's start a stamp may lie, in bins."""
_FEWEST, _DAYS_ASTRAY = 5, 6
_HOUR, _DAY, _SECOND = pd.Timedelta("1h"), pd.Timedelta("1D"), np.timedelta64(1, "s")
_ROUND_STEPS = pd.to_timedelta(["7D", "1D", "1h", "5min", "1min", "1s", "1ms", "1us"])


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


def usual_width(clock: Clock, ordered: Instants) -> Width:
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


def on_grid(clock: Clock, ordered: Instants, told: Width | None) -> tuple[Width, Instants] | None:
    """Return the width, and the label that each sorted stamp stands for; None if that is open."""
    if len(ordered) < (2 if told else _FEWEST):
        return None
    width, reach = told or usual_width(clock, ordered), _NEAR_IF_TOLD if told else NEAR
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
