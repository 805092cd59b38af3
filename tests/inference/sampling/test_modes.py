"""No sampler misses a mode in silence."""

import warnings
from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pointgap as pg
from pointgap.inference.sampling import independence, modes

import mode_sweep

BEATS = pg.Events([0.2, 1.2, 9.7], windows=[(0, 1.4), (9.4, 10)])
STEADY = pg.Events(np.linspace(0.5, 9.5, 14), windows=[(0, 10)], span=(0, 12))
COUNTS = pg.Counts([7, 9, 5, None, 8, 6, 7, 10, 4, 7])


def _either(*places, width=0.03):
    return pm.Mixture.dist(
        np.full(len(places), 1 / len(places)), pm.LogNormal.dist(np.log(places), width)
    )


def _assert_share(is_so, expected):
    is_so = np.asarray(is_so, float)
    assert 0.05 < is_so.mean() < 0.95
    assert is_so.mean() == pytest.approx(expected, abs=4 * az.mcse(is_so))


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_eight_beats_or_nine_each_get_their_share(seed):
    fit = pg.fit(BEATS, pg.Renewal("lognormal", sigma=0.02), seed=seed)
    _assert_share(fit.idata["posterior"]["mu"] < 0, 0.617)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_each_hump_of_a_prior_gets_its_share(seed):
    fit = pg.fit(STEADY, pg.Renewal("exponential", rate=_either(1, 2)), seed=seed)
    _assert_share(fit.idata["posterior"]["rate"] > 1.5, 0.428)


def test_a_hump_is_found_among_many_coefficients():
    """The week's effects sum to zero, so the intercept can be integrated against a flat prior."""
    calls = pg.datasets.simulated_calls()
    vague = pg.fit(
        calls, pg.LogGaussianCox(coefficients={"intercept": pm.Flat.dist()}), draws=4000, seed=1
    )
    drawn = vague.idata["posterior"]["intercept"].to_numpy().ravel()
    places = np.quantile(drawn, [0.1, 0.5])
    prior = pm.Mixture.dist([0.5, 0.5], pm.Normal.dist(places, 0.001))
    fit = pg.fit(calls, pg.LogGaussianCox(coefficients={"intercept": prior}), seed=1)
    low, high = stats.gaussian_kde(drawn)(places)
    assert "thin" in fit.idata["sample_stats"].attrs
    share = (fit.idata["posterior"]["intercept"] < places.mean()).mean()
    assert share == pytest.approx(low / (low + high), abs=0.05)


def test_more_modes_than_can_be_searched_are_warned_of(monkeypatch):
    monkeypatch.setattr(independence, "find_modes", partial(modes.find_modes, most_modes=2))
    with pytest.warns(pg.PointgapWarning, match="more modes than could be searched"):
        pg.fit(
            STEADY, pg.Renewal("exponential", rate=_either(1, 1.2, 1.4, 1.6, width=0.01)), seed=1
        )


def _said(*arguments, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        pg.fit(*arguments, draws=20, tune=20, chains=1, seed=1, **options)
    return " ".join(str(each.message) for each in said)


def test_chains_that_take_small_steps_warn_of_separate_modes(monkeypatch):
    humped = pg.Renewal("exponential", rate=_either(1, 2))
    assert "2 separate modes" in _said(STEADY, humped, latent=True)
    assert "2 separate modes" in _said(BEATS, pg.Renewal("lognormal", sigma=0.02), latent=True)
    assert "modes" not in _said(STEADY, pg.Renewal("exponential", rate=_either(1, 20)), latent=True)
    monkeypatch.setattr(independence, "sample", partial(independence.sample, attempts=0))
    assert "2 separate modes" in _said(STEADY, humped)


@pytest.mark.slow
def test_nuts_warns_of_separate_modes_in_latent_and_pooled_models():
    process = pg.LogGaussianCox(mu0=_either(6, 8, width=0.01), sigma2=0.1, beta=1)
    assert "2 separate modes" in _said(COUNTS, process, latent=True)
    assert "prior of mu0 has several peaks" in _said(
        {1: COUNTS, 2: COUNTS}, process, pooling="partial"
    )


@pytest.mark.slow
def test_the_exchange_algorithm_leaps_between_humps():
    """With gamma = 1 the process is Poisson."""
    fit = pg.fit(STEADY, pg.Pairwise("strauss", radius=0.1, gamma=1, beta=_either(1, 2)), seed=1)
    _assert_share(fit.idata["posterior"]["beta"] > 1.5, 0.428)


@pytest.mark.slow
def test_each_fit_of_a_sweep_is_right_or_warns_and_few_warn():
    verdicts = [mode_sweep.verdict(kind, seed) for kind in mode_sweep.KINDS for seed in range(5)]
    assert [each for each in verdicts if not each["right"] and not each["warned"]] == []
    assert sum(bool(each["warned"]) for each in verdicts) <= len(verdicts) / 10


@pytest.mark.slow
def test_the_sweep_catches_a_sampler_that_does_not_search(monkeypatch):
    monkeypatch.setattr(independence, "find_modes", partial(modes.find_modes, most_climbs=1))
    assert not all(mode_sweep.verdict(mode_sweep.humped_rate, seed)["right"] for seed in range(5))
