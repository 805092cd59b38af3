"""The algorithms that serve `Renewal`."""

from pointgap.inference.markov.imputation import chain_imputers
from pointgap.inference.renewal.chains import conditional_logpdf, draw_hidden, papangelou
from pointgap.inference.renewal.estimation import maximum_likelihood
from pointgap.inference.renewal.imputation import impute_exactly, reconstruct
from pointgap.inference.renewal.monte_carlo import monte_carlo_likelihood
from pointgap.inference.renewal.naive import naive
from pointgap.inference.renewal.pooled import sample_with_levels
from pointgap.inference.renewal.posterior import sample_posterior
from pointgap.inference.renewal.predictions import RenewalPredictions
from pointgap.inference.toolkit import Toolkit
from pointgap.models.renewal.process import Renewal

TOOLKIT = Toolkit(
    loglik=Renewal._loglik,
    simulate=Renewal._simulate,
    estimators={"mle": maximum_likelihood, "naive": naive, "mcml": monte_carlo_likelihood},
    imputers={"exact": impute_exactly, **chain_imputers(draw_hidden)},
    sample_posterior=sample_posterior,
    reconstruct=reconstruct,
    predictions=RenewalPredictions,
    papangelou=papangelou,
    conditional_logpdf=conditional_logpdf,
    sample_with_levels=sample_with_levels,
)
