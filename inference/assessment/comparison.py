"""Compare fits: put them on the same units of prediction, and leave out each unit in turn."""

import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pointgap.inference.assessment.fitted_model import FittedModel
from pointgap.inference.assessment.groups import MOST_STORED
from pointgap.inference.predictions import Predictions, Residuals, Values
from pointgap.models.renewal.layout import lay_out
from pointgap.observations.arrays import Floats
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.errors import DataError, holding_warnings
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.histogram import Histogram
from pointgap.observations.panel import Panel, identity_of
from pointgap.observations.timeline import Timeline


class OnEventTimes(Predictions):
    """A model of counts, scored on the times of the events that were counted.

    Such a model has the events uniform within each bin. Its density of the times is then the
    product of each count's probability given those before it, and of n! / length^n. That is shared
    out among the stretches between the events of a timeline, or the bins of a coarser histogram.
    """

    name, dim, unit = "events", "stretch", "a stretch between observed events"

    def __init__(self, counts: Predictions, bins: Histogram, units: Timeline | Histogram) -> None:
        self._counts, self._placements, seen = counts, bins.log_placements, bins.observed
        self._sizes = bins.counts[seen] if isinstance(units, Timeline) else np.zeros(len(seen))
        self._edges = bins.clock.elapsed(units.span[0], bins.edges[np.add.outer(seen, [0, 1])])
        if isinstance(units, Timeline):
            layout = lay_out(units, "stationary")
            self._cuts = np.append(layout.starts, layout.starts[-1] + layout.lengths[-1])
            # Each event ends a stretch, but for a first one that is taken as given.
            first = int(units.ends_are_events and units.span[0] in units.times[:1])
            self._owners = np.repeat(np.arange(len(seen)), self._sizes.astype(np.int64))[first:]
        else:
            starts = units.clock.elapsed(units.span[0], units.edges[units.observed])
            self._cuts = np.concatenate([[-np.inf], starts[1:], [np.inf]])
            self._owners = np.zeros(0, np.int64)
        self.labels = np.arange(len(self._cuts) - 1)

    def terms(self, values: Values) -> Floats:
        logs, sizes = self._counts.forecast_terms(values) + self._placements, self._sizes
        # The waiting costs a bin about as much as it has events. The rest goes to those events.
        waiting = np.where(sizes > 0, -sizes, logs)
        passed = np.repeat(np.append(0, np.cumsum(waiting)), 2)[1:-1]
        terms = np.diff(np.interp(self._cuts, self._edges.ravel(), passed))
        terms[: len(self._owners)] += ((logs - waiting) / np.maximum(sizes, 1))[self._owners]
        return np.asarray(terms)

    def replicate(self, draws: Sequence[Values], rng: np.random.Generator) -> Any:
        return self._counts.replicate(draws, rng)

    def residuals(self, draws: Sequence[Values], rng: np.random.Generator) -> Residuals:
        return self._counts.residuals(draws, rng)


def _was_binned(fit: FittedModel) -> bool:
    return (
        isinstance(fit.data, Counts)
        and histogram_of(fit.data).unwatched is not None
        and fit.predictions.has_forecast_terms
    )


def _has_the_events(bins: Histogram, of: Events | Counts) -> bool:
    if isinstance(of, Counts):
        other = histogram_of(of)
        have = (bins.total, other.total), (bins.unwatched, other.unwatched)
        are_alike = all(np.array_equal(np.asarray(a), np.asarray(b)) for a, b in have)
        return are_alike and bins.clock.unit_name == other.clock.unit_name
    with holding_warnings():
        again = histogram_of(of.bin(bins.width.argument))
    return of.unit == bins.clock.unit_name and all(
        np.array_equal(*pair)
        for pair in zip(again.identity().values(), bins.identity().values(), strict=True)
    )


def on_one_scale(fits: Mapping[Any, FittedModel]) -> dict[Any, FittedModel]:
    """If the fits cut the same events into different units, give them all the same."""
    binned = {name: fit for name, fit in fits.items() if _was_binned(fit)}
    timed = {name: fit for name, fit in fits.items() if isinstance(fit.data, Events)}
    if (
        not binned
        or len(binned) + len(timed) < len(fits)
        or len({f.predictions.unit for f in fits.values()}) < 2
    ):
        return dict(fits)
    first = next(iter(timed)) if timed else min(binned, key=lambda n: len(fits[n].data))
    common, scored = fits[first].data, dict(fits)
    for name, fit in binned.items():
        if not _has_the_events(histogram_of(fit.data), common):
            raise DataError(
                f"{first!r} and {name!r} were fitted to different events. Fit both to one record."
            )
        own = timeline_of(common) if timed else histogram_of(common)
        units = OnEventTimes(fit.predictions, histogram_of(fit.data), own)
        scored[name] = replace(fit, units=units)
    return scored


