"""Reconstruct a renewal record, at fixed parameters or over a posterior."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pointgap.inference.bound import COUNTING_BUDGET, GAP_COST, LEAST_COUNTED
from pointgap.inference.execution.progress import Advance
from pointgap.inference.execution.threads import in_threads
from pointgap.inference.renewal.backward import draw_backwards
from pointgap.inference.results import EventFills
from pointgap.models.parameters import NUMPY, SERIES_LEVEL
from pointgap.models.renewal.laws import LAWS
from pointgap.models.renewal.layout import Layout, lay_out
from pointgap.models.renewal.likelihood import warn_if_unresolved
from pointgap.models.renewal.process import Renewal, layout_of, values_at
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.limits import refuse_too_many

_EVENTS_PER_BATCH, _PER_GROUP, _FEWEST_GROUPS = 5_000_000, 16, 50


def impute_exactly(
    data: Events, process: Renewal, draws: int, rng: np.random.Generator, advance: Advance
) -> EventFills:
    """Draw from the conditional law of the missing events; all parameters are fixed."""
    return fill_in_batches(layout_of(data, process), process, draws, rng, advance)


def fill_in_batches(
    layout: Layout, process: Renewal, draws: int, rng: np.random.Generator, advance: Advance
) -> EventFills:
    """Make those draws for the stretches of a `layout`."""
    law, params = LAWS[process.family], process.params
    expected = np.diff(layout.gaps).sum() / law.mean(NUMPY, **params)
    refuse_too_many(draws * expected, f"{draws} draws", "Ask for fewer, or check the unit of time.")
    batch, parts, worst = int(_EVENTS_PER_BATCH / (expected + 1)) + 1, [], 0.0
    for done in range(0, draws, batch):
        part, error = draw_backwards(layout, law, params, min(batch, draws - done), rng)
        parts.append(part)
        worst = max(worst, error)
        advance(min(done + batch, draws) / draws)
    warn_if_unresolved(worst, f"for {process}")
    return EventFills.joined(parts) if len(parts) > 1 else parts[0]


def reconstruct(
    data: Events, process: Renewal, samples: xr.Dataset, rng: np.random.Generator
) -> Iterator[EventFills]:
    """Yield one reconstruction for each draw of the parameters."""
    layout, law = lay_out(timeline_of(data), process.start), LAWS[process.family]
    names = [name for name in (*process.free, SERIES_LEVEL) if name in samples]
    columns, has_warned = {name: samples[name].to_numpy().tolist() for name in names}, False
    for row in range(samples.sizes["sample"]):
        if len(layout.gaps) == 0:
            yield EventFills(np.zeros((1, 0), np.int64), np.zeros(0))
            continue
        params = values_at(process, {name: values[row] for name, values in columns.items()})
        part, error = draw_backwards(layout, law, params, 1, rng)
        if not has_warned:
            has_warned = warn_if_unresolved(error, "at some draws of the posterior")
        yield part


def reconstruct_in_groups(
    data: Events,
    process: Renewal,
    samples: xr.Dataset,
    draws: int,
    rng: np.random.Generator,
    cores: int | None,
) -> Iterator[EventFills]:
    """Yield equally many fills at one random sample from each stratum of the event rate.

    What is missed depends mostly on that rate, so the strata lose next to nothing.
    """
    layout, law = lay_out(timeline_of(data), process.start), LAWS[process.family]
    rates, hidden = samples["event_rate"].to_numpy(), np.diff(layout.gaps).sum()
    work = np.median(rates) * hidden + GAP_COST * len(layout.gaps)
    draws = min(draws, max(int(COUNTING_BUDGET / (work + 1)), LEAST_COUNTED))
    groups = min(max(draws // _PER_GROUP, _FEWEST_GROUPS), draws)
    places = (np.arange(groups) + rng.random(groups)) * len(rates) / groups
    rows = rng.permutation(np.argsort(rates, kind="stable")[places.astype(np.int64)])
    columns, size = {name: samples[name].to_numpy() for name in process.free}, -(-draws // groups)
    batches = [
        (row, min(batch, size - done))
        for row in rows
        for batch in [int(_EVENTS_PER_BATCH / (rates[row] * hidden + 1)) + 1]
        for done in range(0, size, batch)
    ]

    def fill_batch(task: tuple[tuple[int, int], np.random.Generator]) -> tuple[EventFills, float]:
        (row, count), own = task
        params = values_at(process, {name: float(each[row]) for name, each in columns.items()})
        return draw_backwards(layout, law, params, count, own)

    tasks, has_warned = zip(batches, rng.spawn(len(batches)), strict=True), False
    for part, error in in_threads(fill_batch, tasks, cores):
        has_warned = has_warned or warn_if_unresolved(error, "at some draws of the posterior")
        yield part
