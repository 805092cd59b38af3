"""Fill the page's template from a fit. Jinja escapes every value, so names stay text."""

import base64
import io
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import bdtr

from pointgap._version import __version__
from pointgap.inference.outages import Silence
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.errors import counted
from pointgap.observations.panel import Panel, caption_of, kind_of, records_of
from pointgap.observations.record import Record, contents_of

_TELLING, _UNLUCKY = 8, 0.05


class Trial(NamedTuple):
    """The scores of the stretches that were hidden."""

    table: pd.DataFrame
    record: Record
    series: Any
    """The record's name, if it is one of many."""

    @property
    def covered(self) -> int:
        """How many 90% intervals held the truth."""
        return round(self.table.attrs["summary"]["coverage"] * len(self.table))  # type: ignore[no-any-return]

    @property
    def fails(self) -> bool:
        """Honest intervals would seldom hold it so few times."""
        return bool(bdtr(self.covered, len(self.table), 0.9) < _UNLUCKY)

    @property
    def reassures(self) -> bool:
        """There were enough stretches for a failure to show, and none did."""
        return len(self.table) >= _TELLING and not self.fails

    @property
    def typical_error(self) -> float:
        """The median distance of the answer from the truth."""
        return float(np.median(np.abs(self.table["mean"] - self.table["truth"])))

    @property
    def typical_truth(self) -> float:
        """The median number of events in a stretch."""
        return float(self.table["truth"].median())

    @property
    def length(self) -> str:
        """That of a stretch, in words."""
        length = self.table.attrs["length"]
        if isinstance(self.record, Counts):
            return f"{counted(length, 'bin')} of {histogram_of(self.record).width}"
        if not isinstance(length, pd.Timedelta):
            return f"length {length:.3g}"
        units = {"days": "1D", "hours": "1h", "minutes": "1min"}
        name = next((name for name in units if length >= 2 * pd.Timedelta(units[name])), "seconds")
        return f"{length / pd.Timedelta(units.get(name, '1s')):.3g} {name}"


_MOST_GAPS, _MOST_DRAWN, _MOST_CLOSE, _WIDTH = 200, 4, 3, 6.4
_QUESTIONS = {
    "convergence": "Did the computation settle?",
    "time rescaling": "Are the waits between events as the model expects?",
    "PIT": "Do the counts vary as the model expects?",
    "trend": "Does the model follow the level over time?",
    "serial dependence": "Has the model caught how one value follows another?",
    "pair correlation": "Do busy and quiet spells last as the model expects?",
}


class Findings(NamedTuple):
    """All that the page says of a fit."""

    data: Record | Panel
    heading: str
    summary: pd.DataFrame
    missed: pd.DataFrame
    plot: Callable[..., Any]
    """Takes the axes, for many series their names as `series`, and for a close view a `gap`."""
    reason: str
    trial: Trial | str | None
    """A backtest; or why there is none, if one was wanted."""
    tests: pd.DataFrame
    plot_tests: Callable[[Any], Any]
    warnings: list[str]
    outages: list[tuple[str, Silence]]
    assumptions: list[str]


def _picture(draw: Callable[[Any], Any], size: tuple[float, float], shape: tuple[int, int]) -> str:
    """Return a PNG as text. The figure is no window of pyplot's, so none opens."""
    figure, png = Figure(figsize=size, layout="constrained"), io.BytesIO()
    draw(figure.subplots(*shape))
    figure.savefig(png, format="png", dpi=150, metadata={"Software": None})
    return base64.b64encode(png.getvalue()).decode()


def _count(value: float) -> str:
    return f"{value:,.0f}" if value >= 9.95 or value % 1 == 0 else f"{value:.2g}"


def _times(values: Any) -> list[str]:
    index = pd.Index(values)
    if isinstance(index, pd.DatetimeIndex):
        return list(index.astype(str))
    return [f"{value:.14g}" for value in index]


def _ends_in_a_gap(record: Record) -> bool:
    contents = contents_of(record)
    return bool((contents.gap_bounds[-1:, 1] == contents.span[1]).any())


def _most_missed(panel: Panel, gaps: pd.DataFrame) -> list[Any]:
    """Return the names of the few series to draw."""
    totals = gaps.groupby("series", sort=False)["mean"].sum().to_dict()
    return sorted(panel, key=lambda name: (-totals.get(name, 0), -len(panel[name])))[:_MOST_DRAWN]


def _close_views(fit: Findings, gaps: pd.DataFrame) -> list[tuple[dict[Any, Any], str]]:
    """Return the rows of the few gaps that hid the most, each with its picture."""
    views = []
    for row in gaps.nlargest(_MOST_CLOSE, "mean").sort_index().to_dict("records"):
        own = {"gap": row["gap"]} | ({"series": [row["series"]]} if "series" in row else {})
        views.append((row, _picture(partial(fit.plot, **own), (_WIDTH, 3.2), (1, 1))))
    return views


def html_of(fit: Findings, title: str | None) -> str:
    """Return the whole page."""
    data, missed = fit.data, fit.missed
    records, rows = records_of(data), missed.reset_index()
    gaps, is_counts = rows[rows["gap"] != "total"], kind_of(data) == "counts"
    is_late = np.concatenate([contents_of(each).is_late for each in records])
    shown = gaps.assign(is_late=is_late).nlargest(_MOST_GAPS, "mean").sort_index()
    drawn = _most_missed(data, gaps) if isinstance(data, Panel) else []
    plot = partial(fit.plot, series=drawn) if drawn else fit.plot
    ends = _times([*shown["start"], *shown["end"]])
    shown = shown.assign(start=ends[: len(shown)], end=ends[len(shown) :])
    trial = fit.trial if isinstance(fit.trial, Trial) else None
    tests = fit.tests.assign(question=fit.tests.index.map(_QUESTIONS))
    is_tested = tests["p_value"].notna()
    shape, size = ((2, 2), (8, 5.5)) if len(tests) > 4 else ((1, 3), (10, 3.2))
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters["count"] = _count
    return environment.from_string((files(__package__) / "page.html").read_text("utf-8")).render(
        title=title or "What the gaps in the record hid",
        seen=sum(contents_of(each).total for each in records),
        series=len(records) if drawn else 0,
        drawn=len(drawn),
        total=missed.iloc[-1],
        gap_count=len(gaps),
        gaps=shown.to_dict("records"),
        close_views=_close_views(fit, shown),
        reason=fit.reason,
        trial=trial,
        no_trial=fit.trial if isinstance(fit.trial, str) else "",
        # On a long record any model fails some test. What counts is whether the answers suffer.
        is_excused=bool(trial and trial.reassures and tests.loc["convergence", "ok"]),
        is_counts=is_counts,
        has_late=is_late.any(),
        is_all_late=is_late.all(),
        picture=_picture(plot, (_WIDTH, max(3.6, 2.2 * len(drawn))), (len(drawn) or 1, 1)),
        is_ok=tests["ok"].all(),
        warnings=fit.warnings,
        has_forecast=any(map(_ends_in_a_gap, records)),
        tests=tests.assign(is_tested=is_tested | (tests.index == "convergence"))
        .reset_index()
        .to_dict("records"),
        check_picture=_picture(fit.plot_tests, size, shape) if is_tested.any() else None,
        outages=[
            (where, *_times([found.start, found.end]), found.expected)
            for where, found in fit.outages
        ],
        assumptions=fit.assumptions,
        heading=fit.heading,
        caption=caption_of(data),
        parameters=fit.summary.iloc[:, :4].reset_index().to_numpy().tolist(),
        version=__version__,
    )
