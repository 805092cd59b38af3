"""`pointgap demo`: fit the paper's example, and save its picture."""

from argparse import Namespace
from pathlib import Path

from matplotlib.figure import Figure

import pointgap as pg
from pointgap._storage.file import replacing


def run(arguments: Namespace) -> None:
    """Print the record, the fit and what was missed."""
    events, picture = pg.datasets.erlang_example(), Path(arguments.picture or "pointgap-demo.png")
    picture.parent.mkdir(parents=True, exist_ok=True)
    print(events, flush=True)
    fit = pg.fit(events, pg.Renewal("gamma"), seed=1)
    print(f"\n{fit}\n\nEvents missed, with a 90% interval:\n{fit.missed().round(1)}")
    figure = Figure(figsize=(8, 4), layout="constrained")
    fit.plot(figure.subplots())
    with replacing(picture) as scratch:
        figure.savefig(scratch, format="png", dpi=120)
    print(f"\nThe picture is in {picture}")
