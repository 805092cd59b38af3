"""The algorithms that serve `Renewal`."""

from pointgap.inference.renewal.estimation import maximum_likelihood
from pointgap.inference.renewal.imputation import impute_exactly, reconstruct
from pointgap.inference.renewal.posterior import sample_posterior
from pointgap.inference.toolkit import Toolkit

TOOLKIT = Toolkit(
    estimators={"mle": maximum_likelihood},
    imputers={"exact": impute_exactly},
    sample_posterior=sample_posterior,
    reconstruct=reconstruct,
)
