"""Nowcasts, beside known delays and beside plain PyMC."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import expit

import pointgap as pg
from pointgap._arguments import bind_one
from pointgap._cli.main import main

from support import daily

pytestmark = pytest.mark.filterwarnings("ignore:.*converged")
SHORT = {"draws": 60, "tune": 60, "chains": 2, "seed": 1, "progressbar": False}
SHARES = np.array([0.3, 0.35, 0.2, 0.1, 0.05])


def _rows(cells, labels):
    row, delay = np.nonzero(cells)
    table = pd.DataFrame({"time": labels[row], "reported": labels[row + delay]})
    return table.assign(count=cells[row, delay])


def _reports(cells, labels, **options):
    """As they stood on the last day of the `cells`."""
    rows, now = _rows(cells, labels), labels[len(cells) - 1]
    options = {"max_delay": cells.shape[1] - 1} | options
    return pg.Reports(rows.time, rows.reported, count=rows["count"], as_of=now, **options)


@pytest.fixture(scope="module")
def outbreak():
    """It doubles in two weeks, and Sunday's reports wait for Monday."""
    days, rng = pd.date_range("2024-01-01", periods=75), np.random.default_rng(1)
    cells = rng.poisson(np.outer(40 * 2 ** (np.arange(63) / 14), [*SHARES, 0]))
    for row, delay in np.argwhere(np.add.outer(np.arange(63), np.arange(5)) % 7 == 6):
        cells[row, delay + 1] += cells[row, delay]
        cells[row, delay] = 0
    return cells, days


@pytest.fixture(scope="module")
def fit(outbreak):
    return pg.fit(_reports(*outbreak), **SHORT)


def test_a_growing_outbreak_is_nowcast_on_a_sunday(fit, outbreak):
    truth, table = outbreak[0].sum(axis=1), fit.impute(400).totals("bin", prob=0.99)
    assert table["seen"].iloc[-1] == 0
    assert ((table["lower"] <= truth) & (truth <= table["upper"])).all()
    np.testing.assert_allclose(table["median"], truth, rtol=0.12)
    assert isinstance(fit.process, pg.StructuralCox)
    assert "reported late" in fit.choice.reason


def test_the_delays_are_right_though_the_outbreak_grows(fit):
    waits = np.append(SHARES, 0) * 6 / 7 + np.append(0, SHARES) / 7
    table = fit.delays()
    np.testing.assert_allclose(table["mean"], np.cumsum(waits), atol=0.03)
    assert (table["lower"] <= table["mean"]).all()


def test_a_forecast_goes_on_from_the_nowcast_and_not_from_the_reports(fit):
    table = fit.forecast("3D", 200).totals("bin")
    np.testing.assert_allclose(table["median"], 40 * 2 ** (np.arange(63, 66) / 14), rtol=0.2)


