"""Tables as text and as JSON."""

import json
import math
from typing import Any

import pandas as pd

_FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")


def as_text(name: str) -> str:
    """Return a name so that a spreadsheet shows it, and does not run it."""
    return "'" * name.lstrip(" ").startswith(_FORMULA_MARKS) + name


def _with_times_as_text(table: pd.DataFrame, numbers_too: bool) -> pd.DataFrame:
    ends = [
        name
        for name in ("start", "end")
        if name in table and (numbers_too or table[name].dtype.kind not in "iuf")
    ]
    return table.astype(dict.fromkeys(ends, str))


def _shown(number: float) -> str:
    """A total in the millions keeps its digits."""
    return f"{number:.0f}" if 1e5 <= abs(number) < 1e15 else f"{number:.6g}"


def table_as_text(table: pd.DataFrame) -> str:
    """Return a table of stretches with all the digits of their times."""
    return str(
        _with_times_as_text(table, True).to_string(
            index=any(table.index.names), float_format=_shown, na_rep=""
        )
    )


def plain(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Return a dict for each row, with datetimes as text."""
    return list(_with_times_as_text(table, False).to_dict("records"))


def as_json(result: Any) -> str:
    """Return strict JSON, in which a number that is not finite is null."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(each) for key, each in value.items()}
        if isinstance(value, list):
            return list(map(finite, value))
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(finite(result), indent=2)
