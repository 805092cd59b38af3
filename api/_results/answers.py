"""`Answers`: what may be asked of the whole record, of a fit and of an imputation alike."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd

from pointgap._arguments import Seed, tails
from pointgap._results.rubin import pooled
from pointgap._results.statistics import applied, require_function
from pointgap._results.tables import Tabular
from pointgap._results.totals import Subject, Totals, totals_of
from pointgap.inference.results import Fills, Regressors
from pointgap.observations.errors import whole_number


class Answers(Tabular, ABC):
    """The verbs that take the seen and the missed together."""

    _subject: Subject
    _seed: int

    @property
    @abstractmethod
    def _regressors(self) -> Regressors: ...

    @abstractmethod
    def _counted(self, ratio: float) -> Iterable[Fills]: ...

    @abstractmethod
    def _completions(self, draws: int, seed: Seed) -> Iterable[tuple[int, Any]]: ...

    def totals(
        self,
        by: Any = None,
        *,
        where: Callable[[pd.DataFrame], Any] | None = None,
        ratio: float = 1,
        prob: float = 0.9,
    ) -> Totals:
        """Return each period's events, seen and missed: a DataFrame with its own `.plot`.

        Parameters
        ----------
        by
            "bin", "hour", "day", "week", "month", "quarter" or "year"; "season", for each run of
            open bins; a pandas frequency such as "YS-SEP"; a length, for times that are numbers; or
            a dict of (start, end) pairs by name. Left out, there is one row. A bin counts wholly in
            the period that holds its label.
        where
            Picks events, or bins, seen and missed alike. It gets a frame with the columns of
            `to_frame`, in which what was seen has the `draw` and `gap` -1, and gives a mask.
        ratio
            For a fit: take the gaps to have been so many times as busy as the model expects.

        Returns
        -------
        DataFrame
            A row for each period, indexed by its start. `mean, median, lower, upper` are of the
            whole total, `watched` is a share of the period's open time, and `p_any` is the chance
            that any event was missed. Many series have a first index level, where "all" is their
            sum.

        Examples
        --------
        >>> counts = pg.Counts([3, 5, None, 4, 6, 2])
        >>> filled = pg.impute(counts, pg.LogGaussianCox(mu0=4, sigma2=0), seed=1)
        >>> table = filled.totals(3)
        >>> table["seen"].tolist(), table["median"].tolist(), table["watched"].round(2).tolist()
        ([8, 12], [12, 12], [0.67, 1.0])
        """
        return totals_of(self._subject, self._counted(ratio), by, where, prob, self._seed)

    def apply(
        self,
        statistic: Callable[[Any], Any],
        draws: int = 200,
        *,
        prob: float = 0.9,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Return `mean, median, lower, upper` of any statistic of the completed record.

        `statistic` gets each record, or dict of them, in the kind that you gave. It gives a number,
        a date, or a dict or Series of them, and the result has a row for each. The interval says
        what the statistic would have been if nothing was missed; for an estimate with an error of
        its own, use `pool`. An imputation uses no more `draws` than it has.

        Examples
        --------
        >>> erlang = pg.Renewal("gamma", shape=2, rate=40, start="event")
        >>> filled = pg.impute(pg.datasets.erlang_example(), erlang, seed=1)
        >>> float(filled.apply(len).loc["len", "median"])
        80.0
        """
        require_function(statistic, "statistic")
        tails(prob)
        return applied(statistic, self._completions(whole_number("draws", draws), seed), prob)

    def pool(
        self,
        analysis: Callable[[Any], Any],
        draws: int = 40,
        *,
        prob: float = 0.9,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Run an analysis on each completed record, and combine the results by Rubin's rules.

        `analysis` gives a fitted statsmodels result, or (estimate, standard error): numbers, or
        dicts or Series of them. Its residual degrees of freedom may come third. The result has
        `estimate, se, lower, upper, df, missing_information` for each term.

        The fit must have had each of the analysis's regressors as a covariate. The slope of any
        other is shrunk by about the share that was filled, and a warning says so where that shows.
        """
        require_function(analysis, "analysis")
        tails(prob)
        records = self._completions(whole_number("draws", draws, least=2), seed)
        return pooled(analysis, records, prob, self._subject.data, self._regressors)
