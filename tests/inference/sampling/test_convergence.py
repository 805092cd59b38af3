"""The one rule: what it measures, what it says, and that every kind of fit is held to it."""

import warnings

import arviz as az
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import pointgap as pg
from pointgap.inference.progress import ignore
from pointgap.inference.sampling import nuts
from pointgap.inference.sampling.convergence import (
    RULE,
    Mixing,
    judge,
    mixing_of,
    trajectory_faults,
)
from pointgap.inference.sampling.sampler import Settings


def _chains(memory, seed=0, shape=(4, 1000)):
    return lfilter([1], [1, -memory], np.random.default_rng(seed).standard_normal(shape))


def _tree(parameter, totals=None, **stats):
    posterior = {"rate": (("chain", "draw"), parameter)}
    if totals is not None:
        posterior["missed"] = ("chain", "draw", "gap"), np.rint(10 * np.dstack(totals))
    stats = {name: (("chain", "draw"), values) for name, values in stats.items()}
    return xr.DataTree.from_dict(
        {"posterior": xr.Dataset(posterior), "sample_stats": xr.Dataset(stats)}
    )


@pytest.mark.parametrize("memory", [0, 0.7, 0.98])
def test_the_figures_are_those_of_arviz(memory):
    row = az.summary(_tree(draws := _chains(memory)), round_to="none").iloc[0]
    mixing = mixing_of(draws[..., None])
    assert mixing.r_hat == pytest.approx(row["r_hat"])
    assert mixing.effective == pytest.approx(min(row["ess_bulk"], row["ess_tail"]))


def test_repeated_draws_count_once_and_stuck_chains_disagree():
    repeated = np.repeat(_chains(0, shape=(4, 50)), 20, axis=1)
    assert mixing_of(repeated[..., None]).effective < 300
    stuck = np.repeat(np.arange(4.0), 1000).reshape(4, 1000, 1)
    assert mixing_of(stuck).r_hat > 2
    assert mixing_of(0 * stuck).meets_rule
    assert not mixing_of(np.nan * stuck).meets_rule


def test_a_single_chain_that_drifts_disagrees_with_itself():
    steady = _chains(0, shape=(1, 4000))
    assert mixing_of(steady[..., None]).meets_rule
    assert mixing_of((steady + np.linspace(0, 1, 4000))[..., None]).r_hat > 1.01


@given(st.floats(1, 1.02), st.floats(390, 410))
def test_rounding_never_makes_a_failure_look_like_a_pass(r_hat, effective):
    said = str(mixing := Mixing(r_hat, "a", effective, "b"))
    assert mixing.meets_rule == ("at worst" in said)
    assert "(R-hat 1.010)" not in said
    assert "only 400" not in said


@pytest.mark.parametrize("of_rate", [0, 0.98])
@pytest.mark.parametrize("of_gap", [0, 0.98])
def test_it_says_whether_the_parameters_or_the_totals_fell_short(of_rate, of_gap):
    tree = _tree(_chains(of_rate), [_chains(0, 1), _chains(of_gap, 2)])
    found = judge(tree, ["rate"], ["gap 0", "gap 1"], None)
    said = str(found)
    assert found.ok == (not of_rate and not of_gap)
    assert RULE in said
    assert f"The parameters {'fall short' if of_rate else 'meet it'}" in said
    assert f"The gaps' totals {'fall short' if of_gap else 'meet it'}" in said
    assert ("gap 1 has only" in said) == bool(of_gap)
    assert ("only the parameters are rough" in said) == bool(of_rate and not of_gap)


def test_totals_that_were_not_drawn_are_not_said_to_pass():
    slow = _chains(0.98, 1)[..., None]
    found = judge(_tree(_chains(0)), ["rate"], ["gap 0"], lambda: slow, only_if_rough=True)
    assert "totals were not measured" in str(found)
    assert not judge(_tree(_chains(0)), ["rate"], ["gap 0"], lambda: slow).ok


def test_a_divergence_fails_chains_that_agree():
    diverging = np.arange(4000).reshape(4, 1000) == 7
    found = judge(_tree(_chains(0), diverging=diverging), ["rate"], [], None)
    assert not found.ok
    assert "1 of the draws diverged" in found.warning


def test_the_depth_limit_of_nuts_is_reported_under_the_name_that_arviz_gives_it():
    def ridge(point):  # So narrow, and so aslant, that 1,024 steps cannot cross it.
        along, across = point.sum(), 1e5 * (point[0] - point[1])
        return -(along**2 + across**2) / 2, -along - 1e5 * across * np.array([1, -1])

    settings = Settings(draws=5, tune=50, chains=1, cores=1, target_accept=None, seed=1)
    _, stats = nuts.run(ridge, lambda rng: np.array([1, 1 + 1e-6]), settings, ignore)
    assert {"lp", "acceptance_rate", "tree_depth", "energy", "n_steps"} <= set(stats)
    assert stats["reached_max_treedepth"].any()
    assert "depth limit" in " ".join(trajectory_faults(stats))


@pytest.mark.parametrize(
    "process",
    [pg.Renewal("gamma"), pg.Hawkes(), pg.LogGaussianCox(width=0.2), pg.StructuralCox(width=0.2)],
    ids=repr,
)
def test_short_chains_of_any_process_warn_and_fail_the_check_by_the_same_rule(process):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fit = pg.fit(pg.datasets.erlang_example(), process, draws=30, tune=50, chains=2, seed=1)
    (warning,) = (str(each.message) for each in said if RULE in str(each.message))
    ok, message = fit.check().table.loc["convergence", ["ok", "message"]]
    assert not ok
    for text in (warning, message):
        assert RULE in text
        assert "The parameters fall short" in text


def test_the_report_states_the_rule(tmp_path):
    fit = pg.fit(pg.datasets.erlang_example(), pg.Renewal("gamma"), seed=1)
    fit.report(tmp_path / "page.html", backtest=False)
    page = (tmp_path / "page.html").read_text()
    assert RULE in page
    assert "totals meet it" in page


def test_totals_that_never_vary_are_not_said_to_meet_the_rule():
    said = str(judge(_tree(_chains(0), [0 * _chains(0)]), ["rate"], ["gap 0"], None))
    assert "totals are the same in every draw" in said


def test_the_totals_in_the_chains_are_judged_though_a_last_gap_is_a_forecast():
    found = judge(_tree(_chains(0), [_chains(0.98)]), ["rate"], ["gap 0", "gap 1"], None)
    assert not found.ok
    assert "gap 0 has only" in str(found)
    assert "last gap's total was not measured" in str(found)
