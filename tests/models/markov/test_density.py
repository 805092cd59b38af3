import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import pointgap as pg

import references

LAWS = [
    ("exponential", {"rate": 1.3}, stats.expon(scale=1 / 1.3)),
    ("gamma", {"shape": 0.4, "rate": 0.5}, stats.gamma(0.4, scale=2)),
    ("gamma", {"shape": 9, "rate": 6}, stats.gamma(9, scale=1 / 6)),
    ("weibull", {"shape": 1.7, "scale": 2}, stats.weibull_min(1.7, scale=2)),
    ("lognormal", {"mu": 0.1, "sigma": 0.6}, stats.lognorm(0.6, scale=np.exp(0.1))),
    ("inverse_gaussian", {"mu": 1, "lam": 2}, stats.invgauss(0.5, scale=2)),
]
WINDOWS, SPAN = [(1, 3), (5, 5.5), (7, 9)], (0, 10)
_TIMES = st.lists(st.integers(1, 99).map(lambda k: k / 10 + 0.03), unique=True, max_size=9)


def _split(times):
    times = np.sort(times)
    is_seen = np.searchsorted(np.ravel(WINDOWS), times) % 2 == 1
    return pg.Events(times[is_seen], windows=WINDOWS, span=SPAN), times[~is_seen]


@given(_TIMES, st.sampled_from(LAWS), st.sampled_from(["stationary", "event"]))
def test_renewal_intensity_and_density_are_ratios_of_complete_densities(times, law, start):
    (events, hidden), (family, params, scipy_law) = _split(times), law
    process, places = pg.Renewal(family, start=start, **params), [0.5, 3.1, 4.9, 6, 9.99]

    def complete(*more):
        return references.renewal_log_density(np.sort([*times, *more]), 10, scipy_law, start)

    expected = [np.exp(complete(t) - complete()) for t in places]
    assert pg.papangelou(events, process, places, hidden=hidden[::-1]) == pytest.approx(
        expected, rel=1e-6
    )
    assert pg.conditional_logpdf(events, process, hidden) == pytest.approx(
        complete() - pg.loglik(events, process), abs=1e-6
    )


def _beta(t):
    return 2 + np.sin(3 * t) + (t > 4.321)


def _phi(distance):
    return np.where(distance < 0.055, 0, np.where(distance < 0.55, 2 * distance**0.5, 0.7))


@given(_TIMES)
def test_pairwise_intensity_is_a_ratio_of_complete_densities(times):
    (events, hidden), places = _split(times), np.array([0.5, 3.1, 4.9, 6, 9.99])

    def complete(*more):
        return references.pairwise_weight([*times, *more], _beta, _phi, 1.25)[0]

    found = pg.papangelou(events, pg.Pairwise(_phi, radius=1.25, beta=_beta), places, hidden=hidden)
    assert found == pytest.approx([complete(t) / complete() for t in places], rel=1e-7)


def test_the_conditional_density_sums_to_one():
    events, process = (
        pg.Events([0.8, 1.5], windows=[(0, 1), (1.2, 2)]),
        pg.Renewal("gamma", shape=3, rate=2),
    )

    def density(*hidden):
        return np.exp(pg.conditional_logpdf(events, process, hidden, progressbar=False))

    one = integrate.fixed_quad(np.vectorize(density), 1, 1.2)[0]
    two = integrate.fixed_quad(
        np.vectorize(
            lambda b: integrate.fixed_quad(np.vectorize(lambda a: density(a, b)), 1, b)[0]
        ),
        1,
        1.2,
    )[0]
    assert two > 1e-5
    assert density() + one + two == pytest.approx(1, abs=1e-6)


def test_no_point_can_be_added_in_a_window_on_a_point_or_to_an_impossible_state():
    events = pg.Events([0.5], windows=[(0, 1), (3, 4)])
    poisson, hard = pg.Renewal("exponential", rate=2), pg.Pairwise("hard_core", radius=0.2, beta=2)
    assert pg.papangelou(events, poisson, [0.2, 1, 2, 2.5, 3, 4], hidden=[2]) == pytest.approx(
        [0, 0, 0, 2, 0, 0]
    )
    assert pg.papangelou(events, hard, 2.8, hidden=[2]) == 2
    assert pg.papangelou(events, hard, 2.8, hidden=[2, 2.1]) == 0
    assert pg.conditional_logpdf(events, hard, [2, 2.1]) == -np.inf


@pytest.mark.parametrize("zone", [None, "Europe/London"])
def test_datetimes_give_what_numbers_do(zone):
    def at(hours):
        return pd.Timestamp("2024-07-01", tz=zone) + pd.to_timedelta(hours, "h")

    numbers = pg.Events([0.5, 3.5], windows=[(0, 1), (3, 4)])
    dated = pg.Events(at([0.5, 3.5]), windows=[at([0, 1]), at([3, 4])], unit="hour")
    erlang = pg.Renewal("gamma", shape=2, rate=2)
    expected = pg.papangelou(numbers, erlang, 1.5, hidden=[2])
    assert pg.papangelou(dated, erlang, "2024-07-01 01:30", hidden=at([2])) == pytest.approx(
        expected
    )
    by_hour = pg.Pairwise("strauss", radius="45min", gamma=0.5, beta=lambda t: 1 + t.hour)
    assert pg.papangelou(dated, by_hour, at([1.1, 2.5])) == pytest.approx([1, 3])


def test_a_mixed_poisson_process_expects_its_conditional_mean_rate():
    events, process = (
        pg.Events([0.5, 1.5, 2.5], windows=[(0, 3)], span=(0, 5)),
        pg.MixedPoisson([1, 2]),
    )
    joint = np.array([1, 2]) ** 4 * np.exp(-5 * np.array([1, 2]))
    assert pg.papangelou(events, process, [1, 4], hidden=[3.5]) == pytest.approx(
        [0, joint @ [1, 2] / joint.sum()]
    )
    empty = process.conditional_weights(events) @ np.exp([-2, -4])
    assert pg.conditional_logpdf(events, process, []) == pytest.approx(np.log(empty))
