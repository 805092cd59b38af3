"""The rows of the working linear model, in the order that the filter takes them.

A row is one thing that was counted, or the prior of one shared shock. It sees one linear function
η of the log intensities z. What the `Observation` makes of its η comes back as the moments of
Z(m) = ∫ p(y | η + ε) Normal(η; m, v) dη dε, which is all that expectation propagation asks.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pointgap.inference.structural.solver.kalman import CUMULATE, OBSERVE, Schedule
from pointgap.models.compiled import inlined_kernel, kernel
from pointgap.models.counts.family import CountFamily
from pointgap.models.counts.observation import Counted
from pointgap.models.structural.components import SHOCK_SHARE, noise_of
from pointgap.models.structural.model import Model, Values, draw_log_intensities
from pointgap.models.structural.states import Dynamics, dynamics_of
from pointgap.observations.arrays import Floats, Ints

_MOST_LOG_MEAN = 30.0


class System(NamedTuple):
    """All that depends on the parameters."""

    values: Values
    recursions: Floats
    law: Dynamics
    """That which the recursions give."""
    mean: Floats
    """With `sd`, the coefficients' prior."""
    sd: Floats
    mixtures: Floats
    """Each a `Noise.mixture`: for each channel, then for each row that sums several bins."""
    families: Sequence[CountFamily]
    """By series."""


class Tilted(NamedTuple):
    """Z(m), for each row."""

    log_mass: Floats
    gradient: Floats
    """d log Z / dm."""
    curvature: Floats
    """-d² log Z / dm²."""
    by_mixture: Floats
    """The derivatives of Σ log Z by the entries of the mixtures."""


class _Part(NamedTuple):
    """The rows of one observation."""

    observation: Counted
    channel: int
    rows: Ints
    place: slice
    """Of those rows, when all parts lie end to end."""


