"""Progress on standard error, once the work has taken a while: a bar, or in a log a few lines."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event

type Advance = Callable[[float], None]
"""Takes the share of the work that is done, from 0 to 1."""

_FIRST_LINE, _LATER_BY = 20 / 3, 3  # As multiples of the delay, and of the last line's time.
_COMPILING = " (compiling, which is slow only the first time)"


class _State(event.Listener):
    """What the bar shows. It listens to numba, to tell the user why a first call is slow."""

    def __init__(self, description: str, delay: float) -> None:
        self.delay = delay
        self.description, self.stream, self.compiling = description, sys.stderr, 0
        self.share: float | None = None

    def advance(self, share: float) -> None:
        self.share = share

    def on_start(self, event: Any) -> None:
        self.compiling += 1

    def on_end(self, event: Any) -> None:
        self.compiling -= 1


def ignore(share: float) -> None:
    """Show no progress."""


def _drawn_bar(state: _State) -> Any:
    """Start drawing, if standard error can be redrawn."""
    from rich.console import Console
    from rich.live import Live
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    # rich's notebook mode needs ipywidgets, but notebooks show a terminal's bar well enough.
    in_notebook = "ipykernel" in sys.modules
    console = Console(file=state.stream, force_jupyter=False, force_terminal=in_notebook or None)
    bar = Progress(TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn())
    task = bar.add_task(state.description, total=None)
    bar.tasks[0].start_time -= state.delay  # type: ignore[operator]

    def current() -> Progress:
        note = _COMPILING * bool(state.compiling)
        total = None if state.share is None else 1
        bar.update(task, description=state.description + note, total=total, completed=state.share)
        return bar

    options: dict[str, Any] = {"transient": True, "refresh_per_second": 4, "redirect_stdout": False}
    live = Live(console=console, get_renderable=current, **options)
    if console.is_interactive:
        live.start(refresh=True)
    return live


def _show(state: _State, is_done: threading.Event) -> None:
    """Draw the bar until the work is done; or write a line now and then, ever more seldom."""
    if is_done.wait(state.delay):
        return
    bar, waited, due = _drawn_bar(state), state.delay, _FIRST_LINE * state.delay
    is_log = not (bar.is_started or "ipykernel" in sys.modules)
    while not is_done.wait(due - waited if is_log else None):
        share = "" if state.share is None else f", {state.share:.0%} done"
        note = _COMPILING * bool(state.compiling)
        print(f"{state.description}{note}: {due:.0f} s{share}", file=state.stream, flush=True)
        waited, due = due, due * _LATER_BY
    bar.stop()


@contextmanager
def progress(description: str, enabled: bool, delay: float = 1.5) -> Iterator[Advance]:
    """Show a bar for the work in this block, once it has taken `delay` seconds."""
    if not enabled:
        yield ignore
        return
    state, is_done = _State(description, delay), threading.Event()
    shower = threading.Thread(target=_show, args=(state, is_done), daemon=True)
    shower.start()
    try:
        with event.install_listener("numba:compile", state):
            yield state.advance
    finally:
        is_done.set()
        shower.join()
