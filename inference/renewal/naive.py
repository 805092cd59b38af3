"""The paper's naive estimator: the fully observed intervals, taken for a random sample."""

from collections.abc import Iterable
from dataclasses import replace
from typing import cast

import numpy as np

from pointgap.inference.renewal.estimation import best_for
from pointgap.inference.results import PointEstimate
from pointgap.models.renewal.layout import ROUNDING, Layout, lay_out, only_rows
from pointgap.models.renewal.process import Renewal, layout_of
from pointgap.observations.errors import DataError, holding_warnings, warn
from pointgap.observations.events import Events, timeline_of

_REJECTED = 2.0  # A loss of log likelihood: about two standard errors.


def _complete_intervals(data: Events, process: Renewal) -> Layout:
    line = timeline_of(data)
    if process.start == "event" and not line.ends_are_events and line.span[0] in line.times[:1]:
        # Whether or not the origin is listed, the interval from it is left out.
        line = line.only(slice(1, None))
    layout = lay_out(line, process.start)
    if len(layout.complete) == 0 or not layout.complete.any():
        raise DataError(
            "No interval was watched from event to event, so there is no naive estimate. "
            "method='mle' also uses the intervals that were cut."
        )
    kept = only_rows(layout, layout.stretches[:, ROUNDING] > 0)
    return replace(
        kept,
        event_count=len(kept.complete) + 1,
        exposure=float(kept.complete.mean() * (len(kept.complete) + 1)),
    )


def naive(
    data: Events,
    process: Renewal,
    rng: np.random.Generator,
    *,
    shapes: Iterable[float] | None = None,
) -> PointEstimate:
    """Maximise the likelihood of the complete intervals alone. Short windows bias it."""
    layout = layout_of(data, process)
    found = best_for(_complete_intervals(data, process), process, shapes)
    with holding_warnings():
        loglik = best_for(layout, cast(Renewal, found.process), None).loglik
        held = {"shape": found.params["shape"]} if shapes is not None else {}
        best = best_for(
            layout, Renewal(process.family, start=process.start, **{**process.params, **held}), None
        )
    if best.loglik - loglik > _REJECTED:
        warn(
            "The naive estimate is biased here, since long intervals seldom fit in the windows: "
            f"its event_rate is {found.params['event_rate']:.4g}, and that of method='mle' is "
            f"{best.params['event_rate']:.4g}."
        )
    return replace(found, loglik=loglik)
