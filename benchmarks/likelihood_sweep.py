"""Check that the renewal likelihood is within its tolerance of a slow reference, or warns.

Each record has one gap, and times are in mean intervals. Exits with 1 if any is wrong in silence.
"""

import sys
import warnings
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from slow_likelihoods import GOOD, Case, Law, reference

import pointgap as pg

TOLERANCE = 1e-6
SHAPES = [0.2, 0.55, 1, 1.5, 3, 7.7, 30, 150.5, 1000]
SPREADS = [16, 2.2, 1, 0.5, 0.2, 0.08, 0.03, 0.008, 0.0013]  # As wide as the Weibull shapes' range.
GAPS = [0.001, 0.03, 0.4, 1.3, 4.6, 17.5, 120, 1000, 10_000.3, 100_000]


class Result(NamedTuple):
    """How one case came out."""

    form: str
    case: Case
    warned: bool
    expected: float
    error: float
    doubt: float
    """The reference's estimate of its own error."""

    @property
    def is_off(self):
        """Whether it is out of tolerance by more than the reference can be blamed for."""
        margin = self.doubt if self.doubt <= GOOD else 10 * self.doubt
        return self.doubt < np.inf and not self.error <= TOLERANCE + margin

    @property
    def verdict(self):
        """The column it is counted in."""
        if self.warned:
            return "warn"
        if self.is_off:
            return "wrong"
        return "within" if self.doubt <= GOOD and self.error <= TOLERANCE else "no reference"


def laws():
    """Yield each law's family, a label, its parameters, and the same law in SciPy."""
    for k in SHAPES:
        yield "gamma", f"shape {k}", {"shape": k, "rate": k}, stats.gamma(k, scale=1 / k)
    for k in SHAPES:
        scale = 1 / special.gamma(1 + 1 / k)
        yield "weibull", f"shape {k}", {"shape": k, "scale": scale}, stats.weibull_min(k, 0, scale)
    for cv in SPREADS:
        sigma = np.sqrt(np.log1p(cv**2))
        law = stats.lognorm(sigma, scale=np.exp(-(sigma**2) / 2))
        yield "lognormal", f"cv {cv}", {"mu": -(sigma**2) / 2, "sigma": sigma}, law
    for cv in SPREADS:
        law = stats.invgauss(cv**2, scale=cv**-2)
        yield "inverse_gaussian", f"cv {cv}", {"mu": 1, "lam": cv**-2}, law


def cases():
    """Yield each gap with each of its surroundings."""
    for gap in GAPS:
        yield Case(0.65, gap, 1 - (0.65 + gap) % 1)  # On the beat, so likely under any law.
        yield Case(0.3, gap, 0.45)
        yield Case(1e-6, gap, 1e-4)
        yield Case(0, gap, 0.98)
        yield Case(0, gap, 0)
        yield Case(0.4, gap, 0.25, open_start=True)
        yield Case(0.01, gap, 0.7, open_end=True)
        # Under a density that is infinite at 0, these are rough at both ends of the gap.
        yield Case(1e-6, gap, 0, open_start=True)
        yield Case(0, gap, 2e-7, open_end=True)


def computed(process, law, case):
    """Return pointgap's log likelihood, and whether it warned."""
    end = case.before + case.gap + case.after
    # A record cannot be all gap: one whole interval goes first, and its term is taken off.
    lead = 1 if case.before == case.after == 0 else 0
    times = [0] * (not case.open_start) + [end] * (not case.open_end)
    events = pg.Events(times, span=(-lead, end), gaps=[(case.before, case.before + case.gap)])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = pg.loglik(events, process) - lead * law.logpdf(1)
    return value, any(issubclass(warning.category, pg.PointgapWarning) for warning in caught)


def sweep():
    """Return each family's results."""
    results = defaultdict(list)
    for family, form, params, frozen in laws():
        law = Law(frozen.logpdf, frozen.logsf, frozen.std())
        for case in cases():
            start = "stationary" if case.open_start else "event"
            value, warned = computed(pg.Renewal(family, start=start, **params), law, case)
            expected, doubt = reference(law, case)
            error = abs(value - expected)
            results[family].append(Result(form, case, warned, expected, error, doubt))
    return results


def print_table(results):
    """Count the verdicts. The largest silent error is over the cases with a good reference."""
    columns = ["within", "warn", "wrong", "no reference"]
    print("| Law | Cases | Within | Warn | Wrong in silence | No good reference | Largest silent |")
    print("|---" * 7 + "|")
    for family, own in results.items():
        counts = " | ".join(str(sum(r.verdict == column for r in own)) for column in columns)
        largest = np.max([r.error for r in own if not r.warned and r.doubt <= GOOD])
        print(f"| {family} | {len(own)} | {counts} | {largest:.1e} |")


def print_warnings(results):
    """List the regions that warn, with how unlikely their records are."""
    print("\nWhere it warns:")
    for family, own in results.items():
        for form in dict.fromkeys(r.form for r in own if r.warned):
            region = [r for r in own if r.warned and r.form == form]
            gaps = ", ".join(dict.fromkeys(f"{r.case.gap:g}" for r in region))
            likeliest = max((r.expected for r in region if r.doubt < np.inf), default=np.nan)
            print(
                f"  {family}, {form}: {len(region)} cases, {sum(r.is_off for r in region)} shown "
                f"to be off; log likelihood up to {likeliest:.4g}; gaps {gaps}"
            )


def print_cases(results, verdict, title):
    """List the cases with one verdict, and return how many there are."""
    found = [(family, r) for family, own in results.items() for r in own if r.verdict == verdict]
    print(f"\n{title}: {len(found)}")
    for family, r in found:
        print(
            f"  {family}, {r.form}, {r.case}: reference {r.expected:.9g} ± {r.doubt:.0e}, "
            f"difference {r.error:.1e}"
        )
    return len(found)


if __name__ == "__main__":
    results = sweep()
    print_table(results)
    print_warnings(results)
    print_cases(results, "no reference", "Not verified to 1e-6, only to the reference's accuracy")
    sys.exit(1 if print_cases(results, "wrong", "Wrong in silence") else 0)
