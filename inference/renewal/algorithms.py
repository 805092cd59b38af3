"""The algorithms that serve `Renewal`."""

from typing import Any

from pointgap.inference.contract.algorithms import Algorithms, Fitting, Pooling, refuse_capacity
from pointgap.inference.contract.lookup import prepared
from pointgap.inference.markov.chains import chain_imputers
from pointgap.inference.renewal.chains import conditional_logpdf, draw_hidden, papangelou
from pointgap.inference.renewal.estimation import maximum_likelihood
from pointgap.inference.renewal.imputation import impute_exactly, reconstruct, reconstruct_in_groups
from pointgap.inference.renewal.levels import model_with_levels, sample_with_levels
from pointgap.inference.renewal.monte_carlo import monte_carlo_likelihood
from pointgap.inference.renewal.naive import naive
from pointgap.inference.renewal.posterior import build_model, sample_posterior
from pointgap.inference.renewal.predictions import RenewalPredictions
from pointgap.models.parameters import Parameter
from pointgap.models.renewal.laws import LAWS
from pointgap.models.renewal.layout import joined
from pointgap.models.renewal.priors import parameters_of
from pointgap.models.renewal.process import Renewal, calendar_of, layouts_of, loglik, simulate
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.panel import Panel

_WITH_CALENDAR = "pointgap.inference.calendar_renewal.algorithms"


def _prepare(data: Events, process: Renewal) -> Events:
    timeline_of(data)
    return data


def _parameters(data: Events | Panel, process: Renewal) -> list[Parameter]:
    return parameters_of(joined(layouts_of(data, process)), LAWS[process.family], process.params)


def _has_latent(data: Events, process: Renewal, latent: bool, capacity: int | None) -> bool:
    if not latent:
        refuse_capacity(capacity)
    return latent and bool(data.gaps)


def _arguments(data: Events | Panel, process: Renewal) -> dict[str, Any]:
    return {"family": process.family, "start": process.start, **process.params}


ALGORITHMS = Algorithms[Events, Renewal](
    process=Renewal,
    prepare=_prepare,
    loglik=loglik,
    simulate=simulate,
    estimators={"mle": maximum_likelihood, "naive": naive, "mcml": monte_carlo_likelihood},
    imputers={"exact": impute_exactly, **chain_imputers(draw_hidden)},
    papangelou=papangelou,
    conditional_logpdf=conditional_logpdf,
    fitting=Fitting(
        parameters=_parameters,
        build_model=build_model,
        sample_posterior=sample_posterior,
        reconstruct=reconstruct,
        reconstruct_in_groups=reconstruct_in_groups,
        predictions=RenewalPredictions,
        has_latent=_has_latent,
        arguments=_arguments,
    ),
    variant=lambda process: _WITH_CALENDAR if calendar_of(process).terms else None,
    pooling=Pooling(
        prepare=lambda panel, process: Panel(panel.each(lambda record: prepared(record, process))),
        build_model=model_with_levels,
        sample_posterior=sample_with_levels,
    ),
)
