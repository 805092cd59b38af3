"""Hide stretches that were seen, have them filled, and score the fills."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pointgap._results.filling import Filling, gathered
from pointgap._results.imputation import Imputation, draws_of, imputation_of
from pointgap._results.totals import Subject
from pointgap.inference.assessment.stretches import (
    Stretch,
    backtest_summary,
    in_counts,
    in_events,
    in_reports,
    scored,
    usual_gap,
)
from pointgap.inference.results import Regressors
from pointgap.observations.arrays import Ints
from pointgap.observations.counts import Counts, counts_from, histogram_of
from pointgap.observations.errors import holding_warnings
from pointgap.observations.events import Events
from pointgap.observations.panel import Panel
from pointgap.observations.record import Kind, contents_of
from pointgap.observations.reports import Reports, reports_up_to

type Filler = Callable[[Any, np.random.Generator], Imputation]
"""Fills the gaps of a record from which more has been hidden."""
_SHORT_FOLDS = 3


def _count_totals(
    data: Counts, filled: Imputation, stretches: list[Stretch], rng: np.random.Generator
) -> list[Ints]:
    per_bin, incomplete = draws_of(filled)[1].per_bin, histogram_of(data).incomplete
    # The truth is known only for the share of each bin that was watched.
    return [
        rng.binomial(per_bin[:, np.searchsorted(incomplete, each["bins"])], each["watched"]).sum(
            axis=1
        )
        for each in stretches
    ]


def _event_totals(
    data: Events, filled: Imputation, stretches: list[Stretch], rng: np.random.Generator
) -> list[Ints]:
    if draws_of(filled)[0] is not data:
        # The process binned the events, and its gaps are runs of bins.
        frame = filled.event_times()
        inside = (
            frame["draw"][frame["time"].between(each["start"], each["end"])] for each in stretches
        )
        return [np.bincount(draws, minlength=len(filled)) for draws in inside]
    starts = [start for start, _ in data.gaps]
    return [filled.missed.to_numpy()[:, starts.index(each["start"])] for each in stretches]


class _Trial[R](NamedTuple):
    """How one kind of record is put to the test."""

    stretches: Callable[[R, Any, Any, np.random.Generator], list[Stretch]]
    totals: Callable[[R, Imputation, list[Stretch], np.random.Generator], list[Ints]]
    """Each stretch's reconstructed total, draw by draw."""


_TRIALS: dict[Kind, _Trial[Any]] = {
    "counts": _Trial(in_counts, _count_totals),
    "events": _Trial(in_events, _event_totals),
}


def stretches_in(data: Any, length: Any, n: Any, rng: np.random.Generator) -> list[Stretch]:
    """Return those to score, as suits the kind of record."""
    find: Any = (
        in_reports if isinstance(data, Reports) else _TRIALS[contents_of(data).kind].stretches
    )
    return find(data, length, n, rng)  # type: ignore[no-any-return]


def _score_date(
    data: Reports, stretch: Stretch, fill: Filler, rng: np.random.Generator
) -> tuple[list[Stretch], list[str]]:
    """Nowcast as of an earlier date. The baseline takes the cases as they were reported."""
    then = reports_up_to(data, stretch["stop"])
    with holding_warnings() as messages:
        to_come = draws_of(fill(then, rng))[1].per_bin[:, -stretch["size"] :].sum(axis=1)
    so_far, truth = then.to_series().iloc[-stretch["size"] :].sum(), stretch["truth"]
    row = {name: stretch[name] for name in ("start", "end", "truth")} | scored(
        so_far + to_come, truth
    )
    baseline = scored(np.array([so_far]), truth)
    return [row | {f"baseline_{name}": value for name, value in baseline.items()}], messages


def alone(filling: Filling, name: Any, draws: int) -> Imputation:
    """Return draws of what a record missed; or if there are many, the series of this `name`."""
    data, rng = filling.bound.data, filling.generator()
    if isinstance(data, Panel):
        data, parts = data[name], next(filling.by_series([name], draws, 0))
    else:
        parts = filling.one_for_each(draws, 0, rng)
    return imputation_of(Subject(data), gathered(parts, draws), rng, Regressors())


def score_fold(
    data: Any, stretches: list[Stretch], fill: Filler, seed: int
) -> tuple[list[Stretch], list[str]]:
    """Return the scores of stretches that are hidden together, and the warnings met on the way."""
    rng, rows = np.random.default_rng(seed), []
    if isinstance(data, Reports):
        return _score_date(data, stretches[0], fill, rng)
    for stretch in stretches:
        if "bins" in stretch:  # Unlike `.hide`, this opens no closed bin.
            data = counts_from(histogram_of(data).without(stretch["bins"]))
        else:
            data = data.hide(stretch["start"], stretch["end"])
    with holding_warnings() as messages:
        filled = fill(data, rng)
    contents = contents_of(data)
    totals = _TRIALS[contents.kind].totals(data, filled, stretches, rng)
    for stretch, draws in zip(stretches, totals, strict=True):
        truth, usual = stretch["truth"], contents.total / contents.exposure * stretch["size"]
        baseline = scored(rng.poisson(usual, len(draws)), truth)
        own = {name: stretch[name] for name in ("start", "end", "truth")} | scored(draws, truth)
        rows.append(own | {f"baseline_{name}": value for name, value in baseline.items()})
    return rows, messages


def backtest_table(rows: Sequence[Stretch]) -> pd.DataFrame:
    """Return the scores in order of time, with their summary."""
    table = pd.DataFrame(rows).sort_values("start", ignore_index=True)
    table.attrs["summary"] = backtest_summary(table)
    return table


def short_backtest(data: Any, fill: Filler, rng: np.random.Generator) -> pd.DataFrame:
    """Score stretches as long as the record's own gaps, if they can be, in at most three fits."""
    contents = contents_of(data)
    length, is_counts = usual_gap(contents), contents.kind == "counts"
    given = max(round(length), 1) if is_counts else contents.clock.present_duration(length)
    is_late = isinstance(data, Reports)
    if is_late:
        stretches = stretches_in(data, None, _SHORT_FOLDS, rng)
    else:
        stretches = stretches_in(data, given, None, rng)
    rows = []
    for fold in sorted({each["fold"] for each in stretches})[:_SHORT_FOLDS]:
        own = [each for each in stretches if each["fold"] == fold]
        rows += score_fold(data, own, fill, int(rng.integers(2**63)))[0]
    table = backtest_table(rows)
    table.attrs["length"] = stretches[0]["size"] if is_late else given
    return table
