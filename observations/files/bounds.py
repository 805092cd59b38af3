"""Cells that bound a count, such as <5, and the marks of suppressed ones."""

import math
import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from pointgap.observations.errors import DataError
from pointgap.observations.files.cells import COUNT_WORDS, kind_of, words_of
from pointgap.observations.parsing import is_number

type Bounds = tuple[float, float]
"""The least and the most that a count may be. The least is NaN if it was left unsaid."""

_COUNT = r"([0-9]{1,3}(?:[,. '’][0-9]{3})+|[0-9]{1,18})(?:[.,]00?)?"
_SIGNS = {"≤": "<=", "⩽": "<=", "≦": "<=", "=<": "<=", "≥": ">=", "⩾": ">=", "≧": ">=", "=>": ">="}
_ONE_SIDED = re.compile(rf"([<>]=?) ?{_COUNT}")
_RANGE = re.compile(rf"{_COUNT} ?(?:(?:[-–—−]|to|\.\.) ?{_COUNT}|\+)")
_MOST_FORMS = 2  # As "<5" and ">100". Age groups have more.
_OF_AGES = ("age", "ages", "agegroup", "group", "band", "class")


def _count(digits: str) -> float:
    return float(re.sub(r"\D", "", digits))


@lru_cache(maxsize=4096)
def bounds_in(cell: str) -> Bounds | None:
    """Return what a cell such as <5, ≤4, 1-4, >100 or 100+ says; None for any other."""
    text = unicodedata.normalize("NFKC", cell).strip().lower()
    for sign, plain in _SIGNS.items():
        text = text.replace(sign, plain)
    if found := _ONE_SIDED.fullmatch(text):
        count, is_strict = _count(found[2]), "=" not in found[1]
        return (math.nan, count - is_strict) if "<" in found[1] else (count + is_strict, math.inf)
    if found := _RANGE.fullmatch(text):
        return _count(found[1]), _count(found[2]) if found[2] else math.inf
    return None


def checked_marks(suppressed: Any) -> dict[str, Bounds]:
    """Return the bounds of each mark, from a pair or from text such as "<5"."""
    usage = "Give suppressed={'*': (1, 4)}, for counts from 1 to 4 that are written as *."
    if not isinstance(suppressed, Mapping | None):
        raise DataError(
            f"suppressed must give the bounds of each mark, not {suppressed!r:.60}. {usage}"
        )
    marks = {}
    for mark, given in (suppressed or {}).items():
        bounds = bounds_in(given) if isinstance(given, str) else None
        is_pair = isinstance(given, tuple | list | np.ndarray) and len(given) == 2
        if is_pair and all(end is None or is_number(end) for end in given):
            least, most = given
            bounds = math.nan if least is None else least, math.inf if most is None else most
        if bounds is None or not np.ceil(np.fmax(bounds[0], 0)) <= bounds[1]:
            raise DataError(f"No count lies within {given!r:.60}, the bounds of {mark!r}. {usage}")
        marks[str(mark).strip()] = bounds
    return marks


def kind_with_bounds(name: str, cells: list[str], marks: Mapping[str, Bounds]) -> str:
    """Return the kind of a column that is mostly text, if that is only its suppressed counts.

    With no number at all it may as well hold groups of ages, unless all are under some bound.
    """
    kinds = {cell: kind_of(cell) for cell in cells if cell not in marks}
    others = {cell for cell, kind in kinds.items() if kind not in ("number", "missing")}
    if not (others or marks.keys() & cells):
        return "text"
    if len(others) > _MOST_FORMS or not all(map(bounds_in, others)):
        return "text"
    are_small = all(math.isnan(bounds[0]) for bounds in map(bounds_in, others) if bounds)
    words = words_of(name)
    is_plain = "number" in kinds.values() or words & COUNT_WORDS
    return "number" if is_plain or (are_small and words.isdisjoint(_OF_AGES)) else "text"
