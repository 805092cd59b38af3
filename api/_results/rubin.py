"""Rubin's rules for an analysis of each completed record, and the terms that they cannot save."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pointgap._arguments import tails
from pointgap._results.statistics import as_series, results_of
from pointgap._results.tables import captioned
from pointgap.inference.results import Regressors
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.errors import DataError, first_few, warn
from pointgap.observations.histogram import Histogram

_NOTICED = 0.02  # The share of a slope that is lost.
_INTERCEPT = re.compile(r"const|intercept", re.IGNORECASE)
_CALENDAR = {
    *("const", "intercept", "t", "time", "trend", "year", "years", "month", "week", "weekday"),
    *("weekend", "day", "days", "dayofweek", "dow", "hour", "season", "sin", "cos", "quarter"),
}


class _Analysis(NamedTuple):
    """Of one completed record."""

    estimates: pd.Series
    errors: pd.Series
    df: float
    """As if nothing was missing."""
    design: pd.DataFrame | None = None


def _read(result: Any, function: Callable[..., Any], keeps_design: bool) -> _Analysis:
    design: Any = None
    df = np.inf
    if hasattr(result, "params") and hasattr(result, "bse"):
        estimates, errors = (
            as_series(x, function, "analysis") for x in (result.params, result.bse)
        )
        model = getattr(result, "model", None)
        names, columns = getattr(model, "exog_names", None) or [], getattr(model, "exog", ())
        if len(names) == len(estimates) and not isinstance(result.params, pd.Series):
            estimates, errors = estimates.set_axis(names), errors.set_axis(names)
        if keeps_design and np.ndim(columns) == 2 and len(names) >= np.shape(columns)[1]:
            labels = getattr(getattr(model, "data", None), "row_labels", ())
            design = pd.DataFrame(np.asarray(columns, np.float64))
            design = design.set_axis(names[: design.shape[1]], axis=1)
            design = design if np.shape(labels) != (len(design),) else design.set_axis(labels)
        df = float(getattr(result, "df_resid", None) or np.inf)
    elif isinstance(result, tuple | list) and len(result) in (2, 3):
        estimates, errors = (as_series(x, function, "analysis") for x in result[:2])
        df = float(result[2]) if len(result) == 3 else df
    else:
        raise DataError(
            "The analysis must give (estimate, standard error), or a fitted statsmodels result; "
            f"not {result!r:.60}. For a statistic without a standard error, use .apply."
        )
    if set(estimates.index) == set(errors.index):
        errors = errors.reindex(estimates.index)
    elif len(errors) != len(estimates):
        raise DataError(
            f"The analysis gives {len(estimates)} estimates, but {len(errors)} standard errors."
        )
    return _Analysis(estimates, errors.set_axis(estimates.index), df, design)


def _as_numbers(analyses: Sequence[_Analysis], draws: Sequence[int]) -> tuple[Floats, Floats]:
    """Leaving out the draws on which it fails would bias the rest, so each must have an answer."""
    terms, rows = analyses[0].estimates.index, []
    for draw, each in zip(draws, analyses, strict=True):
        if set(each.estimates.index) != set(terms):
            raise DataError(
                f"The analysis has other terms on draw {draw} than on draw {draws[0]}. Rubin's "
                "rules need the same model for each."
            )
        pair = [pd.to_numeric(x.reindex(terms), errors="coerce") for x in each[:2]]
        rows.append(np.array(pair, np.float64))
        if (is_bad := ~np.isfinite(rows[-1]).all(axis=0) | (rows[-1][1] < 0)).any():
            term = terms[is_bad][0]
            raise DataError(
                f"On draw {draw} the analysis gives {each.estimates[term]!r} for {term!r}, with "
                f"the standard error {each.errors[term]!r}. Both must be finite numbers, and the "
                "second not negative."
            )
    estimates, errors = np.stack(rows, axis=1)
    return estimates, errors


def combined(estimates: Floats, errors: Floats, df: float, prob: float) -> dict[str, Floats]:
    """Combine m analyses, a row each, by Rubin's rules.

    With W the mean squared error and B the estimates' variance, the whole variance is
    T = W + (1 + 1/m) B, and λ = 1 - W / T is the gaps' share of it. The degrees of freedom are
    Barnard and Rubin's (1999), from the `df` of a complete record.
    """
    count, mean = len(estimates), estimates.mean(axis=0)
    between = (1 + 1 / count) * estimates.var(axis=0, ddof=1) * (np.ptp(estimates, axis=0) > 0)
    total = np.mean(errors**2, axis=0) + between
    share = np.divide(between, total, np.zeros(len(mean)), where=between > 0)
    with np.errstate(divide="ignore"):
        observed = (df + 1) / (df + 3) * df * (1 - share) if np.isfinite(df) else np.inf
        freedom = np.where(share > 0, 1 / (share**2 / (count - 1) + np.divide(1, observed)), df)
    reach = stdtrit(np.maximum(freedom, 1e-2), tails(prob)[1]) * np.sqrt(total)
    return {
        "estimate": mean,
        "se": np.sqrt(total),
        "lower": mean - reach,
        "upper": mean + reach,
        "df": freedom,
        "missing_information": (share + 2 * (1 - share) / (freedom + 3)) * (share > 0),
    }


def _bins_of(design: pd.DataFrame, histogram: Histogram) -> Ints | None:
    """Return the bin of each row of a regression, if its rows are bins."""
    for bins in (np.arange(len(histogram.counts)), np.flatnonzero(histogram.is_open)):
        if len(bins) == len(design):
            return bins
    if isinstance(design.index, pd.DatetimeIndex) and design.index.dtype == histogram.labels.dtype:
        bins = histogram.labels.get_indexer(design.index)
        if (bins >= 0).all() and np.median(np.diff(bins, prepend=-1)) == 1:
            return np.asarray(bins)
    return None


def _lost_shares(design: pd.DataFrame, bins: Ints, histogram: Histogram, fit: Regressors) -> Floats:
    """Return the share of each column's slope that the fills would lose.

    A column stands for its own effect. It is filled as the counts are, from the fit's terms and a
    level that bridges the gaps, and then regressed on the analysis's columns.
    """
    columns, seen = design.to_numpy(), histogram.watched[bins]
    terms, is_seen = np.hstack([each[bins] for each in fit.columns]), seen > 0
    if not is_seen.any():
        return np.zeros(design.shape[1])
    terms = np.column_stack([terms, np.ones(len(bins))])
    filled = terms @ np.linalg.lstsq(terms[is_seen], columns[is_seen])[0]
    if fit.has_level:
        order = np.argsort(bins[is_seen])
        for column, rest in zip(filled.T, (columns - filled).T, strict=True):
            column += np.interp(bins, bins[is_seen][order], rest[is_seen][order])
    lost = np.linalg.lstsq(columns, (columns - filled) * (1 - seen)[:, None])[0]
    return np.asarray(np.diag(lost))


def _is_known(term: Any, covariates: Sequence[str]) -> bool:
    words = set(re.findall(r"[a-z]+", re.sub(r"\[.*\]", "", str(term).lower())))
    is_named = any(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", str(term)) for name in covariates)
    return is_named or not _CALENDAR.isdisjoint(words)


def _warn_of_lacking(first: _Analysis, second: _Analysis, data: Any, fit: Regressors) -> None:
    """A fill knows only what the fit was given, so any other slope is shrunk (Meng 1994)."""
    design, how = first.design, "may be shrunk towards 0, by up to the share filled"
    if design is not None and second.design is not None and design.shape == second.design.shape:
        # A column that differs between draws comes from the record itself, as a lag does.
        is_outside = (design.to_numpy() == second.design.to_numpy()).all(axis=0)
        is_outside &= np.ptp(design.to_numpy(), axis=0) > 0
        bins = _bins_of(design, histogram_of(data)) if isinstance(data, Counts) else None
        if bins is not None and fit.columns:
            lost = _lost_shares(design, bins, histogram_of(data), fit) * is_outside
            lacking = list(design.columns[lost > _NOTICED])
            how = f"is shrunk towards 0, by about {min(lost.max(), 1):.0%} at most"
        else:
            is_trend = np.ptp(np.diff(design.to_numpy(), axis=0), axis=0) < 1e-9
            others = design.columns[is_outside & ~is_trend]
            lacking = [term for term in others if not _is_known(term, fit.covariates)]
    else:
        terms = first.estimates.index
        is_regression = any(_INTERCEPT.fullmatch(str(term)) for term in terms)
        lacking = [term for term in terms if is_regression and not _is_known(term, fit.covariates)]
    if lacking:
        had = f"only {first_few(fit.covariates)}" if fit.covariates else "no covariates"
        warn(
            f"The analysis has {first_few(lacking)}, which the fills know nothing of: the fit had "
            f"{had}. Such a slope {how}, and its interval may miss. Fit again with each in "
            "covariates=."
        )


def pooled(
    analysis: Callable[[Any], Any],
    records: Iterable[tuple[int, Any]],
    prob: float,
    data: Any,
    regressors: Regressors,
) -> pd.DataFrame:
    """Return a row for each term of the analysis."""
    draws: list[int] = []

    def numbered() -> Iterable[tuple[int, Any]]:
        for draw, record in records:
            draws.append(draw)
            yield draw, record

    results = results_of(analysis, "analysis", numbered())
    analyses = [_read(each, analysis, done < 2) for done, each in enumerate(results)]
    if len(analyses) < 2:
        raise DataError("Rubin's rules need at least 2 draws, and 40 are usual.")
    df = min(each.df for each in analyses)
    table = pd.DataFrame(
        combined(*_as_numbers(analyses, draws), df, prob), analyses[0].estimates.index
    )
    if data.gaps:
        _warn_of_lacking(analyses[0], analyses[1], data, regressors)
    table.attrs["covariates"] = list(regressors.covariates)
    return captioned(table, f"fit's covariates: {', '.join(regressors.covariates) or 'none'}")
