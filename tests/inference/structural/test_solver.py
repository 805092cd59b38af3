"""The filter, the quadrature and the gradient, against dense algebra and direct integration."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, special, stats

import pointgap as pg
from pointgap.inference.structural import accuracy
from pointgap.inference.structural.conditioning import conditioned
from pointgap.inference.structural.solver.gaussian import LinearFit
from pointgap.inference.structural.solver.propagation import first_sites, propagate
from pointgap.inference.structural.solver.rows import Rows
from pointgap.inference.structural.solver.score import score
from pointgap.models.structural.components import Component, penalised
from pointgap.models.structural.layers import LAYERS
from pointgap.models.structural.process import Joint, models_of
from pointgap.models.structural.states import Autoregression
from pointgap.observations.panel import Panel

from support import COX_CASES, assert_mean_is, daily


def awkward_model(**given):
    """Two series with their own spans, gaps, totals, a part-watched bin and a closed one."""
    rng = np.random.default_rng(0)
    first, second = (
        daily(rng.poisson(20.0, 40) * 1.0),
        daily(rng.poisson(6, 30) * 1.0, "2024-01-16"),
    )
    first.iloc[[8, 9, 10, 20, 21, 23, 25]] = second.iloc[[3, 4, 5, 9, 10]] = np.nan
    first.iloc[[24, 26]], second.iloc[11] = (85, 37), 20
    exposure = pd.Series(np.where(np.arange(40) == 2, 0.7, 1), first.index)
    own = {"exposure": exposure, "backlog": first.index[[24, 26]], "absent": "closed"}
    panel = Panel(
        {
            "a": pg.Counts(first.drop(first.index[22]), **own),
            "b": pg.Counts(second, backlog=second.index[11]),
        }
    )
    process = pg.StructuralCox(
        covariates={"x": daily(50 + rng.normal(size=50))}, holidays="US", **given
    )
    return models_of(panel, Joint(process, np.zeros(2, int), np.zeros((0, 3), int)))[0]


def dense_states(model, law):
    """Return the covariance of the states' part of z, flattened as bin by channel."""
    loadings = model.patterns[:, None, :] * model.membership.T
    blocks = np.empty((model.bins, model.channels, model.bins, model.channels))
    for t in range(model.bins):
        for s in range(t + 1):
            block = loadings[t] @ (law.decay[:, None] ** (t - s) * law.initial) @ loadings[s].T
            blocks[t, :, s], blocks[s, :, t] = block, block.T
    return blocks.reshape(model.bins * model.channels, -1)


@pytest.mark.parametrize("work", [10**9, 10**4])
def test_filter_is_dense_algebra(work):
    model, rng = awkward_model(), np.random.default_rng(1)
    rows = Rows(model, rng.normal(size=(model.bins, model.channels)))
    system = rows.system(model.values_at(rng.normal(size=len(model.free))))
    sites = first_sites(rows).sites
    fit, weights = LinearFit(rows, system, sites, True, work), rows.weights.toarray()
    states = dense_states(model, system.law)
    covariance = weights @ states @ weights.T + np.diag(sites.variances)
    covariance += rows.design * system.sd**2 @ rows.design.T
    law = stats.multivariate_normal(rows.design @ system.mean, covariance)
    solved = np.linalg.solve(covariance, sites.values - law.mean)
    coefficients = system.mean + system.sd**2 * (solved @ rows.design)
    mean = states @ weights.T @ solved + model.regression(coefficients).ravel()
    assert fit.log_density - len(rows) * np.log(2 * np.pi) / 2 == pytest.approx(
        law.logpdf(sites.values)
    )
    np.testing.assert_allclose(fit.weights, solved, atol=1e-8)
    np.testing.assert_allclose(fit.precisions, np.linalg.inv(covariance).diagonal(), rtol=1e-8)
    np.testing.assert_allclose(
        fit.weigh((sites.values - law.mean)[:, None])[:, 0], solved, atol=1e-7
    )
    np.testing.assert_allclose(fit.mean().ravel(), mean, atol=1e-8)


class RandomWalk(Component):
    """It never forgets, and so needs a start."""

    switch, shown_in, coupling = "wander", "level", "level_loading"

    def priors(self, bins, week):
        return {"step_sd": penalised(0.05), "start_sd": penalised(0.3)}

    def transition(self, xp, values, bins):
        return [Autoregression(1.0, values["step_sd"], values["start_sd"])]


