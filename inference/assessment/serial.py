"""Warn if a fit to events leaves its intervals plainly dependent on each other."""

import numpy as np

from pointgap.inference.assessment.fitted_model import FittedModel
from pointgap.inference.assessment.goodness import LEAST_JUDGED, autocorrelations, serial_p_value
from pointgap.inference.predictions import Residuals
from pointgap.inference.processes import class_for, named
from pointgap.models.pooled import Pooled
from pointgap.models.process import of_each_series
from pointgap.observations.errors import holding_warnings, warn
from pointgap.observations.panel import kind_of

_BADLY, _MATERIAL, _CLEAR = 1e-5, 0.2, 3.0  # A p-value, a correlation, and its standard errors.
_DRAWS, _DRAWS_IF_SIMULATED = 2, 60


def _residuals(fit: FittedModel, draws: int) -> Residuals:
    rng = np.random.default_rng([fit.seed, 2])
    places = rng.integers(fit.posterior.sizes["draw"], size=draws)
    with holding_warnings():  # The fit has said it all.
        return fit.predictions.residuals(fit.rows(fit.posterior.isel(chain=[0], draw=places)), rng)


def warn_of_serial_dependence(fit: FittedModel) -> None:
    """Run that test of `check` at two draws. A right model fails it 1 time in 100,000."""
    if kind_of(fit.data) != "events":
        return
    residuals = _residuals(fit, _DRAWS)
    if residuals.uniforms.shape[1] < LEAST_JUDGED:
        return
    correlations, pairs = autocorrelations(residuals.uniforms, residuals.series)
    correlations = correlations.mean(axis=0)
    lag = int(np.argmax(np.abs(correlations) * np.sqrt(pairs)))
    if not abs(correlations[lag]) > max(_MATERIAL, _CLEAR / np.sqrt(pairs[lag] + 1)):
        return
    if residuals.simulated:
        residuals = _residuals(fit, _DRAWS_IF_SIMULATED)
    if serial_p_value(residuals) < _BADLY:
        process = fit.bound.process
        own = class_for(of_each_series(process))
        others = named(lambda k: "serial" in k.remedies and "events" in k.records and k is not own)
        shares_rate = isinstance(process, Pooled) and not process.is_partial
        first = 'If the series differ in rate, give pooling="partial". ' if shares_rate else ""
        warn(
            "The intervals depend on those before them far more than this model allows: its "
            f"residuals have a correlation of {correlations[lag]:.2f} at lag {lag + 1}. So the "
            "bounds on what was missed, and any measure of variability from the fills, may be "
            f"wrong. {first}Try {others}, and see .check()."
        )