class Rows:
    """ỹ ~ Normal(η, R). Sums over bins are linearised at the `reference` z, bin by channel."""

    def __init__(self, model: Model, reference: Floats | None = None) -> None:
        self.model = model
        shape = model.bins, model.channels
        reference = np.zeros(shape) if reference is None else reference
        # A row stands at the last of its bins. The filter carries the others' sum to there.
        ends = np.indices(shape)[0]
        actions = np.zeros(shape, np.int64)
        counts, guesses, offsets, weights, carried = np.zeros((5, *shape))
        found = []
        for c, (member, span) in enumerate(zip(model.members, model.spans, strict=True)):
            for observation in member.counted:
                bins = span.start + observation.bins
                firsts, lasts = bins[observation.edges[:-1]], bins[observation.edges[1:] - 1]
                weights[bins, c], offsets[lasts, c] = observation.tangent(reference[span, c])
                counts[lasts, c], guesses[lasts, c] = observation.counts, observation.guesses
                ends[bins, c] = lasts[observation.owners]
                actions[bins, c] = CUMULATE
                actions[lasts, c] = OBSERVE
                carried[bins, c] = 1.0
                carried[firsts, c] = 0.0
                found.append((observation, c, lasts))
        if model.is_joint:
            shocks = np.flatnonzero(actions.any(axis=1)), model.channels - 1
            actions[shocks], weights[shocks], counts[shocks] = OBSERVE, 1.0, -1.0

        is_row = actions == OBSERVE
        row_at = np.cumsum(is_row).reshape(shape) - 1
        self.bins, self.channels = np.nonzero(is_row)
        self.counts, self.guesses, self.offsets = counts[is_row], guesses[is_row], offsets[is_row]
        self.is_shock = self.channels == len(model.members)
        self._parts, first = list[_Part](), 0
        for observation, c, lasts in found:
            self._parts.append(
                _Part(observation, c, row_at[lasts, c], slice(first, first + len(lasts)))
            )
            first += len(lasts)
        self._counted = np.concatenate([part.rows for part in self._parts])
        self._shocks = np.flatnonzero(self.is_shock)

        bins, channels = np.nonzero(weights)
        rows, shares = row_at[ends[bins, channels], channels], weights[bins, channels]
        self.weights = sparse.csr_array(
            (shares, (rows, bins * model.channels + channels)), shape=(len(self), weights.size)
        )
        """η = weights @ z, with z flattened."""
        self.transposed = self.weights.T.tocsr()

        totals = np.flatnonzero(carried[is_row])
        self.has_totals = len(totals) > 0
        """Whether anything depends on the reference."""
        self._total_channels = self.channels[totals]
        self._total_sizes = 1 / np.bincount(rows, shares**2)[totals]
        self.kinds = self.channels.copy()
        """Each row's among the mixtures."""
        self.kinds[totals] = model.channels + np.arange(len(totals))
        self._cumulators = len(model.members) if self.has_totals else 0
        self.schedule = self._schedule(actions, weights, carried)

    def __len__(self) -> int:
        return len(self.counts)

    def _schedule(self, actions: Ints, weights: Floats, carried: Floats) -> Schedule:
        model = self.model
        slots = int(model.membership.sum(axis=0).max()) + self.has_totals
        states = np.zeros((model.channels, slots), np.int64)
        loadings = np.zeros((model.bins, model.channels, slots))
        for c in range(model.channels):
            loaded = np.flatnonzero(model.owners == c)
            states[c, : len(loaded)] = loaded
            loadings[:, c, : len(loaded)] = model.patterns[:, loaded] * weights[:, c, None]
            if c < self._cumulators:
                states[c, -1] = len(model.owners) + c
                loadings[:, c, -1] = carried[:, c]
        return Schedule(actions, states, loadings)

    @cached_property
    def design(self) -> Floats:
        """X, row by coefficient."""
        model = self.model
        design = np.zeros((len(self), model.coefficients))
        cells = [np.arange(span.start, span.stop) * model.channels for span in model.spans]
        weights = [self.weights[:, firsts + c] for c, firsts in enumerate(cells)]
        for c, term, place in model.slots:
            design[:, place] = weights[c] @ term.columns
        return design

    def with_cumulators(self, law: Dynamics) -> Dynamics:
        """Return the dynamics of the filter's states: the model's, then constant ones."""
        if not self._cumulators:
            return law
        size = len(law.decay)
        innovation, initial = np.zeros((2, size + self._cumulators, size + self._cumulators))
        innovation[:size, :size] = law.innovation
        initial[:size, :size] = law.initial
        return Dynamics(np.append(law.decay, np.ones(self._cumulators)), innovation, initial)

    def system(self, values: Values, coefficients: Floats | None = None) -> System:
        """Return the system at these parameters, and at these coefficients if they are given."""
        model = self.model
        if coefficients is None:
            mean, sd = model.coefficient_prior(values)
        else:
            mean, sd = coefficients, np.zeros(len(coefficients))
        recursions = model.recursions(values)
        law = dynamics_of(recursions, model.sources, model.owners)
        mixtures = self.mixtures(values)
        return System(values, recursions, law, mean, sd, mixtures, model.families(values))

    def mixtures(self, values: Values) -> Floats:
        """Return the laws of the noise."""
        laws = [noise_of(each).mixture for each in values]
        if self.model.is_joint:
            laws.append((SHOCK_SHARE, 0.0, values[0]["shock_ratio"] ** 2, 0.0, 1.0))
        if not self.has_totals:
            return np.array(laws)
        within = np.zeros(len(self._total_sizes))
        for c, member in enumerate(self.model.members):
            variances = [
                each.variance_within(values[c], self._total_sizes) for each in member.components
            ]
            within += sum(variances) * (self._total_channels == c)
        mixtures = np.array(laws)
        of_bins = mixtures[self._total_channels]
        return np.concatenate([mixtures, _noise_of_totals(of_bins, self._total_sizes, within)])

    def tilt(self, system: System, mean: Floats, variance: Floats) -> Tilted:
        """Return each row's likelihood, averaged over its noise and η ~ Normal(mean, variance)."""
        means, variances = self._log_means(system, mean, variance)
        moments = [
            observation.integrate(system.families[c], means[place], variances[place])
            for observation, c, _, place in self._parts
        ]
        return _mixed(
            self._counted,
            self._shocks,
            self.kinds,
            system.mixtures,
            np.concatenate(moments),
            mean,
            variance,
        )

    def tails(self, system: System, mean: Floats, variance: Floats) -> Floats:
        """Return the chances of less than each count and of at most it, averaged likewise."""
        means, variances = self._log_means(system, mean, variance)
        result = np.zeros((2, len(self)))
        for observation, c, rows, place in self._parts:
            share = system.mixtures[self.kinds[rows], 0]
            for k, weight in enumerate([1 - share, share]):
                law = means[place, k], variances[place, k]
                result[:, rows] += weight * observation.tails(system.families[c], *law)
        return result

    def _log_means(self, system: System, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        return _with_noise(
            self._counted, self.kinds, system.mixtures, mean + self.offsets, variance
        )

    def replicate(self, values: Values, rng: np.random.Generator) -> Ints:
        """Draw new layers, and a new count for each row. The shocks' rows get 0."""
        logs, families = draw_log_intensities(self.model, values, rng), self.model.families(values)
        counts = np.zeros(len(self), np.int64)
        for observation, c, rows, _ in self._parts:
            log_means = logs[c][observation.bins] + np.log(observation.exposures)
            log_means = np.logaddexp.reduceat(log_means, observation.edges[:-1])
            # A prior may ask for more than a count can hold.
            drawn = families[c].draw(np.exp(np.minimum(log_means, _MOST_LOG_MEAN)), rng)
            counts[rows] = observation.as_reported(drawn)
        return counts


@kernel
def _noise_of_totals(mixtures: Floats, sizes: Floats, within: Floats) -> Floats:
    """Turn each law of ε into that of its total's log Σ w exp(ε), with no outlier or with some.

    Each is the lognormal with the sum's mean and variance (Fenton 1960), for n = 1 / Σ w² equal
    bins, its size. The tangent lies below the sum by half the layers' variance `within` those bins,
    which is added to both means.
    """
    result = np.empty((len(sizes), 5))
    for k in range(len(sizes)):
        share, narrow, shift, wide = mixtures[k, 0], mixtures[k, 2], mixtures[k, 3], mixtures[k, 4]
        usual, unusual, n = math.exp(narrow / 2), math.exp(shift + wide / 2), sizes[k]
        some = -math.expm1(n * math.log1p(-share))
        result[k, 0] = min(some, 1 - 1e-9)
        for case in range(2):
            odd = case * (share / some if some > 0 else 1 / n)
            mean = (1 - odd) * usual + odd * unusual
            inside = (1 - odd) * usual**2 * math.expm1(narrow) + odd * unusual**2 * math.expm1(wide)
            between = odd * (1 - odd) * (1 - 1 / n) * (unusual - usual) ** 2
            variance = math.log1p((inside + between * some) / n / mean**2)
            result[k, 1 + 2 * case] = math.log(mean) - variance / 2 + within[k] / 2
            result[k, 2 + 2 * case] = variance
    return result


@kernel
def _with_noise(
    rows: Ints, kinds: Ints, mixtures: Floats, mean: Floats, variance: Floats
) -> tuple[Floats, Floats]:
    """Return the mean and variance of these rows' η + ε, for a usual ε and for an outlier."""
    means, variances = np.empty((len(rows), 2)), np.empty((len(rows), 2))
    for k, i in enumerate(rows):
        for case in range(2):
            means[k, case] = mean[i] + mixtures[kinds[i], 1 + 2 * case]
            variances[k, case] = variance[i] + mixtures[kinds[i], 2 + 2 * case]
    return means, variances


@inlined_kernel
def _shock(mean: float, variance: float, narrow: float) -> tuple[float, float, float, float]:
    """Return the moments of the factor Normal(η; 0, narrow) / Normal(η; 0, 1), and d / d narrow."""
    excess = 1 / narrow - 1
    shrink = 1 / (1 + variance * excess)
    curvature = excess * shrink
    log_mass = -(math.log(narrow / shrink) + curvature * mean**2) / 2
    by_narrow = ((variance * shrink + (mean * shrink) ** 2) / narrow - 1) / narrow / 2
    return log_mass, -curvature * mean, curvature, by_narrow


@kernel
def _mixed(
    counted: Ints,
    shocks: Ints,
    kinds: Ints,
    mixtures: Floats,
    moments: Floats,
    mean: Floats,
    variance: Floats,
) -> Tilted:
    """Average over each row's two cases, from the `moments` of the `counted` rows in either.

    A shock's row holds its prior, relative to the standard normal that the filter gives it.
    """
    log_mass, gradient, curvature = np.empty(len(mean)), np.empty(len(mean)), np.empty(len(mean))
    by_mixture = np.zeros((len(mixtures), 5))
    log_odds, log_rest = np.empty(len(mixtures)), np.empty(len(mixtures))
    for kind in range(len(mixtures)):
        log_rest[kind] = math.log1p(-mixtures[kind, 0])
        log_odds[kind] = math.log(mixtures[kind, 0]) - log_rest[kind]
    for k in range(len(mean)):
        if k < len(counted):
            i = counted[k]
            log0, g0, h0 = moments[k, 0, 0], moments[k, 0, 1], moments[k, 0, 2]
            log1, g1, h1 = moments[k, 1, 0], moments[k, 1, 1], moments[k, 1, 2]
            by_variance = (g0**2 - h0) / 2
        else:
            i = shocks[k - len(counted)]
            log0, g0, h0, by_variance = _shock(mean[i], variance[i], mixtures[kinds[i], 2])
            log1 = g1 = h1 = 0.0
        kind = kinds[i]
        share = mixtures[kind, 0]
        odds = log_odds[kind] + log1 - log0
        lesser = math.exp(-abs(odds))
        second = (1.0 if odds > 0 else lesser) / (1 + lesser)
        first = 1 - second
        log_mass[i] = log_rest[kind] + log0 + max(odds, 0.0) + math.log(1 + lesser)
        gradient[i] = first * g0 + second * g1
        curvature[i] = first * h0 + second * h1 - first * second * (g0 - g1) ** 2
        if share > 0:
            by_mixture[kind, 0] += (second - share) / (share * (1 - share))
        by_mixture[kind, 1] += first * g0
        by_mixture[kind, 2] += first * by_variance
        by_mixture[kind, 3] += second * g1
        by_mixture[kind, 4] += second * (g1**2 - h1) / 2
    return Tilted(log_mass, gradient, curvature, by_mixture)
