"""The renewal processes that are offered for events, and for many series of them."""

from collections.abc import Iterator, Sequence

import numpy as np

from pointgap.inference.bound import PER_PARAMETER, Candidate
from pointgap.inference.renewal.peaks import PeakSearch
from pointgap.inference.rhythms import Rhythm, rhythms
from pointgap.models.renewal.laws import LAWS
from pointgap.models.renewal.layout import Layout, joined, lay_out, rescaled
from pointgap.models.renewal.likelihood import RenewalLikelihood
from pointgap.models.renewal.process import Renewal, steady
from pointgap.models.renewal.time_change import CalendarLikelihood
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.panel import Panel

_FOR_A_SHAPE, _FOR_A_TAIL, _TO_TRUST_POISSON = 4, 20, 100
_RATES_APART, _LEAST_SPREAD = 2.0, 0.1


def _families(events: int) -> list[str]:
    """Few events that pass for Poisson's may not be, and a free shape carries that doubt."""
    if events < _FOR_A_SHAPE:
        return ["exponential"]
    if events < _FOR_A_TAIL:
        return ["gamma", "weibull"]
    return [name for name in LAWS if name != "exponential" or events >= _TO_TRUST_POISSON]


def _candidate(layout: Layout, family: str) -> Candidate:
    process = Renewal(family)
    if not layout.event_count:
        return Candidate(process, 0.0, "renewal", "no event was seen")
    likelihood = RenewalLikelihood(layout, process)
    maximum = PeakSearch(likelihood).peaks()[0]
    peak, values = maximum.peak, maximum.values
    if not np.isfinite(peak.value):
        return Candidate(process, -np.inf, "renewal", "", objection="it cannot give this record")
    ratio = likelihood.reported(values)["event_rate"] * layout.typical
    objection = ""
    if layout.event_count >= _FOR_A_TAIL and not 1 / _RATES_APART < ratio < _RATES_APART:
        objection = f"its long-run rate is {ratio:.2g} times that seen"
    law = f"the waits between events follow one {family.replace('inverse_g', 'inverse G')} law"
    return Candidate(
        process,
        peak.value - PER_PARAMETER * len(peak.point),
        "renewal",
        "events come independently of each other" if family == "exponential" else law,
        steady(process, values),
        objection=objection,
    )


def _with_rhythm(data: Events, rhythm: Rhythm) -> Iterator[Candidate]:
    likelihood = CalendarLikelihood(data, Renewal("exponential", **rhythm.switches))
    layout = likelihood.on_own_clock(rhythm.coefficients).layout
    for family in _families(len(data)):
        candidate = _candidate(layout, family)
        if candidate.fitted is None:
            continue
        fitted = Renewal(
            family, **candidate.fitted.params, **rhythm.switches, coefficients=rhythm.coefficients
        )
        size = rhythm.size + len(candidate.fitted.params)
        yield candidate._replace(
            process=Renewal(family, **rhythm.switches),
            log_score=CalendarLikelihood(data, fitted).evaluate({}).terms.sum()
            - PER_PARAMETER * size,
            finding=candidate.finding + rhythm.words,
            fitted=fitted,
        )


def candidates(data: Events) -> Iterator[Candidate]:
    """Yield each law, steady and with any cycles that the record shows."""
    line = timeline_of(data)
    if line.is_mostly_tied:
        return
    layout = lay_out(line, "stationary")
    for rhythm in rhythms(data):
        plain = (_candidate(layout, family) for family in _families(len(data)))
        for candidate in _with_rhythm(data, rhythm) if rhythm.switches else plain:
            yield candidate._replace(objection=rhythm.objection or candidate.objection)


def _levels(layouts: Sequence[Layout]) -> tuple[list[float], float]:
    """Return each series' rate over the common one, shrunk, and the log Occam factor of them all.

    The spread of the levels is from the moments of the counts, as for gamma-Poisson shrinkage.
    """
    counts, times = np.array([(each.event_count, each.exposure) for each in layouts]).T
    usual = times * max(counts.sum(), 1) / times.sum()
    ratios = [each.complete / each.complete.mean() for each in layouts if len(each.complete) > 2]
    dispersion = float(np.clip(np.var(np.concatenate(ratios)), 0.01, 100)) if ratios else 1.0
    excess = np.sum((counts - usual) ** 2 - dispersion * usual) / np.sum(usual**2)
    variance = max(float(np.nan_to_num(excess)), _LEAST_SPREAD**2)
    levels = (counts + dispersion / variance) / (usual + dispersion / variance)
    narrowing = np.log1p(variance * usual * levels / dispersion)
    cost = narrowing + np.log(levels) ** 2 / np.log1p(variance)
    return levels.tolist(), -float(cost.sum()) / 2


def pooled_candidates(panel: Panel) -> Iterator[Candidate]:
    """Yield each law, with one rate for all the series and with a level for each."""
    layouts = [lay_out(timeline_of(each), "stationary") for each in panel.values()]
    levels, occam = _levels(layouts)
    whole = joined(layouts)
    levelled = joined([*map(rescaled, layouts, levels)])
    jacobian = sum(
        (layout.event_count - timeline_of(record).ends_are_events) * np.log(level)
        for layout, record, level in zip(layouts, panel.values(), levels, strict=True)
    )
    for family in _families(whole.event_count):
        alike, apart = _candidate(whole, family), _candidate(levelled, family)
        yield alike._replace(finding=f"{alike.finding}, alike in all series", pooling="complete")
        yield apart._replace(
            log_score=apart.log_score + jacobian + occam - PER_PARAMETER,
            finding=f"{apart.finding}, and some series are busier than others",
            pooling="partial",
        )
