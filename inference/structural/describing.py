"""What a structural fit tells its user, in words and in warnings."""

from collections.abc import Sequence

import pandas as pd
import xarray as xr

from pointgap.inference.sampling.prior_warnings import warn_if_few, warn_of_humps
from pointgap.models.process import is_fixed
from pointgap.models.structural.days import USUAL_WEEKEND, in_words
from pointgap.models.structural.model import Member, Model
from pointgap.models.structural.process import Joint
from pointgap.observations.counts import Counts
from pointgap.observations.errors import counted, first_few, warn
from pointgap.observations.panel import Panel, histograms_of

_UNSHOWN = ("minute", "weekend_hour", "weekday_hour", "near_holiday", "unseen")
_NOTABLE_ERROR = 0.5


def shown(members: Sequence[Member]) -> list[str]:
    """Return the variables of a summary: each series' chief coefficients, then its variances."""
    names = []
    for member in members:
        terms = [t.name for t in member.free_terms if t.name not in _UNSHOWN]
        own = sorted(terms, key=lambda name: name != member.parts.mean.level)
        own += [each.name for each in member.variances if not is_fixed(each.given)]
        names += [member.prefix + name for name in own]
    return names


def _reasons(member: Member) -> dict[str, str]:
    """Return why the member's gaps are extrapolations; within a known total they are none."""
    lost = member.series.is_lost
    return {
        part: each.reason
        for part, each in member.extrapolations.items()
        if each.reason and lost[each.sds > 0].any()
    }


def _warn_of_record(member: Member, where: str) -> None:
    histogram = member.series.histogram.with_guesses()
    total, bins = int(histogram.total), len(histogram.observed) + len(histogram.totals)
    if member.parts.is_open:
        warn_if_few(total, bins, where)
    if member.parts.is_open and (reasons := _reasons(member)):
        closed = ""
        if reasons.keys() & {"hour", "weekday"}:
            closed = " If nothing can happen then, give absent='closed'."
        warn(
            f"Filling the gaps{where} is an extrapolation: {'; '.join(reasons.values())}. The "
            f"intervals are widened for that, by a guess that the record cannot test.{closed}"
        )
    for term in member.free_terms:
        is_seen = member.series.exposure > 0
        if term.layer == "covariates" and term.unseen(is_seen, ~is_seen):
            warn(
                f"{term.name} is the same in every observed bin{where}, so in the gaps the prior "
                "decides its effect."
            )


def warn_before_fitting(data: Counts | Panel, process: object, members: Sequence[Member]) -> None:
    """Warn of what the record cannot tell, of silences left out, and of humped priors."""
    names = list(data) if isinstance(data, Panel) else []
    for member in members:
        _warn_of_record(member, f" in series {names[member.place]!r}" if names else "")
    for place, first, stop in process.silences if isinstance(process, Joint) else ():
        start, end = pd.Index(histograms_of(data)[place].labels[[first, stop - 1]]).astype(str)
        warn(
            f"Nothing was recorded in series {names[place]!r} from {start} to {end}. That looks "
            "like an outage, which would mislead the other series, so those bins are left out of "
            "the fit. To have them filled, declare it with .hide(start, end)."
        )
    warn_of_humps(members[0].parameters)


def _layers_in_words(member: Member) -> str:
    harmonics = [
        f"{len(t.labels) // 2} annual harmonics" for t in member.terms if t.name == "harmonics"
    ]
    names: list[str] = [n for n in ("level", "spells", "noise") if n in member.layers]
    names += [t.name for t in member.terms if t.name in ("weekday", "hour", "holiday", "trend")]
    switches = dict.fromkeys(layer.switch for layer in member.layers.values())
    names += harmonics + [name for name in switches if name not in ("level", "spells", "noise")]
    names += [term.name for term in member.terms if term.layer == "covariates"]
    return f"Layers: {', '.join(names) or 'none'}."


def _calendar_in_words(data: Counts | Panel, members: Sequence[Member]) -> list[str]:
    sentences, names = [], list(data) if isinstance(data, Panel) else []
    for weekend in sorted({member.series.days_off for member in members} - {USUAL_WEEKEND}):
        own = [member.place for member in members if member.series.days_off == weekend]
        where = f" in {first_few([names[n] for n in own])}" if len(own) < len(members) else ""
        sentences.append(f"The weekend is {in_words(weekend)}{where}.")
    if (holidays := members[0].parts.holidays) and holidays.leaves_out_regions:
        sentences.append(f"The holidays are those of all {holidays.code}, and not of any region.")
    return sentences


def described(data: Counts | Panel, models: Sequence[Model], idata: xr.DataTree, draws: int) -> str:
    """Return what was chosen for the user, and how exact the fit is. So many `draws` were asked."""
    first, sentences = models[0].members[0], []
    if first.series.histogram.unwatched is not None:
        sentences.append(f"Events counted in bins of {first.series.histogram.width}.")
    if bounded := sum(len(each.bounded) for each in histograms_of(data)):
        sentences.append(f"Filled within their bounds: {counted(bounded, 'count')}.")
    if isinstance(data, Panel):
        names = [*map(repr, data)]
        groups = [[names[member.place] for member in model.members] for model in models]
        sentences += [f"Fitted together: {', '.join(own)}." for own in groups if len(own) > 1]
        if alone := [own[0] for own in groups if len(own) == 1]:
            sentences.append(f"Fitted alone, as moving with no other: {', '.join(alone)}.")
    sentences.append(_layers_in_words(first))
    sentences += _calendar_in_words(data, [each for model in models for each in model.members])
    if any(m.extrapolations.keys() - _reasons(m) for model in models for m in model.members):
        sentences.append(
            "Some weekdays or hours were only seen in totals, so their shares are loose."
        )
    if (made := idata["posterior"].sizes["draw"]) < draws:
        sentences.append(
            f"The record is large, so each chain made {made} draws. Ask for over 1,000 to get all."
        )
    if (error := idata["sample_stats"].attrs.get("approximation_error")) is not None:
        sentences.append(
            f"The posterior is approximate, to {max(error, 0.01):.2f} standard deviations."
        )
    return " ".join(sentences)


def warn_if_unsettled(error: float, members: Sequence[Member]) -> None:
    """Warn if more sweeps of propagation would move a parameter by so many standard deviations."""
    if error > _NOTABLE_ERROR:
        may_name = members[0].parts.holidays is None and members[0].series.has_calendar
        advice = " If the outliers are holidays, name them with holidays=." * may_name
        warn(
            "The fast approximation has not settled, as happens with outliers side by side and "
            f"with joint series. The layers' parameters may be off by {error:.1f} standard "
            f"deviations, and the gaps by less.{advice} latent=True is exact, and slower."
        )
