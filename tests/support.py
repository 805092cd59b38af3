"""Reference cases and records that several test files use."""

import json
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest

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
    assert fit.summary()["r_hat"].max() <= 1.01
    assert fit.idata["sample_stats"]["diverging"].sum() == 0


def assert_moments(draws, mean, sd):
    """Draws, chain by draw, have this mean and sd within four Monte Carlo standard errors."""
    draws = np.asarray(draws, float)
    assert draws.mean() == pytest.approx(mean, abs=4 * az.mcse(draws, method="mean"))
    assert draws.std() == pytest.approx(sd, abs=4 * az.mcse(draws, method="sd"))
