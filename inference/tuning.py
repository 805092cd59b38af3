"""Fit a proposal to a posterior by importance sampling, round after round."""

import numpy as np
from scipy.special import softmax

from pointgap.inference.mixture import MOST_DIMENSIONS, Mixture, fitted_mixture
from pointgap.inference.progress import Advance, ignore
from pointgap.inference.proposal import Proposal, fitted
from pointgap.inference.whitened import Whitened
from pointgap.observations.arrays import Floats

_ROUNDS, _MIXTURE_ROUNDS = 3, 6
_CLOSE, _POOR = 0.9, 0.7  # Effective shares of a round's draws.


class Tuner:
    """Holds every proposal tried so far, and fits the next to all their draws.

    That is nearly Gaussian, or in few dimensions a mixture if the other does poorly.
    """

    def __init__(self, target: Whitened, count: int, rng: np.random.Generator) -> None:
        self._target, self._rng, (peaks, size) = target, rng, target.modes.shape
        self._rounds: list[tuple[Proposal | Mixture, Floats, Floats]] = []
        self._can_mix, self._mixes = size <= MOST_DIMENSIONS, peaks > 1
        self.proposal: Proposal | Mixture = Proposal.standard(size)
        if self._mixes:
            self.proposal = Mixture(np.full(peaks, 1 / peaks), *target.peaks())
        self.draw(count * peaks)
        while len(self._rounds) < (_MIXTURE_ROUNDS if self._mixes else _ROUNDS):
            if len(self._rounds) > 1 and self._efficiency() > _CLOSE:
                break
            self.refit(0)
            self.draw(count)

    def draw(self, count: int, advance: Advance = ignore) -> tuple[Floats, Floats]:
        """Return new draws of the current proposal, and the log posterior at each."""
        z = self.proposal.draw(count, self._rng)
        self._rounds.append((self.proposal, z, self._target.logp_at(z, advance)))
        return self._rounds[-1][1:]

    def _efficiency(self) -> float:
        proposal, z, logp = self._rounds[-1]
        weights = softmax(np.maximum(logp, -1e300) - proposal.logpdf(z))
        return float(1 / np.sum(weights**2) / len(z))

    def refit(self, starts: int) -> tuple[Floats, Floats]:
        """Fit the proposal anew, and return posterior draws for the chains to start on."""
        proposals, batches, logps = zip(*self._rounds, strict=True)
        z, logp = np.vstack(batches), np.concatenate(logps)
        densities = [
            q.logpdf(z) + np.log(len(batch)) for q, batch in zip(proposals, batches, strict=True)
        ]
        weights = softmax(np.maximum(logp, -1e300) - np.logaddexp.reduce(densities))
        # One huge weight would otherwise make the whole fit its own.
        capped = np.minimum(weights, len(z) ** -0.5)
        capped /= capped.sum()
        self._mixes |= self._can_mix and len(batches) > 1 and self._efficiency() < _POOR
        self.proposal = fitted_mixture(z, capped, self._rng) if self._mixes else fitted(z, capped)
        chosen = self._rng.choice(len(z), starts, p=weights)
        return z[chosen], logp[chosen]
