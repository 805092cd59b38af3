"""Layouts and spellings of statistical offices, in several languages."""

import numpy as np
import pandas as pd
import pytest

import pointgap as pg

T = pd.Timestamp
RNG = np.random.default_rng(0)
COUNTS = RNG.integers(10, 24, 60)
TIMES = T("2019-02-13") + pd.to_timedelta(RNG.integers(1, 80_000, 60).cumsum(), "s")


@pytest.fixture
def csv(file):
    return lambda columns, **options: file(pd.DataFrame(columns).to_csv(index=False, **options))


def _assert_bins(counts, labels):
    series = counts.to_series()
    assert series.index.tolist() == list(labels)
    assert series.tolist() == COUNTS.tolist()


@pytest.mark.parametrize("form", ["%d%b%Y:%H:%M:%S", "%Y-%m-%d_%H-%M-%S", "%d-%b-%y %H.%M.%S"])
def test_the_stamps_of_sas_file_names_and_oracle(csv, form):
    assert pg.read_events(csv({"When": TIMES.strftime(form)})).times.tolist() == TIMES.tolist()


@pytest.mark.parametrize(
    ("name", "form"), [("klo", "%H.%M"), ("time", "%H.%M"), ("heure", "%Hh%M")]
)
def test_a_time_of_day_without_a_colon_is_kept(csv, name, form):
    events = pg.read_events(csv({"date": TIMES.date, name: TIMES.strftime(form)}))
    assert events.times.tolist() == TIMES.floor("min").tolist()


def test_the_results_of_races_are_no_times_of_day(csv):
    days = pd.date_range("2021-03-01", periods=40, freq="9D")
    path = csv({"date": days, "time": np.linspace(10, 10.5, 40)}, float_format="%.2f")
    assert pg.read_events(path).times.tolist() == days.tolist()


@pytest.mark.parametrize("form", ["%H:00-%H:59", "%I %p"])
def test_hours_as_ranges_or_in_halves_of_the_day(csv, form):
    hours = pd.date_range("2021-03-01", periods=60, freq="h")
    path = csv({"Date": hours.date, "Hour": hours.strftime(form), "Volume": COUNTS})
    _assert_bins(pg.read_counts(path), hours)


def test_parts_in_italian_and_as_storm_reports_have_them(csv):
    parts = TIMES.year, TIMES.month, TIMES.day, TIMES.hour, TIMES.minute, TIMES.second
    names = ["Anno", "Mese", "Giorno", "Ora", "Minuto", "Secondo"]
    events = pg.read_events(csv(dict(zip(names, parts, strict=True))))
    assert events.times.tolist() == TIMES.tolist()
    forms = {"BEGIN_YEARMONTH": "%Y%m", "BEGIN_DAY": "%d", "BEGIN_TIME": "%H%M"}
    events = pg.read_events(csv({name: TIMES.strftime(form) for name, form in forms.items()}))
    assert events.times.tolist() == TIMES.floor("min").tolist()


@pytest.mark.parametrize(
    ("form", "step"),
    [
        ("{0.year} T{0.quarter}", "QS"),
        ("{0.year}K{0.quarter}", "QS"),
        ("{0.quarter}Q{0.year}", "QS"),
        ("{0:%YMM%m}", "MS"),
        ("{0:%Y.%m}", "MS"),
        ("{0:%V/%G}", "7D"),
        ("{0:%G/%V}", "7D"),
    ],
)
def test_periods(csv, form, step):
    starts = pd.date_range("2001-01-01", periods=60, freq=step)
    _assert_bins(pg.read_counts(csv({"time": map(form.format, starts), "n": COUNTS})), starts)


def test_years_and_weeks_in_german(csv):
    years = range(1950, 2010)
    _assert_bins(pg.read_counts(csv({"Jahr": years, "Stürme": COUNTS})), years)
    starts = pd.date_range("2020-01-06", periods=60, freq="7D")
    weeks = starts.isocalendar()
    path = csv({"Meldejahr": weeks.year, "Meldewoche": weeks.week, "Fallzahl": COUNTS})
    _assert_bins(pg.read_counts(path), starts)


@pytest.mark.parametrize("header", [True, False])
def test_a_count_of_two_digits_after_a_date_is_no_hour(csv, header):
    days = pd.date_range("2021-03-01", periods=60)
    _assert_bins(pg.read_counts(csv({"date": days, "n": COUNTS}, sep=" ", header=header)), days)


def test_a_daily_bulletin_at_any_hour_is_not_silently_events(csv):
    days = pd.date_range("2021-03-01", periods=60)
    path = csv({"updated": days + (TIMES - TIMES.normalize()), "fish": COUNTS})
    with pytest.warns(pg.PointgapWarning, match="use pg.read_counts"):
        pg.read_events(path)
    _assert_bins(pg.read_counts(path), days)


def test_a_night_of_observing_runs_past_midnight(file):
    path = file("Date,Start,End\n2019-02-03,22:00,02:00\n2019-02-04,23:00,23:50\n")
    with pytest.warns(pg.PointgapWarning, match="line 2 ends at an earlier hour"):
        ends = [end for _, end in pg.read_windows(path)]
    assert ends == [T("2019-02-04 02:00"), T("2019-02-04 23:50")]


def test_day_numbers_stay_numbers_and_a_picked_series_does_not_warn(csv):
    days = range(45_000, 45_060)
    _assert_bins(pg.read_counts(csv({"day": days, "n": COUNTS})), days)
    _assert_bins(pg.read_counts(pd.DataFrame({"n": COUNTS.repeat(2)}).iloc[::2]), range(60))
