import pickle

import numpy as np
import pytest
from scipy import stats

import pointgap as pg

from support import PAPER, watched, with_spread

EVENTS, ERLANG = pg.datasets.erlang_example(), pg.Renewal("gamma", shape=2, start="event")
EXACT = PAPER["renewal_example"]["exact"]


def _exact(rate):
    return pg.loglik(EVENTS, pg.Renewal("gamma", shape=2, rate=rate, start="event"))


def test_the_papers_estimate_information_score_and_curve():
    found = pg.estimate(EVENTS, ERLANG, method="mcml", seed=1)
    assert found.params["rate"] == pytest.approx(EXACT["mle_rate"], abs=3 * found.mc_error["rate"])
    assert found.mc_error["rate"] < 0.03
    # Half the information is missing, so it is as uncertain as a variance of 40,000 draws.
    assert found.stderr["rate"] ** 2 == pytest.approx(
        EXACT["inverse_fisher"], rel=4 * np.sqrt(2 / 40_000)
    )
    assert 1 / found.information.loc["rate", "rate"] == pytest.approx(found.stderr["rate"] ** 2)
    reference, curve = found.reference["rate"], pickle.loads(pickle.dumps(found)).curve()
    slope = (_exact(reference + 0.01) - _exact(reference - 0.01)) / 0.02
    assert found.score["rate"] == pytest.approx(slope, abs=4 * found.mc_error["rate"] / 20.3)
    exact = np.array([_exact(rate) - _exact(reference) for rate in curve.index])
    assert (np.abs(curve["log_ratio"] - exact) < 4 * curve["mc_error"] + 1e-4).all()
    ax = found.plot()
    assert ax.lines[-1].get_ydata().tolist() == curve["log_ratio"].tolist()
    assert ax.get_xlabel() == "rate"
    assert "mc_error" in repr(found)


def test_the_monte_carlo_error_is_the_spread_over_seeds():
    options = {"draws": 2000, "start": {"rate": 42}, "newton_steps": 0, "tune": 1000, "thin": 100}
    found = [pg.estimate(EVENTS, ERLANG, method="mcml", seed=seed, **options) for seed in range(60)]
    assert found[0].reference == pytest.approx({"rate": 42})
    z = np.array(
        [(each.params["rate"] - EXACT["mle_rate"]) / each.mc_error["rate"] for each in found]
    )
    assert 1e-4 < stats.chi2.cdf(z @ z, len(z)) < 1 - 1e-4


@pytest.mark.parametrize(
    ("family", "spread", "sampler"),
    [
        ("gamma", 1.4, "metropolis"),
        ("weibull", 0.5, "birth-death"),
        ("lognormal", 0.15, "exact"),
        ("inverse_gaussian", 1, "metropolis"),
    ],
)
def test_two_parameters_agree_with_the_exact_maximum(family, spread, sampler):
    events = watched(with_spread(family, spread), [(3, 30), (45, 70)], (0, 75), seed=1)
    exact = pg.estimate(events, pg.Renewal(family))
    found = pg.estimate(
        events, pg.Renewal(family), method="mcml", sampler=sampler, draws=4000, seed=1
    )
    for name, value in exact.params.items():
        assert found.params[name] == pytest.approx(value, abs=4 * found.mc_error[name])
        assert found.stderr[name] == pytest.approx(exact.stderr[name], rel=4 * np.sqrt(2 / 4000))


def test_a_distant_reference_is_warned_of():
    with pytest.warns(pg.PointgapWarning, match="no clear maximum"):
        pg.estimate(
            EVENTS, ERLANG, method="mcml", start={"rate": 90}, newton_steps=0, draws=500, seed=1
        )


def test_the_papers_naive_estimate_and_profile():
    found = pg.estimate(
        EVENTS, pg.Renewal("gamma", start="event"), method="naive", shapes=range(1, 6)
    )
    assert found.params["shape"] == 2
    assert found.params["rate"] == pytest.approx(EXACT["naive_rate"], abs=1e-5)
    assert found.stderr["rate"] == pytest.approx(EXACT["naive_rate"] / np.sqrt(2 * 38), rel=1e-4)
    assert found.loglik == pytest.approx(_exact(found.params["rate"]))
    intervals = np.delete(np.diff(EVENTS.times), 18)
    expected = stats.gamma.logpdf(intervals, 3, scale=intervals.mean() / 3).sum()
    assert found.profile.loc[3, "loglik"] == pytest.approx(expected)
    listed = pg.Events([0, *EVENTS.times], windows=EVENTS.windows)
    assert pg.estimate(listed, ERLANG, method="naive").params == pytest.approx(found.params)
    free = pg.estimate(EVENTS, pg.Renewal("gamma"), method="naive").params["shape"]
    assert free == pytest.approx(stats.gamma.fit(intervals, floc=0)[0], rel=1e-5)


def test_the_naive_estimate_warns_of_its_bias_and_needs_an_interval():
    windows = [(start, start + 1.5) for start in range(0, 300, 3)]
    events = watched(with_spread("exponential", 1), windows, (0, 300), seed=1)
    with pytest.warns(pg.PointgapWarning, match="naive estimate is biased"):
        pg.estimate(events, pg.Renewal("exponential"), method="naive")
    with pytest.raises(pg.DataError, match="No interval was watched"):
        pg.estimate(pg.Events([0.5, 3.5], windows=EVENTS.windows), ERLANG, method="naive")
