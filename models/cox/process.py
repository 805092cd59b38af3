"""`LogGaussianCox`: the process as users name it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pointgap.models.cox import arguments
from pointgap.models.cox.design import Design
from pointgap.models.cox.field import draw_counts, draw_field
from pointgap.models.cox.likelihood import checked_loglik
from pointgap.models.cox.terms import CYCLES, Term, per_bin, suitable_terms, trend_term
from pointgap.models.process import Process, describe, is_distribution
from pointgap.observations.binning import binned, suitable_width
from pointgap.observations.counts import Counts, counts_from, tally_of
from pointgap.observations.errors import DataError
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.tally import Tally
from pointgap.observations.widths import read_width

if TYPE_CHECKING:
    import pymc as pm

_LEVEL_SPREAD = 3.0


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
        self._covariates = arguments.checked_covariates(covariates)
        switches = {"weekday": weekday, "hour": hour, "harmonics": harmonics, "trend": trend}
        self._switches, self._given = arguments.checked_terms(
            switches, self._covariates, coefficients, mu0
        )
        self._given |= arguments.checked_field(sigma2, beta)
        self._level = "intercept" if mu0 is None else "mu0"
        self._width, self._origin = width, origin

    @property
    def params(self) -> Mapping[str, Any]:
        return dict(self._given)

    @property
    def free(self) -> tuple[str, ...]:
        names = [name for name, switch in self._switches.items() if switch]
        names += [*self._covariates, self._level, "sigma2", *["beta"] * self._has_field]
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
        return name in self._given and not is_distribution(self._given[name])

    def __repr__(self) -> str:
        own: dict[str, Any] = {
            name: self._given[name] for name in ("sigma2", "beta", "mu0") if name in self._given
        }
        own |= {
            name: value
            for name, value in self._switches.items()
            if value is not None and self._level != "mu0"
        }
        own |= {"covariates": list(self._covariates) or None, "width": self._width}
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
            if self._width is None and (self._is_fixed(self._level) or "beta" in self._given):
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

    def _terms(self, tally: Tally) -> tuple[list[Term], dict[str, Any]]:
        """Return the terms of this record's mean, with the switches that chose them."""
        is_open = not self._is_fixed(self._level)
        switches = {name: default * is_open for name, default in suitable_terms(tally).items()}
        switches |= {name: switch for name, switch in self._switches.items() if switch is not None}
        terms = [
            make(tally, int(switches[name])) for name, make in CYCLES.items() if switches[name]
        ]
        terms += [trend_term(tally, self._origin)] if switches["trend"] else []
        for name, values in self._covariates.items():
            terms.append(Term(name, per_bin(values, tally, f"The covariate {name!r}")[:, None]))
        terms.append(Term(self._level, np.ones((len(tally.counts), 1)), spread=_LEVEL_SPREAD))
        return terms, switches

    def _design(self, tally: Tally) -> Design:
        (terms, switches), offset = self._terms(tally), np.zeros(len(tally.counts))
        for term in terms:
            given = self._given.get(term.name)
            if term.name == "mu0" and self._is_fixed("mu0"):
                offset += np.log(arguments.positive_per_bin(given, tally))
            elif given is not None:
                arguments.check_size(term, given)
                offset += term.columns @ np.atleast_1d(given) if self._is_fixed(term.name) else 0
        free = [term for term in terms if not self._is_fixed(term.name)]
        return Design(tally, offset, free, switches, self._describe(tally, terms, switches))

    def _free_in(self, data: Counts) -> list[str]:
        terms = [term.name for term in self._design(tally_of(data)).terms]
        return terms + [name for name in ("sigma2", "beta") if name in self.free]

    def _arguments(self, data: Counts) -> dict[str, Any]:
        coefficients = dict(self._given)
        own = {name: coefficients.pop(name, None) for name in ("sigma2", "beta", "mu0")}
        own |= {"covariates": self._covariates or None, "coefficients": coefficients or None}
        return own | self._switches | {"width": self._width, "origin": self._origin}

    def _chosen(self, data: Counts) -> dict[str, Any]:
        return {name: int(on) for name, on in self._terms(tally_of(data))[1].items()}

    def _describe(self, tally: Tally, terms: list[Term], switches: Mapping[str, Any]) -> str:
        names = [
            f"{switches['harmonics']} annual harmonics" if t.name == "harmonics" else t.name
            for t in terms
        ]
        text = f"The mean has: {', '.join([names[-1], *names[:-1]])}."
        if left_out := [
            name for name, on in switches.items() if not on and self._switches[name] is None
        ]:
            text += f" Left out for this record: {', '.join(left_out)}."
        return (
            text if tally.unwatched is None else f"Events counted in bins of {tally.width}. {text}"
        )

    def _fixed_at(self, design: Design, values: Mapping[str, Any]) -> "LogGaussianCox":
        """Return the process with these values, and with the terms and bins of `design`."""
        given, tally = {**self._given, **values}, design.tally
        own = {name: given.pop(name, None) for name in ("sigma2", "beta", "mu0")}
        if self._level == "intercept":
            own |= {
                name: int(on) if name == "harmonics" else bool(on)
                for name, on in design.switches.items()
            }
            own |= {"covariates": self._covariates or None, "coefficients": given}
        origin = tally.labels[0] if self._origin is None else self._origin
        return LogGaussianCox(**own, width=tally.width.argument, origin=origin)

    def _field(self, values: Mapping[str, Any]) -> tuple[float, float]:
        """Return σ² and β, from `values` where they are free."""
        known = {
            "beta": 1.0,
            **{n: v for n, v in self._given.items() if self._is_fixed(n)},
            **values,
        }
        return float(known["sigma2"]), float(known["beta"])

    def _loglik(self, data: Counts) -> float:
        design = self._design(tally_of(data))
        return checked_loglik(design.seen, design.offset[design.tally.observed], *self._field({}))

    def _simulate(self, span: Any, rng: np.random.Generator, unit: Any) -> Counts:
        line = timeline_of(Events([], span=span, unit=unit))
        tally = binned(line, 1 if self._width is None else self._width)
        log_means = self._design(tally).offset + draw_field(
            len(tally.counts), *self._field({}), rng
        )
        return counts_from(tally.filled(draw_counts(np.exp(log_means) * tally.lengths, rng)))

    def _build_model(self, data: Counts, latent: bool, capacity: int | None = None) -> "pm.Model":
        from pointgap.models.cox.graph import cox_model

        return cox_model(self._design(tally_of(data)), self._given, self._has_field, latent)
