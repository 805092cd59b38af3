"""`LogGaussianCox`: the process as users name it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pointgap.models.cox import arguments
from pointgap.models.cox.design import Design
from pointgap.models.cox.field import draw_counts, draw_field
from pointgap.models.cox.likelihood import checked_loglik
from pointgap.models.cox.mean import Mean
from pointgap.models.cox.priors import parameters_of
from pointgap.models.parameters import Parameter
from pointgap.models.process import Process, describe, is_fixed
from pointgap.observations.binning import binned, suitable_width
from pointgap.observations.counts import Counts, counts_from, tally_of
from pointgap.observations.errors import DataError
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.panel import Panel, tallies_of
from pointgap.observations.tally import Tally
from pointgap.observations.widths import read_width

if TYPE_CHECKING:
    import pymc as pm

    from pointgap.models.pooled.levels import Levels


class LogGaussianCox(Process):
    """Counts that are Poisson with mean μ₀(i) exp(S(i)), for an Ornstein-Uhlenbeck field S.

    S has covariance σ² exp(-β |i - j|), and mean -σ²/2, so that μ₀ is the mean count. log μ₀ is
    a sum of terms. Unspecified ones are chosen from the record, unless the intercept is fixed.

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
        arguments.refuse_unknown(misspelt)
        covariates = arguments.checked_covariates(covariates)
        switches = {"weekday": weekday, "hour": hour, "harmonics": harmonics, "trend": trend}
        switches, given = arguments.checked_terms(switches, covariates, coefficients, mu0)
        level = "intercept" if mu0 is None else "mu0"
        self._mean, self._width = Mean(switches, covariates, given, level, origin), width
        self._given = given | arguments.checked_field(sigma2, beta)

    @property
    def params(self) -> Mapping[str, Any]:
        return dict(self._given)

    @property
    def free(self) -> tuple[str, ...]:
        names = [name for name, switch in self._mean.switches.items() if switch]
        names += [*self._mean.covariates, self._mean.level, "sigma2", *["beta"] * self._has_field]
        return tuple(name for name in names if not self._is_fixed(name))

    def mean(self, data: Counts | Events) -> pd.Series:
        """Return μ₀ times the bin's length, for every bin; all parameters are fixed.

        Examples
        --------
        >>> process = pg.LogGaussianCox(sigma2=0, coefficients={"intercept": 0, "trend": 1})
        >>> process.mean(pg.Counts([1, None, 8])).round(2).tolist()
        [1.0, 2.72, 7.39]
        """
        tally = tally_of(self._record(data))
        if self.free:
            raise DataError(
                f"The mean needs a number for {', '.join(self.free)}. Use pg.estimate(data, "
                "process).process."
            )
        return pd.Series(
            np.exp(self._design(tally).offset) * tally.lengths, tally.labels.copy(), name="mean"
        )

    @property
    def _has_field(self) -> bool:
        return not (self._is_fixed("sigma2") and self._given["sigma2"] == 0)

    def _is_fixed(self, name: str) -> bool:
        return is_fixed(self._given.get(name))

    def __repr__(self) -> str:
        own: dict[str, Any] = {
            name: self._given[name] for name in ("sigma2", "beta", "mu0") if name in self._given
        }
        own |= {
            name: value
            for name, value in self._mean.switches.items()
            if value is not None and self._mean.level != "mu0"
        }
        own |= {"covariates": list(self._mean.covariates) or None, "width": self._width}
        parts = [
            f"{name}={value if name == 'covariates' else describe(value)}"
            for name, value in own.items()
            if value is not None
        ]
        if given := [name for name in self._given if name not in ("sigma2", "beta", "mu0")]:
            parts.append(f"coefficients=<{', '.join(given)}>")
        return f"LogGaussianCox({', '.join(parts)})"

    def _record(self, data: Any) -> Counts:
        if isinstance(data, Events):
            if self._width is None and (self._is_fixed(self._mean.level) or "beta" in self._given):
                raise DataError(
                    "The parameters of LogGaussianCox are per bin, so Events need a width=, "
                    "or bin them first with .bin(width)."
                )
            return data.bin(
                suitable_width(timeline_of(data)) if self._width is None else self._width
            )
        tally = tally_of(data)
        if (
            self._width is not None
            and read_width(tally.clock, self._width).nominal != tally.width.nominal
        ):
            raise DataError(
                f"The process is for bins of {self._width}, but the counts' are of {tally.width}."
            )
        return counts_from(tally)

    def _panel(self, records: Panel) -> Panel:
        by_size = sorted(records.values(), key=len)
        width = self._record(by_size[len(by_size) // 2]).width
        is_open = self._width is None and isinstance(by_size[0], Events)
        panel = Panel(records.each((self._with(width=width) if is_open else self)._record))
        panel.each(lambda counts: self._mean.terms([tally_of(counts)]))  # So that errors name it.
        return panel

    def _for_each_of(self, panel: Panel) -> "LogGaussianCox":
        return self._with(**self._chosen(panel), origin=self._mean.origin_in(tallies_of(panel)))

    def _with(self, **changes: Any) -> "LogGaussianCox":
        return LogGaussianCox(**self._arguments(None) | changes)

    def _design(self, *tallies: Tally) -> Design:
        return self._mean.design(tallies)

    def _parameters(self, design: Design) -> list[Parameter]:
        return parameters_of(design, self._given, self._has_field)

    def _free_in(self, data: Counts | Panel) -> list[str]:
        terms = [term.name for term in self._design(*tallies_of(data)).terms]
        return terms + [name for name in ("sigma2", "beta") if name in self.free]

    def _arguments(self, data: Any) -> dict[str, Any]:
        coefficients = dict(self._given)
        own = {name: coefficients.pop(name, None) for name in ("sigma2", "beta", "mu0")}
        own |= {"covariates": self._mean.covariates or None, "coefficients": coefficients or None}
        return own | dict(self._mean.switches) | {"width": self._width, "origin": self._mean.origin}

    def _chosen(self, data: Counts | Panel) -> dict[str, Any]:
        return {name: int(on) for name, on in self._mean.switches_for(tallies_of(data)).items()}

    def _fixed_at(self, design: Design, values: Mapping[str, Any]) -> "LogGaussianCox":
        """Return the process with these values, and with the terms and bins of `design`."""
        given, width = {**self._given, **values}, design.tallies[0].width.argument
        own = {name: given.pop(name, None) for name in ("sigma2", "beta", "mu0")}
        if self._mean.level == "intercept":
            own |= {
                name: int(on) if name == "harmonics" else bool(on)
                for name, on in design.switches.items()
            }
            own |= {"covariates": self._mean.covariates or None, "coefficients": given}
        return LogGaussianCox(**own, width=width, origin=self._mean.origin_in(design.tallies))

    def _field(self, values: Mapping[str, Any]) -> tuple[float, float]:
        """Return σ² and β, from `values` where they are free."""
        known = {
            "beta": 1.0,
            **{n: v for n, v in self._given.items() if self._is_fixed(n)},
            **values,
        }
        return float(known["sigma2"]), float(known["beta"])

    def _loglik(self, data: Counts | Panel) -> float:
        return self._loglik_of(*tallies_of(data))

    def _loglik_of(self, *tallies: Tally) -> float:
        design = self._design(*tallies)
        return checked_loglik(design.seen, design.offset[design.observed], *self._field({}))

    def _simulate(self, span: Any, rng: np.random.Generator, unit: Any) -> Counts:
        line = timeline_of(Events([], span=span, unit=unit))
        tally = binned(line, 1 if self._width is None else self._width)
        log_means = self._design(tally).offset + draw_field(
            len(tally.counts), *self._field({}), rng
        )
        return counts_from(tally.filled(draw_counts(np.exp(log_means) * tally.lengths, rng)))

    def _check_latent(self, data: Any, latent: bool, capacity: int | None) -> None:
        super()._check_latent(data, latent, capacity)
        if latent and not self._has_field:
            raise DataError(
                "With sigma2=0 there is no field, and so nothing for latent=True to sample."
            )

    def _build_model(self, data: Counts, latent: bool, capacity: int | None = None) -> "pm.Model":
        from pointgap.models.cox.graph import cox_model

        design = self._design(*tallies_of(data))
        return cox_model(design, self._parameters(design), latent)

    def _model_with_levels(self, panel: Panel, levels: "Levels") -> "pm.Model":
        from pointgap.models.cox.graph import cox_model

        design = self._design(*tallies_of(panel))
        return cox_model(design, self._parameters(design), False, levels)
