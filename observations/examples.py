"""Records to try pointgap on."""

import numpy as np
import pandas as pd

from pointgap.observations.counts import Counts
from pointgap.observations.events import Events

# fmt: off
_ERLANG_TIMES = (
    0.01763505, 0.09626311, 0.12557475, 0.20933043, 0.22381243, 0.31064936, 0.34583165,
    0.40289698, 0.46360943, 0.49361227, 0.50397257, 0.55662029, 0.62666501, 0.67152180,
    0.70879375, 0.79226340, 0.81026753, 0.91014845, 0.94452381, 3.06285848, 3.09480290,
    3.12480238, 3.20851280, 3.22950155, 3.25900933, 3.33509858, 3.36089619, 3.40400605,
    3.46560008, 3.47104549, 3.50741535, 3.56686498, 3.59321276, 3.59971261, 3.68218634,
    3.70717226, 3.73018579, 3.92970256, 3.97464565, 3.99375938,
)
# fmt: on


def erlang_example() -> Events:
    """Return the 40 events of van Lieshout's *State estimation for temporal point processes*.

    They were simulated from gamma intervals of shape 2 and rate 40, starting with an event at 0,
    and watched on [0, 1] and [3, 4].

    Examples
    --------
    >>> pg.datasets.erlang_example().gaps
    [(1.0, 3.0)]
    """
    return Events(_ERLANG_TIMES, windows=[(0, 1), (3, 4)])


def simulated_calls() -> Counts:
    """Return two years of simulated daily calls to a health line, 18 days of them missing.

    They are a log-Gaussian Cox process with sigma2 0.11 and beta 0.9, whose mean of about ten a
    day is higher at weekends and in spring, and rises over the years.

    Examples
    --------
    >>> pg.datasets.simulated_calls().to_series().isna().sum().item()
    18
    """
    # NumPy keeps this generator's stream the same from release to release.
    rng, days = np.random.RandomState(2006), pd.date_range("2001-01-01", "2002-12-31", name="date")
    field, rho = rng.normal(0, np.sqrt(0.11), len(days)), np.exp(-0.9)
    for day in range(1, len(days)):
        field[day] = rho * field[day - 1] + np.sqrt(1 - rho**2) * field[day]
    since = np.arange(len(days))
    log_mean = (
        1.9
        + 0.35 * (days.day_of_week >= 5)
        + 0.2 * np.sin(2 * np.pi * since / 365)
        + 0.0008 * since
    )
    calls = pd.Series(rng.poisson(np.exp(log_mean + field - 0.11 / 2)), days)
    return Counts(calls).hide("2001-09-13", "2001-09-30")
