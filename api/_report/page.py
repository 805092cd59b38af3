"""Fill the page's template from a fit. Jinja escapes every value, so names stay text."""

import base64
import io
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pointgap._report.findings import Findings, Trial, chance
from pointgap._version import __version__
from pointgap.observations.panel import Panel, caption_of, kind_of, records_of
from pointgap.observations.periods import period_labels
from pointgap.observations.record import Record, contents_of
from pointgap.observations.reports import are_reports

_MOST_PERIODS, _MOST_NOWCAST = 120, 21
_MOST_GAPS, _MOST_DRAWN, _MOST_CLOSE, _WIDTH = 200, 4, 3, 6.4
_QUESTIONS = {
    "convergence": "Did the computation settle?",
    "time rescaling": "Are the waits between events as the model expects?",
    "PIT": "Do the counts vary as the model expects?",
    "trend": "Does the model follow the level over time?",
    "serial dependence": "Has the model caught how one value follows another?",
    "pair correlation": "Do busy and quiet spells last as the model expects?",
}


def _picture(draw: Callable[[Any], Any], size: tuple[float, float], shape: tuple[int, int]) -> str:
    """Return a PNG as text. The figure is no window of pyplot's, so none opens."""
    figure, png = Figure(figsize=size, layout="constrained"), io.BytesIO()
    draw(figure.subplots(*shape))
    figure.savefig(png, format="png", dpi=150, metadata={"Software": None})
    return base64.b64encode(png.getvalue()).decode()


def _count(value: float) -> str:
    if value == np.inf:
        return "no bound"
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


def _by_period(totals: Any, period: str, most: int = _MOST_PERIODS) -> dict[str, Any]:
    """Return the rows to show: of many series those of their sum, and of many periods the last."""
    table = totals.assign(is_part=totals.index.isin(totals.attrs["part_periods"]))
    if "series" in table.index.names:
        table = table[table.index.codes[0] == table.index.codes[0][-1]].droplevel("series")
    shown = table.tail(most)
    rows = shown.assign(label=period_labels(shown.index, period)).to_dict("records")
    return {
        "rows": rows,
        "count": len(table),
        "period": period,
        "has_parts": shown["is_part"].any(),
    }


def _central(row: Any) -> float:
    """Return the mean, unless a few vast draws make it."""
    return float(row["median"] if _is_skewed(row) else row["mean"])


def _is_skewed(row: Any) -> bool:
    is_far = row["mean"] > 1.5 * row["median"] + 1 or row["mean"] > row["upper"]
    return bool(is_far or row["mean"] == np.inf)


def html_of(fit: Findings, title: str | None) -> str:
    """Return the whole page."""
    data, answered, missed = fit.data, fit.answered, fit.answered.missed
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
    environment.filters.update(count=_count, central=_central, chance=chance)
    environment.tests["skewed"] = _is_skewed
    is_nowcast = are_reports(data)
    most = _MOST_NOWCAST if is_nowcast else _MOST_PERIODS
    forecast, totals = answered.forecast, _by_period(answered.totals, answered.period, most)
    fan = forecast and (partial(forecast.plot, series=drawn) if drawn else forecast.plot)
    size_of_all, rows_of_all = (_WIDTH, max(3.6, 2.2 * len(drawn))), (len(drawn) or 1, 1)
    parameters = fit.summary.iloc[:, :4].reset_index().to_numpy().tolist()
    return environment.from_string((files(__package__) / "page.html").read_text("utf-8")).render(
        title=title
        or ("The cases still to be reported" if is_nowcast else "What the gaps in the record hid"),
        is_nowcast=is_nowcast,
        seen=sum(contents_of(each).total for each in records),
        series=len(records) if drawn else 0,
        drawn=len(drawn),
        total=missed.iloc[-1],
        gap_count=len(gaps),
        gaps=shown.to_dict("records"),
        close_views=[] if is_nowcast else _close_views(fit, shown),
        reason=fit.reason,
        trial=trial,
        no_trial=fit.trial if isinstance(fit.trial, str) else "",
        # On a long record any model fails some test. What counts is whether the answers suffer.
        is_excused=bool(trial and trial.reassures and tests.loc["convergence", "ok"]),
        is_counts=is_counts,
        has_late=is_late.any(),
        is_all_late=is_late.all(),
        picture=_picture(plot, size_of_all, rows_of_all),
        answered=answered,
        totals=totals,
        bars=totals["count"] > 1
        and not is_nowcast
        and _picture(answered.totals.plot, (_WIDTH, 3.2), (1, 1)),
        ahead=forecast and _by_period(answered.ahead, answered.period_ahead),
        fan=fan and _picture(fan, size_of_all, rows_of_all),
        forecast_ends=_times(answered.span_ahead),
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
        parameters=[(*row, fit.priors.get(row[0].split("[")[0], "")) for row in parameters],
        version=__version__,
    )
