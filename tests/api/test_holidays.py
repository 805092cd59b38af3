"""Holidays, the days next to them, and the weekend."""

import json
import pickle

import holidays
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pointgap as pg
from pointgap._storage.processes import process_as_json, process_from_json
from pointgap._storage.values import Values
from pointgap.inference.processes import bind
from pointgap.inference.structural.estimation import fixed_at_mode
from pointgap.models.design.holidays import holiday_dates
from pointgap.models.structural.process import models_of, parts_of
from pointgap.observations.counts import histogram_of
from pointgap.observations.panel import Panel

SHORT = {"draws": 20, "tune": 20, "chains": 1, "seed": 1}
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*The sampler may not have converged", "ignore:The fast approximation"
)


def _flat(start, end):
    return pg.Counts(pd.Series(5, pd.date_range(start, end)))


def _member(record, process):
    return models_of(record, process)[0].members[0]


def _used(process, start, end):
    """Return the days that the model takes as holidays."""
    (term,) = (t for t in _member(_flat(start, end), process).terms if t.name == "holiday")
    return {day.date() for day in pd.date_range(start, end)[term.columns.any(axis=1)]}


def _through_a_file(process, record, change=lambda saved: None):
    values = Values({})
    saved = json.loads(json.dumps(process_as_json(process, record, values, [])[0], sort_keys=True))
    change(saved)
    return process_from_json(saved, record, values)[0]


def _filled(record, process):
    """Return the median fill of each gap, at the posterior's mode."""
    fixed = fixed_at_mode(bind(record, process).modes[0])
    return pg.impute(record, fixed, 100, seed=1).missed.median("draw").to_numpy()


def _weekly(levels, weeks=12, freq="D", seed=0):
    start = pd.Timestamp("2023-10-04")
    times = pd.date_range(start, start + pd.Timedelta(weeks=weeks), freq=freq, inclusive="left")
    means = np.array(levels)[times.day_of_week] * (1 + times.hour / 12)
    return pd.Series(np.random.default_rng(seed).poisson(means), times)


def _peeked():
    calendar = holidays.US()
    assert "2019-07-04" in calendar
    return calendar


def _with_a_strike():
    calendar = holidays.US()
    calendar["2019-03-05"] = "Strike"
    return calendar


class _Company(holidays.HolidayBase):
    def _populate(self, year):
        self[f"{year}-06-06"] = "Founding"


@pytest.mark.parametrize(
    ("make", "is_known_later"),
    [
        (_peeked, True),
        (lambda: holidays.US(observed=False), True),
        (lambda: holidays.IL(categories="school"), True),
        (lambda: holidays.DE(years=2008), True),
        (lambda: holidays.financial_holidays("NYSE"), True),
        (lambda: holidays.US() + holidays.CA(subdiv="QC"), True),
        (_with_a_strike, False),
        (_Company, False),
    ],
)
def test_a_calendar_gives_its_own_dates_and_so_does_its_saved_form(make, is_known_later):
    def truth(start, end):
        calendar = make()
        return {day.date() for day in pd.date_range(start, end) if day in calendar}

    calendar = make()
    before, process = (
        dict(calendar),
        pickle.loads(pickle.dumps(pg.StructuralCox(holidays=calendar))),
    )
    for span in (("2008-01-01", "2008-12-31"), ("2018-06-01", "2021-12-31")):
        assert _used(process, *span) == truth(*span)
    assert dict(calendar) == before
    loaded, later = _through_a_file(process, _flat(*span)), ("2024-01-01", "2024-12-31")
    assert _used(loaded, *span) == truth(*span)
    if is_known_later:
        assert _used(loaded, *later) == truth(*later)
    else:
        with pytest.warns(pg.PointgapWarning, match="no date in 2024"):
            bind(_flat(*later), loaded)


def test_a_country_whose_regions_have_more_holidays_says_so():
    record = _flat("2019-01-01", "2019-12-31")
    with pytest.warns(pg.PointgapWarning, match="lack 'Easter Monday'.*holidays='GB-ENG'"):
        bind(record, pg.StructuralCox(holidays="GB"))
    for meant in ("GB-ENG", holidays.GB(), "US", "IL"):
        bind(record, pg.StructuralCox(holidays=meant))


