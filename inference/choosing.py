"""Choose a process for a record: by the candidates' log scores, and by how they fill gaps.

A likelihood rewards the short range, but a gap's total depends on the long one. So stretches like
the record's own gaps are hidden, and quick fits are scored on those too.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pointgap.inference.assessment.stretches import in_events, scored, usual_gap
from pointgap.inference.bound import AnyModel, Candidate
from pointgap.inference.processes import BOUND_MODELS, bind
from pointgap.inference.progress import ignore
from pointgap.inference.renewal.candidates import pooled_candidates
from pointgap.models.cox.process import LogGaussianCox
from pointgap.models.pooled import JOINT
from pointgap.models.process import Process
from pointgap.models.structural.process import StructuralCox
from pointgap.observations.arrays import Floats
from pointgap.observations.counts import has_bounds
from pointgap.observations.errors import DataError, counted, holding_warnings, warn
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.panel import Panel, kind_of, records_of
from pointgap.observations.record import Record, contents_of
from pointgap.observations.reports import are_reports

_FEWEST_EVENTS, _FEWEST_STRETCHES, _MOST_GAPS, _MOST_FOLDS = 30, 6, 50, 3
_DRAWS, _FEWEST_DRAWS, _EVENTS_DRAWN = 150, 30, 1_000_000


def held_out_scores(
    data: Events, candidates: Sequence[Candidate], rng: np.random.Generator
) -> Floats:
    """Return the CRPS of log(1 + total), candidate by stretch; NaN where a fill fails.

    There are no stretches if the record is too short for them, or mostly gaps.
    """
    line, none = timeline_of(data), np.zeros((len(candidates), 0))
    missed = len(data) * (float(line.clock.elapsed(*line.span)) / line.exposure - 0.8)
    draws = min(int(_EVENTS_DRAWN / (missed + 1)), _DRAWS)
    if len(data) < _FEWEST_EVENTS or len(line.gaps) > _MOST_GAPS or draws < _FEWEST_DRAWS:
        return none
    length = line.clock.present_duration(usual_gap(line))
    stretches = [each for each in in_events(data, length, None, rng) if each["fold"] < _MOST_FOLDS]
    if len(stretches) < _FEWEST_STRETCHES:
        return none
    scores = np.full((len(candidates), len(stretches)), np.nan)
    for fold in sorted({each["fold"] for each in stretches}):
        own, hidden = {n: each for n, each in enumerate(stretches) if each["fold"] == fold}, data
        for each in own.values():
            hidden = hidden.hide(each["start"], each["end"])
        starts = [start for start, _ in hidden.gaps]
        for row, candidate in zip(scores, candidates, strict=True):
            if (process := candidate.fitted) is None:
                continue
            try:
                impute = next(iter(bind(hidden, process).imputers().values()))
                fills = impute(draws, rng, ignore, **candidate.imputing)
            except DataError:  # It explodes.
                continue
            for place, each in own.items():
                totals = fills.counts[:, starts.index(each["start"])]
                row[place] = scored(np.log1p(totals), np.log1p(each["truth"]))["crps"]
    return scores


_CLEAR, _MATERIAL = 2.0, 0.05
"""To overrule the log score, a rival's fills are better by so many standard errors, and so much."""
_FEW_EVENTS, _FEW_BINS = 10, 10


class Decision(NamedTuple):
    """What `pg.Choice` shows, and what the fit may go on from."""

    process: Process
    reason: str
    table: pd.DataFrame
    pooling: str | None
    bound: AnyModel | None


def _offered(data: Record) -> list[Candidate]:
    contents, found = contents_of(data), list[Candidate]()
    for kind in BOUND_MODELS:
        if has_bounds(data) and not kind.takes_bounds:
            continue
        if contents.kind in kind.records and (kind.takes_totals or not contents.is_late.any()):
            found += kind.candidates(data)
    return found


def _offered_for_many(panel: Panel, pooling: str | None) -> list[Candidate]:
    """Of the models of counts only one can join series, and only the other can pool them."""
    if pooling == JOINT or (pooling is None and kind_of(panel) == "counts"):
        finding = "any series that move together can fill each other's gaps"
        return [Candidate(StructuralCox(), 0.0, "cox", finding, pooling=JOINT)]
    if kind_of(panel) == "counts":
        finding = "series of counts are to share their parameters"
        return [Candidate(LogGaussianCox(), 0.0, "cox", finding, pooling=pooling)]
    return [each for each in pooled_candidates(panel) if pooling in (None, each.pooling)]


