import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import pointgap as pg
from pointgap.models.renewal.laws import LAWS

from support import PAPER, assert_mean_is, watched, with_spread

EXACT = PAPER["renewal_example"]["exact"]


def test_the_papers_example():
    assert pg.datasets.erlang_example().times.tolist() == PAPER["renewal_example"]["times"]
    best = pg.estimate(pg.datasets.erlang_example(), pg.Renewal("gamma", shape=2, start="event"))
    assert best.params["rate"] == pytest.approx(EXACT["mle_rate"], abs=2e-6)
    assert best.stderr["rate"] ** 2 == pytest.approx(EXACT["inverse_fisher"], abs=1e-4)
    assert best.loglik == pytest.approx(EXACT["loglik_at_mle"], abs=1e-6)
    assert best.aic == pytest.approx(2 - 2 * EXACT["loglik_at_mle"])
    assert (best.params["shape"], best.stderr["shape"]) == (2, 0)
    assert best.stderr["event_rate"] == pytest.approx(best.stderr["rate"] / 2)
    assert pg.loglik(pg.datasets.erlang_example(), best.process) == best.loglik


def test_the_profile_picks_shape_two():
    events, process = pg.datasets.erlang_example(), pg.Renewal("gamma", start="event")
    best = pg.estimate(events, process, shapes=range(1, 7))
    assert best.params["shape"] == best.profile["loglik"].idxmax() == 2
    assert best.params["rate"] == pytest.approx(EXACT["mle_rate"], abs=2e-6)
    assert best.aic == pytest.approx(4 - 2 * best.loglik)
    with pytest.warns(pg.PointgapWarning, match="end of those tried"):
        pg.estimate(events, process, shapes=[3, 4])


@pytest.mark.parametrize(
    ("times", "windows", "rate"),
    [
        ([1.69], [(0, 10)], 0.1),
        (np.r_[np.linspace(0.1, 4.9, 10), np.linspace(10.1, 19.9, 20)], [(0, 5), (10, 20)], 2),
    ],
)
def test_the_poisson_rate_is_events_over_exposure(times, windows, rate):
    best = pg.estimate(pg.Events(times, windows=windows), pg.Renewal("exponential"))
    assert best.params["rate"] == pytest.approx(rate, rel=1e-8)
    assert best.stderr["rate"] == pytest.approx(rate / np.sqrt(len(times)), rel=1e-5)


@pytest.mark.parametrize("spread", [0.02, 0.4, 2.0])
@pytest.mark.parametrize("family", ["gamma", "weibull", "lognormal", "inverse_gaussian"])
def test_it_finds_the_maximum_and_its_curvature(family, spread):
    events = watched(
        with_spread(family, spread), [(0, 150), (160, 160.5), (170, 300)], (0, 300), seed=1
    )
    best = pg.estimate(events, pg.Renewal(family))
    names = list(best.process.params)

    def drop(shift):
        params = {
            name: best.params[name] + s * best.stderr[name]
            for name, s in zip(names, shift, strict=True)
        }
        return best.loglik - pg.loglik(events, pg.Renewal(family, **params), progressbar=False)

    # Moving one parameter by z standard errors, the other following, costs z² / 2.
    for sign in (0.02, -0.02):
        least = optimize.minimize_scalar(lambda other, z=sign: drop([z, other]), bounds=(-0.1, 0.1))
        assert least.fun == pytest.approx(0.02**2 / 2, rel=0.03)


@pytest.mark.parametrize("family", ["gamma", "weibull", "lognormal", "inverse_gaussian"])
def test_either_parameter_may_be_fixed(family):
    events = pg.datasets.erlang_example()
    best = pg.estimate(events, pg.Renewal(family))
    for name, value in best.process.params.items():
        assert pg.estimate(events, pg.Renewal(family, **{name: value})).params == pytest.approx(
            best.params
        )


def test_short_windows_do_not_bias_the_rate():
    process, windows = pg.Renewal("gamma", shape=2, rate=2), [(4 * i, 4 * i + 1) for i in range(25)]
    records = (watched(process, windows, (0, 97), seed) for seed in range(60))
    assert_mean_is(
        [pg.estimate(r, pg.Renewal("gamma", shape=2)).params["rate"] for r in records], 2
    )


def test_rounding_does_not_bias_the_shape():
    shapes = []
    for seed in range(12):
        times = np.cumsum(np.random.default_rng(seed).gamma(2, 1 / 2, 5000))
        events = pg.Events(np.round(times / 0.25) * 0.25, resolution=0.25)
        shapes.append(pg.estimate(events, pg.Renewal("gamma")).params["shape"])
    assert np.mean(shapes) == pytest.approx(2, rel=0.03)
    assert_mean_is(shapes, 2)


