import datetime as dt
import json
import subprocess
import sys
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pointgap as pg
from pointgap._storage.processes import (
    _KNOWN,
    prior_as_json,
    prior_from_json,
    process_as_json,
    process_from_json,
)
from pointgap._storage.records import record_as_json, record_from_json
from pointgap._storage.values import Values
from pointgap.inference.processes import bind

from support import daily

pytestmark = pytest.mark.filterwarnings("ignore:The sampler may not have converged")
FORMAT_1 = Path(__file__).parents[1] / "reference" / "format1"
SHORT = {"draws": 40, "tune": 100, "chains": 2, "seed": 1}
HOURS = pd.to_timedelta(np.cumsum(np.random.default_rng(1).gamma(2, 1, 40)), "h")


def _through_json(saved):
    return json.loads(json.dumps(saved, allow_nan=False))


def _dated(zone, **options):
    return pg.Events(pd.Timestamp("2024-03-30", tz=zone) + HOURS, **options)


@pytest.mark.parametrize(
    "record",
    [
        pg.datasets.erlang_example(),
        pg.Events([], windows=[(1.7e9, 1.7e9 + 0.25)], unit="s"),
        pg.Events([1, 1, 2.5], resolution=0.5),
        *(
            _dated(zone, unit="hour")
            for zone in (
                None,
                "UTC",
                "Europe/London",
                "dateutil/Asia/Tokyo",
                dt.timezone(dt.timedelta(hours=5.5)),
            )
        ),
        _dated("Europe/London").hide("2024-03-31 04:30", "2024-03-31 09:10").bin("2h"),
        pg.datasets.simulated_calls(),
        pg.Counts([3, None, 1], exposure=[1, 0, 0.5]),
        pg.Counts(pd.Series([3, 4, 5], pd.date_range("2024-01-31", periods=3, freq="ME"))),
        pg.Counts(pd.Series([3, 4, 5], [0.1, 0.2, 0.3])),
    ],
    ids=lambda record: type(record).__name__,
)
def test_records_come_back_as_they_were(record):
    values = Values({})
    back = record_from_json(_through_json(record_as_json(record, values)), values)
    assert (repr(back), back.gaps) == (repr(record), record.gaps)
    if isinstance(record, pg.Counts):
        pd.testing.assert_series_equal(back.to_series(), record.to_series(), check_freq=False)
        assert (back.width, back.exposure.tolist()) == (record.width, record.exposure.tolist())
    else:
        assert (back.times.tolist(), back.resolution, back.unit) == (
            record.times.tolist(),
            record.resolution,
            record.unit,
        )


PRIORS = [
    *(
        getattr(pm, name).dist(0.7, 2.5)
        for name in [
            "Beta",
            "Cauchy",
            "Gamma",
            "Gumbel",
            "HalfStudentT",
            "InverseGamma",
            "Kumaraswamy",
            "Laplace",
            "Logistic",
            "LogitNormal",
            "LogNormal",
            "Normal",
            "Pareto",
            "Uniform",
            "Wald",
            "Weibull",
        ]
    ),
    *(
        getattr(pm, name).dist(0.3)
        for name in ("Exponential", "Geometric", "HalfCauchy", "HalfNormal", "Poisson")
    ),
    pm.Flat.dist(),
    pm.HalfFlat.dist(),
    pm.Categorical.dist([0.2, 0.3, 0.5]),
    pm.DiscreteUniform.dist(1, 4),
    pm.MvNormal.dist([0, 1], [[2, 1], [1, 3]]),
    pm.SkewNormal.dist(alpha=3, mu=1, sigma=2),
    pm.StudentT.dist(3, mu=1, sigma=2),
    pm.Triangular.dist(0, 4, 1),
    pm.TruncatedNormal.dist(1, 2, lower=0),
    pm.ZeroSumNormal.dist(2, shape=7),
    pm.Normal.dist([0, 1, 2], 2),
    pm.Truncated.dist(pm.Gamma.dist(mu=2, sigma=1), lower=1),
]


