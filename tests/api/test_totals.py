"""Totals by period, beside pandas on each completed record."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pointgap as pg

from support import assert_mean_is, daily

POISSON, STEADY = pg.LogGaussianCox(mu0=5, sigma2=0), pg.Renewal("gamma", shape=2, rate=6)
SHORT = {"draws": 500, "tune": 200, "chains": 4, "seed": 1, "progressbar": False}
SUMMARY = ["mean", "median", "lower", "upper"]


def _summarised(sums):
    """Of a Series by period for each draw."""
    draws = pd.concat(sums, axis=1).fillna(0)
    quantiles = np.quantile(draws, [0.5, 0.05, 0.95], axis=1, method="inverted_cdf")
    return pd.DataFrame(np.vstack([draws.mean(axis=1), quantiles]).T, draws.index, SUMMARY)


def _assert_same(totals, expected):
    assert list(totals.index) == list(expected.index)
    np.testing.assert_allclose(totals[SUMMARY], expected)


@settings(max_examples=25)
@given(
    st.sampled_from([None, "Europe/Berlin", "America/Sao_Paulo", "Asia/Kolkata"]),
    st.sampled_from(
        [
            *[("h", "hour", "h"), ("h", "day", "D"), ("15min", "6h", None), ("D", "week", "W-MON")],
            *[("D", "month", "MS"), ("D", "YS-SEP", "YS-SEP"), ("7D", "quarter", "QS")],
            *[("D", "W-SAT", "W-SUN"), ("D", "YE-JUN", "YS-JUL"), ("MS", "year", "YS")],
        ]
    ),
    st.sampled_from(["2017-10-12 12:00", "2018-03-23 12:00", "2018-10-27 12:00"]),
    st.integers(0, 2**16),
)
def test_counts_agree_with_pandas_in_any_zone(zone, widths, start, seed):
    (width, by, rule), rng = widths, np.random.default_rng(seed)
    start = pd.Timestamp(start).normalize() if width == "MS" else start
    labels = pd.date_range(start, periods=150, freq=width, tz=None if width == "MS" else zone)
    values = pd.Series(rng.poisson(5, 150), labels, float).mask(rng.random(150) < 0.3)
    exposure = np.where(rng.random(150) < 0.1, 0.5, 1.0)
    filled = pg.impute(pg.Counts(values, exposure=exposure), POISSON, 12, seed=1)

    def summed(series):
        if rule == "h":
            return series.set_axis(series.index - pd.to_timedelta(series.index.minute, "min"))
        shown = series.tz_localize(None)
        return shown.resample(rule or by, closed="left", label="left").sum()

    totals = filled.totals(by)
    totals = totals if rule == "h" else totals.tz_localize(None)
    expected = _summarised([summed(filled.completed(n).to_series()) for n in range(12)])
    np.testing.assert_allclose(totals[SUMMARY], expected)
    assert totals["seen"].tolist() == summed(values.fillna(0)).tolist()
    if zone != "America/Sao_Paulo":  # There a day may start at 01:00.
        assert list(totals.index) == list(expected.index)


def test_watched_is_a_share_of_the_whole_period_on_its_own_clock():
    hours = pd.date_range("2024-03-30 12:00", "2024-04-01 23:00", freq="h", tz="Europe/Berlin")
    counts = pg.Counts(pd.Series(5, hours)).hide("2024-03-31 20:00", "2024-04-01 05:00")
    totals = pg.impute(counts, POISSON, 2000, seed=1).totals("day")
    assert list(totals) == ["seen", *SUMMARY, "watched", "p_any"]
    assert totals["watched"].tolist() == pytest.approx([12 / 24, 19 / 23, 18 / 24])
    assert totals["seen"].tolist() == [60, 95, 90]
    assert (totals["mean"] - totals["seen"]).tolist() == pytest.approx([0, 20, 30], abs=0.5)
    assert totals.attrs["part_periods"] == [hours[0].normalize()]


def test_closed_time_is_neither_filled_nor_unwatched():
    days = pd.date_range("2021-01-01", "2023-12-31")
    days = days[days.month.isin([6, 7, 8]) & (days.day_of_week < 5)]
    counts = pg.Counts(pd.Series(5, days), absent="closed").hide("2022-07-04", "2022-07-15")
    filled = pg.impute(counts, POISSON, 1000, seed=1)
    seasons, years = filled.totals("season"), filled.totals("year")
    assert list(seasons.index) == [days[days.year == year][0] for year in (2021, 2022, 2023)]
    assert seasons["watched"].tolist() == pytest.approx([1, 56 / 66, 1])
    assert seasons["mean"].iloc[1] - seasons["seen"].iloc[1] == pytest.approx(50, abs=1)
    np.testing.assert_allclose(years, seasons)
    assert years.attrs["part_periods"] == []


def test_a_known_total_stays_exact_and_is_shared_where_a_period_cuts_it():
    values = daily([4, 6, 5, None, None, 18, 5, None, 4], "2024-01-27")
    process = pg.StructuralCox(mu0=5, sigma2=0.01, beta=1)
    filled = pg.impute(pg.Counts(values, backlog=["2024-02-01"]), process, 1000, seed=1)
    whole = filled.totals({"around": ("2024-01-29", "2024-02-02")}).iloc[0]
    assert whole.tolist() == [28, 28, 28, 28, 28, 1, 0]
    months = filled.totals("month")
    assert months["seen"].tolist() == [15, 9]
    assert months["mean"].iloc[0] == pytest.approx(15 + 12, abs=0.3)
    assert months["mean"].sum() == pytest.approx(filled.totals()["mean"].item())


def test_events_are_split_where_a_gap_straddles_and_named_periods_may_overlap():
    events = pg.simulate(STEADY, (0, 30), seed=1).hide(8, 13).hide(27, 30)
    filled = pg.impute(events, STEADY, 50, seed=1)
    records = [filled.completed(n).times for n in range(50)]
    expected = _summarised(
        [pd.Series(np.histogram(t, [0, 10, 20, 30])[0], [0, 10, 20]) for t in records]
    )
    totals = filled.totals(10)
    _assert_same(totals, expected)
    assert totals["watched"].tolist() == [0.8, 0.7, 0.7]
    named = {"early": (0, 9), "most": (5, 29.5)}
    counted = [
        pd.Series({n: np.sum((a <= t) & (t < b)) for n, (a, b) in named.items()}) for t in records
    ]
    _assert_same(filled.totals(named), _summarised(counted))


def test_an_event_that_ends_the_record_is_counted_once():
    given_span = pg.impute(pg.Events([1, 4, 10], span=(0, 10)), STEADY, 1).totals(5)
    assert given_span["seen"].to_dict() == {0: 2, 5: 1}
    dates = pg.Events(["2024-01-05", "2024-01-09", "2024-01-31", "2024-02-01"])
    filled = pg.impute(dates, pg.Renewal("exponential", rate=0.1), 1)
    assert filled.totals("month")["seen"].tolist() == [3, 1]


def test_the_chance_of_any_is_poissons():
    events = pg.Events([0.5, 3], windows=[(0, 1), (2, 4)])
    filled = pg.impute(events, pg.Renewal("exponential", rate=1), 20_000, seed=1)
    table = filled.totals({"most": (0, 1.5), "none": (2.5, 4)})
    assert table["p_any"].tolist() == pytest.approx([1 - np.exp(-0.5), 0], abs=0.014)


def test_where_picks_the_seen_and_the_missed_alike():
    process = pg.Hawkes(
        "omori",
        background=2,
        productivity=1,
        c=0.1,
        p=1.3,
        alpha=0.5,
        mark_rate=2,
        min_mark=3,
        max_mark=6,
    )
    events = pg.simulate(process, (0, 40), seed=1).hide(10, 20)
    filled = pg.impute(events, process, 40, seed=1)
    totals = filled.totals(where=lambda rows: rows["mark"] >= 3.5)
    sums = [pd.Series([np.sum(filled.completed(n).marks >= 3.5)], [0.0]) for n in range(40)]
    _assert_same(totals, _summarised(sums))
    assert totals["seen"].item() == np.sum(events.marks >= 3.5)
    with pytest.raises(pg.DataError, match="draws none for the missed"):
        pg.impute(events, STEADY, 5).totals(where=lambda rows: rows.mark > 4)
    with pytest.raises(pg.DataError, match="True or False for each row"):
        filled.totals(where=lambda rows: rows["mark"])

    filled = pg.impute(pg.Counts(daily([5, 5, 5, 5, None, None, 7])), POISSON, 40, seed=1)
    weekend = filled.totals(where=lambda rows: rows["time"].dt.day_of_week >= 5)
    assert weekend["mean"].item() == 7 + filled.to_frame()["count"][1::2].mean()


def test_events_that_were_counted_in_bins_keep_their_own_times():
    events = pg.simulate(STEADY, ("2024-01-01", "2024-03-31"), seed=1).hide(
        "2024-01-25", "2024-02-06"
    )
    process = pg.StructuralCox(mu0=21, sigma2=0, width="7D")
    filled = pg.impute(events, process, 300, seed=1)
    totals = filled.totals("month")
    assert totals["seen"].tolist() == pd.Series(1, events.times).resample("MS").sum().tolist()
    assert (totals["mean"] - totals["seen"]).tolist() == pytest.approx([21, 18, 0], abs=1.1)
    assert filled.apply(len, 300)["mean"].item() == pytest.approx(totals["mean"].sum())


@pytest.fixture(scope="module")
def pooled():
    rng = np.random.default_rng(1)
    records = {
        "north": pg.Counts(daily(rng.poisson(9, 60))).hide("2024-01-25", "2024-02-10"),
        "south": pg.Counts(daily(rng.poisson(9, 50), "2024-02-01")).hide(
            "2024-02-05", "2024-02-20"
        ),
    }
    return pg.fit(records, pg.LogGaussianCox(sigma2=0, mu0=pm.Gamma.dist(9, 1)), **SHORT)


def test_series_are_summed_draw_by_draw(pooled):
    filled = pooled.impute(30)
    records = [filled.completed(n) for n in range(30)]
    by_month = [
        {n: x.to_series().resample("MS").sum() for n, x in each.items()} for each in records
    ]
    totals = filled.totals("month")
    assert totals.index.names == ["series", "period"]
    _assert_same(totals.loc["south"], _summarised([each["south"] for each in by_month]))
    sums = [each["north"].add(each["south"], fill_value=0) for each in by_month]
    _assert_same(totals.loc["all"], _summarised(sums))
    south = filled.totals(where=lambda rows: rows["series"] == "south")["mean"]
    assert south.tolist() == [0, *[filled.totals()["mean"].iloc[1]] * 2]
    assert totals.plot(series="north").get_title("left") == "north"


def test_a_fits_totals_rest_on_the_draws_of_its_number_missed(pooled):
    missed, whole = pooled.missed(), pooled.totals().iloc[-1]
    assert list(missed)[-1] == "median"
    assert (whole[SUMMARY] - whole["seen"]).tolist() == pytest.approx(
        missed[SUMMARY].iloc[-1].tolist()
    )


def test_ratio_scales_the_intensity_of_the_gaps(pooled):
    """The rate has a gamma posterior, so the number missed is negative binomial."""
    seen = sum(each.to_series().sum() for each in pooled.data.values())
    shape, rate, hidden = 9 + seen, 1 + 110 - 33, 33
    for ratio in (0.5, 2):
        law = stats.nbinom(shape, rate / (rate + ratio * hidden))
        row = pooled.missed(ratio=ratio).iloc[-1]
        assert row["mean"] == pytest.approx(law.mean(), abs=0.15 * law.std())
        assert row[["lower", "upper"]].tolist() == pytest.approx(
            law.ppf([0.05, 0.95]), abs=0.25 * law.std()
        )
        assert pooled.totals(ratio=ratio)["mean"].iloc[-1] == pytest.approx(seen + row["mean"])
    assert_mean_is(pooled.impute(300, ratio=2).missed.sum(["series", "gap"]), law.mean())


@pytest.mark.filterwarnings("ignore:.*converged")
def test_ratio_leaves_a_known_total_alone():
    counts = pg.Counts([4, 6, 5, None, 11, 5, None, 4, 6, 5, 5, 4], backlog=[4])
    process = pg.StructuralCox(mu0=pm.LogNormal.dist(1.6, 0.1), sigma2=0.01, beta=1)
    fit = pg.fit(counts, process, **SHORT | {"draws": 100})
    plain, double = (
        fit.impute(100, ratio=r, seed=1).to_frame().groupby("time")["count"].mean() for r in (1, 2)
    )
    assert double[3] + double[4] == pytest.approx(11)
    assert double[6] == pytest.approx(2 * plain[6], rel=0.25)


def test_a_process_without_a_latent_intensity_refuses_a_ratio():
    fit = pg.fit(pg.datasets.erlang_example(), pg.Renewal("exponential"), **SHORT)
    with pytest.raises(pg.DataError, match="StructuralCox"):
        fit.totals(ratio=2)
    with pytest.raises(pg.DataError, match="belongs to the fit"):
        fit.impute(5).totals(ratio=2)
    with pytest.raises(pg.DataError, match="ratio must be a number"):
        fit.missed(ratio=-1)


@pytest.mark.parametrize(
    ("by", "fault"),
    [
        ("hour", "shorter than the bins"),
        ("fortnite", "names no period"),
        (["2024-01-01", "2024-01-03"], "names no period"),
        ({"late": ("2025-01-01", "2025-02-01")}, "holds none of the time"),
        ({"back": ("2024-01-03", "2024-01-01")}, "reversed"),
        ({}, "empty dict"),
        (0, "positive"),
    ],
)
def test_a_period_that_cannot_be_had_is_refused(by, fault):
    with pytest.raises(pg.DataError, match=fault):
        pg.impute(pg.Counts(daily([5, None, 7])), POISSON, 2).totals(by)


def test_a_mean_above_its_interval_warns_but_that_of_a_rare_event_does_not():
    counts = pg.Counts([0, None], exposure=1e-12)
    seldom_vast = pg.MixedPoisson(rates=[1, 1e6], weights=[0.99, 0.01])
    with pytest.warns(pg.PointgapWarning, match="mean lies above its own interval"):
        pg.impute(counts, seldom_vast, seed=1).totals()
    rare = pg.impute(counts, pg.LogGaussianCox(mu0=0.01, sigma2=0), seed=1)
    assert rare.totals()["upper"].item() == 0
    assert "report the median" in repr(rare)


def test_a_series_that_was_retired_is_not_filled_in_silence():
    values = daily(np.random.default_rng(1).poisson(9, 100), "2024-01-01").astype(float)
    records = {"old": pg.Counts(values.mask(values.index > "2024-02-09")), "new": pg.Counts(values)}
    process = pg.LogGaussianCox(sigma2=0, weekday=False)
    with pytest.warns(pg.PointgapWarning, match="'old' has nothing after 2024-02-10, which is 60%"):
        pg.fit(records, process, **SHORT)
    pg.fit(records | {"old": records["old"].between("2024-01-01", "2024-02-09")}, process, **SHORT)


def test_the_picture_has_the_seen_and_the_filled_apart():
    totals = pg.impute(pg.Counts([3, 5, None, 4, 6, 2]), POISSON, seed=1).totals(3)
    seen, filled = totals.plot().containers
    assert [bar.get_height() for bar in seen] == [8, 12]
    assert [(bar.get_y(), bar.get_height()) for bar in filled] == [(8, 5), (12, 0)]


def test_bounded_counts_stay_within_their_bounds_at_any_ratio():
    counts = pg.Counts([None, None, 6, 5, 7, 4, 6, 5, 8, 5, 6, 4], lower=1, upper=4)
    process = pg.StructuralCox(mu0=pm.LogNormal.dist(1.6, 0.1), sigma2=0)
    row = pg.fit(counts, process, **SHORT).impute(200, ratio=9).totals(3, prob=0.999).iloc[0]
    assert 6 + 2 <= row["lower"] < row["upper"] <= 6 + 8


def test_a_saved_fit_keeps_the_events_that_it_counted_in_bins(tmp_path):
    events = pg.simulate(STEADY, (0, 30), seed=1).hide(8, 13)
    process = pg.LogGaussianCox(mu0=pm.Gamma.dist(9, 1), sigma2=0, width=3)
    pg.fit(events, process, **SHORT).save(tmp_path / "fit.nc")
    seen = pg.load(tmp_path / "fit.nc").impute(5).totals(10)["seen"]
    assert seen.tolist() == np.histogram(events.times, [0, 10, 20, 30])[0].tolist()
