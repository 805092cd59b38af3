"""Reference cases and records that several test files use."""

import json
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pointgap as pg
from pointgap.models.renewal.laws import LAWS

_FOLDER = Path(__file__).parent / "reference"
PAPER = json.loads((_FOLDER / "paper.json").read_text())
_ALL_CASES = json.loads((_FOLDER / "renewal.json").read_text())
CASES = [pytest.param(case, id=case["name"]) for case in _ALL_CASES if case["family"] in LAWS]
(MIXTURE_CASE,) = (case for case in _ALL_CASES if case["family"] not in LAWS)
COX_CASES = [
    pytest.param(case, id=case["name"]) for case in json.loads((_FOLDER / "cox.json").read_text())
]
PAIRWISE_CASES = [
    pytest.param(case, id=case["name"])
    for case in json.loads((_FOLDER / "pairwise.json").read_text())
]


HAWKES_CASES = [
    pytest.param(case, id=case["name"])
    for case in json.loads((_FOLDER / "hawkes.json").read_text())
]


def hawkes_of(case):
    """The record and the process."""
    events = pg.Events(
        case["times"], windows=case["windows"], span=case["span"], marks=case["marks"]
    )
    return events, pg.Hawkes(case["kernel"], **case["params"])


def pairwise_of(case):
    """The record and the process."""
    events = pg.Events(case["times"], windows=case["windows"])
    return events, pg.Pairwise(case["interaction"], **case["params"])


def cox_of(case):
    return pg.LogGaussianCox(mu0=case["mu0"], sigma2=case["sigma2"], beta=case["beta"])


def daily(values, start="2024-01-01"):
    return pd.Series(values, pd.date_range(start, periods=len(values)))


def record_of(case):
    return pg.Events(case["times"], windows=case["windows"], span=case["span"])


def process_of(case):
    return pg.Renewal(case["family"], start=case["start"], **case["params"])


def with_spread(family, spread, start="stationary"):
    """A process whose typical interval is 1; the spread is about its coefficient of variation."""
    return pg.Renewal(family, start=start, **LAWS[family].at(1.0, spread, {}))


def watched(process, windows, span, seed):
    """Simulate over the span, and keep what falls in the windows."""
    times = pg.simulate(process, span, seed=seed).times
    inside = np.searchsorted(np.ravel(windows), times) % 2 == 1
    return pg.Events(times[inside], windows=windows, span=span)


def assert_mean_is(draws, expected, slack=0.0):
    """Within four standard errors of the mean of independent draws."""
    draws = np.asarray(draws, float)
    assert abs(draws.mean() - expected) <= 4 * draws.std() / np.sqrt(len(draws)) + slack


def assert_converged(fit):
    summary, sampler = fit.summary(), fit.idata["sample_stats"]
    assert summary["r_hat"].max() <= 1.01
    assert summary[["ess_bulk", "ess_tail"]].min(axis=None) >= 400
    if sampler.attrs.get("sampler") == "NUTS":  # No other can diverge.
        assert sampler["diverging"].sum() == 0


def assert_moments(draws, mean, sd):
    """Draws, chain by draw, have this mean and sd within four Monte Carlo standard errors."""
    draws = np.asarray(draws, float)
    assert draws.mean() == pytest.approx(mean, abs=4 * az.mcse(draws, method="mean"))
    assert draws.std() == pytest.approx(sd, abs=4 * az.mcse(draws, method="sd"))


def assert_voids_have_their_exact_chance(events, process, draws=20_000, **options):
    """A part of a gap is empty with the chance that watching it adds to the likelihood."""
    frame, loglik = (
        pg.impute(events, process, draws, seed=1, **options).to_frame(),
        pg.loglik(events, process),
    )
    times, draw = frame["time"].to_numpy(), frame["draw"].to_numpy()
    for start, end in events.gaps:
        for size in np.minimum([1e-4, 0.03, 0.4, 0.95], 0.9 * (end - start)):
            middle = (start + end - size) / 2
            for part in [(start, start + size), (middle, middle + size), (end - size, end)]:
                more = pg.Events(events.times, windows=[*events.windows, part], span=events.span)
                chance = min(np.exp(pg.loglik(more, process) - loglik), 1)
                empty = draws - np.count_nonzero(
                    np.bincount(draw[(part[0] <= times) & (times <= part[1])])
                )
                assert stats.binomtest(empty, draws, chance).pvalue > 1e-5, part
