"""The user's own statistic of each completed record, summarised over the draws."""

import datetime as dt
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pointgap._results.tables import ranks_of, warn_of_doubtful_means
from pointgap.observations.errors import DataError, warn

_COLUMNS = ["mean", "median", "lower", "upper"]


def results_of(function: Any, name: str, records: Iterable[tuple[int, Any]]) -> Iterator[Any]:
    """Yield the function of each numbered record. Its own error says which that was."""
    for draw, record in records:
        try:
            result = function(record)
        except Exception as error:
            error.add_note(f"Your {name} raised this on the completed record of draw {draw}.")
            raise
        yield result


def require_function(function: Any, name: str) -> None:
    """Refuse anything that cannot be called on a record."""
    if not callable(function):
        raise DataError(f"{name} must be a function of a record, not {function!r:.60}.")


def as_series(result: Any, function: Callable[..., Any], unnamed: str) -> pd.Series:
    """Return one or several values by name. One alone is named after the function."""
    if isinstance(result, pd.Series):
        series = result
    elif isinstance(result, Mapping):
        series = pd.Series(list(result.values()), list(result), object)
    elif isinstance(result, tuple) and hasattr(result, "_fields"):
        series = pd.Series(list(result), list(result._fields), object)
    elif isinstance(result, list | tuple | np.ndarray | pd.Index) and np.ndim(result) == 1:
        series = pd.Series(list(result), dtype=object)
    else:
        name = getattr(function, "__name__", "<>")
        box = np.empty(1, object)  # So that pandas does not look inside.
        box[0] = np.asarray(result)[()] if getattr(result, "shape", None) == () else result
        series = pd.Series(box, [unnamed if name.startswith("<") else name], object)
    if series.index.has_duplicates:
        raise DataError(
            f"The {unnamed} gives {series.index[series.index.duplicated()][0]!r} twice."
        )
    return series


def _typed(name: Any, values: pd.Series) -> pd.Series:
    """Return one statistic's draws as floats, datetimes or lengths of time."""
    kinds = {type(value) for value in values} if values.dtype == object else set()
    if kinds <= {pd.Period} and (kinds or isinstance(values.dtype, pd.PeriodDtype)):
        return pd.Series([value.start_time for value in values])
    if values.dtype.kind in "mM":
        return values
    if kinds and all(issubclass(kind, dt.date | np.datetime64) for kind in kinds):
        return pd.to_datetime(values)
    if kinds and all(issubclass(kind, dt.timedelta | np.timedelta64) for kind in kinds):
        return pd.to_timedelta(values)
    for value in values.iloc[: None if kinds else 1]:
        if not isinstance(value, int | float | np.integer | np.floating | np.bool_):
            raise DataError(
                f"The statistic must give a number, a date, or a dict or Series of them; but for "
                f"{name!r} it gave a {type(value).__name__}: {value!r:.60}."
            )
    return values.astype(np.float64)


def _summary(values: pd.Series, prob: float) -> list[Any]:
    if values.empty:
        return [np.nan] * len(_COLUMNS)
    ranks = ranks_of(len(values), prob)
    ordered = values.sort_values()
    with np.errstate(invalid="ignore"):
        mean = ordered.iloc[0] if ordered.iloc[0] == ordered.iloc[-1] else values.mean()
    return [mean, *ordered.iloc[ranks]]


def applied(
    statistic: Callable[[Any], Any], records: Iterable[tuple[int, Any]], prob: float
) -> pd.DataFrame:
    """Return a row for each value that the statistic gives."""
    rows, lacking = [], {}
    results = results_of(statistic, "statistic", records)
    draws = [as_series(each, statistic, "statistic") for each in results]
    table = pd.concat(draws, axis=1, ignore_index=True, sort=False)
    for name, values in table.iterrows():
        if (count := int(values.isna().sum())) > 0:
            lacking[name] = count
        rows.append(_summary(_typed(name, values.dropna()), prob))
    if lacking:
        name, count = max(lacking.items(), key=lambda item: item[1])
        others = f", and {len(lacking) - 1} more lack some" * (len(lacking) > 1)
        warn(
            f"The statistic has no value for {name!r} in {count} of {len(draws)} draws{others}. "
            "Such a row describes only the draws that have one."
        )
    summary = pd.DataFrame(rows, table.index, _COLUMNS)
    numbers = pd.DataFrame(
        [row for row in rows if isinstance(row[0], float)], columns=_COLUMNS, dtype=float
    )
    is_whole = (numbers.drop(columns="mean") % 1 == 0).all(axis=1)
    warn_of_doubtful_means(numbers, slack=np.where(is_whole, 0.5, 0.01 * numbers["upper"].abs()))
    return summary
