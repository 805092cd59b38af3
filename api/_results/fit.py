"""`Fit`: a posterior, and the reconstructions that follow from it."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import batched
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pointgap._arguments import Seed, tails
from pointgap._results.answers import Answers
from pointgap._results.check import Check
from pointgap._results.choice import Choice, choice_as_json
from pointgap._results.components import Components, components_of, layer_table
from pointgap._results.filling import PLOTTED, Filling, gathered
from pointgap._results.forecast import fills_ahead, subject_ahead
from pointgap._results.imputation import Imputation, Past, draws_of, imputation_of
from pointgap._results.methods import Workings
from pointgap._results.tables import (
    Missed,
    captioned,
    intensity_table,
    missed_table,
    rounded,
    stacked,
    warn_if_stopped,
    warn_of_doubtful_means,
)
from pointgap._results.totals import Subject
from pointgap.inference.assessment.fitted_model import FittedModel
from pointgap.inference.assessment.groups import BY_PYMC, NO_LOG_PRIOR, Draws, Groups
from pointgap.inference.bound import AnyModel, BoundModel
from pointgap.inference.parallel import limiting_blas
from pointgap.inference.processes import pymc_model_of
from pointgap.inference.progress import progress
from pointgap.inference.results import Fills, Posterior, Regressors, with_missed_events
from pointgap.inference.sampling.convergence import (
    Convergence,
    judge,
)
from pointgap.models.design.ahead import future_covariates
from pointgap.models.process import Process, name_of, of_each_series
from pointgap.observations.errors import (
    DataError,
    counted,
    holding_warnings,
    noting_warnings,
    warn,
    whole_number,
)
from pointgap.observations.future import future_of
from pointgap.observations.panel import Panel, caption_of, records_of

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.axes import Axes

_PLOTTED_OF_IMPUTED, _SUMMARISED_AT_ONCE = 200, 24
_LAYER_BUDGET = 2_000_000  # Draws times bins.
_CHECK_BUDGET = 600_000  # Residuals, over all the draws at which they are computed.


class Fit(Answers):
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
        events: Any = None,
    ) -> None:
        self._choice, self._bound, self._subject = choice, bound, Subject(bound.data, events)
        self._filling = Filling(bound, posterior, seed, progressbar, cores)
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
        return of_each_series(self._whole_process())

    @property
    def choice(self) -> Choice | None:
        """Why this process was fitted, if it was chosen and not given."""
        return self._choice

    @property
    def _posterior(self) -> Posterior:
        return self._filling.posterior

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
        self._filling.posterior = self._posterior._replace(idata=idata)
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
            # ArviZ sets the variables' dimensions side by side, and NumPy has room for 32.
            parts = [
                az.summary(self._posterior.idata, own, ci_prob=prob, ci_kind="eti", round_to="none")
                for own in map(list, batched(names, _SUMMARISED_AT_ONCE))
            ]
        table = pd.concat(map(pd.DataFrame, parts))
        table.attrs["description"] = self._posterior.description
        return captioned(table, caption_of(self._data))

    def missed(self, prob: float = 0.9, *, ratio: float = 1) -> pd.DataFrame:
        """Return the number missed per gap and in "total": its mean, interval and median.

        If any gap's total is known, `late` is the part of the mean that was reported afterwards.
        Many series have a first index level, and last ("total", "total") for them all. With
        `ratio`, the gaps are taken to have been so many times as busy as the model expects.

        It rests on 4,000 reconstructions, or as few as 500 if the gaps are very many or very long.
        For a renewal process, sixteen share each draw of the parameters.
        """
        tails(prob)
        missed = self._filling.missed(ratio)
        table = missed_table(self._data, missed, prob)
        warn_of_doubtful_means(table, missed.stopped)
        return table

    def impute(self, draws: int = 1000, *, ratio: float = 1, seed: Seed = None) -> Imputation:
        """Draw what the gaps hid, each time with another draw of the parameters.

        `ratio` is as for `missed`. Without a `seed` the fit's own is used, so the answer repeats.
        """
        filled = self._imputed(whole_number("draws", draws), ratio, seed)
        warn_if_stopped(Missed.of([draws_of(filled)[1]]).stopped)
        return filled

    def _imputed(self, draws: int, ratio: float, seed: Seed) -> Imputation:
        rng = self._filling.generator(seed)
        parts = self._filling.one_for_each(draws, _PLOTTED_OF_IMPUTED, rng)
        fills = gathered(self._filling.at_ratio(parts, ratio, rng), draws)
        return self._imputation(self._subject, fills, rng, self._regressors)

    def forecast(
        self, until: Any, draws: int = 1000, *, covariates: Any = None, seed: Seed = None
    ) -> Imputation:
        """Draw what follows the record. The result's totals, records and frames hold only that.

        Parameters
        ----------
        until
            A time, or for dates a length such as "28D" or "3 months". A date is included, and so
            is the whole of the bin that a time falls in. Time that is usually closed stays so.
        covariates
            The values ahead of those that the fit has, unless it was given them already.

        Examples
        --------
        >>> fit = pg.fit(pg.datasets.erlang_example(), pg.Renewal("gamma"), seed=1)
        >>> table = fit.forecast(6).totals(1)
        >>> table.index.tolist(), table["seen"].tolist()
        ([4, 5], [0, 0])
        """
        draws, rng = whole_number("draws", draws), self._filling.generator(seed)
        past, regressors = self._subject, self._regressors
        future = future_of(self._data, until, past.events is not None)
        given, ahead = (
            future_covariates(regressors.covariates, covariates),
            subject_ahead(past, future),
        )
        with noting_warnings() as said:
            parts = self._bound.forecast(future, given, self._filling.samples(draws, 0, rng), rng)
            parts = fills_ahead(past, ahead, future, parts)
            fills = gathered(self._filling.watched(parts, draws, "Forecasting"), draws)
            warn_if_stopped(Missed.of([fills]).stopped)
        named = Regressors(regressors.covariates)
        return self._imputation(ahead, fills, rng, named, Past(past.as_given, said))

    _imputation: Callable[..., Imputation] = staticmethod(imputation_of)

    @property
    def _regressors(self) -> Regressors:
        return self._bound.regressors

    def _counted(self, ratio: float) -> Iterable[Fills]:
        return self._filling.counted(ratio)

    def _completions(self, draws: int, seed: Seed) -> Iterable[tuple[int, Any]]:
        return self._imputed(draws, 1, seed)._completions(draws, None)  # noqa: SLF001

    def delays(self, prob: float = 0.9) -> pd.DataFrame:
        """Return the share of the latest cases that is reported by each delay, with an interval.

        It is for a fit to `Reports`. Delays are in bins, and for days it averages over the week.
        """
        if not self._bound.has(BoundModel.delays):
            raise DataError("Only a fit to pg.Reports has delays.")
        tables = []
        for shares in self._bound.delays(self._posterior.idata["posterior"].to_dataset()):
            draws = np.concatenate(shares.to_numpy())
            lower, upper = np.quantile(draws, tails(prob), axis=0)
            columns = {"mean": draws.mean(axis=0), "lower": lower, "upper": upper}
            tables.append(pd.DataFrame(columns).rename_axis("delay"))
        is_many = isinstance(self._data, Panel)
        return stacked(dict(zip(self._data, tables, strict=True))) if is_many else tables[0]

    def intensity(self, prob: float = 0.9) -> pd.DataFrame:
        """Return each bin's intensity, μ₀ exp(S): its posterior mean and equal-tailed interval."""
        fills = self._filling.one_for_each(PLOTTED, PLOTTED, self._filling.generator())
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
        records, quantiles, rng = records_of(self._data), tails(prob), self._filling.generator()
        draws = int(np.clip(_LAYER_BUDGET / max(map(len, records)), 100, PLOTTED))
        with progress("Drawing the layers", self._progressbar), limiting_blas(self._cores):
            drawn = self._bound.layers(self._filling.samples(draws, 0, rng), rng)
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
            self._data, self._filling.for_summary(PLOTTED, PLOTTED), prob, ax, gap, between
        )

    def check(self) -> Check:
        """Say whether the chains converged, and test whether the model describes the record.

        The tests respect the gaps, and together reject a right model 1 time in 20.
        """
        fit, rng = self._fitted, self._filling.generator()
        draws = fit.rows(fit.posterior)
        size = int(np.clip(_CHECK_BUDGET / (len(fit.predictions.labels) + 1), 100, 300))
        with progress("Checking", self._progressbar), limiting_blas(self._cores):
            draws = [draws[row] for row in np.resize(rng.permutation(len(draws)), size)]
            residuals = fit.predictions.residuals(draws, rng)
            residuals = residuals._replace(pairs=fit.predictions.pairs(draws, rng))
        return Check(self._bound, self._convergence(), residuals)

    def _convergence(self, may_fill: bool = True, only_if_rough: bool = False) -> Convergence:
        idata, names, _ = self._posterior
        totals = (lambda: self._filling.totals_by_chain) if may_fill else None
        return judge(idata, names, self._gap_names(), totals, only_if_rough)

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
        write(
            path,
            SavedFit(
                self._data,
                self._process,
                self.idata,
                details,
                self._lost_priors,
                self._subject.events,
            ),
        )

    def report(
        self,
        path: Any,
        *,
        title: str | None = None,
        backtest: bool = True,
        totals: Any = None,
        forecast: Any = None,
        ratio: float = 1,
        above: float | None = None,
    ) -> None:
        """Write one self-contained HTML page, for a reader who is no statistician.

        It has the answer in a sentence, pictures, totals by period, each gap, the checks, the
        assumptions, and a paragraph for a methods section.

        Parameters
        ----------
        backtest
            Also say how well stretches that were seen are filled when they are hidden, which takes
            up to three short fits more.
        totals
            Their period, as `by` of `totals`. Left out, it suits the record's length.
        forecast
            To add one: its `until`, or what `forecast` returned.
        ratio
            As for `missed`. It holds for the numbers of the gaps and the totals.
        above
            Count only the events with at least this mark in the totals and the forecast.
        """
        from pointgap._report.page import html_of
        from pointgap._results.findings import Questions, findings_of
        from pointgap._storage.file import replacing

        with replacing(path) as scratch:
            found = findings_of(
                workings_of(self), Questions(totals, forecast, ratio, above), backtest
            )
            scratch.write_text(html_of(found, title), "utf-8")

    def _plotter(self) -> Callable[..., Any]:
        """Return what plots, with the same draws for every view."""
        from pointgap._plots.reconstruction import plot_reconstruction

        fills = list(self._filling.for_summary(PLOTTED, PLOTTED))
        return lambda ax, gap=None: plot_reconstruction(self._data, fills, 0.9, ax, gap)

    def __getstate__(self) -> dict[str, Any]:
        # A PyMC model does not pickle, and can be built again.
        return {name: value for name, value in self.__dict__.items() if name != "model"}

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


def workings_of(fit: Fit) -> Workings:
    """Return what the report and the command line need."""
    inner = fit._filling, fit._subject, fit._lost_priors  # noqa: SLF001
    return Workings(fit, *inner, fit._convergence, fit._heading, fit._plotter)  # noqa: SLF001


def fitted_model(fit: Fit) -> FittedModel:
    """Return the posterior with its record and its process, for comparing."""
    return fit._fitted  # noqa: SLF001
