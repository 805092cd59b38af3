"""Several records of one kind, by name, which are fitted together."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pointgap.observations.counts import Counts, tally_of
from pointgap.observations.errors import DataError
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.tally import Tally

TOTAL = "total"


def _kind(record: Events | Counts) -> str:
    clock = (tally_of(record) if isinstance(record, Counts) else timeline_of(record)).clock
    times = "datetimes" if hasattr(clock, "zone") else "numbers"
    zone = " with a zone" * bool(getattr(clock, "zone", None))
    return f"{type(record).__name__} on {times}{zone} ({record._caption or 'no unit'})"


class Panel(Mapping[Any, Any]):
    """Its records measure time alike."""

    def __init__(self, records: Mapping[Any, Any]) -> None:
        self._records = dict(records)
        if not self._records:
            raise DataError("The dict holds no series.")
        first = next(iter(self._records))
        for name, record in self._records.items():
            if not isinstance(record, Events | Counts):
                raise DataError(
                    f"Series {name!r} is a {type(record).__name__}, not a pg.Events or a pg.Counts."
                )
            if _kind(record) != _kind(self[first]):
                raise DataError(
                    f"Series that share parameters must be alike, but {first!r} is "
                    f"{_kind(self[first])} and {name!r} is {_kind(record)}. Convert one, or use "
                    "pg.fit_many."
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

    @property
    def _caption(self) -> str | None:
        return next(iter(self.values()))._caption  # type: ignore[no-any-return]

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


def tallies_of(data: Counts | Panel) -> list[Tally]:
    """Return the contents of each record of counts."""
    return [tally_of(record) for record in records_of(data)]
