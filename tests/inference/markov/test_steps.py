import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pointgap as pg
from pointgap.models.markov import graph

import references
from support import PAPER, assert_moments, with_spread

EVENTS, FIXED = pg.datasets.erlang_example(), pg.Renewal("gamma", shape=2, rate=40, start="event")
QUIET = {"quiet": True, "compute_convergence_checks": False, "random_seed": 1}


def _times(idata):
    return idata["sample_stats"]["missed_times"].values


@pytest.mark.parametrize("start", ["stationary", "event"])
@pytest.mark.parametrize("seen", [[], [1.5, 2, 2.7, 7.5]])
def test_the_latent_density_is_that_of_the_completed_record(seen, start):
    events = pg.Events(seen, windows=[(1, 3), (5, 5.5), (7, 9)], span=(0, 10))
    process = pg.Renewal("weibull", shape=1.7, scale=pm.Flat.dist(), start=start)
    model = pg.build_model(events, process, latent=True, capacity=6)
    logp, dlogp = (
        model.compile_logp(mode="FAST_COMPILE"),
        model.compile_dlogp([model["scale"]], mode="FAST_COMPILE"),
    )

    def point(hidden):
        return {"scale": 2.0, graph.HIDDEN: graph.padded(np.array(hidden, float), 6)}

    def complete(hidden, scale):
        law = stats.weibull_min(1.7, scale=scale)
        return references.renewal_log_density(np.sort([*seen, *hidden]), 10, law, start)

    for hidden in ([], [0.4, 3.3, 4, 6, 9.2, 9.9]):
        assert logp(point(hidden)) == pytest.approx(complete(hidden, 2), abs=1e-7)
        slope = (complete(hidden, 2.0001) - complete(hidden, 1.9999)) / 0.0002
        assert dlogp(point(hidden)) == pytest.approx([slope], rel=1e-5)
    for impossible in ([2.5], [4, 3.3], [np.nan, 4]):
        assert logp(point(impossible)) == -np.inf


@pytest.fixture(scope="module")
def model():
    return pg.build_model(EVENTS, pg.Renewal("gamma"), latent=True)


def test_the_latent_and_the_integrated_model_have_one_posterior():
    latent = pg.fit(EVENTS, pg.Renewal("gamma"), latent=True, tune=200, seed=1)
    integrated = pg.fit(EVENTS, pg.Renewal("gamma"), seed=1)
    assert list(latent.summary().index) == ["shape", "rate", "event_rate"]
    theirs = integrated.idata["posterior"].to_dataset()
    theirs["missed"] = ("chain", "draw"), integrated.impute(4000).missed.values.reshape(4, -1)
    for name, draws in theirs.items():
        ours = latent.idata["posterior"][name].values.reshape(4, -1)
        for method, statistic in (("mean", np.mean), ("sd", np.std)):
            error = np.hypot(az.mcse(ours, method=method), az.mcse(draws.values, method=method))
            assert statistic(ours) == pytest.approx(statistic(draws.values), abs=4 * error)


SHORT = {"draws": 40, "tune": 40, "chains": 2, **QUIET}


@pytest.fixture(scope="module")
def here(model):
    return pm.sample(cores=1, model=model, **SHORT)


@pytest.mark.filterwarnings("ignore:.*multi-threaded, use of fork:DeprecationWarning")
@pytest.mark.parametrize("context", ["fork", "spawn", "forkserver"])
@pytest.mark.slow
def test_plain_sampling_is_the_same_in_other_processes(model, here, context):
    there = pm.sample(cores=2, mp_ctx=context, model=model, **SHORT)
    # Code that was just compiled may differ in the last digit from that loaded from disk.
    np.testing.assert_allclose(_times(here), _times(there), rtol=1e-9)
    assert len(np.unique(_times(there)[:, :, 0])) == 80
    missed, stats = there["posterior"]["missed"].values[..., 0], there["sample_stats"]
    assert (np.isfinite(_times(there)).sum(axis=2) == missed).all()
    assert list(az.summary(there).index) == ["shape", "rate", "event_rate", "missed[0]"]
    assert 0.5 < stats["birth_acceptance"].mean() < 0.9
    assert "tree_depth" in stats


@pytest.mark.parametrize(
    "step", [lambda: pg.BirthDeathMetropolis(moves="plain"), lambda: pg.BirthDeathProcess()]
)
def test_each_step_has_the_exact_law(step):
    with pg.build_model(EVENTS, FIXED, latent=True):
        idata = pm.sample(2000, tune=10, chains=2, cores=1, step=step(), **QUIET)
    exact = PAPER["renewal_example"]["exact"]
    mean, variance = exact["missed_mean_at_rate_40"], exact["missed_variance_at_rate_40"]
    assert_moments(idata["posterior"]["missed"][..., 0], mean, variance**0.5)
    first = pg.impute(EVENTS, FIXED, 4000, seed=1).to_frame().groupby("draw")["time"].min()
    assert stats.ks_2samp(_times(idata)[..., 0].ravel(), first).pvalue > 1e-4


