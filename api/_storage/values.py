"""Plain values as JSON, with their arrays set aside for the netCDF file."""

import datetime as dt
import re
from typing import Any

import numpy as np
import pandas as pd

from pointgap.observations.errors import DataError, require
from pointgap.observations.labels import read_labels
from pointgap.observations.parsing import is_number

_ZONE_NAME = re.compile(r"(?!dateutil/)[\w+-]+(/[\w+-]+)*")


def zone_as_json(zone: dt.tzinfo | None) -> str | float | None:
    """Return the zone's name, or its fixed offset in seconds."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    name = name or repr(zone).partition("zoneinfo/")[2].removesuffix("')")  # dateutil's
    if not name and (offset := zone.utcoffset(None)) is not None:
        return offset.total_seconds()
    if not name:
        raise DataError(
            f"The time zone {zone} has no name to be saved by. Convert the times to one that has, "
            "as with .tz_convert('Europe/London'), and fit again."
        )
    return name


def zone_from_json(saved: str | float | None) -> dt.tzinfo | None:
    """Undo `zone_as_json`."""
    if isinstance(saved, float):
        return dt.timezone(dt.timedelta(seconds=saved))
    # pandas would open any file that a name such as "dateutil//..." points to.
    require(saved is None or _ZONE_NAME.fullmatch(saved), f"{saved!r:.60} is no time zone's name.")
    return pd.Timestamp(0, tz=saved).tz  # type: ignore[no-any-return]


class Values:
    """Turns values into JSON and back. A JSON object with a "type" stands for anything else."""

    def __init__(self, arrays: dict[str, Any]) -> None:
        self.arrays = arrays
        self.format = 2
        """The oldest whose readers would understand all that has been written."""

    def as_json(self, value: Any) -> Any:
        """Return `value` as JSON."""
        if isinstance(value, np.generic) and value.dtype.kind in "biuf":
            value = value.item()
        if isinstance(value, bool | int | str | None):
            return value
        if isinstance(value, list | tuple):
            return [*map(self.as_json, value)]
        if is_number(value):
            return (
                float(value) if np.isfinite(float(value)) else {"type": "float", "text": str(value)}
            )
        if isinstance(value, np.ndarray):
            name = f"array_{len(self.arrays)}"
            self.arrays[name] = value.astype(
                np.int64 if value.dtype.kind in "Miu" else np.float64
            ).ravel()
            return {"type": "array", "name": name, "dtype": value.dtype.name, "shape": value.shape}
        if isinstance(value, pd.Index):
            return self._index(value)
        if isinstance(value, pd.Series):
            numbers = pd.to_numeric(value, errors="coerce").to_numpy(np.float64, na_value=np.nan)
            return {
                "type": "series",
                "index": self._index(value.index),
                "values": self.as_json(numbers),
            }
        if isinstance(value, dt.timedelta | np.timedelta64):
            return {"type": "duration", "text": pd.Timedelta(value).isoformat()}
        if isinstance(value, dt.date | np.datetime64):
            return pd.Timestamp(value).isoformat() if isinstance(value, dt.datetime) else str(value)
        raise DataError(f"A value of type {type(value).__name__} cannot be saved: {value!r:.60}.")

    def _index(self, index: pd.Index) -> dict[str, Any]:
        labels = index if index.dtype.kind in "iu" else pd.Index(read_labels(index))
        zone = getattr(labels, "tz", None)
        values = (labels.tz_convert(None) if zone else labels).to_numpy()
        name = index.name if isinstance(index.name, str | int | None) else str(index.name)
        return {
            "type": "index",
            "values": self.as_json(values),
            "zone": zone_as_json(zone),
            "name": name,
        }

    def from_json(self, saved: Any) -> Any:
        """Undo `as_json`."""
        match saved:
            case {"type": "float", "text": text}:
                return float(text)
            case {"type": "array", "name": name, "dtype": dtype, "shape": shape}:
                require(np.dtype(dtype).kind in "biufM", f"An array has the type {dtype!r:.40}.")
                return self.arrays[name].astype(dtype).reshape(shape)
            case {"type": "index", "values": values, "zone": zone, "name": name}:
                index = pd.Index(self.from_json(values), name=name)
                return (
                    index
                    if zone is None
                    else index.tz_localize("UTC").tz_convert(zone_from_json(zone))
                )
            case {"type": "series", "index": index, "values": values}:
                return pd.Series(self.from_json(values), self.from_json(index))
            case {"type": "duration", "text": text}:
                return pd.Timedelta(text)
        return saved
