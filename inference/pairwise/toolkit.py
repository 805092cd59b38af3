"""The algorithms that serve `Pairwise`."""

from pointgap.inference.markov.imputation import chain_imputers
from pointgap.inference.pairwise.density import conditional_logpdf, loglik, papangelou
from pointgap.inference.pairwise.estimation import monte_carlo_likelihood
from pointgap.inference.pairwise.imputation import draw_hidden, reconstruct
from pointgap.inference.pairwise.posterior import sample_posterior
from pointgap.inference.pairwise.predictions import PairwisePredictions
from pointgap.inference.pairwise.simulation import simulate
from pointgap.inference.toolkit import Toolkit

TOOLKIT = Toolkit(
    loglik=loglik,
    simulate=simulate,
    estimators={"mle": monte_carlo_likelihood, "mcml": monte_carlo_likelihood},
    imputers=chain_imputers(draw_hidden),
    sample_posterior=sample_posterior,
    reconstruct=reconstruct,
    predictions=PairwisePredictions,
    papangelou=papangelou,
    conditional_logpdf=conditional_logpdf,
)
