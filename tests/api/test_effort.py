"""`effort=`: a known multiplier of the mean."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pointgap as pg
from pointgap._cli.main import _parser
from pointgap._cli.reading import record_of
from pointgap._storage.records import record_as_json, record_from_json
from pointgap._storage.values import Values
from pointgap.inference.assessment.stretches import usual_gap
from pointgap.observations.counts import histogram_of
from pointgap.observations.future import padded

from support import daily

RNG = np.random.default_rng(0)
EFFORT = RNG.choice([10.0, 40.0, 200.0], 120)
WHOLE = RNG.poisson(0.5 * EFFORT)
RECORD = pg.Counts(WHOLE, effort=EFFORT).hide(50, 54)
MODELS = [pg.LogGaussianCox, pg.StructuralCox]


def _effort(record):
    return histogram_of(record).effort.tolist()


@given(st.lists(st.tuples(st.integers(0, 50), st.floats(1e-3, 1e3)), min_size=1, max_size=6))
def test_the_likelihood_is_poissons_at_the_mean_times_the_effort(rows):
    counts, effort = np.array(rows).T
    record = pg.Counts(counts, effort=effort, cumulative=False)
    assert record.gaps == []
    expected = stats.poisson.logpmf(counts, 3 * effort).sum()
    assert pg.loglik(record, pg.LogGaussianCox(mu0=3, sigma2=0)) == pytest.approx(expected)


@pytest.mark.parametrize("model", MODELS)
def test_it_is_the_same_as_a_mean_for_each_bin(model):
    field, plain = {"sigma2": 0.1, "beta": 0.5}, pg.Counts(WHOLE).hide(50, 54)
    pairs = (RECORD, model(mu0=0.5, **field)), (plain, model(mu0=0.5 * EFFORT, **field))
    assert pg.loglik(*pairs[0]) == pytest.approx(pg.loglik(*pairs[1]), abs=1e-3)
    ours, theirs = (pg.impute(*pair, 50, seed=1).intensity.to_numpy() for pair in pairs)
    assert ours == pytest.approx(theirs, rel=0.01)


@pytest.mark.filterwarnings("ignore:The counts vary no more than Poisson")
@pytest.mark.parametrize("model", MODELS)
def test_its_unit_changes_only_the_intercept(model):
    scaled = pg.Counts(WHOLE, effort=1e4 * EFFORT).hide(50, 54)
    ours, theirs = (pg.estimate(record, model()) for record in (RECORD, scaled))
    assert ours.params["intercept"] == pytest.approx(np.log(0.5), abs=0.06)
    assert ours.params["intercept"] - theirs.params["intercept"] == pytest.approx(
        np.log(1e4), abs=0.01
    )
    assert usual_gap(histogram_of(pg.Counts(WHOLE, effort=1e-3).hide(50, 54))) == 5


@pytest.mark.filterwarnings("ignore:.*The sampler may not have converged")
@pytest.mark.parametrize("model", MODELS)
def test_a_fit_fills_at_the_gaps_own_effort_and_passes_its_checks(model):
    fit = pg.fit(RECORD, model(), seed=1, draws=100, tune=100, chains=2)
    filled = fit.impute(200)
    means = filled.to_frame().groupby("time")["count"].mean()
    assert means.to_numpy() == pytest.approx(0.5 * EFFORT[50:55], rel=0.15)
    assert fit.check().table["ok"].drop("convergence").all()
    assert filled.plot().lines[0].get_ydata() == pytest.approx(0.5 * EFFORT, rel=0.15)
    assert _effort(filled.completed(0)) == EFFORT.tolist()


def test_a_backtest_and_its_baseline_follow_the_effort():
    table = pg.backtest(RECORD, pg.LogGaussianCox(mu0=0.5, sigma2=0), length=2, n=8, seed=1)
    expected = [0.5 * EFFORT[start : start + 2].sum() for start in table["start"]]
    for column in ("mean", "baseline_mean"):
        assert table[column].to_numpy() == pytest.approx(expected, rel=0.06)


def test_totals_and_bounds_follow_it():
    record = pg.Counts(
        [9, None, 400, None], effort=[1, 10, 30, 0.01], upper=[None] * 3 + [4], backlog=True
    )
    frame = pg.impute(record, pg.StructuralCox(mu0=10, spells=False), 400, seed=1).to_frame()
    assert frame.groupby("time")["count"].mean().tolist() == pytest.approx(
        [100, 300, 0.1], rel=0.02, abs=0.06
    )


def test_little_effort_is_no_outage_and_much_is_no_backlog():
    effort = np.where(np.isin(np.arange(120), range(40, 60)), 0.001, 1.0)
    effort[91] = 8
    counts = pd.Series(np.random.default_rng(1).poisson(30 * effort)).mask(lambda x: x.index == 90)
    assert pg.find_outages(pg.Counts(counts, effort=effort)).empty
    with pytest.warns(pg.PointgapWarning, match="lump"):
        assert not pg.find_outages(pg.Counts(counts)).empty


def test_it_is_cut_extended_and_saved_with_its_bins():
    part, values = RECORD.between(48, 60), Values({})
    saved = json.loads(json.dumps(record_as_json(part, values)))
    assert _effort(record_from_json(saved, values)) == EFFORT[48:61].tolist()
    assert values.format == 3
    extended = padded(histogram_of(part), 0, 2)
    assert extended.lengths.tolist() == EFFORT[[*range(48, 61), 60, 60]].tolist()
    values.arrays[saved["effort"]["name"]][0] = 0
    with pytest.raises(pg.DataError, match="effort is not a positive"):
        record_from_json(saved, values)


def test_where_there_is_no_count_it_may_be_left_out_with_a_warning():
    counts, forecast = daily([4, None, None, 9]), [("2024-01-05", "2024-01-05")]
    with pytest.warns(pg.PointgapWarning, match="No effort is given for 3 bins.*there as 4,"):
        assert _effort(pg.Counts(counts, effort=[2, None, 0, 8], gaps=forecast)) == [2, 4, 6, 8, 8]
    whole = daily([2, 1, 1, 8, 3])
    assert (
        _effort(
            pg.Counts(counts.dropna(), width="1D", absent="missing", effort=whole, gaps=forecast)
        )
        == whole.tolist()
    )
    assert _effort(pg.Counts([100, 104, 113], effort=[None, 2, 3], cumulative=True)) == [2, 3]


@pytest.mark.parametrize(
    ("effort", "cause"),
    [
        ([1, 1, 0], "at 2 is 0, but must be positive.*absent='closed'"),
        ([1, -2, 1], "at 1 is -2"),
        ([None, 1, 1], "at 0 is missing, though"),
        ([1, np.inf, 1], "at 1 is inf"),
        ([1, 1], "each of the 3 bins"),
        ("traps", "a number, or a Series"),
    ],
)
def test_a_bad_one_is_named(effort, cause):
    with pytest.raises(pg.DataError, match=cause):
        pg.Counts([5, None, 0], effort=effort)


def test_a_column_gives_it_to_each_series(tmp_path):
    rows = ["2024-01-02,a,3,7", "2024-01-01,b,1.5,2", "2024-01-01,a,2,5", "2024-01-02,b,4,"]
    (path := tmp_path / "a.csv").write_text("\n".join(["date,site,traps,moths", *rows]))
    words = ["fill", str(path), "--by", "site", "--effort", "traps"]
    from_flags, _, said = record_of(_parser().parse_args(words))
    assert "the effort from 'traps'" in said
    for records in (pg.read_counts(path, by="site", effort="traps"), from_flags):
        assert [*map(_effort, records.values())] == [[2, 3], [1.5, 4]]
        assert records["a"].to_series().tolist() == [5, 7]
