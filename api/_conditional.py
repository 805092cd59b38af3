"""The law of the hidden points given the record, for users to evaluate."""

from typing import Any

import numpy as np

from pointgap._arguments import bind_one, check_process
from pointgap.inference.bound import AnyModel, BoundModel
from pointgap.inference.execution.progress import progress
from pointgap.inference.processes import FOR_COUNTS, require_method
from pointgap.models.process import Process, require_fixed
from pointgap.observations.arrays import Floats
from pointgap.observations.counts import Counts
from pointgap.observations.errors import DataError
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.queries import hidden_points, times_in_span


def _prepared(verb: str, data: Any, process: Process, hidden: Any) -> tuple[AnyModel, Floats]:
    """Return the bound model and the checked hidden points."""
    if isinstance(data, Counts):
        raise DataError(f"pg.{verb} needs Events.{FOR_COUNTS}")
    model = bind_one(data, process)
    require_fixed(process, verb, "use pg.estimate(data, process).process")
    if not data.gaps:
        raise DataError(
            f"pg.{verb} describes the gaps, and the record has none. Make one with .hide(start, "
            "end)."
        )
    return model, hidden_points(timeline_of(data), hidden)


def papangelou(data: Events, process: Process, t: Any, *, hidden: Any = ()) -> Any:
    """Return the conditional intensity at times `t`, given the observed and the `hidden` points.

    That is the density with a point at t over the density without. It is 0 where no point can be
    added: in the windows, and on a hidden point. One time gives a float, and several an array.

    Examples
    --------
    >>> events = pg.Events([1, 3], windows=[(0, 1), (3, 4)])
    >>> erlang = pg.Renewal("gamma", shape=2, rate=2)
    >>> pg.papangelou(events, erlang, [0.5, 1.5, 2.5], hidden=[2]).round(6)
    array([0., 1., 1.])
    """
    check_process(process)
    require_method(process, BoundModel.papangelou)
    model, points = _prepared("papangelou", data, process, hidden)
    is_single = isinstance(t, str) or not np.iterable(t)
    single = [t[()] if isinstance(t, np.ndarray) else t] if is_single else t
    values = model.papangelou(times_in_span(timeline_of(data), single, "t"), points)
    return float(values[0]) if is_single else values


def conditional_logpdf(
    data: Events, process: Process, hidden: Any, *, progressbar: bool = True
) -> float:
    """Return the log Janossy density that the gaps hold just the `hidden` points, given the record.

    For no points, that is the log of the chance that nothing was missed.

    Examples
    --------
    >>> events = pg.Events([1, 3], windows=[(0, 1), (3, 4)])
    >>> round(pg.conditional_logpdf(events, pg.Renewal("exponential", rate=1), [1.5, 2.2]), 6)
    -2.0
    """
    check_process(process)
    require_method(process, BoundModel.conditional_logpdf)
    model, points = _prepared("conditional_logpdf", data, process, hidden)
    with progress("Computing the density", progressbar):
        return float(model.conditional_logpdf(points))
