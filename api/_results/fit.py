"""`Fit`: a posterior, and the reconstructions that follow from it."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pointgap._arguments import Seed, generator, tails
from pointgap._results.check import Check
from pointgap._results.choice import Choice, choice_as_json
from pointgap._results.components import Components, components_of, layer_table
from pointgap._results.imputation import Imputation, imputation_of
from pointgap._results.tables import Tabular, captioned, intensity_table, missed_table, rounded
from pointgap._results.trials import Filler, short_backtest
from pointgap.inference.assessment.fitted_model import FittedModel
from pointgap.inference.assessment.groups import BY_PYMC, NO_LOG_PRIOR, Draws, Groups
from pointgap.inference.bound import MOST_COUNTED, AnyModel, BoundModel
from pointgap.inference.parallel import limiting_blas
from pointgap.inference.processes import class_for, pymc_model_of
from pointgap.inference.progress import ignore, progress
from pointgap.inference.results import Fills, Posterior, sample_rows, samples_at, with_missed_events
from pointgap.inference.sampling.convergence import (
    Convergence,
    judge,
)
from pointgap.inference.sampling.sampler import Settings
from pointgap.models.process import Process, name_of
from pointgap.observations.arrays import Ints
from pointgap.observations.errors import (
    DataError,
    counted,
    holding_warnings,
    noting_warnings,
    warn,
    whole_number,
)
from pointgap.observations.limits import refuse_too_many
from pointgap.observations.panel import Panel, caption_of, records_of

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.axes import Axes

    from pointgap._report.page import Findings, Trial

WARNINGS = "doubts"
"""The attribute of the posterior that lists its warnings, as saved files name it."""
PLOTTED = 500
"""The draws behind a picture."""
TRIAL_DRAWS, _SHORT_DRAWS, _PLOTTED_OF_IMPUTED = 400, 300, 200
_MOST_GAPS_FILLED = 12  # Where fills would be made only to judge the totals.
_LAYER_BUDGET = 2_000_000  # Draws times bins.
_CHECK_BUDGET = 600_000  # Residuals, over all the draws at which they are computed.


class Fit(Tabular):
    """What `pg.fit` returns."""

    def __init__(
        self,
        bound: AnyModel,
        posterior: Posterior,
        latent: bool,
        seed: int,
        progressbar: bool,
        lost_priors: Sequence[str] = (),
        *,
        cores: int | None = None,
        was_loaded: bool = False,
        choice: Choice | None = None,
    ) -> None:
        self._choice = choice
        self._bound, self._posterior = bound, posterior
        self._data: Any = bound.data
        self._process: Process = bound.process
        self._latent, self._seed, self._progressbar = latent, seed, progressbar
        self._lost_priors, self._cores, self._was_loaded = list(lost_priors), cores, was_loaded

    @property
    def data(self) -> Any:
        """The record that was fitted; for a Cox process, in bins."""
        return self._data

    @property
    def process(self) -> Process:
        """The process, as it was given."""
        return self._whole_process()

    @property
    def choice(self) -> Choice | None:
        """Why this process was fitted, if it was chosen and not given."""
        return self._choice

    def _whole_process(self) -> Process:
        if self._lost_priors:
            raise DataError(
                f"The prior of {self._lost_priors[0]} could not be saved with this fit, so it has "
                "no process and no model. Its draws and results are whole."
            )
        return self._process

    @cached_property
    def idata(self) -> xr.DataTree:
        """The draws, for ArviZ. The posterior's variables are named as the parameters.

        The pointwise, prior and predictive groups are computed when they are first read. Past 20
        million draws times stretches or bins, only `prior` is there; `pg.compare` needs none.
        """
        groups, stored = Groups(self._fitted), self._posterior.idata
        idata = Draws(
            children={
                name: xr.DataTree(group.to_dataset()) for name, group in stored.children.items()
            }
        )
        made, reason = groups.datasets(), groups.no_log_prior
        if self._was_loaded and "log_prior" not in idata.children and reason is None:
            del made["log_prior"]
            reason = f"it was saved without its log_prior. {BY_PYMC}"
        for name, group in made.items():
            if name not in idata.children or not idata[name].data_vars:
                idata[name] = xr.DataTree(group)
        idata.attrs = stored.attrs | ({NO_LOG_PRIOR: reason} if reason else {})
        # One tree from here on, so that what the user adds to it is saved.
        self._posterior = self._posterior._replace(idata=idata)
        return idata

    @cached_property
    def _fitted(self) -> FittedModel:
        return FittedModel(
            self._bound,
            with_missed_events(self._posterior.idata),
            self._seed,
            self._progressbar,
            self._cores,
        )

    @cached_property
    def model(self) -> "pm.Model":
        """The PyMC model, which has the same posterior."""
        self._whole_process()
        with holding_warnings():  # The fit has said it all.
            return pymc_model_of(self._bound, self._latent, None)

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Return ArviZ's summary of the parameters, with equal-tailed intervals, unrounded."""
        import arviz as az

        tails(prob)
        names = self._posterior.parameters
        with np.errstate(invalid="ignore"):  # A fixed event_rate has no R-hat.
            table = az.summary(
                self._posterior.idata, names, ci_prob=prob, ci_kind="eti", round_to="none"
            )
        table = pd.DataFrame(table)
        table.attrs["description"] = self._posterior.description
        return captioned(table, caption_of(self._data))

    def missed(self, prob: float = 0.9) -> pd.DataFrame:
        """Return the number missed per gap and in "total": a mean and an equal-tailed interval.

        If any gap's total is known, `late` is the part of the mean that was reported afterwards.
        It rests on 4,000 reconstructions, or as few as 500 if the gaps are very many or very long.
        For a renewal process, sixteen share each draw of the parameters.
        """
        tails(prob)
        return missed_table(self._data, self._counts, prob)

    def impute(self, draws: int = 1000, *, seed: Seed = None) -> Imputation:
        """Draw what the gaps hid, each time with another draw of the parameters.

        Without a `seed` the fit's own is used, so the answer repeats.
        """
        parts: list[Any] = []
        rng, held = self._generator(seed), 0
        for part in self._reconstructions(whole_number("draws", draws), _PLOTTED_OF_IMPUTED, rng):
            parts.append(part)
            held += part.size
            # After a few draws their mean size foretells the whole.
            foreseen = held * draws / max(len(parts), 10) if draws > 10 else held
            refuse_too_many(foreseen, f"{draws} draws", "Ask for fewer.")
        return self._imputation(parts[0].joined(parts), rng)

    def _imputation(self, fills: Any, rng: np.random.Generator) -> Imputation:
        return imputation_of(self._data, fills, rng)

    def intensity(self, prob: float = 0.9) -> pd.DataFrame:
        """Return each bin's intensity, μ₀ exp(S): its posterior mean and equal-tailed interval."""
        fills = self._reconstructions(PLOTTED, PLOTTED, self._generator(None))
        return intensity_table(self._data, fills, prob)

    def components(self, prob: float = 0.9) -> Components:
        """Return each layer of a `StructuralCox` fit over time: a DataFrame with its own `.plot`.

        The columns are (layer, "mean" or "lower" or "upper"), on the log scale. The means add up to
        that of the log intensity of an ordinary bin.
        """
        if not self._bound.has(BoundModel.layers):
            raise DataError(
                f"Only pg.StructuralCox has components, and not {name_of(self._process)}."
            )
        records, quantiles, rng = records_of(self._data), tails(prob), self._generator(None)
        draws = int(np.clip(_LAYER_BUDGET / max(map(len, records)), 100, PLOTTED))
        with progress("Drawing the layers", self._progressbar), limiting_blas(self._cores):
            drawn = self._bound.layers(self._samples(draws, 0, rng), rng)
            tables = {place: layer_table(records[place], own, quantiles) for place, own in drawn}
        return components_of(self._data, [tables[place] for place in sorted(tables)])

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        prob: float = 0.9,
        gap: int | None = None,
        between: Any = None,
    ) -> "Axes":
        """Draw the record, its gaps shaded and the reconstruction as a band.

        `gap`, numbered as in `missed`, or a pair of times `between`, gives a close view with a few
        single reconstructions. Many bins are added up into wider ones.
        """
        from pointgap._plots.reconstruction import plot_reconstruction

        return plot_reconstruction(
            self._data, self._for_summary(PLOTTED, PLOTTED), prob, ax, gap, between
        )

    def check(self) -> Check:
        """Say whether the chains converged, and test whether the model describes the record.

        The tests respect the gaps, and together reject a right model 1 time in 20.
        """
        fit, rng = self._fitted, self._generator(None)
        draws = fit.rows(fit.posterior)
        size = int(np.clip(_CHECK_BUDGET / (len(fit.predictions.labels) + 1), 100, 300))
        with progress("Checking", self._progressbar), limiting_blas(self._cores):
            draws = [draws[row] for row in np.resize(rng.permutation(len(draws)), size)]
            residuals = fit.predictions.residuals(draws, rng)
            residuals = residuals._replace(pairs=fit.predictions.pairs(draws, rng))
        return Check(self._data, self._process, self._convergence(), residuals)

    def _convergence(self, may_fill: bool = True, only_if_rough: bool = False) -> Convergence:
        gaps = self._gap_names()
        may_fill &= not self._bound.shares_draws or len(gaps) <= _MOST_GAPS_FILLED
        idata, names, _ = self._posterior
        return judge(
            idata, names, gaps, (lambda: self._totals) if may_fill else None, only_if_rough
        )

    def _gap_names(self) -> list[str]:
        if not isinstance(self._data, Panel):
            return [f"gap {gap}" for gap in range(len(self._data.gaps))]
        series = self._data.items()
        return [f"gap {gap} of {name!r}" for name, each in series for gap in range(len(each.gaps))]

    def save(self, path: Any) -> None:
        """Write the fit to one netCDF file, which `pg.load` and ArviZ both open.

        An existing file is replaced only once the new one is whole. A warning names any prior or
        function of yours that cannot be kept as it is.
        """
        from pointgap._storage.file import SavedFit, write

        _, parameters, description = self._posterior
        details = {
            "parameters": parameters,
            "description": description,
            "latent": bool(self._latent),
            "seed": str(self._seed),
        } | ({"choice": choice_as_json(self._choice)} if self._choice else {})
        write(path, SavedFit(self._data, self._process, self.idata, details, self._lost_priors))

    def report(self, path: Any, *, title: str | None = None, backtest: bool = True) -> None:
        """Write one self-contained HTML page, for a reader who is no statistician.

        It has the answer in a sentence, pictures, each gap, the checks and the assumptions. With
        `backtest` it also says how well stretches that were seen are filled when they are hidden,
        which takes up to three short fits more.
        """
        from pointgap._report.page import html_of
        from pointgap._storage.file import replacing

        with replacing(path) as scratch:
            scratch.write_text(html_of(self._findings(backtest), title), "utf-8")

    def _findings(self, backtest: bool) -> "Findings":
        from pointgap._report.page import Findings
        from pointgap.inference.outages import suspects

        with noting_warnings() as said:
            missed, check = self.missed(), self.check()
        trial = self._trial() if backtest and self._data.gaps else None
        stored = self._posterior.idata["posterior"].attrs.get(WARNINGS, "[]")
        return Findings(
            data=self._data,
            heading=self._heading(),
            summary=self.summary(),
            missed=missed,
            plot=self._plotter(),
            reason=self._choice.reason if self._choice else "",
            trial=trial,
            tests=check.table,
            plot_tests=check.plot,
            warnings=list(dict.fromkeys([*json.loads(stored), *said])),
            outages=suspects(self._bound),
            assumptions=self._assumptions(self._process),
        )

    def _refitted(self, data: Any, rng: np.random.Generator) -> "Fit":
        """Return a short fit of the same process to the record with more hidden."""
        seed, fill_seed = rng.integers(2**63, size=2).tolist()
        settings = Settings(_SHORT_DRAWS, _SHORT_DRAWS, 2, self._cores, None, seed)
        bound = replace(self._bound, data=data)
        posterior = bound.sample_posterior(False, settings, ignore)
        return type(self)(bound, posterior, False, fill_seed, False, cores=self._cores)

    def _tried(self) -> tuple[Any, Any, Filler]:
        """Return the name of the series to backtest, its record, and what fills that."""
        return None, self._data, lambda data, rng: self._refitted(data, rng).impute(TRIAL_DRAWS)

    def _trial(self) -> "Trial | str":
        """Return a short backtest, or why there is none."""
        from pointgap._report.page import Trial

        if self._lost_priors or not self._bound.free:
            return "the fit cannot be repeated as it was made"
        name, record, fill = self._tried()
        try:
            with progress("Backtesting", self._progressbar), limiting_blas(self._cores):
                return Trial(short_backtest(record, fill, self._generator(None)), record, name)
        except DataError:
            return "too little is left to fit when more is hidden"

    def _plotter(self) -> Callable[..., Any]:
        """Return what plots, with the same draws for every view."""
        from pointgap._plots.reconstruction import plot_reconstruction

        fills = list(self._for_summary(PLOTTED, PLOTTED))
        return lambda ax, gap=None: plot_reconstruction(self._data, fills, 0.9, ax, gap)

    def _assumptions(self, process: Any) -> list[str]:
        return [f"{class_for(process).assumption} The gaps were no different."]

    def __getstate__(self) -> dict[str, Any]:
        # A PyMC model does not pickle, and can be built again.
        return {name: value for name, value in self.__dict__.items() if name != "model"}

    def _generator(self, seed: Seed) -> np.random.Generator:
        return generator(self._seed if seed is None else seed)

    def _samples(self, draws: int, pictured: int, rng: np.random.Generator) -> xr.Dataset:
        return samples_at(self._posterior, sample_rows(self._posterior, draws, rng), pictured)

    def _reconstructions(
        self, draws: int, pictured: int, rng: np.random.Generator
    ) -> Iterator[Fills]:
        samples = self._samples(draws, pictured, rng)
        yield from self._with_progress(self._bound.reconstruct(samples, rng), draws)

    def _for_summary(self, draws: int, pictured: int) -> Iterator[Fills]:
        """Yield about so many fills, or fewer if they are costly. They may share parameters."""
        rng = self._generator(None)
        samples = self._samples(MOST_COUNTED, pictured, rng)
        if self._bound.shares_draws and not self._data.gaps:
            fills = self._bound.reconstruct(samples.isel(sample=slice(draws)), rng)
        else:
            fills = self._bound.summary_fills(samples, draws, rng, self._cores)
        yield from self._with_progress(fills, draws)

    def _with_progress(self, fills: Iterator[Fills], draws: int) -> Iterator[Fills]:
        with progress("Imputing", self._progressbar) as advance, limiting_blas(self._cores):
            done = 0
            for fill in fills:
                done += len(fill.counts)
                advance(done / draws)
                yield fill

    @cached_property
    def _totals(self) -> Ints:
        with progress("Imputing", self._progressbar) as advance, limiting_blas(self._cores):
            return self._bound.gap_totals(self._posterior, self._generator(None), advance)

    @cached_property
    def _counts(self) -> Ints:
        """The number missed, draw by gap."""
        if not self._data.gaps:
            return np.zeros((1, 0), np.int64)
        if self._bound.shares_draws:
            return np.concatenate([fill.counts for fill in self._for_summary(MOST_COUNTED, 0)])
        return np.concatenate(self._totals)

    def _display(self) -> tuple[str, pd.DataFrame]:
        table = self.summary()
        return self._heading(), rounded(table.iloc[:, :4], list(table.columns[:4])).assign(
            ess_bulk=table["ess_bulk"].round(), r_hat=table["r_hat"].round(3)
        )

    def _heading(self) -> str:
        sizes = self._posterior.idata["posterior"].sizes
        process = name_of(self._process) if self._lost_priors else self._process
        chains, draws = (counted(sizes[dim], dim) for dim in ("chain", "draw"))
        title = f"Fit of {process}: {chains} of {draws}"
        lines = title, self._choice.reason if self._choice else "", self._posterior.description
        return "\n".join(filter(None, lines))


def warn_unless_converged(fit: Fit, may_fill: bool) -> None:
    """Hold a new fit to the one rule."""
    convergence = fit._convergence(may_fill, only_if_rough=True)  # noqa: SLF001
    if not convergence.ok:
        warn(convergence.warning)


def fitted_model(fit: Fit) -> FittedModel:
    """Return the posterior with its record and its process, for comparing."""
    return fit._fitted  # noqa: SLF001
