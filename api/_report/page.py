"""Fill the page's template from a fit. Jinja escapes every value, so names stay text."""

import base64
import io
import json
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from pointgap._version import __version__
from pointgap.inference.outages.search import suspects
from pointgap.observations.counts import Counts, tally_of
from pointgap.observations.panel import Panel, records_of

if TYPE_CHECKING:
    from pointgap._results.fit import Fit

_MOST_GAPS, _MOST_DRAWN = 200, 4
_QUESTIONS = {
    "convergence": "Did the computation settle?",
    "time rescaling": "Are the waits between events as the model expects?",
    "PIT": "Do the counts vary as the model expects?",
    "trend": "Does the model follow the level over time?",
    "serial dependence": "Has the model caught how one value follows another?",
    "pair correlation": "Do busy and quiet spells last as the model expects?",
}
_MODELS = {
    "Renewal": "The waits between events follow one law, and do not depend on each other.",
    "LogGaussianCox": "Events come at random, at a rate that drifts around a regular pattern.",
    "Pairwise": "Events come at random, but affect the chance of others close to them.",
}


def _picture(draw: Callable[[Any], Any], size: tuple[float, float], shape: tuple[int, int]) -> str:
    """Return a PNG as text. The figure is no window of pyplot's, so none opens."""
    figure, png = Figure(figsize=size, layout="constrained"), io.BytesIO()
    draw(figure.subplots(*shape))
    figure.savefig(png, format="png", dpi=130, metadata={"Software": None})
    return base64.b64encode(png.getvalue()).decode()


def _count(value: float) -> str:
    return f"{value:,.0f}" if value >= 9.95 or value % 1 == 0 else f"{value:.2g}"


def _times(values: Any) -> list[str]:
    index = pd.Index(values)
    if isinstance(index, pd.DatetimeIndex):
        return list(index.astype(str))
    return [f"{value:.14g}" for value in index]


def _end_of(record: Any) -> Any:
    return tally_of(record).labels[-1] if isinstance(record, Counts) else record.span[1]


def _most_missed(panel: Panel, gaps: pd.DataFrame) -> list[Any]:
    """Return the names of the few series to draw."""
    totals = gaps.groupby("series", sort=False)["mean"].sum().to_dict()
    return sorted(panel, key=lambda name: (-totals.get(name, 0), -len(panel[name])))[:_MOST_DRAWN]


def html_of(fit: "Fit", title: str | None) -> str:
    """Return the whole page."""
    data, missed, check, summary = fit._data, fit.missed(), fit.check(), fit.summary()
    records, rows = records_of(data), missed.reset_index()
    gaps, is_counts = rows[rows["gap"] != "total"], isinstance(records[0], Counts)
    shown = gaps.nlargest(_MOST_GAPS, "mean").sort_index()
    drawn = _most_missed(data, gaps) if isinstance(data, Panel) else []
    plot = partial(fit.plot, series=drawn) if drawn else fit.plot  # type: ignore[call-arg]
    ends = _times([*shown["start"], *shown["end"]])
    tests = check.table.assign(question=check.table.index.map(_QUESTIONS))
    is_tested = tests["p_value"].notna()
    shape, size = ((2, 2), (8, 5.5)) if len(tests) > 4 else ((1, 3), (10, 3.2))
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters["count"] = _count
    return environment.from_string((files(__package__) / "page.html").read_text("utf-8")).render(
        title=title or "What the gaps in the record hid",
        seen=sum(tally_of(each).counts.sum() if is_counts else len(each) for each in records),
        series=len(records) if drawn else 0,
        drawn=len(drawn),
        total=missed.iloc[-1],
        gap_count=len(gaps),
        gaps=shown.assign(start=ends[: len(shown)], end=ends[len(shown) :]).to_dict("records"),
        is_counts=is_counts,
        picture=_picture(plot, (8, max(4, 2.3 * len(drawn))), (len(drawn) or 1, 1)),
        is_ok=check.ok,
        doubts=json.loads(fit._posterior.idata["posterior"].attrs.get("doubts", "[]")),
        has_forecast=any(each.gaps and each.gaps[-1][1] == _end_of(each) for each in records),
        tests=tests.assign(is_tested=is_tested | (tests.index == "convergence"))
        .reset_index()
        .to_dict("records"),
        check_picture=_picture(check.plot, size, shape) if is_tested.any() else None,
        outages=[
            (where, *_times([found.start, found.end]), found.expected)
            for where, found in suspects(data, fit._process)
        ],
        model=next(
            _MODELS[kind.__name__]
            for kind in type(getattr(fit._process, "process", fit._process)).__mro__
            if kind.__name__ in _MODELS
        ),
        is_partial=getattr(fit._process, "is_partial", False),
        heading=fit._display()[0],
        caption=data._caption,
        parameters=summary.iloc[:, :4].reset_index().to_numpy().tolist(),
        version=__version__,
    )
