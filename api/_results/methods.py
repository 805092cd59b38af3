"""A paragraph for the methods section of a paper."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from pointgap._results.filling import Filling
from pointgap._results.totals import Subject
from pointgap._version import __version__
from pointgap.inference.processes import class_for
from pointgap.inference.results import SEED
from pointgap.inference.sampling.convergence import RULE, Convergence
from pointgap.models.process import describe, is_distribution, name_of, of_each_series
from pointgap.observations.errors import counted
from pointgap.observations.panel import Panel, records_of
from pointgap.observations.record import contents_of
from pointgap.observations.reports import are_reports

_MOST_LISTED = 6
_FOR_THE_ANALYST = re.compile("Ask for|Fitted together|Fitted alone|The record is large")


class Workings(NamedTuple):
    """A fit, as those who describe it see it."""

    verbs: Any
    """The `Fit` itself, for its public methods."""
    filling: Filling
    subject: Subject
    lost_priors: Sequence[str]
    convergence: Callable[[], Convergence]
    heading: Callable[[], str]
    plotter: Callable[[], Callable[..., Any]]

    @property
    def assumptions(self) -> list[str]:
        """What the process says of the events, and then of many series."""
        process: Any = self.filling.bound.process
        inner = of_each_series(process)
        return [class_for(inner).assumption, *([] if inner is process else [process.assumption])]


def _percent(share: float) -> str:
    return f"{share:.0%}" if 0.095 <= share <= 0.99 else f"{100 * share:.2g}%"


def _gaps(fit: Workings, whole: pd.Series) -> str:
    data = fit.subject.data
    subject = f"The {len(data)} series" if isinstance(data, Panel) else "The record"
    if are_reports(data):
        return (
            f"Cases that were not yet reported were nowcast with pointgap {__version__}, from the "
            "dates of the cases and of their reports. The delays were fitted by beta-binomial "
            "regression, with their right truncation, under Laplace's approximation."
        )
    if not data.gaps:
        return f"{subject}, which had no gap, was analysed with pointgap {__version__}."
    if not whole["p_any"] and any(contents_of(each).is_late.any() for each in records_of(data)):
        share = "whose events were reported late"
    else:
        share = f"leaving {_percent(1 - whole['watched'])} of the time unobserved"
    return (
        f"{subject} had {counted(len(data.gaps), 'gap')}, {share}. The events there were imputed "
        f"from their posterior distribution with pointgap {__version__}."
    )


def _model(fit: Workings, process: Any) -> str:
    shown = name_of(process) if fit.lost_priors else repr(process)
    how = ", chosen by pointgap for how well it predicts the record" * bool(fit.verbs.choice)
    sentences = re.split(r"(?<=\.) (?=[A-Z])", fit.filling.posterior.description)
    details = [each for each in sentences if not _FOR_THE_ANALYST.match(each)]
    return " ".join([f"The model was {shown}{how}.", *fit.assumptions, *details])


def _priors(fit: Workings) -> str:
    """A long list of defaults is left to the manual of the version."""
    given = {
        n: describe(x) for n, x in fit.filling.bound.process.params.items() if is_distribution(x)
    }
    given |= dict.fromkeys(fit.lost_priors, "a prior of the analyst's")
    priors = fit.filling.bound.priors | given
    listed = priors if len(priors) <= _MOST_LISTED else given
    rest = "that version's weakly informative defaults"
    if not listed:
        return f"The priors were {rest}." if priors else ""
    words = "; ".join(f"{name}, {prior}" for name, prior in listed.items())
    return f"The priors were: {words}{'' if listed is priors else f'; and otherwise {rest}'}."


def _sampling(fit: Workings) -> str:
    chains, draws = fit.filling.posterior.shape
    seed = fit.filling.posterior.idata["posterior"].attrs.get(SEED)
    convergence = fit.convergence()
    parts = {"the parameters": convergence.parameters, "the gaps' totals": convergence.totals}
    verdicts = [
        f"{'met' if mixing.meets_rule else 'not met'} for {subject}"
        for subject, mixing in parts.items()
        if mixing is not None
    ]
    faults = " Some trajectories diverged, or were cut short." * bool(convergence.faults)
    return (
        f"The posterior was sampled in {counted(chains, 'chain')} of {draws:,} draws "
        f"({f'seed {seed}' if seed else 'the seed was not recorded'}). The criterion of "
        f"convergence, {RULE}, was {', and '.join(verdicts) or 'not tested'}.{faults}"
    )


def _filled(
    whole: pd.Series, if_busier: Mapping[float, pd.Series], ratio: float, is_nowcast: bool
) -> str:
    if not whole["p_any"]:
        return "No event was taken as lost."
    share = 1 - whole["seen"] / whole["median"] if whole["median"] else 0.0
    assumed = "The gaps were assumed not to depend on the events"
    if ratio != 1:
        assumed = f"The gaps were assumed to have been {ratio:g} times as busy as the model expects"
    others = " and ".join(f"{row['median']:,.0f}" for row in if_busier.values())
    others = others and f"; at half and at double the modelled rate, the total would be {others}"
    if is_nowcast:
        assumed = "Cases that are never reported are not counted"
    return (
        f"The total is {whole['median']:,.0f} (median; 90% equal-tailed interval "
        f"{whole['lower']:,.0f} to {whole['upper']:,.0f}), of which {_percent(share)} was filled "
        f"in. {assumed}{others}."
    )


def methods_of(
    fit: Workings, whole: pd.Series, if_busier: Mapping[float, pd.Series], ratio: float
) -> str:
    """Return it. `whole` is the row of the record's total, and `if_busier` that at other ratios."""
    process = of_each_series(fit.filling.bound.process)
    parts = [_gaps(fit, whole), _model(fit, process), _priors(fit), _sampling(fit)]
    parts += (
        [_filled(whole, if_busier, ratio, are_reports(fit.subject.data))]
        if fit.subject.data.gaps
        else []
    )
    return " ".join(" ".join(parts).split())
