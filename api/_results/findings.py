"""What the report and the command line say of a fit: its answers, and how far to trust them."""

import json
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pointgap._report.findings import Answered, Findings, Trial
from pointgap._results.filling import Filling
from pointgap._results.imputation import Imputation, making_of
from pointgap._results.methods import Workings, methods_of
from pointgap._results.totals import Subject, period_of
from pointgap._results.trials import alone, short_backtest
from pointgap.inference.outages import suspects
from pointgap.inference.parallel import limiting_blas
from pointgap.inference.progress import ignore, progress
from pointgap.inference.results import WARNINGS
from pointgap.inference.sampling.sampler import Settings
from pointgap.observations.errors import DataError, holding_warnings, noting_warnings
from pointgap.observations.panel import Panel, kind_of, records_of
from pointgap.observations.parsing import is_number
from pointgap.observations.periods import usual_period
from pointgap.observations.record import contents_of
from pointgap.observations.reports import are_reports

_TRIAL_DRAWS, _SHORT_DRAWS = 400, 300
_RATIOS = (0.5, 2)


class Questions(NamedTuple):
    """What was asked, as `Fit.report` takes it."""

    totals: Any = None
    forecast: Any = None
    ratio: float = 1
    above: float | None = None


def _at_least(mark: float, rows: pd.DataFrame) -> Any:
    return rows["mark"] >= mark


def _usual_period(subject: Subject) -> str | None:
    return usual_period([*map(contents_of, records_of(subject.as_given))], subject.since)


def _forecast(fit: Workings, asked: Any) -> Imputation | None:
    if not isinstance(asked, Imputation):
        return None if asked is None else fit.verbs.forecast(asked)
    if making_of(asked)[0].since is None:
        raise DataError("forecast= takes a time or a length, or what fit.forecast returned.")
    return asked


def answers_to(fit: Workings, asked: Questions) -> Answered:
    """Return the tables. Periods that were not named suit the length of the record."""
    if not (asked.above is None or is_number(asked.above)):
        raise DataError(f"above must be a mark, as a number, not {asked.above!r}.")
    where = None if asked.above is None else partial(_at_least, asked.above)
    data = fit.subject.data
    missed = fit.verbs.missed(ratio=asked.ratio)
    by = asked.totals
    if by is None:
        by = "bin" if are_reports(data) else _usual_period(fit.subject)
    totals = fit.verbs.totals(by, where=where, ratio=asked.ratio)
    with holding_warnings():  # The tables above have said it.
        whole = fit.verbs.totals(ratio=asked.ratio).iloc[-1]
        can_scale = kind_of(data) == "counts" and not are_reports(data) and whole["p_any"] > 0
        if_busier = {r: fit.verbs.totals(ratio=r).iloc[-1] for r in _RATIOS if can_scale}
    methods = methods_of(fit, whole, if_busier, asked.ratio)
    found = Answered(missed, totals, period_of(totals), whole, if_busier, methods)
    found = found._replace(ratio=asked.ratio, above=asked.above)
    if (forecast := _forecast(fit, asked.forecast)) is None:
        return found
    is_calendar = isinstance(asked.totals, str) and found.period != "season"
    by = asked.totals if is_calendar or is_number(asked.totals) else None
    with holding_warnings():  # The forecast has said it.
        ahead = forecast.totals(by or _usual_period(making_of(forecast)[0]), where=where)
        in_all = forecast.totals(where=where).iloc[-1]
    found = found._replace(forecast=forecast, ahead=ahead, period_ahead=period_of(ahead))
    return found._replace(all_ahead=in_all, span_ahead=making_of(forecast)[0].as_given.gaps[0])


def _refilled(filling: Filling, name: Any, record: Any, rng: np.random.Generator) -> Imputation:
    """Fill a record from which more has been hidden, by a short fit of the same process."""
    seed, fill_seed = rng.integers(2**63, size=2).tolist()
    settings, data = (
        Settings(_SHORT_DRAWS, _SHORT_DRAWS, 2, filling.cores, None, seed),
        filling.bound.data,
    )
    bound = replace(
        filling.bound, data=Panel({**data, name: record}) if isinstance(data, Panel) else record
    )
    posterior = bound.sample_posterior(False, settings, ignore)
    return alone(Filling(bound, posterior, fill_seed, False, filling.cores), name, _TRIAL_DRAWS)


def _trial(fit: Workings, missed: pd.DataFrame) -> Trial | str:
    """Return a short backtest, or why there is none. Of many, take the series that missed most."""
    filling, name, record = fit.filling, None, fit.subject.data
    if fit.lost_priors or not filling.bound.free:
        return "the fit cannot be repeated as it was made"
    if isinstance(record, Panel):
        name = list(record)[int(missed["mean"].xs("total", level="gap").to_numpy()[:-1].argmax())]
        record = record[name]
    fill = partial(_refilled, filling, name)
    try:
        with progress("Backtesting", filling.progressbar), limiting_blas(filling.cores):
            return Trial(short_backtest(record, fill, filling.generator()), record, name)
    except DataError:
        return "too little is left to fit when more is hidden"


def findings_of(fit: Workings, asked: Questions, backtest: bool) -> Findings:
    """Return all that the report says."""
    with noting_warnings() as said:
        answered, check = answers_to(fit, asked), fit.verbs.check()
    stored = fit.filling.posterior.idata["posterior"].attrs.get(WARNINGS, "[]")
    own, *of_many = fit.assumptions
    of_forecast = [] if answered.forecast is None else making_of(answered.forecast)[1]
    return Findings(
        data=fit.subject.data,
        heading=fit.heading(),
        summary=fit.verbs.summary(),
        priors={} if fit.lost_priors else fit.filling.bound.priors,
        answered=answered,
        plot=fit.plotter(),
        reason=fit.verbs.choice.reason if fit.verbs.choice else "",
        trial=_trial(fit, answered.missed) if backtest and fit.subject.data.gaps else None,
        tests=check.table,
        plot_tests=check.plot,
        warnings=list(dict.fromkeys([*json.loads(stored), *said, *of_forecast])),
        outages=suspects(fit.filling.bound),
        assumptions=[
            own + " The gaps were no different." * (not are_reports(fit.subject.data)),
            *of_many,
        ],
    )
