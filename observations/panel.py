"""Several records of one kind, by name, which are fitted together."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.errors import DataError
from pointgap.observations.histogram import Histogram
from pointgap.observations.record import Kind, Record, contents_of
from pointgap.observations.widths import NumberWidth

TOTAL = "total"


def _described(record: Record) -> str:
    contents = contents_of(record)
    times = "datetimes" if hasattr(contents.clock, "zone") else "numbers"
    zone = " with a zone" * bool(getattr(contents.clock, "zone", None))
    return f"{type(record).__name__} on {times}{zone} ({contents.caption or 'no unit'})"


def _one_width(*records: Record) -> str:
    """A series with few rows may not show its width."""
    widths = {histogram_of(each).width for each in records if isinstance(each, Counts)}
    if len(widths) < 2 or len({isinstance(width, NumberWidth) for width in widths}) > 1:
        return ""
    finest = min(widths, key=lambda width: width.nominal)
    return f" If all have bins of {finest}, and some lack rows, give width={finest.argument!r}."


class Panel(Mapping[Any, Any]):
    """Its records measure time alike."""

    def __init__(self, records: Mapping[Any, Any]) -> None:
        self._records = dict(records)
        if not self._records:
            raise DataError("The dict holds no series.")
        first = next(iter(self._records))
        for name, record in self._records.items():
            if not isinstance(record, Record):
                raise DataError(
                    f"Series {name!r} is a {type(record).__name__}, not a pg.Events or a pg.Counts."
                )
            if _described(record) != _described(self[first]):
                raise DataError(
                    f"Series that share parameters must be alike, but {first!r} is "
                    f"{_described(self[first])} and {name!r} is {_described(record)}. Convert one, "
                    f"or use pg.fit_many.{_one_width(self[first], record)}"
                )
        texts = pd.Index([*map(str, self), TOTAL])
        if texts.has_duplicates:
            raise DataError(
                f"A series cannot be called {texts[texts.duplicated()][0]!r}: names must differ as "
                f"text, and {TOTAL!r} is the sum of them all. Rename it, or leave it out."
            )

    def __getitem__(self, name: Any) -> Any:
        return self._records[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._records)

    def __len__(self) -> int:
        return len(self._records)

    @property
    def names(self) -> pd.Index:
        """For tables."""
        return pd.Index(list(self), name="series", tupleize_cols=False)

    @property
    def coordinates(self) -> Any:
        """The names for xarray and netCDF: as they are if all are numbers, and else as text."""
        names = self.names
        return names.to_numpy() if names.dtype.kind in "iuf" else np.array([*map(str, self)])

    @property
    def gaps(self) -> list[tuple[Any, Any]]:
        """Those of one series after another."""
        return [gap for record in self.values() for gap in record.gaps]

    def each[T](self, function: Callable[[Any], T]) -> dict[Any, T]:
        """Return the function of each record. An error names its series."""
        results = {}
        for name, record in self.items():
            try:
                results[name] = function(record)
            except DataError as error:
                raise DataError(f"In series {name!r}: {error}") from error
        return results


def records_of(data: Any) -> list[Any]:
    """Return a panel's records, or the one record."""
    return list(data.values()) if isinstance(data, Panel) else [data]


def histograms_of(data: Counts | Panel) -> list[Histogram]:
    """Return the contents of each record of counts."""
    return [histogram_of(record) for record in records_of(data)]


def kind_of(data: Record | Panel) -> Kind:
    """Return whether a record, or each of many, has events or counts."""
    return contents_of(records_of(data)[0]).kind


def caption_of(data: Record | Panel) -> str | None:
    """Return what the rates of a record, or of many, are per."""
    return contents_of(records_of(data)[0]).caption


def identity_of(data: Record | Panel) -> dict[str, Any]:
    """Return `Contents.identity` for a record, or for many."""
    if not isinstance(data, Panel):
        return contents_of(data).identity()
    return {"series": [*map(str, data)]} | {
        f"{what} in series {name!r}": value
        for name, record in data.items()
        for what, value in identity_of(record).items()
    }
