"""A family defined in one file, and listed by one line, gets every verb of `StructuralCox`."""

import runpy
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pointgap as pg
from pointgap.models.structural.layers import FAMILIES

from support import assert_mean_is, assert_moments

# The draws are held to the exact law within their own Monte Carlo error.
pytestmark = pytest.mark.filterwarnings("ignore:The (sampler|chains) .* converged")

NAME, MEAN, SHAPE = "negative binomial", 12.0, 3.0
SEEN = np.random.default_rng(0).negative_binomial(SHAPE, SHAPE / (SHAPE + MEAN), 60)
COUNTS = pg.Counts([*SEEN[:30], None, *SEEN[30:]])
X = np.linspace(-7, 7, 701)
"""A grid for a standard normal."""
WEIGHTS = special.softmax(-(X**2) / 2)


@pytest.fixture(scope="module", autouse=True)
def _listed():
    runpy.run_path(str(Path(__file__).parents[1] / "negative_binomial.py"))
    yield
    del FAMILIES[NAME]


def _process(**given):
    return pg.StructuralCox(**{"family": NAME, "mu0": MEAN, "spells": False} | given)


def _law(means, shape=SHAPE):
    return stats.nbinom(shape, shape / (shape + means))


def _noisy_loglik(shape, sd):
    return np.log(_law(MEAN * np.exp(sd * X), shape).pmf(SEEN[:, None]) @ WEIGHTS).sum()


def test_its_likelihood_is_the_closed_form_or_the_quadrature_here_and_in_pymc():
    for sd in (0.0, 0.4):
        process, expected = _process(shape=SHAPE, noise_sd=sd), _noisy_loglik(SHAPE, sd)
        assert pg.loglik(COUNTS, process) == pytest.approx(expected, abs=1e-5)
        model = pg.build_model(COUNTS, process)
        assert model.compile_logp(mode="FAST_COMPILE")({}) == pytest.approx(expected, abs=1e-5)
        drawn = pm.draw(model["counts"], 50, random_seed=1, mode="FAST_COMPILE")
        assert_mean_is(drawn.ravel() <= 4, _law(MEAN * np.exp(sd * X)).cdf(4) @ WEIGHTS)


def test_with_spells_its_likelihood_and_fills_are_those_of_a_filter_on_a_grid():
    sigma2, decay = 0.3, np.exp(-0.2)
    emissions = _law(MEAN * np.exp(sigma2**0.5 * X - sigma2 / 2))
    transition = special.softmax(-((X - decay * X[:, None]) ** 2) / (1 - decay**2) / 2, axis=1)
    forecast, loglik = WEIGHTS, 0.0
    for count in SEEN:
        joint = forecast * emissions.pmf(count)
        forecast, loglik = joint @ transition / joint.sum(), loglik + np.log(joint.sum())
    record = pg.Counts([*SEEN, None])
    process = _process(shape=SHAPE, spells=True, sigma2=sigma2, beta=0.2)
    assert pg.loglik(record, process) == pytest.approx(loglik, abs=0.02)
    missed = pg.impute(record, process, 4000, seed=1).missed.to_numpy().ravel()
    for count in (2, 10, 25):
        assert_mean_is(missed <= count, forecast @ emissions.cdf(count))


def test_its_parameter_is_fitted_estimated_checked_and_saved(tmp_path):
    logs = np.linspace(-1, 5, 121)
    logliks = np.array([_noisy_loglik(shape, 0.2) for shape in np.exp(logs)])
    weights = special.softmax(logliks + stats.norm.logpdf(logs, 1, 1))
    mean = weights @ logs
    fit = pg.fit(COUNTS, _process(noise_sd=0.2), seed=1)
    drawn = np.log(fit.idata["posterior"]["shape"])
    assert_moments(drawn, mean, (weights @ (logs - mean) ** 2) ** 0.5)
    best = pg.estimate(COUNTS, _process(noise_sd=0.2))
    assert np.log(best.params["shape"]) == pytest.approx(logs[logliks.argmax()], abs=0.04)
    assert best.loglik == pytest.approx(logliks.max(), abs=0.01)
    assert fit.check().table["ok"].drop("convergence").all()
    replicated = fit.idata["posterior_predictive"]["counts"]
    assert float(replicated.var()) == pytest.approx(SEEN.var(), rel=0.3)
    fit.save(tmp_path / "fit.nc")
    back = pg.load(tmp_path / "fit.nc")
    assert f"family={NAME!r}" in repr(back.process)
    assert back.missed().equals(fit.missed())


def test_it_is_simulated():
    drawn = pg.simulate(_process(shape=SHAPE), (0, 5000), seed=1).to_series()
    for count in (2, 10, 25):
        assert_mean_is(drawn <= count, _law(MEAN).cdf(count))


def test_what_it_cannot_take_is_refused():
    for record in (pg.Counts([3, None, 9], backlog=True), pg.Counts([3, 4], exposure=[1, 0.5])):
        with pytest.raises(pg.DataError, match="a law for whole bins"):
            pg.loglik(record, _process(shape=SHAPE))
    for arguments, cause in [
        ({"family": "negative"}, "Unknown family"),
        ({"family": NAME, "shape": -1}, "positive"),
        ({"shape": 3}, "Unknown StructuralCox argument"),
    ]:
        with pytest.raises(pg.DataError, match=cause):
            pg.StructuralCox(**arguments)