def test_a_state_may_have_a_start_of_its_own(monkeypatch):
    monkeypatch.setitem(LAYERS, "wander", RandomWalk())
    process = pg.StructuralCox(mu0=1e8, spells=False, step_sd=0.1, start_sd=0.5)
    counts, bins = pg.simulate(process, (0, 12), seed=1), np.arange(12)
    y, covariance = counts.to_series().to_numpy(float), 0.25 + 0.01 * np.minimum.outer(bins, bins)
    # Such large counts give the log intensity away.
    exact = stats.multivariate_normal.logpdf(np.log(y / 1e8), cov=covariance) - np.log(y).sum()
    assert pg.loglik(counts, process) == pytest.approx(exact, abs=1e-3)
    layer = pg.build_model(counts, process)["layer::level"] - np.log(1e8)
    paths = pm.draw(layer, 400, random_seed=1, mode="FAST_COMPILE")
    assert_mean_is(paths[:, 0] ** 2, 0.25)
    assert_mean_is((paths[:, 11] - paths[:, 0]) ** 2, 0.11)


def test_score_is_the_gradient_of_the_evidence(monkeypatch):
    monkeypatch.setitem(LAYERS, "wander", RandomWalk())
    model = awkward_model(shock_ratio=0.8)
    rows, point = Rows(model), np.random.default_rng(2).normal(size=len(model.free)) / 3

    def at(u):
        return propagate(rows, rows.system(model.values_at(u)), first_sites(rows), 1e-12, 200, True)

    result, steps = at(point), 1e-4 * np.eye(len(point))
    differences = [(at(point + h).log_evidence - at(point - h).log_evidence) / 2e-4 for h in steps]
    assert (result.tilted.curvature[rows.counts >= 0] > 0).all()
    np.testing.assert_allclose(score(result, point), differences, atol=5e-3)


@pytest.mark.parametrize("count", [0, 1, 7, 300, 10**6])
@pytest.mark.parametrize(("offset", "variance"), [(0, 1e-4), (0.3, 0.05), (-1, 0.3), (2, 2.0)])
def test_tilted_moments(count, offset, variance):
    mean = np.log(count + 0.5) + offset
    z = np.log(count + 0.5) + np.linspace(-1, 1, 40_001) * 14 / np.sqrt(1 + count / 50)

    def log_mass(m):
        prior = 0.9 * stats.norm.pdf(z, m, np.sqrt(variance + 0.002))
        prior += 0.1 * stats.norm.pdf(z, m - 0.4, np.sqrt(variance + 0.3))
        relative = np.exp(count * z - np.exp(z) - top)
        return np.log(integrate.trapezoid(prior * relative, z)) + top

    top, h = (count * z - np.exp(z)).max(), 1e-3
    low, mid, high = (log_mass(mean + step) for step in (-h, 0, h))
    noise = {
        "noise_sd": 0.002**0.5,
        "outlier_share": 0.1,
        "outlier_mean": -0.4,
        "outlier_sd": 0.298**0.5,
    }
    (model,) = models_of(pg.Counts([count, None]), pg.StructuralCox(mu0=1, spells=False, **noise))
    rows = Rows(model)
    found = rows.tilt(rows.system(model.fixed), np.array([mean]), np.array([variance]))
    assert found.log_mass[0] == pytest.approx(mid - special.gammaln(count + 1), abs=1e-3)
    assert found.gradient[0] == pytest.approx((high - low) / 2 / h, rel=5e-3, abs=2e-3)
    assert found.curvature[0] == pytest.approx((2 * mid - low - high) / h**2, rel=0.02, abs=0.01)


@pytest.mark.parametrize("case", COX_CASES)
def test_spells_alone_are_the_papers_model(case):
    counts, given = pg.Counts(case["counts"]), {n: case[n] for n in ("mu0", "sigma2", "beta")}
    ours, exact = pg.StructuralCox(**given), pg.LogGaussianCox(**given)
    assert pg.loglik(counts, ours) == pytest.approx(pg.loglik(counts, exact), abs=0.05)
    if counts.gaps:
        drawn = [
            pg.impute(counts, each, 4000, seed=1).intensity.sum("time") for each in (ours, exact)
        ]
        assert stats.ks_2samp(*drawn).pvalue > 1e-3


def test_the_measured_skew_is_that_of_the_exact_posterior():
    """With one count before a gap, the gap's log intensity has a law that a grid gives."""
    process = pg.StructuralCox(mu0=20, sigma2=2, beta=0.02)
    (model,) = models_of(pg.Counts([1, None]), process)
    ((_, _, skew),) = accuracy.shifts(conditioned(model, model.fixed), model.fixed)
    x, decay = np.linspace(-12, 6, 20_001), np.exp(-0.02)
    weights = stats.norm.pdf(x, 0, np.sqrt(2)) * stats.poisson.pmf(1, 20 * np.exp(x - 1))
    mean = np.average(x, weights=weights)
    second, third = (np.average((x - mean) ** k, weights=weights) * decay**k for k in (2, 3))
    variance = second + 2 * (1 - decay**2) + 1 / (20 * np.exp(decay * mean - 1))
    assert skew == pytest.approx(third / variance**1.5, rel=0.03)