def _label(candidate: Candidate) -> str:
    return repr(candidate.process) + f", {candidate.pooling} pooling" * bool(candidate.pooling)


def _poisson_score(data: Events) -> float:
    given = timeline_of(data).ends_are_events
    return float((len(data) - given) * (np.log(max(len(data), 1) / data.exposure) - 1))


def _finalists(data: Any, ranked: Sequence[Candidate]) -> list[Candidate]:
    """Return the best of each kind, but for those that see nothing that Poisson's process lacks."""
    if not isinstance(data, Events):
        return [ranked[0]]
    best = [
        next(each for each in ranked if each.kind == kind)
        for kind in dict.fromkeys(each.kind for each in ranked)
    ]
    return best[:1] + [each for each in best[1:] if each.log_score > _poisson_score(data)]


def _overruling(scores: Floats) -> int:
    """Return the finalist whose fills are clearly better than the first's, or else 0."""
    means = scores.mean(axis=1)
    if np.isnan(means[0]):
        return int(np.argmin(np.isnan(means)))
    errors = (scores - scores[0]).std(axis=1, ddof=1) / np.sqrt(scores.shape[1])
    is_better = means[0] - means > np.maximum(_CLEAR * errors, _MATERIAL * means[0])
    return int(np.argmin(np.where(is_better, means, np.inf)))


def _reason(chosen: Candidate, ranked: Sequence[Candidate], rivals: int, stretches: int) -> str:
    start = f"{chosen.finding[0].upper()}{chosen.finding[1:]}: {_label(chosen)}"
    if rivals == 1:
        return f"{start} is the one model that suits this."
    if chosen is not ranked[0]:
        return (
            f"{start} fills {stretches} hidden stretches of the record clearly better than "
            f"{ranked[0].process}, which has the best log score."
        )
    among = f"the {len(ranked)} that suit its gaps" if len(ranked) < rivals else f"{rivals} models"
    if len(ranked) == 1:
        return f"{start} is the one model of {rivals} that suits its gaps."
    tried = f", and no other kind fills {stretches} hidden stretches clearly better"
    return f"{start} predicts the record best of {among}{tried * bool(stretches)}."


def _warn_if_slight(data: Any) -> None:
    events = int(sum(contents_of(each).total for each in records_of(data)))
    size, is_counts = sum(map(len, records_of(data))), kind_of(data) == "counts"
    if events < _FEW_EVENTS or (is_counts and size < _FEW_BINS):
        seen = counted(events, "event") + f" in {counted(size, 'bin')}" * is_counts
        warn(
            f"With {seen} the record cannot tell one model from another, so the answer rests on "
            "the one assumed. Name the process that you believe, with priors."
        )


def decide(data: Record | Panel, pooling: str | None, rng: np.random.Generator) -> Decision:
    """Take the best log score, unless another kind of process fills gaps clearly better."""
    _warn_if_slight(data)
    # The fit of the chosen one will say what matters.
    with holding_warnings(), np.errstate(all="ignore"):
        if are_reports(data):
            offered = [Candidate(StructuralCox(), 0.0, "cox", "cases are reported late")]
        else:
            offered = (
                _offered_for_many(data, pooling) if isinstance(data, Panel) else _offered(data)
            )
        offered.sort(key=lambda each: -np.nan_to_num(each.log_score, nan=-np.inf))
        ranked = [each for each in offered if not each.objection] or offered
        finalists, scores = _finalists(data, ranked), np.zeros((0, 0))
        if len(finalists) > 1 and isinstance(data, Events):
            scores = held_out_scores(data, finalists, rng)
    chosen = finalists[_overruling(scores) if scores.size else 0]
    crps = (
        dict(zip(map(_label, finalists), scores.mean(axis=1), strict=True)) if scores.size else {}
    )
    rows = {
        _label(each): (
            each.log_score - ranked[0].log_score,
            crps.get(_label(each), np.nan),
            each is chosen,
            each.objection,
        )
        for each in offered
    }
    columns = ["log_score", "gap_crps", "chosen", "objection"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("candidate")
    reason = _reason(chosen, ranked, len(offered), scores.shape[1])
    return Decision(chosen.process, reason, table, chosen.pooling, chosen.bound)
