"""Run the notebooks from top to bottom. They are left as they are, unless --write is given."""

import argparse
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"


def run(path: Path, write: bool) -> str:
    """Execute one notebook, and raise if a cell does."""
    notebook = nbformat.read(path, as_version=4)
    where = {"metadata": {"path": FOLDER}}
    NotebookClient(
        notebook, timeout=900, resources=where, record_timing=False, coalesce_streams=True
    ).execute()
    if write:
        nbformat.write(notebook, path)
    return path.name


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "notebooks", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb"), reverse=True)
    )
    parser.add_argument("--write", action="store_true", help="store the new outputs")
    arguments = parser.parse_args()
    os.environ["TTY_INTERACTIVE"] = "0"  # No progress bars in the stored outputs.
    with ThreadPoolExecutor(2) as pool:
        for name in pool.map(partial(run, write=arguments.write), arguments.notebooks):
            print(f"{name} ran")
