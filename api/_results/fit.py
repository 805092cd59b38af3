"""`Fit`: a posterior, and the reconstructions that follow from it."""

import json
from collections.abc import Callable, Iterator, Sequence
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
from pointgap.inference.contract.lookup import entry_for, fitting_for, free_in, model_of
from pointgap.inference.contract.results import (
    COUNTING_BUDGET,
    GAP_COST,
    LEAST_COUNTED,
    PICTURED,
    Fills,
    Posterior,
    with_missed_events,
)
from pointgap.inference.contract.settings import Settings
from pointgap.inference.execution.progress import ignore, progress
from pointgap.inference.execution.threads import limiting_blas
from pointgap.models.process import Process, name_of
from pointgap.observations.arrays import Ints
from pointgap.observations.errors import (
    DataError,
    counted,
    holding_warnings,
    noting_warnings,
    whole_number,
)
from pointgap.observations.limits import refuse_too_many
from pointgap.observations.panel import caption_of, records_of

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.axes import Axes

    from pointgap._report.page import Findings
    from pointgap._report.trust import Trial

WARNINGS = "doubts"
"""The attribute of the posterior that lists its warnings, as saved files name it."""
PLOTTED = 500
"""The draws behind a picture."""
TRIAL_DRAWS, _SHORT_DRAWS, _PLOTTED_OF_IMPUTED = 400, 300, 200
_MOST_COUNTED = 4000
_LAYER_BUDGET = 2_000_000  # Draws times bins.
_CHECK_BUDGET = 600_000  # Residuals, over all the draws at which they are computed.


class Fit(Tabular):
    """What `pg.fit` returns."""

    def __init__(
        self,
        data: Any,
        process: Process,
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
        self._data, self._process, self._posterior = data, process, posterior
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
            self._data,
            self._process,
            with_missed_events(self._posterior.idata),
            self._seed,
            self._progressbar,
            self._cores,
        )

    @cached_property
    def model(self) -> "pm.Model":
        """The PyMC model, which has the same posterior."""
        with holding_warnings():  # The fit has said it all.
            return model_of(self._data, self._whole_process(), self._latent)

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
        For a renewal process, a dozen or so share each draw of the parameters.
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
        if (layers := fitting_for(self._process).layers) is None:
            raise DataError(
                f"Only pg.StructuralCox has components, and not {name_of(self._process)}."
            )
        records, quantiles, rng = records_of(self._data), tails(prob), self._generator(None)
        draws = int(np.clip(_LAYER_BUDGET / max(map(len, records)), 100, PLOTTED))
        with progress("Drawing the layers", self._progressbar), limiting_blas(self._cores):
            drawn = layers(self._data, self._process, self._samples(draws, 0, rng), rng)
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
        from pointgap.inference.sampling.convergence import problems_of

        fit, rng = self._fitted, self._generator(None)
        draws = fit.rows(fit.posterior)
        size = int(np.clip(_CHECK_BUDGET / (len(fit.predictions.labels) + 1), 100, 300))
        with progress("Checking", self._progressbar), limiting_blas(self._cores):
            draws = [draws[row] for row in np.resize(rng.permutation(len(draws)), size)]
            residuals = fit.predictions.residuals(draws, rng)
            residuals = residuals._replace(pairs=fit.predictions.pairs(draws, rng))
        problems = problems_of(self._process, self._posterior)
        return Check(self._data, self._process, problems, residuals)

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
        from pointgap.inference.outages.search import suspects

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
            outages=suspects(self._data, self._process),
            assumptions=self._assumptions(self._process),
        )

    def _refitted(self, data: Any, rng: np.random.Generator) -> "Fit":
        """Return a short fit of the same process to the record with more hidden."""
        seed, fill_seed = rng.integers(2**63, size=2).tolist()
        settings = Settings(_SHORT_DRAWS, _SHORT_DRAWS, 2, self._cores, None, seed)
        sample = fitting_for(self._process).sample_posterior
        posterior = sample(data, self._process, False, settings, ignore)
        return type(self)(
            data, self._process, posterior, False, fill_seed, False, cores=self._cores
        )

    def _tried(self) -> tuple[Any, Any, Filler]:
        """Return the name of the series to backtest, its record, and what fills that."""
        return None, self._data, lambda data, rng: self._refitted(data, rng).impute(TRIAL_DRAWS)

    def _trial(self) -> "Trial | str":
        """Return a short backtest, or why there is none."""
        from pointgap._report.trust import Trial

        if self._lost_priors or not free_in(self._data, self._process):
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
        return [f"{entry_for(process).assumption} The gaps were no different."]

    def __getstate__(self) -> dict[str, Any]:
        # A PyMC model does not pickle, and can be built again.
        return {name: value for name, value in self.__dict__.items() if name != "model"}

    def _generator(self, seed: Seed) -> np.random.Generator:
        return generator(self._seed if seed is None else seed)

    def _samples(self, draws: int, pictured: int, rng: np.random.Generator) -> xr.Dataset:
        posterior = with_missed_events(self._posterior.idata)
        chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
        chain, draw = np.divmod(np.resize(rng.permutation(chains * length), draws), length)
        rows = {"chain": xr.Variable("sample", chain), "draw": xr.Variable("sample", draw)}
        return posterior.isel(rows).assign_attrs({PICTURED: pictured})

    def _reconstructions(
        self, draws: int, pictured: int, rng: np.random.Generator
    ) -> Iterator[Fills]:
        samples = self._samples(draws, pictured, rng)
        fills = fitting_for(self._process).reconstruct(self._data, self._process, samples, rng)
        with progress("Imputing", self._progressbar) as advance, limiting_blas(self._cores):
            for done, fill in enumerate(fills, 1):
                advance(done / draws)
                yield fill

    def _for_summary(self, draws: int, pictured: int) -> Iterator[Fills]:
        """Yield about so many fills, or fewer if they are costly. They may share parameters."""
        rng, in_groups = self._generator(None), fitting_for(self._process).reconstruct_in_groups
        if in_groups and self._data.gaps:
            samples = self._samples(_MOST_COUNTED, 0, rng)
            with progress("Imputing", self._progressbar):
                yield from in_groups(self._data, self._process, samples, draws, rng, self._cores)
            return
        work, size = 0, sum(map(len, records_of(self._data)))
        for done, fill in enumerate(self._reconstructions(draws, pictured, rng), 1):
            yield fill
            work += fill.size + GAP_COST * fill.counts.size + size
            if work > COUNTING_BUDGET and done >= LEAST_COUNTED:
                break

    @cached_property
    def _counts(self) -> Ints:
        if not self._data.gaps:
            return np.zeros((1, 0), np.int64)
        return np.concatenate([fill.counts for fill in self._for_summary(_MOST_COUNTED, 0)])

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


def fitted_model(fit: Fit) -> FittedModel:
    """Return the posterior with its record and its process, for comparing."""
    return fit._fitted  # noqa: SLF001
