"""What the readers share: opening a table, going on without bad rows, and making each series."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pointgap.observations.arrays import Ints
from pointgap.observations.errors import (
    DataError,
    MisreadWarning,
    PointgapWarning,
    first_few,
    holding_warnings,
    unknown,
    warn,
)
from pointgap.observations.files import columns
from pointgap.observations.files.cells import COUNT_WORDS, TIME_WORDS, folded, is_empty
from pointgap.observations.files.table import Column, Dialect, RowError, Table
from pointgap.observations.limits import MOST_SERIES

WHOLE: Mapping[Any, Any] = {None: slice(None)}
"""The rows of a table that holds one series."""
_UNUSABLE = ("raise", "skip")


class WholeFileError(DataError):
    """A series shows a fault that leaving it out would not mend."""


def opened(path: Any, options: dict[str, Any], unusable: str | None, *names: Any) -> Table:
    """Return the file's table, taking what concerns its dialect out of the `options`."""
    if unusable not in (None, *_UNUSABLE):
        raise unknown("value of unusable,", unusable, _UNUSABLE)
    dialect = Dialect(**{field.name: options.pop(field.name, None) for field in fields(Dialect)})
    expected = {folded(each) for name in names for each in columns.several(name)}
    if isinstance(path, Table):
        return path
    skips = None if unusable is None else unusable == "skip"
    return Table(path, dialect, expected or TIME_WORDS | COUNT_WORDS, skips)


def refuse_unknown(options: Mapping[str, Any], reader: Callable[..., Any], record: type) -> None:
    """Raise for an option that neither the reader, the record nor the dialect takes."""
    known = [
        n
        for f in (reader, record, Dialect)
        for n, p in inspect.signature(f).parameters.items()
        if p.default is not p.empty
    ]
    for name in options.keys() - set(known):
        raise unknown(f"option of {reader.__name__},", name, dict.fromkeys(known))


def _warning_if_done[T](make: Callable[[], T], prefix: str = "") -> T:
    """Return `make()`, and only then give its warnings: one that fails has none."""
    with holding_warnings() as messages, holding_warnings(MisreadWarning) as misread:
        made = make()
    for category, own in ((MisreadWarning, misread), (PointgapWarning, messages)):
        for message in own:
            warn(prefix + message, category)
    return made


def on_usable_rows[T](table: Table, read: Callable[[], T]) -> T:
    """Return `read()`. If the table skips unusable rows, try again without each kind of them."""
    while True:
        try:
            return _warning_if_done(read)
        except RowError as error:
            table.leave_out(error)


def report_left_out(table: Table) -> None:
    """Warn of what was skipped, so that the record and its report keep the fact."""
    for message in table.left_out:
        warn(message)


def as_keys(names: list[str]) -> list[Any]:
    """Return the names of series: as numbers, if all are plain whole ones."""
    is_whole = all(re.fullmatch(r"0|[1-9][0-9]{0,30}", name) for name in names)
    return list(map(int, names)) if is_whole else names


def as_text(key: Any) -> str:
    """Return the name of a series as text, by which files and flags know it."""
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _names_in(column: Column) -> tuple[list[Any], Ints]:
    """Return the distinct names, and the place of each row's among them."""
    if (is_blank := is_empty(column.text)).any():
        column.refuse(is_blank, "names no series. Fill it in.")
    codes = column.text.dictionary_encode()
    _refuse_too_many(len(codes.dictionary), [column])
    names = codes.dictionary.to_pylist()
    if column.table.is_guessed and (foreign := [name for name in names if not name.isascii()]):
        warn(
            f"{column.table.name} is not UTF-8, so a name such as {foreign[0]!r} may be misspelt. "
            "Give encoding= to be sure."
        )
    return as_keys(names), np.asarray(codes.indices)


def _refuse_too_many(count: int, by: Sequence[Column]) -> None:
    if count > MOST_SERIES:
        raise DataError(
            f"{by[0].table.name}, column {columns.listed(by)}, names {count:,} series, past the "
            f"limit of {MOST_SERIES:,}. Check by=, or split the file."
        )


def series_of(by: Sequence[Column]) -> dict[Any, Ints]:
    """Return the rows of each series, in order of appearance. Several columns give tuples."""
    keys, numbers = _names_in(by[0])
    keys = [(key,) for key in keys] if len(by) > 1 else keys
    for names, own in map(_names_in, by[1:]):
        numbers, pairs = pd.factorize(numbers.astype(np.int64) * len(names) + own)
        _refuse_too_many(len(pairs), by)
        keys = [(*keys[pair // len(names)], names[pair % len(names)]) for pair in pairs]
    # NumPy sorts short integers by radix.
    order = np.argsort(numbers.astype(np.min_scalar_type(len(keys))), kind="stable")
    return dict(zip(keys, np.split(order, np.cumsum(np.bincount(numbers))[:-1]), strict=True))


def each_series(
    table: Table, series: Mapping[Any, Any] | None, build: Callable[[Any, Any], Any]
) -> Any:
    """Return `build(name, rows)` for the one record or for each series, naming it in complaints."""
    if series is None:
        return build(None, slice(None))
    records, faults = {}, {}
    for name, rows in series.items():
        try:
            records[name] = _warning_if_done(partial(build, name, rows), f"Series {name!r}: ")
        except RowError:
            raise
        except WholeFileError as error:
            raise DataError(f"{table.name}, series {name!r}: {error}") from None
        except DataError as error:
            faults[name] = f"{table.name}, series {name!r}: {error}"
        if faults and records and not table.skips:
            break
    if not faults:
        return records
    first = next(iter(faults.values()))
    if not (records and table.skips):
        remedy = " To leave such series out, give unusable='skip'." if records else ""
        raise DataError(first + remedy)
    listed = first_few(list(faults))
    warn(f"Left out {len(faults):,} unusable series of {len(series):,}: {listed}. {first}")
    return records
