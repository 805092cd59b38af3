"""How pointgap refuses input and warns of results.

Python's warning filters belong to the whole process, so nothing here touches them. What is noted
or held back belongs to the context: a thread's own, and that of the threads it hands work to.
"""

import difflib
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import NamedTuple

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class DataError(ValueError):
    """The input cannot be used. The message names the value and the remedy."""


class PointgapWarning(UserWarning):
    """A result may be wrong, or rests on something that pointgap had to assume."""


class MisreadWarning(PointgapWarning):
    """The record is plainly not what it is taken for. The command line stops at this."""


class _Listener(NamedTuple):
    messages: list[str]
    category: type[PointgapWarning]
    holds_back: bool


_LISTENERS: ContextVar[tuple[_Listener, ...]] = ContextVar("listeners", default=())


def warn(message: str, category: type[PointgapWarning] = PointgapWarning) -> None:
    """Warn, pointing at the user's own line."""
    for listener in _LISTENERS.get():
        if issubclass(category, listener.category):
            if message not in listener.messages:
                listener.messages.append(message)
            if listener.holds_back:
                return
    warnings.warn(message, category, skip_file_prefixes=(_PACKAGE,))


@contextmanager
def _listening(listener: _Listener) -> Iterator[list[str]]:
    token = _LISTENERS.set((listener, *_LISTENERS.get()))
    try:
        yield listener.messages
    finally:
        _LISTENERS.reset(token)


def noting_warnings() -> AbstractContextManager[list[str]]:
    """Collect what this block warns of, whether or not the user's filters show it."""
    return _listening(_Listener([], PointgapWarning, holds_back=False))


def holding_warnings(
    category: type[PointgapWarning] = PointgapWarning,
) -> AbstractContextManager[list[str]]:
    """Collect this block's warnings of a `category`, and let them go no further."""
    return _listening(_Listener([], category, holds_back=True))


def require(is_so: object, fault: str) -> None:
    """Raise with the `fault` unless a condition holds."""
    if not is_so:
        raise DataError(fault)


def counted(number: int, noun: str) -> str:
    """Return "1 event" or "2 events"."""
    return f"{number} {noun}{'s' * (number != 1)}"


def first_few(items: Sequence[object], most: int = 10) -> str:
    """Return "'a', 'b'", or "1, 2, 3 and 40 more"."""
    shown = ", ".join(map(repr, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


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
