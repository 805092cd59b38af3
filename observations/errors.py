"""How pointgap refuses input and doubts results."""

import difflib
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_SAID: ContextVar[list[str] | None] = ContextVar("said", default=None)


class DataError(ValueError):
    """The input cannot be used. The message names the value and the remedy."""


class PointgapWarning(UserWarning):
    """A result may be wrong, or rests on something that pointgap had to assume."""


def warn(message: str, category: type[PointgapWarning] = PointgapWarning) -> None:
    """Warn, pointing at the user's own line."""
    if (said := _SAID.get()) is not None and message not in said:
        said.append(message)
    warnings.warn(message, category, skip_file_prefixes=(_PACKAGE,))


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Collect what this thread warns of, whether or not the user's filters show it."""
    token = _SAID.set(said := list[str]())
    try:
        yield said
    finally:
        _SAID.reset(token)


def counted(number: int, noun: str) -> str:
    """Return "1 event" or "2 events"."""
    return f"{number} {noun}{'s' * (number != 1)}"


def unknown(kind: str, given: object, known: Iterable[str]) -> DataError:
    """Return the error for a name that is not among the `known`, suggesting the closest."""
    names = list(known)
    close = difflib.get_close_matches(str(given).lower(), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return DataError(f"Unknown {kind} {given!r}.{hint} The choices are: {', '.join(names)}.")


def whole_number(name: str, value: object, least: int = 1) -> int:
    """Return `value` if it is a whole number no smaller than `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise DataError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value.__index__())
