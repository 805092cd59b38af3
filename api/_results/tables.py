"""Tables that several results share."""

import html
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pointgap._arguments import tails
from pointgap.inference.results import EventFills
from pointgap.observations.arrays import Bools, Floats, Ints
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.errors import DataError, counted, warn
from pointgap.observations.panel import TOTAL, Panel
from pointgap.observations.record import Record, contents_of

_MOST_ROWS = 50
MEAN_ABOVE = "A mean above its interval rests on a few draws: report the median."


class Missed(NamedTuple):
    """The number in each gap, draw by gap; and when each draw was `stopped`, or infinity."""

    counts: Ints
    stopped: Floats

    @staticmethod
    def of(fills: Iterable[Any]) -> "Missed":
        """Return that of these fills. With none there is no gap."""
        counts, stopped = [], []
        for each in fills:
            counts.append(each.counts)
            at = each.stopped if isinstance(each, EventFills) else None
            stopped.append(np.full(len(counts[-1]), np.inf) if at is None else at)
        if not counts:
            return Missed(np.zeros((1, 0), np.int64), np.full(1, np.inf))
        return Missed(np.concatenate(counts), np.concatenate(stopped))


def ranks_of(draws: int, prob: float) -> Ints:
    """Return the places of the median and the bounds among so many sorted draws.

    These are then values that were drawn, and the interval holds at least `prob` of them.
    """
    places = np.quantile(np.arange(draws), [0.5, *tails(prob)], method="inverted_cdf")
    return places.astype(np.int64)


def summary_of(draws: Ints, prob: float, is_stopped: Bools) -> dict[str, Any]:
    """Return the mean, the median and the bounds of each column.

    A draw that was stopped ranks above all others, so a quantile is right if it is finite.
    """
    ranked = np.where(is_stopped, np.inf, draws) if is_stopped.any() else draws
    places = ranks_of(len(draws), prob)
    median, lower, upper = np.partition(ranked, places, axis=0)[places]
    mean = np.where(np.isfinite(upper), draws.mean(axis=0), np.inf)
    return {"mean": mean, "median": median, "lower": lower, "upper": upper}


def warn_if_stopped(stopped: Floats) -> None:
    """Warn of cascades that exploded."""
    if count := int(np.isfinite(stopped).sum()):
        warn(
            f"The forecast explodes in {count:,} of {len(stopped):,} draws of the posterior, whose "
            "branching ratio is over 1. They were stopped, and lack their later events. A mean is "
            "therefore too low, or inf; a median or a bound is right where it is finite. Forecast "
            "a shorter time, or give priors that keep the ratio under 1. A catalogue that lacks "
            "small shocks just after a large one has this effect too: keep only the larger ones."
        )


def warn_of_doubtful_means(
    table: pd.DataFrame, stopped: Floats | None = None, slack: Any = 0.5
) -> None:
    """Warn of a mean above its own interval. That of a rare event may be, by under the `slack`."""
    if stopped is not None and np.isfinite(stopped).any():
        warn_if_stopped(stopped)
    elif (is_above := (table["mean"] > table["upper"] + slack).to_numpy(bool)).any():
        mean, median, upper = table.loc[is_above, ["mean", "median", "upper"]].to_numpy()[-1]
        warn(
            f"The mean lies above its own interval in {counted(int(is_above.sum()), 'row')}, as "
            f"{mean:.3g} does above {upper:.3g}. It rests on a few vast draws, and another seed "
            f"would give another. Report the median, there {median:.3g}."
        )


def _summarised(gaps: list[tuple[Any, Any]], missed: Missed, prob: float) -> pd.DataFrame:
    counts = np.column_stack([missed.counts, missed.counts.sum(axis=1)])
    is_stopped = np.isfinite(missed.stopped)[:, None] & (np.arange(len(gaps) + 1) >= len(gaps) - 1)
    whole = (gaps[0][0], gaps[-1][1]) if gaps else (np.nan, np.nan)
    index = pd.Index([*range(len(gaps)), "total"], name="gap")
    table = pd.DataFrame([*gaps, whole], columns=["start", "end"], index=index)
    return table.assign(**summary_of(counts, prob, is_stopped))


