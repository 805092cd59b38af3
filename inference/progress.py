"""A progress bar on standard error, which appears only once the work has taken a while."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

type Advance = Callable[[float], None]
"""Takes the share of the work that is done, from 0 to 1."""

_DELAY_SECONDS = 1.5


class _CompileWatcher(event.Listener):
    """Tells the user why a first call is slow."""

    def __init__(self, describe: Callable[[str], None]) -> None:
        self.describe, self.depth = describe, 0

    def on_start(self, event: Any) -> None:
        self.depth += 1
        self.describe(" (compiling, which is slow only the first time)")

    def on_end(self, event: Any) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.describe("")


def ignore(share: float) -> None:
    """Show no progress."""


@contextmanager
def progress(description: str, enabled: bool) -> Iterator[Advance]:
    """Show a bar for the work in this block."""
    if not enabled:
        yield ignore
        return
    # rich's notebook mode needs ipywidgets, but notebooks show a terminal's bar well enough.
    in_notebook = "ipykernel" in sys.modules
    console = Console(stderr=True, force_jupyter=False, force_terminal=in_notebook or None)
    columns = TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
    bar = Progress(
        *columns, console=console, transient=True, refresh_per_second=4, redirect_stdout=False
    )
    task = bar.add_task(description, total=None)
    timer = threading.Timer(_DELAY_SECONDS, bar.start if console.is_interactive else lambda: None)
    watcher = _CompileWatcher(lambda note: bar.update(task, description=description + note))
    timer.start()
    try:
        with event.install_listener("numba:compile", watcher):
            yield lambda share: bar.update(task, total=1, completed=share)
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
