"""`Totals`: the events of each period, seen and missed. Every sum is made draw by draw."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pointgap._arguments import tails
from pointgap._results.tables import Missed, stacked, summary_of, warn_of_doubtful_means
from pointgap._results.tally import CountTally, EventTally, Tally
from pointgap.inference.results import EventFills, Fills, PanelFills
from pointgap.observations.arrays import Bools, Floats, Ints
from pointgap.observations.errors import DataError
from pointgap.observations.limits import refuse_too_many
from pointgap.observations.panel import TOTAL, Panel, kind_of, records_of
from pointgap.observations.periods import Periods, periods_of
from pointgap.observations.record import contents_of
from pointgap.observations.timeline import Timeline

ALL = "all"
_COLUMNS_AT_ONCE = 1000


class Subject(NamedTuple):
    """What the answers are about."""

    data: Any
    """The record, or many, as the process took it."""
    events: Any = None
    """The same as the user had it, if that was events and the process counted them in bins."""
    since: Any = None
    """The instant at which a forecast starts."""

    @staticmethod
    def of(given: Any, taken: Any) -> "Subject":
        """Take the record, or many, as the user gave it and as the process took it."""
        given = Panel(given) if isinstance(taken, Panel) else given
        return Subject(taken, given if kind_of(given) != kind_of(taken) else None)

    @property
    def as_given(self) -> Any:
        """The user's form, if that is known."""
        return self.data if self.events is None else self.events

    def of_series(self, name: Any) -> "Subject":
        """Return one of many."""
        return Subject(
            self.data[name], None if self.events is None else self.events[name], self.since
        )


class Totals(pd.DataFrame):
    """What `totals` returns. A part or a copy of it is a plain DataFrame.

    `attrs["part_periods"]` lists the rows whose period reaches outside the record.
    """

    _metadata = ["_period", "_prob"]  # noqa: RUF012

    def plot(self, ax: Any = None, *, series: Any = None) -> Any:
        """Draw a bar for each period, seen and filled apart. Of many series, their sum or one."""
        from pointgap._plots.totals import plot_totals

        is_part = self.index.isin(self.attrs["part_periods"]) if len(self) else []
        table = self.assign(is_part=is_part)
        if "series" not in self.index.names:
            return plot_totals(table, self._period, self._prob, ax)
        names = self.index.get_level_values("series")
        series = names[-1] if series is None else series
        if not (is_own := np.array([name == series for name in names])).any():
            raise DataError(f"series= must name one of the series, or 'all'; not {series!r}.")
        own = table[is_own].droplevel("series")
        return plot_totals(own, self._period, self._prob, ax, f"{series!s:.70}")


def _picked(where: Callable[..., Any], has_marks: bool, label: Any, frame: pd.DataFrame) -> Bools:
    if label:
        frame.insert(0, "series", pd.Series([label[0]] * len(frame)))
    try:
        mask = np.asarray(where(frame))
    except (AttributeError, KeyError) as error:
        if "'mark'" not in str(error):
            raise
        cause = "this process draws none for the missed events" if has_marks else "there are none"
        raise DataError(
            f"where= asks for marks, and {cause}. Fit pg.Hawkes('omori') to events with marks=."
        ) from None
    if mask.shape != (len(frame),) or (len(mask) and mask.dtype != bool):
        raise DataError(
            "where= must give True or False for each row of its frame, as "
            f"lambda rows: rows['mark'] >= 5 does; not {mask.dtype} of shape {mask.shape}."
        )
    return mask.astype(bool)


def _tallies(subject: Subject, by: Any, where: Any) -> tuple[Periods, list[Tally]]:
    if not (where is None or callable(where)):
        raise DataError(
            f"where= must be a function, such as lambda rows: rows['mark'] >= 5; not {where!r:.60}."
        )
    is_by_bin = isinstance(by, str) and by.strip().lower() in ("bin", "bins")
    taken = [*map(contents_of, records_of(subject.data))]
    given: list[Any] = taken if is_by_bin else [*map(contents_of, records_of(subject.as_given))]
    periods, tallies = periods_of(given, by, subject.since), list[Tally]()
    labels = [[name] for name in subject.data] if isinstance(subject.data, Panel) else [[]]
    for own, as_taken, label in zip(given, taken, labels, strict=True):
        pick = where and partial(_picked, where, getattr(own, "marks", None) is not None, label)
        if isinstance(own, Timeline):
            bins: Any = None if own is as_taken else as_taken
            tallies.append(EventTally(own, bins, periods, pick, subject.since))
        else:
            tallies.append(CountTally(own, periods, pick, subject.since))
    return periods, tallies


