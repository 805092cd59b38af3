"""The fast fit against exact posteriors: on a grid, by NUTS, and by calibration."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pointgap as pg
from pointgap.inference.structural.conditioning import Anchor, find_mode
from pointgap.inference.structural.solver.propagation import first_sites, propagate
from pointgap.inference.structural.solver.rows import Rows
from pointgap.models.parameter_space import ParameterSpace
from pointgap.models.parameters import Parameter
from pointgap.models.structural.layers import default_priors
from pointgap.models.structural.process import Joint, models_of
from pointgap.observations.panel import Panel

import structural_calibration
from support import daily

# These tests measure the approximation's error themselves.
pytestmark = pytest.mark.filterwarnings("ignore:The fast approximation has not settled")
short_chains = pytest.mark.filterwarnings("ignore:The sampler may not have converged")

RANGES = default_priors()


def _assert_alike(ours, theirs, slack):
    """Means and sds agree, within Monte Carlo error and so many sds for the approximation."""
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    for method, statistic in {"mean": np.mean, "sd": np.std}.items():
        error = np.hypot(*(az.mcse(each, method=method) for each in (ours, theirs)))
        assert abs(statistic(ours) - statistic(theirs)) < 4 * error + slack * theirs.std()


@pytest.mark.parametrize("mean", [0.5, 300])
def test_with_spells_alone_it_has_the_posterior_of_the_papers_model(mean):
    counts = pg.simulate(pg.LogGaussianCox(mu0=mean, sigma2=0.3, beta=0.3), (0, 80), seed=1).hide(
        40, 47
    )
    priors = {"mu0": pm.LogNormal.dist(np.log(mean), 1), "sigma2": pm.Gamma.dist(2, 5)}
    priors["beta"] = pm.Uniform.dist(0.05, 1)
    processes = pg.StructuralCox(level=False, noise=False, **priors), pg.LogGaussianCox(**priors)
    fits = [pg.fit(counts, process, seed=1) for process in processes]
    for name in priors:
        _assert_alike(*(np.log(fit.idata["posterior"][name]) for fit in fits), slack=0.05)
    _assert_alike(*(np.log1p(fit.impute(2000).missed.T) for fit in fits), slack=0.05)
    table = pg.compare(dict(zip("ab", fits, strict=True)))
    assert abs(table["elpd_diff"]).max() < 0.5


@pytest.mark.parametrize("name", RANGES)
def test_each_default_priors_quantiles_are_those_of_its_pymc_form(name):
    prior = RANGES[name].dist(None)
    draws = pm.draw(RANGES[name].dist(4000), random_seed=1, mode="FAST_COMPILE")
    own, as_given = (
        ParameterSpace([Parameter(name, given, RANGES[name])]).quantiles[name]
        for given in (None, prior)
    )
    for z in (-2.5, -1, 0.3, 2):
        assert (draws < own(z)).mean() == pytest.approx(stats.norm.cdf(z), abs=0.03)
        assert as_given(z) == pytest.approx(own(z), rel=0.01, abs=1e-4)


@pytest.fixture(scope="module")
def spells():
    process = pg.LogGaussianCox(mu0=10, sigma2=0.1, beta=0.3)
    return pg.simulate(process, (0, 150), seed=1).hide(50, 70)


def test_the_default_meets_the_rule_and_each_draw_is_a_step(spells):
    fit = pg.fit(spells, pg.StructuralCox(), seed=1)
    summary, stats = fit.summary(), fit.idata["sample_stats"]
    assert summary["r_hat"].max() <= 1.01
    assert summary[["ess_bulk", "ess_tail"]].min(axis=None) >= 400
    assert fit.check().table.loc["convergence", "ok"]
    has_moved = np.diff(fit.idata["posterior"]["sigma2"]) != 0
    assert stats.attrs["thin"] == 1
    assert has_moved.mean() == pytest.approx(float(stats["acceptance_rate"].mean()), abs=0.02)
    assert ((np.diff(stats["lp"]) != 0) == has_moved).all()
    np.testing.assert_allclose(stats["acceptance_rate"], np.exp(-stats["energy_error"].clip(0)))
    assert (stats["energy"] > -stats["lp"]).all()
    assert {"diverging", "step_size", "n_steps"} < set(stats.data_vars)


@short_chains
def test_the_draws_depend_neither_on_the_cores_nor_on_whether_it_was_chosen(spells):
    options = {"seed": 1, "draws": 30, "tune": 30}
    named = pg.fit(spells, pg.StructuralCox(), cores=1, **options).idata["posterior"]
    chosen = pg.fit(spells, cores=3, **options).idata["posterior"]
    assert named.to_dataset().equals(chosen.to_dataset())
    assert len(np.unique(named["sigma2"][:, 0])) == 4


SHOCKS_ALONE = pg.StructuralCox(
    coefficients={"intercept": pm.Normal.dist(np.log(40), 1e-4)},
    level=False,
    spells=False,
    noise_sd=0.15,
    outlier_share=0,
    shock_ratio=0.7,
)


def _two_series():
    rng = np.random.default_rng(3)
    logs = np.log(40) + np.array([[0.5], [0.3]]) * rng.normal(size=40)
    return {name: pg.Counts(rng.poisson(np.exp(row))) for name, row in zip("ab", logs, strict=True)}


def _together(records, process):
    return models_of(Panel(records), Joint(process, np.zeros(2, int), np.zeros((0, 3), int)))[0]


def _assert_it_is_the_law_on_a_grid(fit, model, reach):
    """The model has two free parameters. Their scores' moments are compared."""
    grid = np.linspace(-reach, reach, 36)
    points = np.stack(np.meshgrid(grid, grid, indexing="ij"), axis=-1).reshape(-1, 2)
    rows = Rows(model)
    systems = (rows.system(model.values_at(u)) for u in points)
    logs = [propagate(rows, system, first_sites(rows)).log_evidence for system in systems]
    logs -= np.sum(points**2, axis=1) / 2
    weights, draws = special.softmax(logs), []
    for (index, name), quantile in model.quantiles.items():
        drawn = fit.idata["posterior"][model.members[index].prefix + name].to_numpy()
        fine = np.linspace(-6, 6, 2001)
        draws.append(np.interp(drawn, [*map(quantile, fine)], fine))
    for statistic in (lambda u, v: u, lambda u, v: v, lambda u, v: u * u, lambda u, v: u * v):
        drawn = statistic(*draws)
        assert abs(drawn.mean() - weights @ statistic(*points.T)) < 4 * az.mcse(drawn)


