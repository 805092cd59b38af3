"""`Fit`: a posterior, and the reconstructions that follow from it."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from pointgap._arguments import Seed, generator, tails
from pointgap._results.imputation import Imputation
from pointgap._results.tables import Tabular, missed_table, name_unit, rounded
from pointgap.inference.progress import progress
from pointgap.inference.results import EventFills, Posterior
from pointgap.inference.toolkit import toolkit_for
from pointgap.models.process import Process
from pointgap.observations.arrays import Ints
from pointgap.observations.errors import whole_number
from pointgap.observations.events import Events
from pointgap.observations.limits import refuse_too_many_events

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.axes import Axes

_MOST_COUNTED, _LEAST_COUNTED, _PLOTTED = 4000, 500, 500
# Counting stops early after about ten seconds' work; setting up a gap costs as 2,000 events do.
_COUNTING_BUDGET, _GAP_COST = 100_000_000, 2000


class Fit(Tabular):
    """What `pg.fit` returns."""

    def __init__(
        self, data: Events, process: Process, posterior: Posterior, seed: int, progressbar: bool
    ) -> None:
        self._data, self._process, self._posterior = data, process, posterior
        self._seed, self._progressbar = seed, progressbar

    @property
    def data(self) -> Events:
        """The record that was fitted."""
        return self._data

    @property
    def process(self) -> Process:
        """The process, as it was given."""
        return self._process

    @property
    def idata(self) -> xr.DataTree:
        """The draws, for ArviZ. The posterior's variables are named as the parameters."""
        return self._posterior.idata

    @property
    def model(self) -> "pm.Model":
        """The PyMC model."""
        return self._posterior.model

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Return ArviZ's summary of the parameters, with equal-tailed intervals, unrounded."""
        import arviz as az

        tails(prob)
        names = self._posterior.parameters
        table = az.summary(
            self.idata, var_names=names, ci_prob=prob, ci_kind="eti", round_to="none"
        )
        return name_unit(pd.DataFrame(table), self.data.unit)

    def missed(self, prob: float = 0.9) -> pd.DataFrame:
        """Return the number missed per gap and in "total": a mean and an equal-tailed interval."""
        tails(prob)
        return missed_table(self.data.gaps, self._counts, prob)

    def impute(self, draws: int = 1000, *, seed: Seed = None) -> Imputation:
        """Draw what the gaps hid, each time with another draw of the parameters.

        Without a `seed` the fit's own is used, so the answer repeats.
        """
        parts, held = [], 0
        for part in self._reconstructions(whole_number("draws", draws), seed):
            parts.append(part)
            held += len(part.elapsed)
            # After a few draws their mean size foretells the whole.
            foreseen = held * draws / max(len(parts), 10) if draws > 10 else held
            refuse_too_many_events(foreseen, f"{draws} draws", "Ask for fewer.")
        return Imputation(self.data, EventFills.joined(parts))

    def plot(self, ax: "Axes | None" = None, *, prob: float = 0.9) -> "Axes":
        """Draw the events and their cumulative count, with the reconstruction as a band."""
        from pointgap._plots.events import plot_reconstruction

        return plot_reconstruction(self.data, self._reconstructions(_PLOTTED, None), prob, ax)

    def _reconstructions(self, draws: int, seed: Seed) -> Iterator[EventFills]:
        rng = generator(self._seed if seed is None else seed)
        posterior = self.idata["posterior"].to_dataset()
        chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
        chain, draw = np.divmod(np.resize(rng.permutation(chains * length), draws), length)
        samples = posterior.isel(
            chain=xr.Variable("sample", chain), draw=xr.Variable("sample", draw)
        )
        fills = toolkit_for(self.process).reconstruct(self.data, self.process, samples, rng)
        with progress("Imputing", self._progressbar) as advance:
            for done, fill in enumerate(fills, 1):
                advance(done / draws)
                yield fill

    @cached_property
    def _counts(self) -> Ints:
        rows, work = [], 0
        for fill in self._reconstructions(_MOST_COUNTED, None):
            rows.append(fill.counts)
            work += len(fill.elapsed) + _GAP_COST * fill.counts.size
            if work > _COUNTING_BUDGET and len(rows) >= _LEAST_COUNTED:
                break
        return np.concatenate(rows)

    def _display(self) -> tuple[str, pd.DataFrame]:
        sizes, table = self.idata["posterior"].sizes, self.summary()
        table = rounded(table.iloc[:, :4], list(table.columns[:4])).assign(
            ess_bulk=table["ess_bulk"].round(), r_hat=table["r_hat"].round(3)
        )
        title = f"Fit of {self.process}: {sizes['chain']} chains of {sizes['draw']} draws"
        return title, table