def missed_table(data: Record | Panel, missed: Missed, prob: float) -> pd.DataFrame:
    """Return a row per gap and one for their total; for many series, that of each and of all."""
    table = (_of_many if isinstance(data, Panel) else _of_one)(data, missed, prob)
    return table[[*table.columns.drop("median"), "median"]]


def _of_one(data: Any, missed: Missed, prob: float) -> pd.DataFrame:
    table, is_late = _summarised(data.gaps, missed, prob), contents_of(data).is_late
    if not is_late.any():
        return table
    late = table["mean"].to_numpy()[:-1] * is_late
    return table.assign(
        late=np.append(late, table["mean"].iloc[-1] if is_late.all() else late.sum())
    )


def stacked(tables: Mapping[Any, pd.DataFrame]) -> pd.DataFrame:
    """Return the tables under a first index level `series`."""
    table = pd.concat(tables.values(), keys=range(len(tables)), names=["series"])
    # As keys, tuples would be taken for several levels.
    names = pd.Index(list(tables), tupleize_cols=False)
    return table.set_axis(table.index.set_levels([names], level=["series"]))


def _of_many(panel: Any, missed: Missed, prob: float) -> pd.DataFrame:
    gaps, (counts, stopped) = [record.gaps for record in panel.values()], missed
    parts = np.split(counts, np.cumsum([len(own) for own in gaps])[:-1], axis=1)
    tables = map(partial(_of_one, prob=prob), panel.values(), (Missed(x, stopped) for x in parts))
    ends = [end for gap in panel.gaps for end in gap]
    whole = [(min(ends), max(ends))] if ends else []
    summed = Missed(counts.sum(axis=1, keepdims=True)[:, : len(whole)], stopped)
    total = _summarised(whole, summed, prob)
    table = stacked(dict(zip(panel, tables, strict=True)) | {TOTAL: total.iloc[-1:]})
    if "late" in table:
        late = table["late"].fillna(0.0).to_numpy()[:-1]
        table["late"] = np.append(
            late, late[table.index.get_level_values("gap")[:-1] == TOTAL].sum()
        )
    return table.infer_objects()


def intensity_table(data: Any, fills: Iterable[Any], prob: float) -> pd.DataFrame:
    """Summarise the draws of each bin's intensity."""
    if not isinstance(data, Counts):
        raise DataError(
            "Only a fit to counts has an intensity. For events, see event_rate in .summary()."
        )
    quantiles, draws = tails(prob), np.concatenate([fill.intensity for fill in fills])
    lower, upper = np.quantile(draws, quantiles, axis=0)
    columns = {"mean": draws.mean(axis=0), "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index=histogram_of(data).labels.copy())


def captioned(table: pd.DataFrame, caption: str | None) -> pd.DataFrame:
    """Say in the table's corner what its rates are per."""
    return table.rename_axis(columns=caption)


class Tabular:
    """A result that prints as a title over a table, in a terminal and in a notebook."""

    def _display(self) -> tuple[str, pd.DataFrame]:
        raise NotImplementedError

    def __repr__(self) -> str:
        title, table = self._display()
        return f"{title}\n{table.to_string(max_rows=_MOST_ROWS)}"

    def _repr_html_(self) -> str:
        title, table = self._display()
        heading = html.escape(title).replace("\n", "<br>")
        return f"<p>{heading}</p>{table.to_html(max_rows=_MOST_ROWS)}"


def rounded(table: pd.DataFrame, columns: list[str], digits: int = 4) -> pd.DataFrame:
    """Return the table with these columns as text, to so many significant `digits`."""
    return table.assign(**{name: table[name].map(lambda x: f"{x:.{digits}g}") for name in columns})