@pytest.mark.parametrize(
    ("given", "start", "years"),
    [
        ("DE-BY", "1989-06-01", "1989, 1990,"),
        ("UA", "2021-06-01", "2023,"),
        (holidays.US(years=2020, expand=False), "2020-06-01", "2021, 2022,"),
        (list(holidays.US(years=[2020, 2022])), "2020-06-01", "2021,"),
    ],
)
def test_years_without_holidays_are_named(given, start, years):
    record = _flat(start, pd.Timestamp(start) + pd.Timedelta("730D"))
    with pytest.warns(pg.PointgapWarning, match=f"no date in {years} so"):
        bind(record, pg.StructuralCox(holidays=given))


def test_single_occasions_and_a_year_barely_entered_are_no_lack():
    bind(_flat("2020-01-01", "2022-12-31"), pg.StructuralCox(holidays=["2021-03-04", "2021-05-06"]))
    listed = list(holidays.US(years=2021, observed=False))
    bind(_flat("2020-12-28", "2021-12-31"), pg.StructuralCox(holidays=listed))


def test_a_loaded_process_keeps_its_dates_and_knows_its_country(monkeypatch):
    record, process = _flat("2021-01-01", "2022-10-31"), pg.StructuralCox(holidays="US")
    loaded = _through_a_file(process, record)
    before = holiday_dates(parts_of(process).holidays, histogram_of(record))
    assert repr(loaded) == "StructuralCox(holidays='US')"
    assert _used(loaded, "2024-07-01", "2024-07-31") == {pd.Timestamp("2024-07-04").date()}
    monkeypatch.setattr(holidays, "country_holidays", lambda *_, **own: holidays.FR(**own))
    after = holiday_dates(parts_of(loaded).holidays, histogram_of(record))
    assert [(n, *x) for n, x in after.items()] == [(n, *x) for n, x in before.items()]


@pytest.mark.parametrize("quiet", [("Thanksgiving", 1), ("Memorial", 1), ("Thanksgiving", -1)])
def test_a_quiet_day_next_to_a_holiday_is_learnt_and_the_others_stay_ordinary(quiet):
    days, us = pd.date_range("2021-01-01", "2023-12-31"), holidays.US(years=range(2021, 2024))
    near = pd.to_datetime(sorted(us.get_named(quiet[0]))) + pd.Timedelta(days=quiet[1])
    off = days.isin(pd.to_datetime(list(us))) | days.isin(near)
    whole = pd.Series(np.random.default_rng(0).poisson(np.where(off, 350, 1000)), days)
    record = pg.Counts(whole).hide(near[-1], near[-1]).hide("2023-02-21", "2023-02-21")
    assert _filled(record, pg.StructuralCox(holidays="US")) == pytest.approx([1000, 350], rel=0.1)


def test_the_days_next_to_holidays_are_the_right_ones():
    record = _flat("2024-11-25", "2024-12-31")
    process = pg.StructuralCox(holidays={"a": ["2024-11-28"], "b": ["2024-12-23", "2024-12-24"]})
    (term,) = (t for t in _member(record, process).terms if t.name == "near_holiday")
    days = record.to_series().index.day
    assert {n: days[x > 0].tolist() for n, x in zip(term.labels, term.columns.T, strict=True)} == {
        "before": [27],
        "after": [29, 25],
        "between": [29],
        "weekend": [22],
        "before a": [27],
        "after a": [29],
        "after b": [25],
    }


def test_a_holiday_on_a_working_sunday_is_a_day_off():
    days = pd.date_range("2021-01-01", "2022-12-31")
    feasts = pd.date_range("2021-01-10", "2022-12-31", freq="23D")
    means = np.where(days.day_of_week.isin([4, 5]) | days.isin(feasts), 500, 1000)
    whole = pd.Series(np.random.default_rng(0).poisson(means), days)
    record = pg.Counts(whole.mask(days.isin(feasts) & (days.day_of_week == 6)))
    found = _filled(record, pg.StructuralCox(holidays={"feast": feasts}))
    assert found == pytest.approx(500, rel=0.06)
    told = _filled(record, pg.StructuralCox(holidays={"feast": feasts}, weekend=["Sat", "sunday"]))
    assert (told > 800).all()


