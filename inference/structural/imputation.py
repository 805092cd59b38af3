"""Draw the layers and fill the gaps, at fixed parameters or over a posterior."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pointgap.inference.progress import Advance
from pointgap.inference.results import PICTURED, CountFills
from pointgap.inference.structural.accuracy import largest_error, shifts, warn_if_rough
from pointgap.inference.structural.conditioning import Conditioner, conditioned
from pointgap.inference.structural.solver.gaussian import LinearFit, expected_states
from pointgap.inference.structural.solver.propagation import Approximation
from pointgap.models.interrupts import checkpoint
from pointgap.models.structural.model import Model, Values, narrow_shocks
from pointgap.models.structural.states import StatePrior
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.histogram import Histogram
from pointgap.observations.limits import refuse_too_many

type Rng = np.random.Generator
type Reading[T] = Callable[[int, "Path", int], T]
"""Takes the number of a draw, its path, and the index of a series in the path's model."""

_AT_ONCE, _ANCHORED_BY = 16, 24
_FIRST_ROUND, _VALUES_HELD = 500, 20_000_000


@dataclass(frozen=True, eq=False)
class Path:
    """One draw of the Gaussian layers. The noise is drawn by the methods, where they need it."""

    model: Model
    values: Values
    smooth: Sequence[Floats]
    """Each series' log intensity without its noise."""
    smooth_layers: Callable[[int], dict[str, Floats]]
    """Gives the parts of that, for a series."""

    def _noise(self, index: int, bins: Ints, rng: Rng) -> Floats:
        member = self.model.members[index]
        return member.draw_noise(self.values[index], self.smooth[index], bins, rng)

    def layers(self, index: int, rng: Rng) -> dict[str, Floats]:
        """Return each layer of a series at every bin. They add up to its log intensity."""
        layers = self.smooth_layers(index)
        if self.model.members[index].has_noise:
            layers["noise"] = self._noise(index, np.arange(len(self.smooth[index])), rng)
        return layers

    def log_intensity(self, index: int, is_whole: bool, rng: Rng) -> Floats:
        """Return a series' log mean per ordinary bin; unless `is_whole`, right in gaps only."""
        series = self.model.members[index].series
        bins = np.arange(len(series)) if is_whole else series.histogram.incomplete
        return self.smooth[index] + self._noise(index, bins, rng)


def draw_paths(result: Approximation, coefficients: Floats, rng: Rng) -> Iterator[Path]:
    """Yield a path at the result's parameters for each row of `coefficients`.

    This is the simulation smoother of Durbin and Koopman (2002), on the working linear model with
    the sites that the last sweep asked for.
    """
    rows, system, sites = result.fit.rows, result.fit.system, result.update.sites
    model, fit = rows.model, LinearFit(rows, system, sites, keep=False)
    prior = StatePrior(system.law, model.bins)
    unseen = np.flatnonzero(rows.schedule.actions[:, -1] == 0)
    # A count that may or may not be an outlier widens its η. Jittering its site does that too.
    gains = result.cavities.variance / (result.cavities.variance + sites.variances)
    sds = np.sqrt(sites.variances + result.excess / gains**2)
    for first in range(0, len(coefficients), _AT_ONCE):
        checkpoint()
        part = coefficients[first : first + _AT_ONCE]
        paths, means = [prior.draw(rng) for _ in part], model.regression(part)
        signals = np.array([model.signal(states) for states in paths]) + means
        errors = sites.values + sds * rng.standard_normal((len(part), len(rows)))
        weights = fit.solve(errors.T - rows.weights @ signals.reshape(len(part), -1).T)
        for k, states in enumerate(paths):
            states += expected_states(rows, system.law, weights[:, k].copy())
            narrow_shocks(model, system.values, states, unseen, rng)
            smooth = model.signal(states) + means[k]
            of_series = [smooth[span, index] for index, span in enumerate(model.spans)]
            yield Path(model, system.values, of_series, partial(model.layers, part[k], states))


def _sampled_path(model: Model, draw: Mapping[str, Any]) -> Path:
    """Return the path that NUTS drew, whose layers are variables of the posterior."""
    layers = [{name: draw[m.layer_name(name)] for name in m.smooth_layers} for m in model.members]
    smooth = [np.sum(list(each.values()), axis=0) for each in layers]
    return Path(model, model.values_in(draw), smooth, lambda index: dict(layers[index]))