def test_a_saved_nowcast_gives_the_same_answers(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = pg.load(tmp_path / "fit.nc")
    assert isinstance(loaded.data, pg.Reports)
    assert loaded.impute(5).to_frame().equals(fit.impute(5).to_frame())
    pd.testing.assert_frame_equal(loaded.delays(), fit.delays())


def test_retractions_to_come_are_taken_off():
    rng = np.random.default_rng(1)
    cells = np.column_stack([rng.poisson(200, 50), rng.poisson(20, 50), np.zeros(50, int)])
    cells[:, 2] = -rng.binomial(cells.sum(axis=1), 0.2)
    table = pg.fit(_reports(cells, np.arange(60)), **SHORT).impute(300).totals("bin")[-2:]
    assert table["mean"].iloc[0] == pytest.approx(0.8 * table["seen"].iloc[0], rel=0.03)
    assert table["mean"].iloc[1] == pytest.approx(0.8 * (table["seen"].iloc[1] + 20), rel=0.04)


def test_series_are_nowcast_each_with_its_own_delays():
    rng, labels = np.random.default_rng(1), np.arange(40)
    means = {"quick": [90, 10], "slow": [30, 70]}
    records = {name: _reports(rng.poisson(own, (30, 2)), labels) for name, own in means.items()}
    fit = pg.fit(records, **SHORT)
    assert fit.delays()["mean"].tolist() == pytest.approx([0.9, 1, 0.3, 1], abs=0.05)
    to_come = fit.impute(200).missed.mean("draw").to_numpy().ravel()
    assert to_come == pytest.approx([10, 70], rel=0.25)


def test_a_backtest_goes_back_to_earlier_dates(outbreak):
    options = {name: SHORT[name] for name in ("draws", "tune", "chains")}
    table = pg.backtest(_reports(*outbreak), n=2, seed=1, **options)
    final = pd.Series(outbreak[0].sum(axis=1), outbreak[1][:63])
    assert table["truth"].tolist() == [
        final[a:b].sum() for a, b in table[["start", "end"]].to_numpy()
    ]
    assert (table["baseline_mean"] < 0.85 * table["truth"]).all()
    np.testing.assert_allclose(table["mean"], table["truth"], rtol=0.08)


def test_other_models_and_verbs_refuse_reports(fit):
    with pytest.raises(pg.DataError, match=r"Reports need pg\.StructuralCox"):
        pg.fit(fit.data, pg.LogGaussianCox())
    for verb in (pg.impute, pg.loglik, pg.estimate):
        with pytest.raises(pg.DataError, match=r"only pg\.fit"):
            verb(fit.data, pg.StructuralCox(mu0=5, sigma2=0))


def test_counts_whose_last_bins_fall_away_name_reports():
    counts = np.random.default_rng(1).poisson(80, 60)
    process = pg.LogGaussianCox(sigma2=0)
    pg.fit(pg.Counts(daily(counts)), process, **SHORT)
    counts[-3:] = 65, 45, 15
    with pytest.warns(pg.PointgapWarning, match=r"fall away, to \d\d% .* pg.Reports"):
        pg.fit(pg.Counts(daily(counts)), process, **SHORT)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The check of")
def test_the_command_line_nowcasts_a_file(outbreak, tmp_path, capsys):
    _rows(*outbreak).to_csv(tmp_path / "cases.csv", index=False)
    command = [
        "fill",
        str(tmp_path / "cases.csv"),
        "--reported",
        "reported",
        "--as-of",
        "2024-03-01",
    ]
    options = ["--draws", "50", "--seed", "1", "--no-backtest", "--out", str(tmp_path), "--json"]
    assert main([*command, *options]) == 0
    last = json.loads(capsys.readouterr().out)["totals"][-1]
    assert last["period"] == "2024-03-01"
    assert last["median"] == pytest.approx(outbreak[0][60].sum(), rel=0.12)
    assert "cases are still to be reported" in (tmp_path / "report.html").read_text("utf-8")


SMALL = np.random.default_rng(1).poisson(
    np.outer(30 * np.exp(0.3 * np.sin(np.arange(24) / 3)), [0.45, 0.35, 0.2])
)
SPELLS = {"level": False, "noise": False, "sigma2": 0.05, "beta": 0.3}


def _small():
    process = pg.StructuralCox(mu0=pm.LogNormal.dist(3.4, 0.3), **SPELLS)
    return _reports(SMALL, np.arange(30)), process


def test_the_pymc_model_has_the_density_of_the_cells():
    model = pg.build_model(*_small(), latent=True)
    assert "expected_missed" in model.named_vars
    point = model.initial_point()
    so_far, delays = np.cumsum(SMALL, axis=1), np.arange(1, 3)
    late = expit(-np.log(delays) - delays)
    size = np.exp(point["delay::concentration_log__"][0])
    terms = stats.betabinom(so_far[:, 1:], size * late, size * (1 - late)).logpmf(SMALL[:, 1:])
    logp = model.compile_logp(model["cells"], mode="FAST_COMPILE")(point)
    assert logp == pytest.approx(terms[np.add.outer(np.arange(24), delays) < 24].sum())


@pytest.mark.slow
def test_a_small_triangle_agrees_with_plain_pymc():
    """This model goes forwards: each cell is Poisson, with its share of the bin's intensity."""
    reports, process = _small()
    delays, is_in = (
        bind_one(reports, process)._delays[0],
        np.add.outer(np.arange(24), range(3)) < 24,
    )
    with pm.Model():
        odds = usual = delays.offset
        for each in delays.patterns:
            columns = each.columns.toarray()
            if each.covariance is not None:
                columns = columns @ np.linalg.cholesky(each.covariance)
            sd = (
                pt.sqrt(pm.InverseGamma(f"{each.name} v", 1, each.sd**2))
                if each.is_learnt
                else each.sd
            )
            added = sd * pt.dot(columns, pm.Normal(each.name, shape=columns.shape[1]))
            odds, usual = odds + added, usual if each.is_passing else usual + added
        pm.Potential("prompt", -4 * pt.softplus(usual[-1]))
        size = pm.LogNormal("size", np.log(100), 2.5, shape=2)[np.arange(48) % 2]
        a, b = size * pt.sigmoid(odds), size * pt.sigmoid(-odds)
        # The logit of a beta variable, centred and scaled so that NUTS meets no funnel.
        scale = pt.sqrt(1 / a + 1 / b)
        logit = odds + scale * pm.Flat("z", shape=48)
        density = (
            a * logit - size * pt.softplus(logit) + pt.gammaln(size) - pt.gammaln(a) - pt.gammaln(b)
        )
        pm.Potential("beta", (density + pt.log(scale)).sum())
        first, second = pt.sigmoid(logit[::2]), pt.sigmoid(logit[1::2])
        shares = pt.stack([(1 - first) * (1 - second), first * (1 - second), second], axis=1)
        root = np.linalg.cholesky(0.05 * np.exp(-0.3 * np.abs(np.subtract.outer(*[range(24)] * 2))))
        field = pt.dot(root, pm.Normal("field", shape=24)) - 0.025
        means = pt.exp(pm.Normal("level", 3.4, 0.3) + field)[:, None] * shares
        pm.Poisson("cells", means.ravel()[np.flatnonzero(is_in)], observed=SMALL[is_in])
        pm.Deterministic("to come", (means * ~is_in).sum(axis=1)[-2:])
        idata = pm.sample(
            1000,
            tune=500,
            chains=2,
            cores=1,
            nuts_sampler="nutpie",
            random_seed=1,
            progressbar=False,
            target_accept=0.9,
            compute_convergence_checks=False,
        )
    exact = np.random.default_rng(1).poisson(
        np.concatenate(idata["posterior"]["to come"].to_numpy())
    )
    frame = pg.fit(reports, process, seed=1).impute(2000).to_frame()
    ours = frame["count"].to_numpy().reshape(2000, 2)
    np.testing.assert_allclose(
        (ours.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0), 0, atol=0.2
    )
    np.testing.assert_allclose(ours.std(axis=0), exact.std(axis=0), rtol=0.15)
