"""A whole family of `StructuralCox`: the negative binomial, with a parameter of its own."""

from dataclasses import dataclass
from typing import ClassVar

import pymc as pm
from scipy import stats

from pointgap.models.counts.family import CountFamily
from pointgap.models.distributions import LogNormal
from pointgap.models.structural.layers import FAMILIES


@dataclass(frozen=True)
class NegativeBinomial(CountFamily):
    """Its variance is mean + mean² / shape."""

    shape: float
    priors: ClassVar = {"shape": LogNormal(1.0, 1.0)}

    def logpmf(self, xp, counts, z):
        k = self.shape
        choices = xp.gammaln(counts + k) - xp.gammaln(k) - xp.gammaln(counts + 1)
        return choices + k * xp.log(k) + counts * z - (counts + k) * xp.log(k + xp.exp(z))

    def derivatives(self, xp, counts, z):
        share = 1 / (1 + self.shape * xp.exp(-z))
        return counts - (counts + self.shape) * share, (counts + self.shape) * share * (1 - share)

    def cdf(self, counts, means):
        return stats.nbinom.cdf(counts, self.shape, self.shape / (self.shape + means))

    def draw(self, means, rng):
        return rng.negative_binomial(self.shape, self.shape / (self.shape + means))

    def dist(self, means):
        return pm.NegativeBinomial.dist(mu=means, alpha=self.shape)


FAMILIES["negative binomial"] = NegativeBinomial