def require_comparable(fits: Mapping[Any, FittedModel]) -> None:
    """Raise unless the fits predict the same units of the same record."""
    # Those that were put on the times of the events are known to have the same ones.
    (first, model), *others = sorted(fits.items(), key=lambda each: each[1].units is not None)
    for name, fit in fits.items():
        if reason := fit.predictions.no_terms:
            raise DataError(f"{name!r} cannot be cross-validated: {reason}.")
    for name, fit in others:
        if isinstance(model.data, Panel) != isinstance(fit.data, Panel):
            raise DataError(f"Of {first!r} and {name!r}, only one was fitted to many series.")
        ours, theirs = (each.predictions for each in (model, fit))
        if ours.unit != theirs.unit:
            raise DataError(
                f"{first!r} predicts {ours.unit} and {name!r} {theirs.unit}, and scores for "
                "different units of prediction cannot be compared. pg.backtest scores any model on "
                "the same hidden stretches."
            )
        for (what, one), other in zip(
            identity_of(model.data).items(), identity_of(fit.data).values(), strict=False
        ):
            if fit.units is None and (
                np.asarray(one).dtype.kind != np.asarray(other).dtype.kind
                or not np.array_equal(one, other)
            ):
                raise DataError(
                    f"{first!r} and {name!r} were fitted to different data: they differ in their "
                    f"{what}. Fit both to one record."
                )
        if len(ours.labels) != len(theirs.labels):
            raise DataError(
                f"{first!r} and {name!r} have different units of prediction: one takes an event at "
                "the end of the record as given, and the other predicts it. Give both one start=."
            )


def _parts(fit: FittedModel, every: int, most_held: int) -> Iterator[Floats]:
    """Yield the terms, draw by unit, for a few units at a time. Many wait their turn on disk."""
    if fit.size <= most_held:
        yield fit.terms
        return
    parts = min(fit.size // every // (most_held // 5) + 1, len(fit.predictions.labels))
    with tempfile.TemporaryDirectory() as folder:
        paths, draws = [Path(folder) / str(part) for part in range(parts)], 0
        for block in fit.term_blocks(every):
            draws += len(block)
            for path, columns in zip(paths, np.array_split(block, parts, axis=1), strict=True):
                with path.open("ab") as file:
                    file.write(columns.tobytes())
        for path in paths:
            yield np.fromfile(path).reshape(draws, -1)


def loo(fit: FittedModel, most_held: int = MOST_STORED, draws_if_large: int = 1000) -> Any:
    """Return ArviZ's pointwise result. Past `most_held` terms, from fewer draws and in parts."""
    import arviz as az

    chains, draws = fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]
    every = 1 if fit.size <= most_held else max(chains * draws // draws_if_large, 1)
    thinned, units = fit.posterior.isel(draw=slice(None, None, every)), fit.predictions
    efficiency = 1.0
    if fit.names:
        effective = np.hstack(
            [np.ravel(each) for each in az.ess(thinned[fit.names], method="mean").values()]
        )
        efficiency = float(np.nanmean(effective) / (chains * thinned.sizes["draw"]))
    results = []
    for terms in _parts(fit, every, most_held):
        # ArviZ cannot fit a tail to a term that no parameter moves.
        terms = terms + 1e-10 * np.linspace(-1, 1, len(terms))[:, None] * (1 + np.abs(terms[0]))
        values = (("chain", "draw", units.dim), terms.reshape(chains, -1, terms.shape[1]))
        with warnings.catch_warnings():
            # The caller says what a high Pareto k means here.
            warnings.filterwarnings(
                "ignore", module="arviz|pointgap.inference.assessment.comparison"
            )
            tree = xr.DataTree.from_dict({"log_likelihood": xr.Dataset({units.name: values})})
            results.append(replace(az.loo(tree, pointwise=True, reff=efficiency), log_weights=None))
    elpd, k = (
        xr.DataArray(
            np.concatenate([getattr(each, field) for each in results]), {units.dim: units.labels}
        )
        for field in ("elpd_i", "pareto_k")
    )
    return replace(
        results[0],
        elpd=float(elpd.sum()),
        se=float(np.sqrt(elpd.size * elpd.var())),
        p=sum(each.p for each in results),
        n_data_points=elpd.size,
        warning=any(each.warning for each in results),
        elpd_i=elpd,
        pareto_k=k,
    )