def test_every_known_prior_comes_back_with_its_density():
    assert {type(prior.owner.op).__name__ for prior in PRIORS} >= set(_KNOWN)
    for prior in PRIORS:
        values = Values({})
        saved = prior_as_json(prior, values)
        assert saved, prior
        back = prior_from_json(_through_json(saved), values)
        x = np.linspace(-1, 1, prior.type.shape[0]) if prior.ndim else np.array(1.5, prior.dtype)
        with np.errstate(all="ignore"):
            given, found = (pm.logp(each, x).eval(mode="FAST_COMPILE") for each in (prior, back))
        assert found == pytest.approx(given)


def test_a_cox_process_comes_back_with_its_covariates_and_its_terms():
    counts, values = pg.Counts(daily(np.arange(30))), Values({})
    process = pg.LogGaussianCox(
        covariates={"=rain, <b>": daily(np.sin(np.arange(40)))},
        coefficients={
            "=rain, <b>": 0.2,
            "trend": 0.01,
            "intercept": 2,
            "weekday": np.arange(7) / 9,
        },
        sigma2=0.1,
        beta=1,
        width=dt.timedelta(days=1),
        origin=dt.date(2024, 1, 5),
    )
    saved = _through_json(process_as_json(process, counts, values, [])[0])
    assert pg.loglik(counts, process_from_json(saved, counts, values)[0]) == pg.loglik(
        counts, process
    )
    # As if an earlier release had chosen no weekday term for this record.
    saved = _through_json(process_as_json(pg.LogGaussianCox(), counts, values, [])[0])
    saved["chosen"]["weekday"] = 0
    assert bind(counts, process_from_json(saved, counts, values)[0]).free == [
        "intercept",
        "sigma2",
        "beta",
    ]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    events = _dated("Europe/London", unit="hour").hide("2024-03-31 04:30", "2024-03-31 19:10")
    fit = pg.fit(events, pg.Renewal("exponential", rate=pm.Gamma.dist(2, 1)), **SHORT)
    fit.save(path := tmp_path_factory.mktemp("saved") / "fit.nc")
    return fit, path


@pytest.mark.slow
def test_a_new_process_can_do_all_that_the_first_did(saved):
    fit, path = saved
    script = (
        "import sys, pointgap as pg; fit = pg.load(sys.argv[1], progressbar=False);"
        "fit.plot(); fit.save(sys.argv[1]);"
        "print(fit, fit.missed(), fit.impute(5).to_frame(), fit.check(), fit.model.free_RVs)"
    )
    shown = subprocess.run(
        [sys.executable, "-W", "error", "-c", script, path],
        capture_output=True,
        text=True,
        check=False,
    )
    assert (shown.stdout, shown.stderr) == (
        f"{fit} {fit.missed()} {fit.impute(5).to_frame()} {fit.check()} [rate]\n",
        "",
    )
    for name, group in az.from_netcdf(path).children.items():
        assert name == "pointgap" or group.to_dataset().equals(fit.idata[name].to_dataset())
    assert set(pg.load(path).idata.children) == set(fit.idata.children)


def test_a_function_is_saved_as_a_table_and_says_so(tmp_path):
    process = pg.Pairwise(
        lambda d: np.where(d < 0.1, 0, d), radius=0.8, beta=lambda t: 2 + np.sin(t)
    )
    fit = pg.fit(pg.simulate(process, (0, 30), seed=1).hide(10, 14), process, latent=True, **SHORT)
    with pytest.warns(
        pg.PointgapWarning, match="Your function for (interaction|beta) cannot be saved"
    ):
        fit.save(tmp_path / "fit.nc")
    pg.load(tmp_path / "fit.nc").save(tmp_path / "again.nc")
    back, times = pg.load(tmp_path / "again.nc"), np.linspace(10.01, 13.99, 77)
    expected = pg.papangelou(fit.data, process, times, hidden=[12])
    assert pg.papangelou(back.data, back.process, times, hidden=[12]) == pytest.approx(
        expected, rel=1e-8
    )
    assert back.impute(9).missed.equals(fit.impute(9).missed)
    assert back.idata["observed_data"]["events"].sum() == len(fit.data)
    assert back.check().table.loc["trend", "ok"]
    with pytest.raises(pg.DataError, match=r"cannot be cross-validated.*\.aic"):
        pg.compare({"a": fit, "b": back})