@pytest.mark.parametrize(
    ("levels", "options", "weekend"),
    [
        ([90, 90, 90, 90, 30, 9, 95], {}, (4, 5)),
        ([90, 90, 90, 50, 40, 90, 90], {}, (3, 4)),
        ([90, 90, 90, 85, 40, 90, 90], {}, (4,)),
        ([90, 90, 90, 90, 70, 40, 40], {}, (5, 6)),
        ([50, 50, 50, 50, 90, 90, 50], {}, (5, 6)),
        ([50, 50, 50, 50, 90, 90, 50], {"holidays": "IL"}, (4, 5)),
        ([90, 90, 90, 90, 30, 30, 90], {"coefficients": {"intercept": 4}}, (5, 6)),
        ([50] * 7, {"weekend": "Friday"}, (4,)),
    ],
)
@pytest.mark.parametrize("freq", ["D", "h"])
def test_the_record_shows_its_weekend(levels, options, weekend, freq):
    counts = _weekly(levels, freq=freq)
    record = pg.Counts(
        counts.mask(np.random.default_rng(1).random(len(counts)) < 0.2), backlog=False
    )
    assert _member(record, pg.StructuralCox(**options)).series.days_off == weekend


def test_closed_days_are_a_weekend():
    counts = _weekly([20] * 7)
    record = pg.Counts(counts[~counts.index.day_of_week.isin([4, 5])], absent="closed")
    assert _member(record, pg.StructuralCox()).series.days_off == (4, 5)


@given(st.floats(-3, 7), st.floats(-2, 1), st.integers(1, 30), st.integers(0, 10**6))
def test_an_ordinary_weekend_or_none_is_never_taken_for_another(level, effect, weeks, seed):
    counts = _weekly(np.exp(level + effect * (np.arange(7) >= 5)), weeks, seed=seed)
    record = pg.Counts(counts, cumulative=False)
    assert _member(record, pg.StructuralCox()).series.days_off == (5, 6)


def test_the_weekdays_contrasts_follow_the_weekend():
    member = _member(pg.Counts(_weekly([9] * 7)), pg.StructuralCox(weekend=["Sun", "Fri", "Mon"]))
    (basis,) = (term.basis for term in member.terms if term.name == "weekday")
    assert basis @ basis.T == pytest.approx(np.eye(6))
    assert basis.sum(axis=1) == pytest.approx(0)
    assert np.flatnonzero(basis[0] > 0).tolist() == [0, 4, 6]


def test_a_file_keeps_the_weekend_and_the_terms_that_its_draws_belong_to():
    gulf, plain = (pg.Counts(_weekly([90] * 4 + [low, low, 90])) for low in (30, 90))
    values = Values({})
    saved = process_as_json(pg.StructuralCox(), gulf, values, [])[0]
    assert values.format == 3
    # As if a later release decided otherwise.
    assert _member(plain, process_from_json(saved, plain, values)[0]).series.days_off == (4, 5)

    def as_format_2(saved):
        del saved["chosen"]["weekend"], saved["arguments"]["near_holidays"]
        items = dict(saved["arguments"]["holidays"]["dates"])
        saved["arguments"]["holidays"] = {"type": "dict", "items": items}

    old = _member(gulf, _through_a_file(pg.StructuralCox(holidays="US"), gulf, as_format_2))
    assert old.series.days_off == (5, 6)
    assert "near_holiday" not in [term.name for term in old.terms]
    process_as_json(pg.StructuralCox(), plain, values := Values({}), [])
    assert values.format == 2


@pytest.mark.slow
def test_a_network_with_holidays_is_summarised_and_saved_with_each_weekend():
    records = {
        f"s{n}": pg.Counts(_weekly([90] * 4 + [90 if n else 30] * 2 + [90], 6, seed=n))
        for n in range(11)
    }
    fit = pg.fit(records, pg.StructuralCox(holidays="US"), pooling="joint", **SHORT)
    assert "The weekend is Friday and Saturday in 's0'." in repr(fit)
    table, draws = fit.summary(), fit.idata["posterior"]
    assert table.index.is_unique
    assert table.loc["s10::weekday[Sun]", "mean"] == pytest.approx(
        float(draws["s10::weekday"][..., -1].mean())
    )
    panel = Panel(fit.data)
    members = bind(panel, _through_a_file(fit._process, panel)).members
    assert [each.series.days_off for each in members[:2]] == [(4, 5), (5, 6)]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"weekend": ["Fryday"]}, "Unknown day"),
        ({"weekend": [5, 6]}, "Unknown day"),
        ({"weekend": []}, "one to six"),
        ({"weekend": ["Friday"]}, "indexed by date"),
        ({"near_holidays": True}, "needs holidays="),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(pg.DataError, match=cause):
        pg.fit(pg.Counts([3, 4, 5, None, 6, 2]), pg.StructuralCox(**arguments))


def test_a_covariate_may_be_called_weekend():
    assert "weekend" in pg.StructuralCox(covariates={"weekend": [0, 1]}).free