@short_chains
def test_a_poorly_tuned_chain_has_the_exact_law():
    """Two layers compete for the same variance, and so little warm-up leaves a poor surrogate."""
    counts = _two_series()["a"]
    process = pg.StructuralCox(mu0=40, beta=2.0, noise=True)
    fit = pg.fit(counts, process, seed=1, tune=1, draws=1500, chains=2)
    _assert_it_is_the_law_on_a_grid(fit, models_of(counts, process)[0], 4.5)


@pytest.mark.filterwarnings("ignore:The (sampler may not have|chains have not) converged")
def test_joint_chains_have_the_exact_law_with_both_signs_of_the_loadings():
    records = _two_series()
    process = SHOCKS_ALONE
    fit = pg.fit(records, process, pooling="joint", seed=1, tune=100, draws=1001, chains=2)
    model = _together(records, process)
    assert (fit.idata["posterior"][model.members[0].prefix + "shock_loading"] < 0).mean() > 0.1
    _assert_it_is_the_law_on_a_grid(fit, model, 3.0)


@short_chains
def test_a_joint_fit_makes_fewer_draws_and_says_so():
    process = SHOCKS_ALONE
    fit = pg.fit(_two_series(), process, pooling="joint", seed=1, tune=20, chains=1)
    assert fit.idata["posterior"].sizes["draw"] == 300
    assert "each chain made 300 draws" in repr(fit)