@pytest.mark.parametrize("family", ["gamma", "weibull", "lognormal", "inverse_gaussian"])
def test_the_unit_of_time_does_not_change_the_answer(family):
    paper, origin = pg.datasets.erlang_example(), pd.Timestamp("2024-03-30", tz="Europe/Berlin")
    clocks = [
        (lambda t: t, 1, {}),
        (lambda t: 86400 * t, 86400, {}),
        (lambda t: 1.7e9 + 86400 * t, 86400, {}),
        (lambda t: 58680 + t, 1, {}),
        (lambda t: origin + pd.to_timedelta(t, "D"), 1, {}),
        (lambda t: origin + pd.to_timedelta(t, "D"), 24, {"unit": "hour"}),
    ]
    answers, missed = [], []
    for convert, per_day, unit in clocks:
        events = pg.Events(
            convert(paper.times), windows=[convert(np.array(w)) for w in paper.windows], **unit
        )
        best = pg.estimate(events, pg.Renewal(family))
        rate, error = best.params["event_rate"] * per_day, best.stderr["event_rate"] * per_day
        missed.append(pg.impute(events, best.process, 2000, seed=len(missed)).missed.values[:, 0])
        assert_mean_is(missed[-1] - missed[0], 0)
        answers.append([rate, error, best.loglik + len(events) * np.log(per_day)])
    np.testing.assert_allclose(answers, [answers[0]] * len(clocks), rtol=1e-6)


def test_rival_numbers_of_beats_are_reported():
    process = with_spread("gamma", 0.01)
    events = watched(process, [(0, 6), (300, 306)], (0, 306), seed=1)
    with pytest.warns(pg.PointgapWarning, match="several peaks"):
        best = pg.estimate(events, pg.Renewal("gamma", shape=1e4))
    rates = np.linspace(0.98e4, 1.02e4, 200)
    assert best.loglik >= max(
        pg.loglik(events, pg.Renewal("gamma", shape=1e4, rate=r)) for r in rates
    )


@pytest.mark.parametrize("family", ["gamma", "weibull", "lognormal", "inverse_gaussian"])
def test_equal_intervals_warn_and_still_give_the_rate(family):
    events = pg.Events(np.arange(0.1, 30, 0.8), span=(0, 30)).hide(10, 20)
    with pytest.warns(pg.PointgapWarning, match="all equal"):
        best = pg.estimate(events, pg.Renewal(family))
    assert best.params["event_rate"] == pytest.approx(1.25, rel=1e-3)
    assert np.unique(pg.impute(events, best.process, 100, seed=1).missed).tolist() == [12]


def test_too_few_events():
    with pytest.raises(pg.DataError, match="No event was seen"):
        pg.estimate(pg.Events([], span=(0, 10)), pg.Renewal("exponential"))
    with pytest.warns(pg.PointgapWarning) as caught:
        pg.estimate(pg.Events([1.69], span=(0, 10)), pg.Renewal("gamma"))
    assert "cannot be learnt from 1 event" in str(caught[0].message)


def test_a_rate_that_rests_on_near_duplicates_warns():
    times = np.cumsum(np.random.default_rng(0).gamma(4, 1, 200))
    with pytest.warns(pg.PointgapWarning, match="near-duplicate"):
        pg.estimate(pg.Events(np.r_[times, times[:3] + 1e-9]), pg.Renewal("lognormal"))


@pytest.mark.filterwarnings("ignore::pointgap.PointgapWarning")
@pytest.mark.parametrize("family", ["weibull", "gamma", "lognormal"])
@pytest.mark.parametrize("times", [[1.469, 4.049, 4.459, 4.889], [0.645, 5.435, 5.459, 5.477]])
def test_two_intervals_alike_by_chance_do_not_mislead_the_search(times, family):
    events = pg.Events(times, windows=[(0, 1.5), (4, 5.5)], span=(0, 6))
    grid = [
        pg.loglik(events, pg.Renewal(family, **LAWS[family].at(location, spread, {})))
        for location in np.geomspace(0.05, 3, 12)
        for spread in np.geomspace(0.2, 3, 8)
    ]
    assert pg.estimate(events, pg.Renewal(family)).loglik >= max(grid)
    model = pg.build_model(events, pg.Renewal(family), latent=True)
    assert model.compile_logp(mode="FAST_COMPILE")(model.initial_point()) > -200
