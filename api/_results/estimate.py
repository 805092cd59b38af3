"""`Estimate`: parameters with standard errors."""

import pandas as pd

from pointgap._results.tables import Tabular, captioned, rounded
from pointgap.inference.results import PointEstimate
from pointgap.models.process import Process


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

    def _display(self) -> tuple[str, pd.DataFrame]:
        table = pd.DataFrame({"estimate": self.params, "stderr": self.stderr})
        scores = f"loglik {self.loglik:.3f}, AIC {self.aic:.3f}"
        title = f"Estimate ({self._method}): {self.process}\n{scores}"
        return title, captioned(
            rounded(rounded(table, ["estimate"], 6), ["stderr"], 3), self._caption
        )
