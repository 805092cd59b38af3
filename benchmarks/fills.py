"""What exact fills cost, and what those that share draws of the parameters are worth."""

import warnings
from functools import partial

import numpy as np
from timing import report, seconds

import pointgap as pg
from pointgap.inference.predictions import rows_of
from pointgap.inference.processes import bind
from pointgap.inference.renewal.fills import Request, exact_fills
from pointgap.models.renewal.laws import LAWS

# Each has a mean interval of about 1.
PROCESSES = [
    pg.Renewal("exponential", rate=1),
    pg.Renewal("gamma", shape=2, rate=2),
    pg.Renewal("gamma", shape=0.5, rate=0.5),
    pg.Renewal("gamma", shape=20, rate=20),
    pg.Renewal("weibull", shape=1.5, scale=1.1),
    pg.Renewal("weibull", shape=0.5, scale=0.5),
    pg.Renewal("weibull", shape=20, scale=1.03),
    pg.Renewal("lognormal", mu=-0.5, sigma=1),
    pg.Renewal("inverse_gaussian", mu=1, lam=1),
]


def against_the_floor(draws):
    """Compare the whole of `pg.impute`, for each law and size of gap."""
    rng = np.random.default_rng(1)
    for process in PROCESSES:
        for size in (40, 400):
            whole = pg.simulate(process, (0, size + 200), seed=1, progressbar=False)
            events = whole.hide(100, size + 100)
            ours = partial(pg.impute, events, process, draws, seed=1, progressbar=False)
            count = int(ours().missed.sum())
            floor = partial(LAWS[process.family].draw, rng, count, **process.params)
            our_time, floor_time = seconds(ours, floor, rounds=3, at_least=0.05)
            work = f"{draws:,} fills of {size}, {process}"
            times = (f"{1e3 * each:.3g} ms" for each in (our_time, floor_time))
            report(work, *times, f"{our_time / floor_time:.1f}× the time", "5×")


def _seen(process, windows, end):
    times = pg.simulate(process, (0, end), seed=1, progressbar=False).times
    is_seen = np.searchsorted(np.ravel(windows), times) % 2 == 1
    events = pg.Events(times[is_seen], windows=windows, span=(0, end))
    return events, pg.Renewal(process.family)


def _uncertain_records():
    """Yield a name, a record and a process. In most, the parameters decide what was missed."""
    yield "The paper's example", pg.datasets.erlang_example(), pg.Renewal("weibull")
    yield "Poisson, one event", *_seen(pg.Renewal("exponential", rate=1.2), [(0, 5)], 255)
    yield "Regular", *_seen(pg.Renewal("gamma", shape=25, rate=25), [(0, 10)], 510)
    yield "Weibull", *_seen(pg.Renewal("weibull", shape=1.5, scale=1), [(0, 10)], 310)
    yield "Heavy tail", *_seen(pg.Renewal("lognormal", mu=-2, sigma=2), [(0, 20)], 200)
    yield "Long gap", *_seen(pg.Renewal("lognormal", mu=-1, sigma=1.5), [(0, 15)], 1500)
    yield "Beats", *_seen(pg.Renewal("gamma", shape=900, rate=900), [(0, 8), (60, 66)], 66)
    days = [(day, day + 0.05) for day in range(16)]
    yield "Bursts", *_seen(pg.Renewal("weibull", shape=0.4, scale=0.03), days, 15.05)
    worn = pg.Events([1, 2.1, 2.9, 4.2, 5], windows=[(0, 5)], span=(0, 5.9))
    yield "Wearing out", worn, pg.Renewal("weibull", start="event")


def _effective_draws(counts, strata):
    """Return the fewest for any gap's or the total's mean or 5% tails, by analysis of variance.

    The `counts` are sample by fill by gap, the samples in order of their event rate.
    """
    counts = np.dstack([counts, counts.sum(axis=2)])
    lower, upper = np.quantile(counts, [0.05, 0.95], axis=(0, 1))
    values = np.dstack([counts, counts <= lower, counts >= upper]).astype(float)
    values = values[..., values.var(axis=(0, 1)) > 0]
    # Within a stratum, the variance of one sample's mean over its fills.
    means = values.mean(axis=1).reshape(strata, -1, values.shape[2])
    error = means.var(axis=1, ddof=1).mean(axis=0) / strata
    return 1 / (error / values.var(axis=(0, 1))).max()


def worth_of_shared_draws():
    """Count the independent draws that the fills behind `missed` are worth."""
    rng = np.random.default_rng(1)
    for name, events, process in _uncertain_records():
        with warnings.catch_warnings(action="ignore", category=pg.PointgapWarning):
            fit = pg.fit(events, process, draws=500, seed=1, progressbar=False)
            posterior = fit.idata["posterior"].to_dataset()
            draws = rows_of(posterior, process.free)
            in_order = np.argsort(posterior["event_rate"].to_numpy(), axis=None)[::2]
            likelihood = bind(events, process).likelihood
            fills = exact_fills(likelihood, [Request(draws[row], 16, rng) for row in in_order])
            counts = np.vstack([each.counts for each in fills]).reshape(len(in_order), 16, -1)
        usual = _effective_draws(counts, 250)
        least = _effective_draws(counts[np.linspace(0, len(counts) - 1, 960).astype(int)], 64)
        work = f"Effective draws behind missed(): {name}"
        report(
            work, f"{usual:,.0f}", f"{least:,.0f} if costly", f"{least / 400:.1f}× the rule", "1×"
        )


if __name__ == "__main__":
    worth_of_shared_draws()
    against_the_floor(10_000)
    against_the_floor(1000)