class _Column(NamedTuple):
    """One series' periods, or those of their sum. The fields are a `Tally`'s."""

    is_within: Bools
    seen: Ints
    watched: Floats
    within: Floats
    length: Floats
    touched: Ints
    missed: Ints

    @staticmethod
    def summed(columns: Sequence["_Column"]) -> "_Column":
        touched = np.unique(np.concatenate([each.touched for each in columns]))
        missed = np.zeros((len(columns[0].missed), len(touched)), np.int64)
        for each in columns:
            missed[:, np.searchsorted(touched, each.touched)] += each.missed
        sums = [sum(each[field] * each.is_within for each in columns) for field in range(1, 5)]
        is_within = np.any([each.is_within for each in columns], axis=0)
        return _Column(is_within, *sums, touched, missed)  # type: ignore[call-arg,arg-type]

    def table(self, periods: Periods, prob: float, stopped: Floats, ends: Floats) -> pd.DataFrame:
        """Summarise the draws, given when each was `stopped` and when the periods end."""
        added = {name: np.zeros(len(self.seen)) for name in ("mean", "median", "lower", "upper")}
        p_any = np.zeros(len(self.seen))
        for first in range(0, len(self.touched), _COLUMNS_AT_ONCE):
            own = slice(first, first + _COLUMNS_AT_ONCE)
            rows, draws = self.touched[own], self.missed[:, own]
            is_stopped = stopped[:, None] < ends[rows]
            for name, values in summary_of(draws, prob, is_stopped).items():
                added[name][rows] = values
            p_any[rows] = np.mean((draws > 0) | is_stopped, axis=0)
        whole: dict[str, Any] = {name: self.seen + values for name, values in added.items()}
        if np.isfinite(added["upper"]).all():
            whole |= {name: whole[name].astype(np.int64) for name in ("median", "lower", "upper")}
        share = np.divide(self.watched, self.length, np.ones(len(p_any)), where=self.length > 0)
        columns = {"seen": self.seen, **whole, "watched": share.round(9), "p_any": p_any}
        columns["is_part"] = self.within < self.length * (1 - 1e-9)
        return pd.DataFrame(columns, periods.labels.rename("period"))[self.is_within]


def totals_of(
    subject: Subject, fills: Iterable[Fills], by: Any, where: Any, prob: float, seed: int
) -> Totals:
    """Return the table. Only the periods that hold a gap are kept for each draw."""
    tails(prob)
    (periods, tallies), rng = _tallies(subject, by, where), np.random.default_rng([seed, 1])
    width = sum(len(each.touched) for each in tallies)
    drawn: list[list[Ints]] = [[] for _ in tallies]
    whole, done, has_marks = [], 0, True
    for batch in fills:
        parts = batch.parts if isinstance(batch, PanelFills) else [batch]
        has_marks = isinstance(parts[0], EventFills) and parts[0].marks is not None
        for own, tally, part in zip(drawn, tallies, parts, strict=True):
            own.append(tally.missed(part, done, rng))
        whole.append(Missed.of([batch]).stopped)
        done += len(whole[-1])
        refuse_too_many(done * width, "The draws by period", "Give longer periods.", "numbers")

    def column(tally: Tally, own: list[Ints]) -> _Column:
        missed = np.concatenate(own) if own else np.zeros((1, 0), np.int64)
        own.clear()
        times = tally.watched, tally.within, tally.length
        return _Column(tally.is_within, tally.seen(has_marks), *times, tally.touched, missed)

    first = contents_of(records_of(subject.data)[0])
    stopped = np.concatenate(whole) if whole else np.full(1, np.inf)
    ends = first.clock.elapsed(first.span[0], periods.bounds[:, 1])
    columns = [*map(column, tallies, drawn)]
    if isinstance(subject.data, Panel):
        names = [*subject.data, TOTAL if ALL in subject.data else ALL]
        tables = (
            x.table(periods, prob, stopped, ends) for x in [*columns, _Column.summed(columns)]
        )
        table = stacked(dict(zip(names, tables, strict=True)))
    else:
        table = columns[0].table(periods, prob, stopped, ends)
    warn_of_doubtful_means(table, stopped)
    totals = Totals(table.drop(columns="is_part"))
    totals.attrs["part_periods"] = table.index[table["is_part"]].tolist()
    totals._period, totals._prob = periods.name, prob  # noqa: SLF001
    return totals


def period_of(totals: Totals) -> str:
    """Return what one of the periods is, in words."""
    return str(totals._period)  # noqa: SLF001
