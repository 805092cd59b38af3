"""Hawkes processes beside the `intensify` package, if that is installed, and beside a Cox fit.

The catalogue is that of Phuket if POINTGAP_SCOREBOARD names its folder, and else a simulated one.
"""

import os
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
from cox_by_hand import calls
from timing import report, seconds

import pointgap as pg

QUIET = {"progressbar": False}
ETAS = pg.Hawkes(
    "omori",
    background=0.2,
    productivity=3,
    c=0.02,
    p=1.15,
    alpha=1.3,
    mark_rate=3,
    min_mark=5,
    max_mark=9,
)


def against_intensify():
    """Time maximum likelihood on 100,000 events."""
    events = pg.simulate(pg.Hawkes(background=1, branching=0.5, decay=2), (0, 50_000), seed=1)
    work, times = "Hawkes maximum likelihood on 100,000 events", events.times.copy()
    if not find_spec("intensify"):
        print(f"{work}: install intensify for its baseline.")
        return
    import intensify

    def by_intensify():
        kernel = intensify.ExponentialKernel(alpha=0.3, beta=1.0)
        return intensify.Hawkes(mu=0.5, kernel=kernel).fit(times, T=50_000.0)

    ours, theirs = seconds(lambda: pg.estimate(events, pg.Hawkes(), **QUIET), by_intensify)
    report(work, f"{ours:.3f} s", f"{theirs:.3f} s", f"{ours / theirs:.2f} of the time", "1")


def omori_growth():
    """Time the likelihood at two sizes."""
    small, large = (pg.simulate(ETAS, (0, days), seed=1) for days in (2e5, 2e6))
    few, many = seconds(*(lambda own=own: pg.loglik(own, ETAS, **QUIET) for own in (small, large)))
    ratio = f"{many / few / (len(large) / len(small)):.2f}× the time per event"
    report(
        f"Omori likelihood of {len(large):,} events",
        f"{many:.3f} s",
        f"{few:.3f} s for {len(small):,}",
        ratio,
        "1",
    )


def _catalogue():
    path = Path(os.environ.get("POINTGAP_SCOREBOARD", ""), "events", "phuket_quakes.csv")
    if not path.exists():
        return pg.simulate(ETAS, (0, 1824), seed=1), "a simulated catalogue"
    table = pd.read_csv(path)
    return pg.Events(table["time"], marks=table["magnitude"], span=(0, 1824)), "Phuket"


def against_cox():
    """Time a default fit of each."""
    (events, name), counts = _catalogue(), calls()[0]
    for start in (22, 362, 500, 990):
        events = events.hide(start, start + 16)
    ours, theirs = seconds(
        lambda: pg.fit(events, pg.Hawkes("omori"), seed=1, **QUIET),
        lambda: pg.fit(counts, pg.LogGaussianCox(), seed=1, **QUIET),
        rounds=2,
    )
    report(
        f"Omori fit of {name} with four gaps",
        f"{ours:.1f} s",
        f"{theirs:.1f} s",
        f"{ours / theirs:.1f}× the time",
        "10×",
    )


if __name__ == "__main__":
    against_intensify()
    omori_growth()
    against_cox()
