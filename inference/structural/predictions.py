"""Each count's forecast from the others, with the layers integrated out: to compare and check."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np
from scipy.special import expit, logit

from pointgap.inference.predictions import Predictions, Residuals, Values
from pointgap.inference.structural.conditioning import Conditioner
from pointgap.inference.structural.solver.gaussian import LinearFit, Sites
from pointgap.inference.structural.solver.propagation import Approximation
from pointgap.inference.structural.solver.rows import Rows
from pointgap.models.interrupts import checkpoint
from pointgap.models.structural.components import SHOCK_SHARE
from pointgap.models.structural.model import Model
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.counts import Counts
from pointgap.observations.panel import Panel, histograms_of

_FLAT = 1e8


def _with_shock_sizes(result: Approximation, uniforms: Floats) -> LinearFit:
    """Return the working model given a draw of which bins have a large shared shock.

    The filter meets a bin's shock site after its counts, too late for their forecasts.
    """
    fit, rows = result.fit, copy(result.fit.rows)
    is_shock, model = rows.is_shock, rows.model
    narrow = fit.system.mixtures[model.channels - 1, 2]
    mean, variance = (each[is_shock] for each in result.cavities)
    excess = 1 / narrow - 1
    log_odds = (np.log(narrow * (1 + variance * excess)) + mean**2 / (variance + 1 / excess)) / 2
    scales = np.ones(model.bins)
    is_large = uniforms[is_shock] < expit(logit(SHOCK_SHARE) + log_odds)
    scales[rows.bins[is_shock]] = np.where(is_large, 1.0, np.sqrt(narrow))
    kinds = np.append(model.is_shock, [False] * model.channels)
    loadings = rows.schedule.loadings * np.where(
        kinds[rows.schedule.states], scales[:, None, None], 1
    )
    rows.schedule = rows.schedule._replace(loadings=loadings)
    sites = Sites(fit.sites.values * ~is_shock, np.where(is_shock, _FLAT, fit.sites.variances))
    return LinearFit(rows, fit.system, sites, keep=False)


class Transforms:
    """Randomised probability integral transforms (Dunn and Smyth 1996), with ties broken alike.

    Under the model they are close to independent and uniform. Give them posterior draws: the
    posterior mean of many coefficients fits too well.
    """

    def __init__(self, rows: Rows, rng: np.random.Generator) -> None:
        self._uniforms = rng.random(len(rows))

    def __call__(self, result: Approximation) -> Floats:
        """Return one for each row of the working model."""
        rows = result.fit.rows
        fit = _with_shock_sizes(result, self._uniforms) if rows.model.is_joint else result.fit
        mean, variance = fit.predictions()
        mean = np.minimum(mean, 50 - rows.offsets)
        under, up_to = rows.tails(fit.system, mean, np.clip(variance, 1e-12, 1e3))
        return np.asarray(np.clip(under + self._uniforms * (up_to - under), 0, 1))


class StructuralPredictions(Predictions):
    """The unit is an observed bin, or a known total, which stands at the bin that held it.

    A count within its bounds, observed or replicated, is written as the lower of them.
    """

    name, dim, terms_add_up = "counts", "observed_bin", False
    has_forecast_terms = True
    no_power_scaling = (
        "its log_likelihood holds each count given the others, and those do not add up to the "
        "likelihood. Fit again with other priors."
    )

    def __init__(self, data: Counts | Panel, models: Sequence[Model]) -> None:
        histograms = histograms_of(data)
        self._rows = [Rows(model) for model in models]
        self._conditioners: list[Conditioner] = []
        places, bins = [], []
        for rows in self._rows:
            members, spans = rows.model.members, rows.model.spans
            places.append(np.array([each.place for each in members] + [-1])[rows.channels])
            bins.append(rows.bins - np.array([span.start for span in spans] + [0])[rows.channels])
        place, unit_bins = np.concatenate(places), np.concatenate(bins)
        self._order = np.lexsort([unit_bins, place])[np.count_nonzero(place < 0) :]
        self._series = place[self._order]
        unit_bins = unit_bins[self._order]
        self.observed = self._of_units([rows.counts for rows in self._rows]).astype(np.int64)
        self._starts = np.concatenate(
            [h.edges[unit_bins[self._series == n]] for n, h in enumerate(histograms)]
        )
        self.unit, self._names = f"a bin of {histograms[0].width}", None
        if isinstance(data, Panel):
            self.labels, self._names = np.arange(len(unit_bins)), data.coordinates[self._series]
        else:
            self.labels = histograms[0].coordinates[unit_bins].to_numpy()

    @property
    def coords(self) -> dict[str, Any]:
        return super().coords | ({} if self._names is None else {"series": (self.dim, self._names)})

    def _of_units(self, per_row: Sequence[Any]) -> Floats:
        """Return a number for each row of each model, by series and time and without the shocks."""
        return np.concatenate(per_row)[self._order]

    def _conditioned(self, values: Values) -> list[Approximation]:
        by_model = [(rows.model, rows.model.values_in(values)) for rows in self._rows]
        if not self._conditioners:
            self._conditioners = [Conditioner(m, [each], is_thorough=True) for m, each in by_model]
        return [
            conditioner.at(each, model.packed(each))
            for conditioner, (model, each) in zip(self._conditioners, by_model, strict=True)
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
                [of(x) for of, x in zip(transforms, self._conditioned(values), strict=True)]
            )
            for values in draws
        ]
        series = None if self._names is None else self._series
        return Residuals(np.array(uniforms), self._starts, series=series)
