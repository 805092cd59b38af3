"""Simulation-based calibration of Hawkes processes, calendar terms and correlated intervals.

It is done as in calibration.py. Where a scenario keeps only some records, it chooses them by what
was seen, which leaves the ranks uniform.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

import pointgap as pg

from calibration import RANKED, about, main, ranks_of_first, table_of

SHORT = {"chains": 2, "draws": 300, "tune": 150}


class Scenario(NamedTuple):
    """The `gaps` are in days from the start."""

    process: Callable
    priors: dict
    days: float
    gaps: list
    replicates: int = 200
    keeps: Callable = lambda seen: True


def _with_terms(kind, *arguments, **params):
    terms = {name: params.pop(name) for name in ("hour", "weekday", "trend") if name in params}
    return kind(*arguments, **params, coefficients=terms)


def _has_burst_after_gap(seen):
    """Few events lead up to the gap, and many small ones follow it."""
    before, after = (np.sum((low < seen) & (seen < low + 5)) for low in (25, 35))
    return after >= max(3 * before, 8)


_HAWKES = {"background": about(0.7), "branching": about(0.5, 0.25), "decay": about(1.5, 0.7)}
_OMORI = {"background": about(0.5), "c": about(0.05, 0.4), "p": about(1.2, 0.1)}
_MARKS = {
    "productivity": about(0.25),
    "alpha": pm.Normal.dist(2, 0.1),
    "mark_rate": about(2.3, 0.1),
}
_ETAS = partial(pg.Hawkes, "omori", min_mark=0, max_mark=4)
_GAMMA, _TWO_GAPS = {"shape": about(3), "rate": about(9)}, [(15, 25), (45, 50)]
_WEEK = {"weekday": pm.ZeroSumNormal.dist(0.5, shape=7), "trend": pm.Normal.dist(0, 0.02)}
_BEATS = {"mu": pm.Normal.dist(0, 0.1), "sigma": about(0.1)}
SCENARIOS = {
    "exponential": Scenario(pg.Hawkes, _HAWKES, 70, _TWO_GAPS),
    "exponential, short windows, a uniform prior": Scenario(
        pg.Hawkes,
        _HAWKES | {"branching": pm.Uniform.dist(0.1, 0.8)},
        30,
        [(t + 1, t + 3) for t in range(0, 30, 3)],
        100,
    ),
    "Omori": Scenario(
        partial(pg.Hawkes, "omori"), _OMORI | {"productivity": about(2.5)}, 70, _TWO_GAPS
    ),
    "Omori with marks": Scenario(_ETAS, _OMORI | _MARKS, 70, _TWO_GAPS),
    "Omori with marks, a burst after the gap": Scenario(
        _ETAS, _OMORI | _MARKS, 60, [(30, 35)], 150, _has_burst_after_gap
    ),
    "renewal by weekday, with a trend": Scenario(
        partial(_with_terms, pg.Renewal, "gamma"), _GAMMA | _WEEK, 28, [(9.5, 14.2)], 100
    ),
    "renewal by hour": Scenario(
        partial(_with_terms, pg.Renewal, "gamma"),
        {"shape": about(2), "rate": about(30), "hour": pm.ZeroSumNormal.dist(1, shape=24)},
        6,
        [(2.3, 3.1)],
        60,
    ),
    "correlated beats, gaps at both ends": Scenario(
        pg.CorrelatedIntervals,
        _BEATS | {"pacf": pm.Uniform.dist([0.5, -0.6], [0.95, 0.2])},
        80,
        [(0, 4), (20, 30), (31.5, 36), (55, 61), (74, 80)],
        100,
    ),
    "correlated spikes, short windows": Scenario(
        partial(pg.CorrelatedIntervals, "gamma"),
        {"shape": about(4), "rate": about(4), "pacf": pm.Uniform.dist(-0.7, 0.7, shape=1)},
        60,
        [(t + 3, t + 5) for t in range(0, 55, 5)],
        100,
    ),
}


def _record(scenario, rng):
    """Return the parameters, the record as it was seen, and the events missed."""
    zero = pd.Timestamp("2024-01-01")
    draws = pm.draw([*scenario.priors.values()], 400, random_seed=rng, mode="FAST_COMPILE")
    for attempt in range(10**6):
        truth = {name: own[attempt % 400] for name, own in zip(scenario.priors, draws, strict=True)}
        span = zero, zero + pd.Timedelta(days=scenario.days)
        try:
            seen = whole = pg.simulate(scenario.process(**truth), span, seed=rng, progressbar=False)
        except pg.DataError:  # It explodes, and so has far too many events to be kept.
            continue
        for gap in scenario.gaps:
            seen = seen.hide(*zero + pd.to_timedelta(gap, "D"))
        if len(seen) < 1000 and scenario.keeps((seen.times - zero) / pd.Timedelta("1D")):
            missed = pd.DataFrame({"time": whole.times, "mark": whole.marks, "draw": 0})
            return truth, seen, missed[~missed["time"].isin(seen.times)]
    raise RuntimeError("No record was kept.")


def _by_draw(missed, drawn):
    return [missed, *(drawn[drawn["draw"] == draw] for draw in range(RANKED))]


def _rmssd(seen, missed):
    """Return the root mean square of the differences between successive intervals."""
    days = np.sort((seen.times.append(pd.Index(missed)) - seen.span[0]) / pd.Timedelta("1D"))
    return np.sqrt(np.mean(np.diff(days, 2) ** 2))


def replicate(name, seed):
    """Return each quantity's rank, and whatever warned. Of a vector, the first entry is ranked."""
    scenario, rng = SCENARIOS[name], np.random.default_rng(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        truth, seen, missed = _record(scenario, rng)
        fit = pg.fit(
            seen, scenario.process(**scenario.priors), cores=1, seed=rng, progressbar=False, **SHORT
        )
        drawn = fit.impute(RANKED).to_frame()
    values, posterior = pd.DataFrame(index=range(RANKED + 1)), fit.idata["posterior"]
    for key, value in truth.items():
        own = posterior[key].to_numpy().reshape(SHORT["chains"] * SHORT["draws"], -1)[:, 0]
        values[key] = [np.ravel(value)[0], *own[:: len(own) // RANKED][:RANKED]]
    events = pd.concat([missed, drawn.assign(draw=drawn["draw"] + 1)]).groupby("draw")
    values["missed"] = events.size().reindex(values.index, fill_value=0)
    if "pacf" in truth:
        values["RMSSD"] = [_rmssd(seen, own["time"]) for own in _by_draw(missed, drawn)]
    if "mark" in drawn:
        values["largest mark"] = events["mark"].max().reindex(values.index, fill_value=-1)
    return ranks_of_first(values, rng), [str(warning.message) for warning in caught]


def calibrate(name, replicates, run=map):
    """Return a row per quantity: the coverages, and the p-value of uniform ranks."""
    seeds = ([*name.encode(), number] for number in range(replicates))
    return table_of(run(partial(replicate, name), seeds))


if __name__ == "__main__":
    main(SCENARIOS, calibrate)