@pytest.mark.slow
def test_a_prior_that_cannot_be_saved_is_named_and_costs_only_the_model(tmp_path):
    prior = pm.Mixture.dist([0.5, 0.5], pm.LogNormal.dist([2, 3], 1))
    fit = pg.fit(pg.datasets.erlang_example(), pg.Renewal("exponential", rate=prior), **SHORT)
    with pytest.warns(pg.PointgapWarning, match="The prior of rate.*cannot be saved"):
        fit.save(tmp_path / "fit.nc")
    pg.load(tmp_path / "fit.nc").save(tmp_path / "fit.nc")
    back = pg.load(tmp_path / "fit.nc")
    assert back.impute(3).to_frame().equals(fit.impute(3).to_frame())
    assert "Flat" not in repr(back)
    with pytest.raises(pg.DataError, match="prior of rate could not be saved"):
        _ = back.model


def test_a_failed_save_leaves_the_old_file_and_nothing_else(saved, tmp_path, monkeypatch):
    def interrupted(tree, path, **_):
        Path(path).write_bytes(b"half")
        raise KeyboardInterrupt

    (target := tmp_path / "fit.nc").write_bytes(b"old")
    monkeypatch.setattr(xr.DataTree, "to_netcdf", interrupted)
    with pytest.raises(KeyboardInterrupt):
        saved[0].save(target)
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("fit.nc", b"old")]
    for path, cause in [
        (tmp_path, "is a folder"),
        (tmp_path / "no" / "fit.nc", "does not exist"),
        (3, "file's name"),
    ]:
        with pytest.raises(pg.DataError, match=cause):
            saved[0].save(path)


def test_files_that_are_no_whole_fit_are_refused_with_the_reason(saved, tmp_path):
    whole, path = saved[1].read_bytes(), tmp_path / "fit.nc"
    with h5py.File(saved[1]) as file:
        middle = file["posterior/rate"].id.get_chunk_info(0).byte_offset + 20
    flipped = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]
    for contents, cause in [
        (b"", "cut off"),
        (whole[:-9], "cut off"),
        (whole[:999], "cut off"),
        (flipped, "damaged"),
        (b"t\n1\n", "not a saved"),
    ]:
        path.write_bytes(contents)
        with pytest.raises(pg.DataError, match=cause):
            pg.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["pointgap_format"] = 4
    with pytest.raises(pg.DataError, match=r"format 4.*upgrade"):
        pg.load(path)
    xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(pg.DataError, match=r"not saved by Fit\.save"):
        pg.load(path)
    with pytest.raises(pg.DataError, match="There is no file"):
        pg.load(tmp_path / "other.nc")


@pytest.mark.parametrize("name", ["renewal", "cox", "pairwise"])
def test_files_of_format_1_open_whole(name):
    expected, fit = (
        json.loads((FORMAT_1 / "expected.json").read_text())[name],
        pg.load(FORMAT_1 / f"{name}.nc"),
    )
    assert (repr(fit.data), list(fit.process.free)) == (expected["record"], expected["free"])
    assert fit.summary()["mean"].to_dict() == pytest.approx(expected["means"])
    assert sorted(fit.idata.children) == expected["groups"]
    missed = fit.impute(400).missed.sum("gap").values
    assert missed.mean() == pytest.approx(expected["missed"], abs=5 * missed.std() / 20)
    for parameter, (x, logp) in expected["priors"].items():
        assert pm.logp(fit.process.params[parameter], x).eval(mode="FAST_COMPILE") == pytest.approx(
            logp
        )


def test_many_series_of_format_1_open_whole():
    expected, fit = (
        json.loads((FORMAT_1 / "expected.json").read_text())["series"],
        pg.load(FORMAT_1 / "series.nc"),
    )
    assert repr(fit.data) == expected["record"]
    assert fit.summary()["mean"].to_dict() == pytest.approx(expected["means"])
    assert fit.model["series_sd"].owner.op.name == "exponential"
    missed = fit.impute(400).missed.sum(["series", "gap"]).values
    assert missed.mean() == pytest.approx(expected["missed"], abs=5 * missed.std() / 20)
