"""Fill the gaps and draw the layers, at fixed parameters or over a posterior."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pointgap.inference.progress import Advance
from pointgap.inference.results import PICTURED, CountFills
from pointgap.inference.structural.accuracy import largest_error, shifts, warn_if_rough
from pointgap.inference.structural.conditioning import conditioned
from pointgap.inference.structural.paths import Path, draw_paths, sampled_path
from pointgap.models.structural.model import Model
from pointgap.models.structural.process import Joint, StructuralCox, models_of
from pointgap.observations.arrays import Floats
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.histogram import Histogram
from pointgap.observations.limits import refuse_too_many
from pointgap.observations.panel import Panel, histograms_of

type Rng = np.random.Generator
type Reading[T] = Callable[[int, Path, int], T]
"""Takes the number of a draw, its path, and the index of a series in the path's model."""

_FIRST_ROUND, _VALUES_HELD = 500, 20_000_000


def _readings[T](
    model: Model, columns: Mapping[str, Any], count: int, read: Reading[T], held: int, rng: Rng
) -> Iterator[list[T]]:
    """Yield what is read off each series' path, draw by draw; `held` draws may wait their turn.

    Draws that share their variance parameters are made together, so a round is put back in order.
    """
    series = range(len(model.members))

    def row(place: int) -> dict[str, Any]:
        return {name: column[place] for name, column in columns.items()}

    if model.members[0].layer_name("level") in columns:
        for done in range(count):
            path = sampled_path(model, row(done))
            yield [read(done, path, index) for index in series]
        return
    own = {m.prefix + name for m in model.members for name in m.own(columns)}
    columns = {name: columns[name] for name in own}
    middle = {name: np.median(column, axis=0) for name, column in columns.items()}
    anchor, done = conditioned(model, model.values_in(middle)), 0
    while done < count:
        size = min(held if done else min(held, _FIRST_ROUND), count - done)
        draws = [model.values_in(row(place)) for place in range(done, done + size)]
        made = {
            place: [read(done + place, path, index) for index in series]
            for place, path in draw_paths(anchor, draws, rng)
        }
        yield from map(made.pop, range(size))
        done += size


def _by_series[T](
    models: Sequence[Model], samples: xr.Dataset, read: Reading[T], size: int, rng: Rng
) -> Iterator[dict[int, T]]:
    """Yield each draw's readings, of about this `size`, by the place of their series."""
    columns = {str(name): x.transpose("sample", ...).to_numpy() for name, x in samples.items()}
    count, held = samples.sizes["sample"], max(_VALUES_HELD // size, 100)
    places = [member.place for model in models for member in model.members]
    for parts in zip(*(_readings(m, columns, count, read, held, rng) for m in models), strict=True):
        yield dict(zip(places, (each for part in parts for each in part), strict=True))


def _fill(
    histograms: Sequence[Histogram], pictured: int, rng: Rng, done: int, path: Path, index: int
) -> CountFills:
    histogram = histograms[path.model.members[index].place]
    is_whole = done < min(pictured, CountFills.intensities_kept(histogram))
    logs = path.log_intensity(index, is_whole, rng)
    family = path.model.members[index].family.at(path.values[index])
    fills = CountFills.drawn(histogram, logs[None], done, rng, family)
    return fills if is_whole else fills.lean()


def fills_by_series(
    data: Counts | Panel,
    process: StructuralCox | Joint,
    samples: xr.Dataset,
    rng: Rng,
    places: Collection[int] | None = None,
) -> Iterator[dict[int, CountFills]]:
    """Yield for each draw the fills of all series, or of the groups of those at these `places`."""
    models, histograms = models_of(data, process), histograms_of(data)
    models = [m for m in models if places is None or any(x.place in places for x in m.members)]
    size = sum(2 * len(each.incomplete) + 200 for each in histograms)
    return _by_series(
        models, samples, partial(_fill, histograms, samples.attrs[PICTURED], rng), size, rng
    )


def reconstruct(
    data: Counts, process: StructuralCox, samples: xr.Dataset, rng: Rng
) -> Iterator[CountFills]:
    """Yield one reconstruction for each draw of the posterior."""
    return (own[0] for own in fills_by_series(data, process, samples, rng))


def draw_layers(
    data: Counts | Panel, process: StructuralCox | Joint, samples: xr.Dataset, rng: Rng
) -> Iterator[tuple[int, dict[str, Floats]]]:
    """Yield each series' place, and its layers as draws by bins."""

    def read(done: int, path: Path, index: int) -> dict[str, Floats]:
        return {name: x.astype(np.float32) for name, x in path.layers(index, rng).items()}

    for model in models_of(data, process):
        draws = list(_by_series([model], samples, read, 1, rng))
        for place, first in draws[0].items():
            yield place, {name: np.array([own[place][name] for own in draws]) for name in first}


def impute(
    data: Counts, process: StructuralCox, draws: int, rng: Rng, advance: Advance
) -> CountFills:
    """Make independent draws from the conditional law, as expectation propagation gives it."""
    refuse_too_many(
        draws * len(histogram_of(data).incomplete), f"{draws} draws", "Ask for fewer.", "counts"
    )
    (model,), parts = models_of(data, process), []
    result = conditioned(model, model.fixed)
    warn_if_rough(
        error := largest_error([shifts(result, model.fixed)]), "pg.fit with latent=True is exact."
    )
    for done, path in draw_paths(result, [model.fixed] * draws, rng):
        parts.append(_fill([histogram_of(data)], draws, rng, done, path, 0))
        advance(len(parts) / draws)
    return CountFills.joined(parts)._replace(stats={"approximation_error": error})