def _paths_in_any_order(
    conditioner: Conditioner, draws: Sequence[Values], rng: Rng
) -> Iterator[tuple[int, Path]]:
    """Yield each draw's place and path. Those that differ only in coefficients go together."""
    model, batches = conditioner.model, defaultdict(list)
    for place, values in enumerate(draws):
        batches[tuple(values[index][name] for index, name in model.free)].append(place)
    for batch in batches.values():
        coefficients = np.array([model.packed(draws[place]) for place in batch])
        result = conditioner.at(draws[batch[0]], coefficients.sum(axis=0) / len(batch))
        yield from zip(batch, draw_paths(result, coefficients, rng), strict=True)


def _readings[T](
    model: Model, columns: Mapping[str, Any], count: int, read: Reading[T], held: int, rng: Rng
) -> Iterator[list[T]]:
    """Yield what is read off each series' path, draw by draw; `held` draws may wait their turn."""
    series = range(len(model.members))
    if model.members[0].layer_name("level") in columns:
        for done in range(count):
            path = _sampled_path(model, {name: column[done] for name, column in columns.items()})
            yield [read(done, path, index) for index in series]
        return

    of_series = [member.own(columns) for member in model.members]

    def values_at(place: int) -> Values:
        return [
            fixed | {name: column[place] for name, column in drawn.items()}
            for fixed, drawn in zip(model.fixed, of_series, strict=True)
        ]

    conditioner = Conditioner(model, [*map(values_at, range(min(count, _ANCHORED_BY)))])
    done = 0
    while done < count:
        size = min(held if done else min(held, _FIRST_ROUND), count - done)
        draws = [*map(values_at, range(done, done + size))]
        made = {
            place: [read(done + place, path, index) for index in series]
            for place, path in _paths_in_any_order(conditioner, draws, rng)
        }
        yield from map(made.pop, range(size))
        done += size


def by_series[T](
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
    member = path.model.members[index]
    histogram = histograms[member.place]
    is_whole = done < min(pictured, CountFills.intensities_kept(histogram))
    logs = path.log_intensity(index, is_whole, rng)
    fills = CountFills.drawn(histogram, logs[None], done, rng, member.family.at(path.values[index]))
    return fills if is_whole else fills.lean()


def fills_by_series(
    models: Sequence[Model], histograms: Sequence[Histogram], samples: xr.Dataset, rng: Rng
) -> Iterator[dict[int, CountFills]]:
    """Yield for each draw the fills of these models' series, by their places among `histograms`."""
    size = sum(2 * len(each.incomplete) + 200 for each in histograms)
    read = partial(_fill, histograms, samples.attrs[PICTURED], rng)
    return by_series(models, samples, read, size, rng)


def draw_layers(
    models: Sequence[Model], samples: xr.Dataset, rng: Rng
) -> Iterator[tuple[int, dict[str, Floats]]]:
    """Yield each series' place, and its layers as draws by bins."""

    def read(done: int, path: Path, index: int) -> dict[str, Floats]:
        return {name: x.astype(np.float32) for name, x in path.layers(index, rng).items()}

    for model in models:
        draws = list(by_series([model], samples, read, 1, rng))
        for place, first in draws[0].items():
            yield place, {name: np.array([each[place][name] for each in draws]) for name in first}


def impute(model: Model, draws: int, rng: Rng, advance: Advance) -> CountFills:
    """Make independent draws from the conditional law, as expectation propagation gives it."""
    histogram = model.members[0].series.histogram
    refuse_too_many(draws * len(histogram.incomplete), f"{draws} draws", "Ask for fewer.", "counts")
    result = conditioned(model, model.fixed)
    error = largest_error([shifts(result, model.fixed)])
    warn_if_rough(error, "pg.fit with latent=True is exact.")
    coefficients, parts = np.broadcast_to(result.fit.system.mean, (draws, model.coefficients)), []
    for done, path in enumerate(draw_paths(result, coefficients, rng)):
        parts.append(_fill([histogram], draws, rng, done, path, 0))
        advance(len(parts) / draws)
    return CountFills.joined(parts)._replace(stats={"approximation_error": error})
