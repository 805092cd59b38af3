"""A Hawkes process on one record: its parameters with their default priors, and its catalogue."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pointgap.models.design.rate_factor import RateFactor, factor_on
from pointgap.models.distributions import Distribution, LogNormal, Normal
from pointgap.models.hawkes.process import (
    MARK_RANGE,
    OF_MARKS,
    OF_TIMES,
    Hawkes,
    arguments_of,
    calendar_of,
)
from pointgap.models.hawkes.triggering import (
    ALPHA,
    BACKGROUND,
    COEFFICIENTS,
    EXCESS,
    MARK_RATE,
    POWER,
    SIZE,
    TIME,
    TIME_SCALE,
    Catalogue,
    area_up_to,
    mean_productivity,
    triggering_at,
)
from pointgap.models.parameters import Parameter
from pointgap.models.process import fixed_params
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError, warn
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.timeline import Timeline

PLACES = {
    "background": BACKGROUND,
    "branching": SIZE,
    "productivity": SIZE,
    "decay": TIME_SCALE,
    "c": TIME_SCALE,
    "p": POWER,
    "alpha": ALPHA,
    "mark_rate": MARK_RATE,
}
"""In the vector x, which holds the logs of all but alpha."""
_LOST_TO_ROUNDING = 0.1
_FEWEST_EVENTS, _MOST_EVENTS = 20, {"exponential": 100_000, "omori": 20_000}
"""Seen and missed, for a kernel to be chosen. The sampler passes over all of them for each draw."""


@dataclass(frozen=True, eq=False)
class HawkesModel:
    """All that the algorithms know of the record and the process."""

    line: Timeline
    process: Hawkes

    @cached_property
    def is_marked(self) -> bool:
        """The marks take part."""
        return self.process.kernel == "omori" and self.line.marks is not None

    @cached_property
    def mark_range(self) -> dict[str, float]:
        """`min_mark` and `max_mark`, if the marks take part."""
        given, marks = self.process.params, self.line.marks
        if marks is None or not self.is_marked:
            if named := [name for name in OF_MARKS + MARK_RANGE if name in given]:
                raise DataError(
                    f"{named[0]} is given, but the events have no marks. Give them to "
                    f"pg.Events(times, marks=...), or leave {named[0]} out."
                )
            return {}
        if not (len(marks) and np.ptp(marks)) and not given.keys() >= set(MARK_RANGE):
            raise DataError(
                "The marks do not vary, so their range cannot be told. Give min_mark and max_mark, "
                "or leave marks= out."
            )
        low = given["min_mark"] if "min_mark" in given else marks.min()
        if "max_mark" in given:
            high = given["max_mark"]
        else:
            high = marks.max() + 2 * (marks.mean() - marks.min())
        if (is_outside := (marks < low) | (marks > high)).any():
            row = int(is_outside.argmax())
            raise DataError(
                f"The event at {self.line.clock.show(self.line.times[row])} has the mark "
                f"{marks[row]:g}, outside min_mark={low:g} to max_mark={high:g}. Widen those, or "
                "leave such events out."
            )
        return {"min_mark": float(low), "max_mark": float(high)}

    @property
    def least_mark(self) -> float:
        """That from which the excess is measured."""
        return self.mark_range.get("min_mark", 0.0)

    @cached_property
    def factor(self) -> RateFactor:
        """That of the background."""
        return factor_on(self.line, calendar_of(self.process))

    @cached_property
    def with_forecast(self) -> Catalogue:
        """The record to the end of its span."""
        line, factor = self.line, self.factor
        marks = (
            line.marks if self.mark_range and line.marks is not None else np.zeros(len(line.times))
        )
        return Catalogue(
            line.placed_times,
            marks - self.least_mark,
            line.since_start(line.gaps),
            float(factor.edges[-1]),
            self.mark_range.get("max_mark", 0.0) - self.least_mark,
            self.process.kernel == "omori",
            False,
            factor.edges,
            factor.kinds,
            factor.columns,
            factor.shares,
            factor.lengths,
        )

    @cached_property
    def catalogue(self) -> Catalogue:
        """The record to the end of its last window. What comes later tells nothing."""
        whole = self.with_forecast
        end = float(self.line.since_start(self.line.windows[-1, 1]))
        lengths = self.factor.time_in(np.array([[0.0, end]]))
        return whole._replace(gaps=whole.gaps[whole.gaps[:, 0] < end], end=end, lengths=lengths)

    @cached_property
    def spliced(self) -> Catalogue:
        """The windows end to end, as if there were no gaps: a quick guide to the likelihood."""
        line, catalogue = self.line, self.catalogue
        if not len(catalogue.gaps):
            return catalogue
        return catalogue._replace(
            times=line.watched_by(catalogue.times),
            gaps=catalogue.gaps[:0],
            end=line.exposure,
            edges=np.append(line.watched_by(catalogue.edges[:-1]), catalogue.edges[-1]),
            lengths=self.factor.time_in(line.since_start(line.windows)),
        )

    @property
    def usual_excess(self) -> float:
        """The scale of the marks; 1 without any."""
        excess = self.catalogue.excess
        return float(excess.mean()) if excess.any() else self.catalogue.most_excess / 4 or 1.0

    def usual_count(self, catalogue: Catalogue) -> float:
        """Return how many events its gaps would hold at the rate that was seen."""
        return float(np.diff(catalogue.gaps).sum() * len(catalogue.times) / self.line.exposure)

    @cached_property
    def parameters(self) -> list[Parameter]:
        """The process's own, fixed ones included, and then the free terms of the background."""
        line, given, usual = self.line, self.process.params, self.usual_excess
        log_interval = float(np.log(line.exposure / max(len(line.times), 1)))

        def productivity(xp: Any, known: Mapping[str, Any]) -> Distribution:
            # An average event then has some tenths of a child, whatever c and alpha are.
            of_marks = 1 + 1.5 * usual * known["alpha"] if self.is_marked else 0
            return LogNormal(-xp.log(known["c"]) - 2 - of_marks, 1.5)

        defaults: dict[str, Any] = {
            "background": LogNormal(-log_interval - 1, 2.0),
            "branching": LogNormal(np.log(0.4), 1.0),
            "decay": LogNormal(0.5 - log_interval, 2.5),
            "c": LogNormal(log_interval - 3.5, 2.5),
            "p": LogNormal(np.log(1.15), 0.3),
            "alpha": Normal(0.6 / usual, 0.5 / usual),
            "mark_rate": LogNormal(-np.log(usual), 1.0),
            "productivity": productivity,
        }
        named = [Parameter(n, given.get(n), law) for n, law in defaults.items() if n in self.names]
        return named + self.factor.parameters

    @property
    def names(self) -> tuple[str, ...]:
        """Of the process's own parameters, in the order in which they are shown."""
        return OF_TIMES[self.process.kernel] + (OF_MARKS if self.is_marked else ())

    @cached_property
    def fixed(self) -> dict[str, Any]:
        """The parameters that were given a value."""
        return fixed_params(self.process)

    @property
    def free(self) -> list[str]:
        """The others."""
        names = [*self.names, *(term.name for term in self.factor.terms)]
        return [name for name in names if name not in self.fixed]

    def vectors(self, columns: Mapping[str, Any]) -> Floats:
        """Return x for each row of the free parameters."""
        count = len(next(iter(columns.values()))) if columns else 1
        x = np.zeros((count, COEFFICIENTS + self.factor.columns.shape[1]))
        values = self.fixed | dict(columns)
        with np.errstate(all="ignore"):
            for name in self.names:
                x[:, PLACES[name]] = values[name] if name == "alpha" else np.log(values[name])
        first = COEFFICIENTS
        for term in self.factor.terms:
            size = term.columns.shape[1]
            x[:, first : first + size] = np.reshape(values[term.name], (-1, size))
            first += size
        return x

    def vector(self, values: Mapping[str, Any]) -> Floats:
        """Return x for these values of the free parameters."""
        if lacking := [name for name in self.free if name not in values]:
            raise DataError(
                f"The events have marks, so the Omori kernel needs a number for "
                f"{' and '.join(lacking)} too. Give it, or use pg.estimate(data, process).process."
            )
        return self.vectors({name: np.array([values[name]]) for name in self.free}).ravel()

    def values(self, x: Floats) -> dict[str, Any]:
        """Undo `vector`, or for an x of more axes `vectors`."""
        values = {
            n: x[..., PLACES[n]] if n == "alpha" else np.exp(x[..., PLACES[n]]) for n in self.names
        }
        values |= self.factor.by_term(x[..., COEFFICIENTS:])
        return {name: values[name] for name in self.free}

    def branching_ratio(self, x: Floats) -> float:
        """Return the mean number of events that one triggers directly within the span's length."""
        g = triggering_at(self.catalogue, x)
        return mean_productivity(g) * area_up_to(g.height, g.width, g.p, self.factor.edges[-1])

    def fixed_at(self, x: Floats) -> Hawkes:
        """Return the process with all its parameters fixed."""
        return Hawkes(**arguments_of(self.process, self.values(x) | self.mark_range))

    def as_points(self, missed: Floats) -> Floats:
        """Return rows (time, excess) as users have them: times, or rows (time, mark)."""
        return missed + np.array([0, self.least_mark]) if self.is_marked else missed[:, TIME].copy()

    def as_missed(self, points: Floats) -> Floats:
        """Undo `as_points`."""
        if not self.is_marked:
            return np.column_stack([points, np.zeros(len(points))])
        missed = np.array(points, np.float64, order="C")
        excess = missed[:, EXCESS] - self.least_mark
        missed[:, EXCESS] = np.clip(excess, 0, self.catalogue.most_excess)
        return missed

    def warn_if_coarse(self, x: Floats) -> None:
        """Warn if many children fall in their parent's step of the grid, and so are not counted."""
        if not (step := self.line.resolution):
            return
        g, times = triggering_at(self.catalogue, x), self.catalogue.times
        share = mean_productivity(g) * area_up_to(g.height, g.width, g.p, step / 2)
        if len(times) >= 50:  # Ties beyond those of chance are children, whatever the kernel says.
            steps = np.rint(np.diff(times) / step)
            share = max(share, (np.sum(steps == 0) - np.sum(steps == 1) / 2) / len(times))
        if share > _LOST_TO_ROUNDING:
            warn(
                f"The times are rounded to {self.line.clock.present_duration(step)}, and about "
                f"{min(share, 1):.0%} of the events share that step with their parent. Equal times "
                "do not excite each other, so the kernel comes out too wide and the branching "
                "ratio too low. If finer times cannot be had, count the events with "
                "pg.StructuralCox."
            )


def require_computable(catalogue: Catalogue, x: Floats) -> None:
    """Refuse a kernel whose time scale is out of all proportion to the span."""
    if not np.isfinite(triggering_at(catalogue, x).height):
        raise DataError(
            "The kernel's time scale is too far from the length of the span to be computed. Check "
            "the unit of time of decay or c."
        )


def kernels_for(data: Events) -> list[str]:
    """Return those that a choice can afford: none for few events, or for mostly tied ones."""
    line = timeline_of(data)
    if line.is_mostly_tied or len(data) < _FEWEST_EVENTS:
        return []
    events = len(data) * float(line.clock.elapsed(*line.span)) / line.exposure
    return [kernel for kernel, most in _MOST_EVENTS.items() if events <= most]
