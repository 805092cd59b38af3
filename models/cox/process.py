"""`LogGaussianCox`: the process as users name it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pointgap.models.counts.poisson import POISSON
from pointgap.models.cox.field import Field, draw_field
from pointgap.models.design.binned import BinnedDesign, design_on, in_bins
from pointgap.models.design.formula import Formula, checked_covariates
from pointgap.models.process import Process, describe
from pointgap.observations.binning import binned
from pointgap.observations.counts import Counts, counts_from, histogram_of
from pointgap.observations.errors import DataError, unknown
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.panel import Panel, histograms_of

_ARGUMENTS = (
    *("sigma2", "beta", "mu0", "weekday", "hour", "harmonics", "trend"),
    *("covariates", "coefficients", "width", "origin"),
)


class Parts(NamedTuple):
    """What a `LogGaussianCox` is made of."""

    mean: Formula
    field: Field
    width: Any

    def design(self, data: Counts | Panel) -> BinnedDesign:
        """Return the mean's terms on a record, or on many."""
        return design_on(histograms_of(data), self.mean)

    @property
    def arguments(self) -> dict[str, Any]:
        """Those that make the process again."""
        return self.field._asdict() | self.mean.arguments() | {"width": self.width}

    def process(self) -> "LogGaussianCox":
        """Return the process of these parts."""
        return LogGaussianCox(**self.arguments)


class LogGaussianCox(Process):
    """Counts whose intensity drifts around a regular pattern, as an Ornstein-Uhlenbeck field.

        N(i) ~ Poisson(μ₀(i) exp S(i)),    S(i) = -σ²/2 + σ Σ_(j ≤ i) exp(-β (i - j)) Γ(j),

    with independent normal Γ(j), of variance 1 for the first and 1 - exp(-2β) after. So S has
    covariance σ² exp(-β · lag), and μ₀ is the mean count. See van Lieshout, *State estimation for
    temporal point processes*, section 7. log μ₀ is a sum of terms. Unspecified ones are chosen
    from the record, unless the intercept is fixed.

    Parameters
    ----------
    sigma2, beta
        σ², and β per bin: each a number, a prior, or left out. `sigma2=0` is Poisson regression.
    mu0
        The mean count of a full bin, in place of all the terms: a number, a prior, or one per bin.
    weekday, hour, trend
        Whether there are effects of the day of the week, of the hour of the day, and of time.
    harmonics
        The number of annual harmonics.
    covariates
        A DataFrame with a row for every bin, gaps included.
    coefficients
        Values or priors, by term: "intercept", "weekday" (from Monday), "hour", "harmonics"
        (cos, sin, cos, ...), "trend" (per bin), and the covariates' names.
    width
        Of the bins, for `Events` and for `simulate`.
    origin
        Where the trend is zero; the first bin unless given.

    Examples
    --------
    >>> pg.LogGaussianCox(weekday=True, sigma2=0.1).free
    ('weekday', 'intercept', 'beta')
    """

    def __init__(
        self,
        *,
        sigma2: Any = None,
        beta: Any = None,
        mu0: Any = None,
        weekday: bool | None = None,
        hour: bool | None = None,
        harmonics: int | None = None,
        trend: bool | None = None,
        covariates: Any = None,
        coefficients: Mapping[str, Any] | None = None,
        width: Any = None,
        origin: Any = None,
        **misspelt: Any,
    ) -> None:
        for name in misspelt:
            raise unknown("LogGaussianCox argument", name, _ARGUMENTS)
        covariates = checked_covariates(covariates, taken=(*Field._fields, "Gamma"))
        switches = {"weekday": weekday, "hour": hour, "harmonics": harmonics, "trend": trend}
        mean = Formula.of(switches, covariates, coefficients, mu0, origin)
        self._parts = Parts(mean, Field.of(sigma2, beta), width)

    @property
    def params(self) -> Mapping[str, Any]:
        mean, field, _ = self._parts
        given = {**mean.given, "beta": field.beta, "sigma2": field.sigma2}
        return {name: value for name, value in given.items() if value is not None}

    @property
    def free(self) -> tuple[str, ...]:
        return (*self._parts.mean.free, *self._parts.field.free)

    def mean(self, data: Counts | Events) -> pd.Series:
        """Return μ₀ times the bin's length and any effort, for every bin; all parameters are fixed.

        Examples
        --------
        >>> process = pg.LogGaussianCox(sigma2=0, coefficients={"intercept": 0, "trend": 1})
        >>> process.mean(pg.Counts([1, None, 8])).round(2).tolist()
        [1.0, 2.72, 7.39]
        """
        histogram = histogram_of(binned_record(data, self))
        if self.free:
            raise DataError(
                f"The mean needs a number for {', '.join(self.free)}. Use pg.estimate(data, "
                "process).process."
            )
        return pd.Series(
            np.exp(design_on([histogram], self._parts.mean).offset) * histogram.lengths,
            histogram.labels.copy(),
            name="mean",
        )

    def __repr__(self) -> str:
        mean, field, width = self._parts
        shown = {"mu0": mean.given["mu0"]} if mean.level == "mu0" else mean.switches
        shown = {**field._asdict(), **shown}
        parts = [f"{name}={describe(value)}" for name, value in shown.items() if value is not None]
        if mean.covariates:
            parts.append(f"covariates={list(mean.covariates)}")
        if width is not None:
            parts.append(f"width={describe(width)}")
        if given := [name for name in mean.given if name != "mu0"]:
            parts.append(f"coefficients=<{', '.join(given)}>")
        return f"LogGaussianCox({', '.join(parts)})"


def parts_of(process: LogGaussianCox) -> Parts:
    """Return the mean, the field and the width, for the algorithms."""
    return process._parts  # noqa: SLF001


def binned_record(data: Any, process: LogGaussianCox) -> Counts:
    """Return the record as counts, in the process's bins."""
    mean, field, width = parts_of(process)
    is_per_bin = not mean.is_open or field.beta is not None
    return in_bins(data, width, "LogGaussianCox" if is_per_bin else None)


def simulate(empty: Events, process: LogGaussianCox, rng: np.random.Generator) -> Counts:
    """Return counts on the span of the `empty` record."""
    mean, field, width = parts_of(process)
    histogram = binned(timeline_of(empty), 1 if width is None else width)
    log_mu0 = design_on([histogram], mean).offset
    log_means = log_mu0 + draw_field(len(log_mu0), *field.at({}), rng)
    return counts_from(histogram.filled(POISSON.draw(np.exp(log_means) * histogram.lengths, rng)))
