"""Time things side by side, so that the ratios hold whatever else the machine is doing."""

import time
from collections.abc import Callable

import arviz as az


def seconds(*calls: Callable[[], object], rounds: int = 5, at_least: float = 0.1) -> list[float]:
    """Return each call's best time over interleaved rounds, after one call to compile it."""
    best = [float("inf")] * len(calls)
    for call in calls:
        call()
    for _ in range(rounds):
        for place, call in enumerate(calls):
            start, repeats = time.perf_counter(), 0
            while (elapsed := time.perf_counter() - start) < at_least or not repeats:
                call()
                repeats += 1
            best[place] = min(best[place], elapsed / repeats)
    return best


def effective_per_second(sample, names):
    """Return the smallest effective sample size of these parameters per second, tuning included."""
    start = time.perf_counter()
    idata = sample()
    elapsed = time.perf_counter() - start
    return float(az.summary(idata, names, round_to="none")["ess_bulk"].min()) / elapsed


def report(work, ours, baseline, ratio, reach):
    """Print one row of the table of speeds."""
    print(f"| {work} | {ours} | {baseline} | {ratio} | {reach} |", flush=True)
