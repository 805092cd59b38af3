"""Counts as observed bins, the field integrated out."""

from collections.abc import Sequence

import numpy as np

from pointgap.inference.cox.estimation import pair_correlation
from pointgap.inference.predictions import PairCorrelation, Predictions, Residuals, Values
from pointgap.models.counts.poisson import POISSON
from pointgap.models.cox.field import Field, draw_field
from pointgap.models.cox.filter import state_space
from pointgap.models.cox.likelihood import forecasts, leave_one_out
from pointgap.models.design.binned import BinnedDesign
from pointgap.models.interrupts import checkpoint
from pointgap.observations.arrays import Floats, Ints

_LAGS, _MOST_LOG_MEAN, _SIMULATED = 14, 34.0, 400


class CoxPredictions(Predictions):
    """The unit is an observed bin, and what is predicted is its count."""

    name, dim, has_forecast_terms = "counts", "observed_bin", True

    def __init__(self, design: BinnedDesign, field: Field) -> None:
        histogram = design.histogram
        self._design, self._field = design, field
        self.terms_add_up = not field.exists
        self.observed = design.seen.counts.astype(np.int64)
        self.unit = f"a bin of {histogram.width}"
        self.labels = histogram.coordinates[histogram.observed].to_numpy()

    def _log_means(self, values: Values) -> Floats:
        return self._design.log_means(self._design.log_mu0(values))

    def terms(self, values: Values) -> Floats:
        seen = self._design.seen
        return leave_one_out(
            seen.counts, self._log_means(values), seen.steps, *self._field.at(values)
        )

    def forecast_terms(self, values: Values) -> Floats:
        seen, (sigma2, beta) = self._design.seen, self._field.at(values)
        if not sigma2:
            return self.terms(values)
        model = state_space(seen.counts, self._log_means(values), seen.steps, sigma2, beta)
        return forecasts(model)[2]

    def replicate(self, draws: Sequence[Values], rng: np.random.Generator) -> Ints:
        bins, rows = self._design.histogram.observed, []
        for values in draws:
            checkpoint()
            field = draw_field(bins[-1] + 1, *self._field.at(values), rng)[bins]
            # A prior may ask for more than a count can hold.
            rows.append(
                rng.poisson(np.exp(np.minimum(self._log_means(values) + field, _MOST_LOG_MEAN)))
            )
        return np.array(rows)

    def _pair_correlation(self, counts: Ints, log_means: Floats, lags: int) -> Floats:
        """Scaled to the record's own level, as a fitted mean is."""
        ratios = np.full(len(self._design.offset), np.nan)
        ratios[self._design.histogram.observed] = counts / np.exp(log_means)
        return pair_correlation(ratios / (np.nanmean(ratios) or 1), lags)

    def pairs(self, draws: Sequence[Values], rng: np.random.Generator) -> PairCorrelation:
        lags = min(_LAGS, len(self.observed) // 4)
        cycled = [draws[k % len(draws)] for k in range(_SIMULATED)]
        middle = np.mean([self._log_means(values) for values in draws], axis=0)
        sigma2, beta = np.median([self._field.at(values) for values in draws], axis=0)
        simulated = [
            self._pair_correlation(self.replicate([values], rng)[0], self._log_means(values), lags)
            for values in cycled
        ]
        fitted = np.exp(sigma2 * np.exp(-beta * np.arange(1, lags + 1)))
        return PairCorrelation(
            self._pair_correlation(self.observed, middle, lags), fitted, np.array(simulated)
        )

    def residuals(self, draws: Sequence[Values], rng: np.random.Generator) -> Residuals:
        """Return each count's place in its forecast from earlier ones, ties broken at random."""
        seen, histogram, rows = self._design.seen, self._design.histogram, []
        jitter = rng.random(len(seen.counts))
        for values in draws:
            checkpoint()
            log_means, (sigma2, beta) = self._log_means(values), self._field.at(values)
            law = log_means, np.zeros(len(log_means))
            if sigma2:
                law = forecasts(state_space(seen.counts, log_means, seen.steps, sigma2, beta))[:2]
            under, up_to = (POISSON.lognormal_cdf(seen.counts + k, *law) for k in (-1, 0))
            rows.append((1 - jitter) * under + jitter * up_to)
        return Residuals(np.clip(rows, 0, 1), histogram.edges[histogram.observed])
