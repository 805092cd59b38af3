"""Whether Strauss parameters come back from records with a third of the time hidden."""

from concurrent.futures import ProcessPoolExecutor

import pandas as pd

import pointgap as pg

TRUTH, RECORDS = {"beta": 2.0, "gamma": 0.4}, 200


def estimates(seed):
    """Return each parameter's estimate, and whether its 95% interval holds the truth."""
    quiet = {"seed": seed, "progressbar": False}
    events = pg.simulate(pg.Pairwise("strauss", radius=0.5, **TRUTH), (0, 300), **quiet)
    events = events.hide(50, 100).hide(200, 250)
    quiet["seed"] += RECORDS
    found = pg.estimate(events, pg.Pairwise("strauss", radius=0.5), draws=1000, **quiet)
    return [
        (name, found.params[name], abs(found.params[name] - value) < 1.96 * found.stderr[name])
        for name, value in TRUTH.items()
    ]


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        rows = [row for pair in pool.map(estimates, range(RECORDS)) for row in pair]
    table = pd.DataFrame(rows, columns=["parameter", "estimate", "covered"])
    print(table.groupby("parameter").agg(["mean", "sem"]).round(3))
