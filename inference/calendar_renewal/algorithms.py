"""The algorithms that serve a `Renewal` with calendar terms."""

from typing import Any

from pointgap.inference.calendar_renewal import fitting, rescaling
from pointgap.inference.calendar_renewal.likelihood import CalendarLikelihood
from pointgap.inference.contract.algorithms import Algorithms, Fitting
from pointgap.inference.markov.chains import chain_imputers
from pointgap.models.renewal.likelihood import warn_if_unresolved
from pointgap.models.renewal.process import Renewal, calendar_of, steady
from pointgap.observations.events import Events, timeline_of


def _prepare(data: Events, process: Renewal) -> Events:
    timeline_of(data)
    return data


def _loglik(data: Events, process: Renewal) -> float:
    likelihood = CalendarLikelihood(data, process)
    likelihood.clock.layout.warn_if_coarse()
    terms, error = likelihood.terms({})
    warn_if_unresolved(error, f"for {process}")
    return float(terms.sum())


def _arguments(data: Events, process: Renewal) -> dict[str, Any]:
    own = {"family": process.family, "start": process.start, **steady(process).params}
    return own | calendar_of(process).arguments()


ALGORITHMS = Algorithms[Events, Renewal](
    process=Renewal,
    prepare=_prepare,
    loglik=_loglik,
    simulate=rescaling.simulate,
    estimators={"mle": fitting.maximum_likelihood},
    imputers={"exact": rescaling.impute_exactly, **chain_imputers(rescaling.draw_hidden)},
    papangelou=rescaling.papangelou,
    conditional_logpdf=rescaling.conditional_logpdf,
    fitting=Fitting(
        parameters=lambda data, process: CalendarLikelihood(data, process).parameters,
        build_model=fitting.build_model,
        sample_posterior=fitting.sample_posterior,
        reconstruct=rescaling.reconstruct,
        predictions=rescaling.CalendarPredictions,
        arguments=_arguments,
        follows=lambda data, process: calendar_of(process).cycles,
    ),
    refusals={
        "pooling": "Series cannot share a renewal process with calendar terms. Use pg.fit_many, or "
        "pg.StructuralCox with pooling='joint'."
    },
)
