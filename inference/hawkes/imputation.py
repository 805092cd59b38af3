"""Simulate a Hawkes process, and reconstruct a record at fixed parameters or over a posterior."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pointgap.inference.execution.progress import Advance, ignore
from pointgap.inference.hawkes.branching import Rng
from pointgap.inference.hawkes.sampler import (
    HawkesSampler,
    Missed,
    as_missed,
    as_points,
    missed_given,
    usual_count,
)
from pointgap.inference.hawkes.sweep import NOTHING_MISSED, swept
from pointgap.inference.hawkes.warnings import require_computable
from pointgap.inference.markov.chains import ChainDraws, sample
from pointgap.inference.markov.gibbs import check_missed_times
from pointgap.inference.markov.sampler import Sampler, no_moves, times_and_marks
from pointgap.inference.results import MISSED_MARKS, MISSED_TIMES, EventFills
from pointgap.models.hawkes.catalogue import TIME
from pointgap.models.hawkes.model import HawkesModel, model_of
from pointgap.models.hawkes.process import Hawkes, arguments_of
from pointgap.models.interrupts import checkpoint
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError, require, warn
from pointgap.observations.events import Events, events_after_start, timeline_of
from pointgap.observations.limits import MOST_EVENTS, refuse_too_many

_REMEDY = "Raise thin, or check the parameters."
_UNBOUNDED = 40  # Mean excesses. No mark is ever that large.
_MOST_CUT_OFF, _JUDGED = 0.04, 300


def _require_room(law: Missed, draws: int) -> None:
    require_computable(law.catalogue, law.x)
    if not draws * law.expected <= MOST_EVENTS:
        raise law.explosion(draws * law.expected)


def simulate(empty: Events, process: Hawkes, rng: Rng) -> Events:
    """Return a complete record. Unless given, its marks start from 0 and have no upper bound."""
    line, given = timeline_of(empty), process.params
    if "mark_rate" in given:
        low = given.get("min_mark", 0.0)
        bounds = {
            "min_mark": low,
            "max_mark": given.get("max_mark", low + _UNBOUNDED / given["mark_rate"]),
        }
        line, process = replace(line, marks=np.zeros(0)), Hawkes(**arguments_of(process, bounds))
    model = HawkesModel(line, process)
    unwatched = model.with_forecast._replace(gaps=line.since_start(line.span)[None])
    law = missed_given(model, unwatched, model.vector({}))
    if "mark_rate" in given and "max_mark" not in given:
        # The mean may then be vast for the sake of marks that never come.
        law = law._replace(expected=min(law.expected, 1e5))
    _require_room(law, 1)
    sampler = HawkesSampler("mixed")
    points = sampler.draw(law, sampler.start(law, 0), 1, 1, no_moves(), rng)[1]
    return events_after_start(line, *times_and_marks(points))


def draw_missed(
    law: Missed,
    moves: str,
    draws: int,
    rng: Rng,
    advance: Advance = ignore,
    tune: int | None = None,
    thin: int | None = None,
) -> ChainDraws:
    """Run the chains. A forecast alone needs none."""
    sampler = HawkesSampler(Sampler(moves=moves).moves)
    _require_room(law, draws)
    if not len(law.gaps):
        return ChainDraws(np.zeros((draws, 0), np.int64), sampler.start(law, 0), {})
    if len(law.model.catalogue.gaps) or moves == "plain":
        return sample(
            law, sampler, draws, rng, advance, _REMEDY, tune, thin, most_moves=_most_moves(law)
        )
    return ChainDraws(*sampler.draw(law, sampler.start(law, 0), 1, draws, no_moves(), rng), {})


def _most_moves(law: Missed) -> float:
    """A sweep also passes over the events that were seen."""
    return 2e5 * (law.expected + 5) / (law.expected + len(law.catalogue.times) + 200)


def impute(
    data: Events,
    process: Hawkes,
    draws: int,
    rng: Rng,
    advance: Advance,
    *,
    moves: str = "mixed",
    tune: int | None = None,
    thin: int | None = None,
) -> EventFills:
    """Draw from the conditional law of the missed events; all parameters are fixed."""
    model = model_of(data, process)
    law = missed_given(model, model.with_forecast, model.vector({}))
    return draw_missed(law, moves, draws, rng, advance, tune, thin).as_fills(law.gaps)


def stored_missed(model: HawkesModel, values: Mapping[str, Any]) -> Floats:
    """Return the events that a draw of the posterior has before the end of the last window."""
    if MISSED_TIMES not in values:
        return NOTHING_MISSED
    times = values[MISSED_TIMES]
    is_kept = times < model.catalogue.end
    points = np.column_stack([times, values[MISSED_MARKS]]) if model.is_marked else times
    return as_missed(model, points[is_kept])


def moved_on(
    model: HawkesModel, vectors: Floats, draws: Iterable[Floats], rng: Rng
) -> Iterator[Floats]:
    """Yield each posterior draw's events renewed, and with a forecast.

    A forecast that explodes is cut off. A few such warn, and many are refused.
    """
    catalogue, cut_off, has_warned = model.with_forecast, 0, False
    usual = usual_count(model, catalogue) + len(catalogue.times)
    refuse_too_many(usual, "One reconstruction", "Look for a mistyped end of the span.")
    for done, (x, old) in enumerate(zip(vectors, draws, strict=True), 1):
        checkpoint()
        most = int(min(10_000 + 30 * (usual + len(old)), MOST_EVENTS))
        new, had_room = swept(catalogue, x, old, 1, 0, no_moves(), most, rng)
        cut_off += not had_room
        if cut_off > 10 + _MOST_CUT_OFF * done:
            raise DataError(
                f"The forecast explodes: {cut_off} of {done} draws of the posterior pass {most:,} "
                "events, since their branching ratio is over 1. Shorten the span, or give priors "
                "that keep it under 1."
            )
        if cut_off and not has_warned and done >= min(_JUDGED, len(vectors)):
            has_warned = True
            warn(
                f"Some draws of the posterior explode in the forecast, and were stopped at about "
                f"{most:,} events. The mean is therefore too low; the median is not."
            )
        yield new if had_room else np.vstack([old, new[new[:, TIME] > model.catalogue.end]])


def reconstruct(
    data: Events, process: Hawkes, samples: xr.Dataset, rng: Rng
) -> Iterator[EventFills]:
    """Yield the events of each posterior draw, moved on so that a draw used twice differs."""
    model, count = model_of(data, process), samples.sizes["sample"]
    names = [*model.free, *(name for name in (MISSED_TIMES, MISSED_MARKS) if name in samples)]
    columns = {name: samples[name].transpose("sample", ...).to_numpy() for name in names}
    vectors = model.vectors({name: columns[name] for name in model.free})
    stored = (
        stored_missed(model, {n: own[row] for n, own in columns.items()}) for row in range(count)
    )
    for missed in moved_on(model, np.resize(vectors, (count, vectors.shape[1])), stored, rng):
        times, marks = times_and_marks(as_points(model, missed))
        yield EventFills.of(times, model.with_forecast.gaps, marks)


def check_stored(data: Events, process: Hawkes, idata: xr.DataTree) -> None:
    """Raise unless a loaded fit has, for each draw, missed events that could be."""
    model, stats = model_of(data, process), idata["sample_stats"]
    if not len(model.catalogue.gaps) and MISSED_TIMES not in stats:
        return
    check_missed_times(data, process, idata)
    if model.is_marked:
        times, marks = stats[MISSED_TIMES], stats[MISSED_MARKS]
        require(
            (marks.dims, marks.dtype) == (times.dims, times.dtype)
            and (np.isfinite(marks) == np.isfinite(times)).all(),
            "The missed marks are not a number for each missed time.",
        )