def test_a_full_array_raises_and_fit_needs_none():
    with (
        pg.build_model(EVENTS, FIXED, latent=True, capacity=42),
        pytest.raises(pg.DataError, match=r"room for 42.*capacity="),
    ):
        pm.sample(50, tune=5, chains=1, **QUIET)
    fit = pg.fit(EVENTS, FIXED, latent=True, draws=500, chains=2, tune=5, seed=1)
    assert (
        np.isfinite(_times(fit.idata)).sum(axis=2) == fit.idata["posterior"]["missed"][..., 0]
    ).all()
    assert_moments(fit.idata["posterior"]["missed"][..., 0], 40.2024, 20.1044**0.5)
    assert fit.impute(3).missed.shape == (3, 1)


def test_a_stall_is_warned_of_and_respacing_avoids_it():
    events, process = (
        pg.Events([0, 12.5], windows=[(0, 0.3), (12.2, 12.5)]),
        with_spread("gamma", 0.05),
    )
    with pg.build_model(events, process, latent=True):
        with pytest.warns(pg.PointgapWarning, match="never changed"):
            pm.sample(200, tune=5, chains=1, step=pg.BirthDeathMetropolis(moves="plain"), **QUIET)
        missed = pm.sample(1000, tune=5, chains=2, cores=1, **QUIET)["posterior"]["missed"][..., 0]
    exact = pg.impute(events, process, 10_000, seed=1).missed.values
    assert float(missed.mean()) == pytest.approx(
        exact.mean(), abs=4 * np.hypot(az.mcse(missed.values), stats.sem(exact[:, 0]))
    )


@pytest.mark.slow
def test_a_latent_fit_thins_until_it_meets_the_rule_and_reports_every_step():
    events = pg.simulate(with_spread("gamma", 0.7), (0, 40), seed=1).hide(6, 34)
    fit = pg.fit(events, pg.Renewal("gamma", shape=2), latent=True, tune=100, seed=1)
    missed, sampled = fit.idata["posterior"]["missed"].values[..., 0], fit.idata["sample_stats"]
    assert az.rhat(missed) <= 1.01
    assert az.ess(missed) >= 400
    assert len(np.unique(_times(fit.idata)[..., 0])) == missed.size
    # Each step moves or not, so only a mean over several lies between.
    assert ((sampled["acceptance_rate"] > 0) & (sampled["acceptance_rate"] < 1)).any()


@pytest.mark.slow
def test_a_latent_fit_warns_when_a_rhythm_locks_the_count():
    times = pg.simulate(with_spread("gamma", 0.01), (0, 70), seed=1).hide(5, 65)
    with pytest.warns(pg.PointgapWarning) as caught:
        pg.fit(times, pg.Renewal("gamma"), latent=True, draws=100, tune=100, chains=2, seed=1)
    assert any("Births and deaths stall" in str(warning.message) for warning in caught)


def test_plain_sampling_warns_of_intervals_too_short_for_floats():
    events, process = pg.Events([1, 1.01], windows=[(0, 1), (1.01, 2)]), with_spread("gamma", 3.5)
    with (
        pg.build_model(events, process, latent=True),
        pytest.warns(pg.PointgapWarning, match="too short"),
    ):
        pm.sample(5, tune=1, chains=1, **QUIET)


def test_a_step_of_pymcs_own_is_refused():
    fast = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
    with (
        pg.build_model(EVENTS, FIXED, latent=True),
        pytest.raises(ValueError, match="no other step"),
    ):
        pm.sample(5, tune=1, chains=1, step=pm.Metropolis(**fast), **QUIET)


def test_nutpie_says_why_not(model):
    import nutpie

    with pytest.raises(ValueError, match="requires all variables to be differentiable"):
        pm.sample(model=model, nuts_sampler="nutpie")
    with pytest.raises(Exception, match="number of missed events varies"):
        nutpie.compile_pymc_model(model)


def test_misuse_names_its_cause():
    with (
        pg.build_model(EVENTS, pg.Renewal("gamma")),
        pytest.raises(pg.DataError, match="latent=True"),
    ):
        pg.BirthDeathMetropolis()
    with pg.build_model(EVENTS, pg.Renewal("gamma"), latent=True) as model:
        with pytest.raises(pg.DataError, match="Leave vars out"):
            pg.BirthDeathProcess([model["rate"]])
        pm.Normal("audit", model["missed"].sum(), 1, observed=44)
        with pytest.raises(pg.DataError, match="audit depends on the missed events"):
            pg.BirthDeathMetropolis()
