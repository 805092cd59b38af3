"""`Estimate`: parameters with standard errors."""

from typing import TYPE_CHECKING

import pandas as pd

from pointgap._results.tables import Tabular, captioned, rounded
from pointgap.inference.results import PointEstimate
from pointgap.models.process import Process
from pointgap.observations.errors import DataError, unknown

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Estimate(Tabular):
    """What `pg.estimate` returns."""

    def __init__(self, found: PointEstimate, method: str, caption: str | None) -> None:
        self._found, self._method, self._caption = found, method, caption

    @property
    def params(self) -> dict[str, float]:
        """Every parameter, fixed ones too, with an entry for each element of a vector."""
        return dict(self._found.params)

    @property
    def stderr(self) -> dict[str, float]:
        """Their standard errors: 0 for a fixed parameter, NaN where there is none."""
        return dict(self._found.stderr)

    @property
    def loglik(self) -> float:
        """The log likelihood at the estimate."""
        return self._found.loglik

    @property
    def aic(self) -> float:
        """Akaike's criterion: twice the number of estimated parameters, less twice `loglik`."""
        return 2 * (self._found.estimated - self.loglik)

    @property
    def process(self) -> Process:
        """The process with every parameter fixed at its estimate."""
        return self._found.process

    @property
    def profile(self) -> pd.DataFrame | None:
        """With `shapes=`, the other parameters and `loglik` at each shape; otherwise None."""
        return None if self._found.profile is None else self._found.profile.copy()

    @property
    def mc_error(self) -> dict[str, float]:
        """The Monte Carlo standard error of each parameter and of `loglik`: 0 if there is none."""
        return dict.fromkeys([*self.params, "loglik"], 0.0) | (self._found.mc_error or {})

    @property
    def reference(self) -> dict[str, float] | None:
        """For a Monte Carlo estimate, the parameters at which it drew; otherwise None."""
        return None if self._found.monte_carlo is None else self._found.monte_carlo.reference

    @property
    def score(self) -> dict[str, float] | None:
        """For a Monte Carlo estimate, the log likelihood's gradient at the `reference`."""
        return None if self._found.monte_carlo is None else dict(self._found.monte_carlo.score)

    @property
    def information(self) -> pd.DataFrame | None:
        """For a Monte Carlo estimate, the observed Fisher information of the free parameters."""
        peak = self._found.monte_carlo
        return None if peak is None else peak.information.copy()

    def curve(self, parameter: str | None = None) -> pd.DataFrame:
        """Return a Monte Carlo estimate's `log_ratio` to its reference, and the `mc_error` of that.

        It runs along a free parameter, the first unless named. If there is another, that follows
        the ridge of the likelihood.
        """
        if (peak := self._found.monte_carlo) is None:
            raise DataError("Only a Monte Carlo estimate has a curve. Use method='mcml'.")
        parameter = next(iter(peak.params)) if parameter is None else parameter
        if parameter not in peak.params:
            raise unknown("free parameter", parameter, peak.params)
        return peak.curve(parameter)

    def plot(self, ax: "Axes | None" = None, *, parameter: str | None = None) -> "Axes":
        """Draw the `curve`."""
        from pointgap._plots.tables import plot_ratio

        curve = self.curve(parameter)
        name = curve.index.name
        return plot_ratio(curve, self.params[name], (self.reference or {})[name], self._caption, ax)

    def _display(self) -> tuple[str, pd.DataFrame]:
        table = pd.DataFrame({"estimate": self.params, "stderr": self.stderr})
        table, errors = rounded(rounded(table, ["estimate"], 6), ["stderr"], 3), self.mc_error
        if self._found.mc_error is not None:
            table = rounded(table.assign(mc_error=pd.Series(errors)), ["mc_error"], 2)
        doubt = f" ± {errors['loglik']:.2g}" if errors["loglik"] else ""
        scores = f"loglik {self.loglik:.3f}{doubt}, AIC {self.aic:.3f}"
        return f"Estimate ({self._method}): {self.process}\n{scores}", captioned(
            table, self._caption
        )