def test_the_gradient_is_that_of_one_sweep_with_doubtful_outliers():
    records = _two_series()
    records["a"] = pg.Counts(records["a"].to_series() * np.where(np.arange(40) % 9, 1, 2))
    mode = find_mode(_together(records, pg.StructuralCox()))
    rows = mode.approximation.fit.rows
    anchor = Anchor(rows, mode.approximation.cavities, np.inf, 1)

    def at(u):
        return anchor.at(rows.system(rows.model.values_at(u)), keep=True)

    point = mode.point + np.random.default_rng(0).normal(size=len(mode.point)) / 4
    steps = 1e-5 * np.eye(len(point))
    differences = [(at(point + h).log_evidence - at(point - h).log_evidence) / 2e-5 for h in steps]
    assert at(point).excess.any()
    np.testing.assert_allclose(anchor.gradient(at(point), point, True), differences, atol=0.01)


def _records(kind):
    rng, rate = np.random.default_rng(5), {"rare": 0.5, "large": 200, "joint": 20}[kind]
    logs = 0.6 * np.sin(np.arange(36) / 2) + (0.3 if kind == "joint" else 0.15) * rng.normal(
        size=36
    )
    counts, other = rng.poisson(rate * np.exp(logs), (2, 36)).astype(float)
    counts[18:24] = np.nan
    if kind != "joint":
        return pg.Counts(daily(counts) if kind == "large" else counts), {}
    counts[5:9] = np.nan, np.nan, np.nan, counts[5:9].sum()
    records = {"a": pg.Counts(counts, backlog=[8]), "b": pg.Counts(other).between(4, 35)}
    return records, {"pooling": "joint"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The (sampler may not have|chains have not) converged")
@pytest.mark.parametrize("kind", ["rare", "large", "joint"])
def test_it_agrees_with_nuts_on_the_pymc_model(kind, tmp_path):
    data, options = _records(kind)
    draws = 1200 if kind == "joint" else 500
    fast = pg.fit(data, pg.StructuralCox(), seed=1, draws=draws, **options)
    exact = pg.fit(
        data, pg.StructuralCox(), latent=True, chains=2, draws=draws, tune=300, seed=1, **options
    )
    assert exact.idata["sample_stats"].attrs["sampler"] == "NUTS"
    assert kind != "joint" or "a::spells_loading" in fast.idata["posterior"]
    assert exact.summary()["ess_bulk"].median() > 200
    for name, ours in fast.idata["posterior"].items():
        theirs = exact.idata["posterior"][name].to_numpy()
        last = [x.reshape(*x.shape[:2], -1)[..., -1] for x in (ours.to_numpy(), theirs)]
        _assert_alike(*(np.searchsorted(np.sort(last[1], None), x) for x in last), slack=0.1)
    missed = [
        np.log1p(fit.impute(1000).missed.to_numpy().reshape(1000, -1)) for fit in (fast, exact)
    ]
    for gap in range(len(fast.missed()) - 1 if kind != "joint" else 2):
        _assert_alike(*(each[None, :, gap] for each in missed), slack=0.1)
    exact.save(tmp_path / "fit.nc")
    assert pg.load(tmp_path / "fit.nc").components().equals(exact.components())


@pytest.mark.slow
def test_the_truth_has_a_uniform_rank_with_a_backlog():
    table = structural_calibration.calibrate("backlog", 25)
    assert table["p"].min() * len(table) > 0.01


def test_a_rough_approximation_says_so():
    """After one zero, the level can be anything low and nothing high."""
    process = pg.StructuralCox(mu0=1e4, sigma2=9, beta=1e-4)
    with pytest.warns(pg.PointgapWarning, match="rough for this record"):
        pg.impute(pg.Counts([0, *[None] * 200]), process)


def test_short_chains_say_so():
    with pytest.warns(pg.PointgapWarning, match="raise (tune and )?draws"):
        pg.fit(
            pg.datasets.simulated_calls(), pg.StructuralCox(), draws=20, chains=1, tune=50, seed=1
        )
