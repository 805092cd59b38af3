"""Compiled code on disk: one version of each kernel, and a way on where nothing can be written."""

import ast
import atexit
import hashlib
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np

from pointgap.observations.errors import warn

_KERNEL_FILE = re.compile(r"(?P<module>\w+)\..+_(?P<version>[0-9a-f]{12})-\d+\.py.+\.nb[ic]")
_COMPILES = re.compile(
    rb"^(import numba|from numba|from pointgap\.models\.compiled )", re.MULTILINE
)


def _source(module: str) -> bytes:
    return Path(str(sys.modules[module].__file__)).read_bytes()


def _as_compiled(module: str, name: str) -> bytes:
    """Return all that compiled code can take from an imported name."""
    if (inner := f"{module}.{name}") in sys.modules:
        return source_hash(inner).encode()
    if _COMPILES.search(_source(module)):
        return source_hash(module).encode()
    value = getattr(sys.modules[module], name)
    if isinstance(value, np.ndarray):
        return value.tobytes()
    is_constant = isinstance(value, int | float | str | tuple)
    return repr(value if is_constant else getattr(value, "_fields", None)).encode()


@cache
def source_hash(module: str) -> str:
    """Return a hash of a loaded module's source, and of the kernels and constants it imports."""
    digest = hashlib.sha256(source := _source(module))
    for node in ast.parse(source).body:
        if isinstance(node, ast.ImportFrom) and str(node.module).startswith("pointgap."):
            for alias in node.names:
                digest.update(_as_compiled(str(node.module), alias.name))
    return digest.hexdigest()[:12]


def _remove_stale(folder: Path, module: str) -> None:
    """Delete the module's other versions, and the kernels of neighbours that no longer exist."""
    source = Path(str(sys.modules[module].__file__))
    with suppress(OSError):
        for name in os.listdir(folder):
            if not (found := _KERNEL_FILE.fullmatch(name)):
                continue
            if found["module"] == source.stem:
                is_stale = found["version"] != source_hash(module)
            else:
                is_stale = not source.with_stem(found["module"]).exists()
            if is_stale:
                (folder / name).unlink(missing_ok=True)


@cache
def warn_of_no_cache() -> None:
    """Say, once, that compiled code cannot be kept."""
    warn(
        "There is nowhere to keep compiled code, so every run compiles again, for up to a few "
        "minutes. To keep it, set the environment variable NUMBA_CACHE_DIR to a writable folder "
        "that has room."
    )


_can_keep: dict[str, bool] = {}


def cache_options(function: Callable[..., Any]) -> dict[str, bool]:
    """Return numba's option to keep `function` on disk, if it can, under its code's version.

    numba renews a cached function only when its own file changes. After an upgrade it would go on
    running the old form of a kernel from another file, so the version goes into the name.
    """
    module = function.__module__
    function.__qualname__ += f"_{source_hash(module)}"
    if module not in _can_keep:
        try:
            _remove_stale(Path(numba.njit(function, cache=True).stats.cache_path), module)
            _can_keep[module] = True
        except RuntimeError:  # numba found no writable folder.
            _can_keep[module] = False
            warn_of_no_cache()
    return {"cache": _can_keep[module]}


def forget(function: Callable[..., Any]) -> None:
    """Delete what is on disk of a function that has been through `cache_options`."""
    folder = Path(numba.njit(function, cache=True).stats.cache_path)
    with suppress(OSError):
        for path in folder.glob(f"*{function.__qualname__.rpartition('.')[2]}-*.nb[ic]"):
            path.unlink()


def find_room_for_pytensor() -> None:
    """Lend PyTensor a temporary folder if its own cannot be made, since it does not load then."""
    flags, home = os.environ.get("PYTENSOR_FLAGS", ""), Path(os.path.expanduser("~"))
    has_settings = "compiledir" in flags or "PYTENSORRC" in os.environ
    if os.name != "posix" or "pytensor" in sys.modules or has_settings:
        return
    is_writable = any(
        each.is_dir() and os.access(each, os.W_OK) for each in (home, home / ".pytensor")
    )
    if is_writable or os.path.exists(home / ".pytensorrc"):
        return
    with suppress(OSError):
        folder, owner = tempfile.mkdtemp(prefix="pointgap-"), os.getpid()
        atexit.register(lambda: os.getpid() == owner and shutil.rmtree(folder, ignore_errors=True))
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={folder}".lstrip(",")
