"""The algorithms that serve `Pairwise`."""

from pointgap.inference.contract.algorithms import Algorithms, Fitting
from pointgap.inference.markov.chains import chain_imputers
from pointgap.inference.markov.gibbs import check_missed_times
from pointgap.inference.pairwise.density import conditional_logpdf, loglik, papangelou
from pointgap.inference.pairwise.estimation import monte_carlo_likelihood
from pointgap.inference.pairwise.imputation import draw_hidden, reconstruct
from pointgap.inference.pairwise.posterior import build_model, parameters, sample_posterior
from pointgap.inference.pairwise.predictions import PairwisePredictions
from pointgap.inference.pairwise.simulation import simulate
from pointgap.models.mean.mean import AS_THE_RECORD_SUITS
from pointgap.models.pairwise.model import arguments, has_trend, possible_record
from pointgap.models.pairwise.process import Pairwise
from pointgap.observations.cycles import CYCLES
from pointgap.observations.events import Events

ALGORITHMS = Algorithms[Events, Pairwise](
    process=Pairwise,
    prepare=possible_record,
    loglik=loglik,
    simulate=simulate,
    estimators={"mle": monte_carlo_likelihood, "mcml": monte_carlo_likelihood},
    imputers=chain_imputers(draw_hidden),
    papangelou=papangelou,
    conditional_logpdf=conditional_logpdf,
    fitting=Fitting(
        parameters=parameters,
        build_model=build_model,
        sample_posterior=sample_posterior,
        reconstruct=reconstruct,
        predictions=PairwisePredictions,
        # The missed events are variables whatever is asked.
        has_latent=lambda data, process, latent, capacity: latent and bool(data.gaps),
        check_latent=check_missed_times,
        arguments=arguments,
        follows=lambda data, process: list(CYCLES) * has_trend(process),
        outage_mean=lambda data, process: None if has_trend(process) else AS_THE_RECORD_SUITS,
    ),
)
