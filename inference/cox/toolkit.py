"""The algorithms that serve `LogGaussianCox`."""

from pointgap.inference.cox.contrast import minimum_contrast
from pointgap.inference.cox.estimation import maximum_likelihood
from pointgap.inference.cox.imputation import impute_by_mala, impute_exactly, reconstruct
from pointgap.inference.cox.posterior import sample_posterior, sample_with_levels
from pointgap.inference.cox.predictions import CoxPredictions
from pointgap.inference.toolkit import Toolkit
from pointgap.models.cox.process import LogGaussianCox

TOOLKIT = Toolkit(
    loglik=LogGaussianCox._loglik,
    simulate=LogGaussianCox._simulate,
    estimators={"mle": maximum_likelihood, "contrast": minimum_contrast},
    imputers={"exact": impute_exactly, "mala": impute_by_mala},
    sample_posterior=sample_posterior,
    reconstruct=reconstruct,
    predictions=CoxPredictions,
    sample_with_levels=sample_with_levels,
)
