"""Counts as observed bins and known totals, the layers integrated out."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pointgap.inference.predictions import Predictions, Residuals, Values
from pointgap.inference.structural.conditioning import conditioned, conditioned_from
from pointgap.inference.structural.residuals import Transforms
from pointgap.inference.structural.solver.propagation import Approximation
from pointgap.inference.structural.solver.rows import Rows
from pointgap.models.interrupts import checkpoint
from pointgap.models.structural.process import Joint, StructuralCox, models_of
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.counts import Counts
from pointgap.observations.panel import Panel, histograms_of


class StructuralPredictions(Predictions):
    """The unit is an observed bin, or a known total, which stands at the bin that held it."""

    name, dim, terms_add_up = "counts", "observed_bin", False
    has_forecast_terms = True
    no_power_scaling = (
        "its log_likelihood holds each count given the others, and those do not add up to the "
        "likelihood. Fit again with other priors."
    )

    def __init__(self, data: Counts | Panel, process: StructuralCox | Joint) -> None:
        self._models, histograms = models_of(data, process), histograms_of(data)
        self._rows, self._anchors = [*map(Rows, self._models)], list[Approximation]()
        places, bins = [], []
        for rows in self._rows:
            members, spans = rows.model.members, rows.model.spans
            places.append(np.array([each.place for each in members] + [-1])[rows.channels])
            bins.append(rows.bins - np.array([span.start for span in spans] + [0])[rows.channels])
        place, own = np.concatenate(places), np.concatenate(bins)
        self._order = np.lexsort([own, place])[np.count_nonzero(place < 0) :]
        self._series, own = place[self._order], own[self._order]
        self.observed = self._of_units([rows.counts for rows in self._rows]).astype(np.int64)
        self._starts = np.concatenate(
            [h.edges[own[self._series == n]] for n, h in enumerate(histograms)]
        )
        self.unit, self._names = f"a bin of {histograms[0].width}", None
        if isinstance(data, Panel):
            self.labels, self._names = np.arange(len(own)), data.coordinates[self._series]
        else:
            self.labels = histograms[0].coordinates[own].to_numpy()

    @property
    def coords(self) -> dict[str, Any]:
        return super().coords | ({} if self._names is None else {"series": (self.dim, self._names)})

    def _of_units(self, per_row: Sequence[Any]) -> Floats:
        """Return a number for each row of each model, by series and time and without the shocks."""
        return np.concatenate(per_row)[self._order]

    def _conditioned(self, values: Values) -> list[Approximation]:
        own = [model.values_in(values) for model in self._models]
        self._anchors = self._anchors or [*map(conditioned, self._models, own)]
        return [
            conditioned_from(anchor, each, model.packed(each))
            for anchor, model, each in zip(self._anchors, self._models, own, strict=True)
        ]

    def terms(self, values: Values) -> Floats:
        """Return the tilted mass of each site (Vehtari et al. 2016)."""
        return self._of_units([result.tilted.log_mass for result in self._conditioned(values)])

    def forecast_terms(self, values: Values) -> Floats:
        fits = [result.fit for result in self._conditioned(values)]
        forecasts = [fit.predictions() for fit in fits]
        return self._of_units(
            [
                fit.rows.tilt(fit.system, mean, np.maximum(variance, 1e-10)).log_mass
                for fit, (mean, variance) in zip(fits, forecasts, strict=True)
            ]
        )

    def replicate(self, draws: Sequence[Values], rng: np.random.Generator) -> Ints:
        replicates = []
        for values in draws:
            checkpoint()
            counts = [rows.replicate(rows.model.values_in(values), rng) for rows in self._rows]
            replicates.append(self._of_units(counts))
        return np.array(replicates)

    def residuals(self, draws: Sequence[Values], rng: np.random.Generator) -> Residuals:
        transforms = [Transforms(rows, rng) for rows in self._rows]
        uniforms = [
            self._of_units(
                [own(x) for own, x in zip(transforms, self._conditioned(values), strict=True)]
            )
            for values in draws
        ]
        series = None if self._names is None else self._series
        return Residuals(np.array(uniforms), self._starts, series=series)
