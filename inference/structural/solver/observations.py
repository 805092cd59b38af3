"""The observations of a model, in the order that the filter takes them.

Each is a count, a known total, or the prior of one shared shock, and sees one linear function η
of the log intensities z. For a total that takes log Σ eᵢ exp(zᵢ) ≈ c + Σ wᵢ zᵢ, the tangent at a
reference z, whose weights w are the bins' shares of the total.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import softmax, xlogy

from pointgap.inference.structural.solver.kalman import CUMULATE, OBSERVE, Schedule
from pointgap.inference.structural.solver.tilted import Tilted, tilt
from pointgap.models.structural.model import SHOCK_SHARE, Dynamics, Model, Values, noise_of
from pointgap.observations.arrays import Floats, Ints


class System(NamedTuple):
    """All that depends on the parameters."""

    law: Dynamics
    mean: Floats
    """With `sd`, the coefficients' prior."""
    sd: Floats
    mixtures: Floats
    """The laws of the noise, as `tilt` takes them: for each channel, then for each total."""


class Observations:
    """The rows of the working linear model. `reference` is z, bin by channel."""

    def __init__(self, model: Model, reference: Floats | None = None) -> None:
        self.model, shape = model, (model.bins, model.channels)
        actions, kinds = np.zeros(shape, np.int64), np.zeros(shape, np.int64)
        counts, offsets, weights, carried = np.zeros((4, *shape))
        kinds[:], ends = np.arange(model.channels), np.repeat(np.arange(shape[0]), shape[1])
        ends = ends.reshape(shape)
        totals: list[tuple[int, float]] = []
        for c, (member, span) in enumerate(zip(model.members, model.spans, strict=True)):
            series, histogram = member.series, member.series.histogram
            seen, (in_totals, edges) = histogram.observed, series.histogram.total_bins
            at = span.start + seen, c
            actions[at], weights[at] = OBSERVE, 1.0
            counts[at], offsets[at] = histogram.counts[seen], np.log(series.exposure[seen])
            for own, events in zip(
                np.split(in_totals, edges[1:-1]), histogram.totals[:, 2], strict=False
            ):
                bins, logs = span.start + own, np.log(histogram.lengths[own])
                shares = softmax(logs if reference is None else logs + reference[bins, c])
                actions[bins, c], weights[bins, c], ends[bins, c] = CUMULATE, shares, bins[-1]
                carried[bins[1:], c], last = 1.0, (bins[-1], c)
                actions[last], counts[last] = OBSERVE, events
                offsets[last] = shares @ logs - xlogy(shares, shares).sum()
                kinds[last] = model.channels + len(totals)
                totals.append((c, shares @ shares))
        if model.is_joint:
            at = np.flatnonzero(weights.any(axis=1)), model.channels - 1
            actions[at], weights[at], counts[at] = OBSERVE, 1.0, -1.0
        is_row = actions == OBSERVE
        self.bins, self.channels = np.nonzero(is_row)
        self.counts, self.offsets, self.kinds = counts[is_row], offsets[is_row], kinds[is_row]
        self._total_owners = np.array([owner for owner, _ in totals], np.int64)
        self._concentrations = np.array([squares for _, squares in totals])
        self._cumulators = len(model.members) if totals else 0
        self.schedule = self._schedule(actions, weights, carried)
        bins, channels = np.nonzero(weights)
        rows = (np.cumsum(is_row).reshape(shape) - 1)[ends[bins, channels], channels]
        self.weights = sparse.csr_array(
            (weights[bins, channels], (rows, bins * model.channels + channels)),
            shape=(len(self), weights.size),
        )
        """η = weights @ z, with z flattened."""
        self.transposed = self.weights.T.tocsr()

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def has_totals(self) -> bool:
        """Whether anything depends on the reference."""
        return self._cumulators > 0

    def _schedule(self, actions: Ints, weights: Floats, carried: Floats) -> Schedule:
        model = self.model
        slots = int(model.membership.sum(axis=0).max()) + self.has_totals
        states = np.zeros((model.channels, slots), np.int64)
        loadings = np.zeros((model.bins, model.channels, slots))
        for c in range(model.channels):
            own = np.flatnonzero(model.owners == c)
            states[c, : len(own)] = own
            loadings[:, c, : len(own)] = model.patterns[:, own] * weights[:, c, None]
            if c < self._cumulators:
                states[c, -1], loadings[:, c, -1] = len(model.states) + c, carried[:, c]
        return Schedule(actions, states, loadings)

    @cached_property
    def design(self) -> Floats:
        """X, observation by coefficient."""
        model = self.model
        design = np.zeros((len(self), model.coefficients))
        cells = [np.arange(span.start, span.stop) * model.channels for span in model.spans]
        weights = [self.weights[:, own + c] for c, own in enumerate(cells)]
        for c, term, place in model.slots:
            design[:, place] = weights[c] @ term.columns
        return design

    def with_cumulators(self, law: Dynamics) -> Dynamics:
        """Return the dynamics of the filter's states: the model's, then constant ones."""
        if not (extra := self._cumulators):
            return law
        decay = np.append(law.decay, np.ones(extra))
        return Dynamics(decay, np.pad(law.innovation, (0, extra)), np.pad(law.initial, (0, extra)))

    def system(self, values: Values, coefficients: Floats | None = None) -> System:
        """Return the system at these parameters, and at these coefficients if they are given."""
        model = self.model
        if coefficients is None:
            mean, sd = model.coefficient_prior(values)
        else:
            mean, sd = coefficients, np.zeros(len(coefficients))
        return System(model.dynamics(values), mean, sd, self.mixtures(values))

    def mixtures(self, values: Values) -> Floats:
        """Return the laws of the noise."""
        laws = [
            (share, 0.0, usual**2, shift, usual**2 + wide**2)
            for usual, share, wide, shift in map(noise_of, values)
        ]
        if self.model.is_joint:
            laws.append((SHOCK_SHARE, 0.0, values[0]["shock_ratio"] ** 2, 0.0, 1.0))
        mixtures = np.array(laws)
        if self.has_totals:
            mixtures = np.vstack([mixtures, self._noise_of_totals(mixtures, values)])
        return mixtures

    def _noise_of_totals(self, mixtures: Floats, values: Values) -> Floats:
        """Return the law of log Σ w exp(ε), with no outlier in it and with some.

        Each is the lognormal with the sum's mean and variance (Fenton 1960), for 1 / Σ w² equal
        bins. The tangent lies below the sum by half the spells' variance among those bins, which
        is added to both means.
        """
        share, _, narrow, shift, wide = mixtures[self._total_owners].T
        spells = np.array([(own.get("sigma2", 0.0), own.get("beta", 1.0)) for own in values])
        (sigma2, beta), squares = spells[self._total_owners].T, self._concentrations
        # Of the mean of the spells, relative to one bin's: Σ φ^|i - j| / n².
        lagged = squares * np.expm1(-beta / squares) / -np.expm1(-beta)
        kept = squares * (1 + 2 * np.exp(-beta) / -np.expm1(-beta) * (1 + lagged))
        curved = sigma2 * (1 - kept) / 2
        some = -np.expm1(np.log1p(-share) / squares)
        part = np.divide(share, some, out=squares.copy(), where=some > 0)
        usual, unusual = np.exp(narrow / 2), np.exp(shift + wide / 2)
        columns = [some]
        for odd in (0.0, part):
            mean = (1 - odd) * usual + odd * unusual
            within = (1 - odd) * usual**2 * np.expm1(narrow) + odd * unusual**2 * np.expm1(wide)
            between = odd * (1 - odd) * (1 - squares) * (unusual - usual) ** 2
            variance = np.log1p(squares * (within + between * some) / mean**2)
            columns += [np.log(mean) - variance / 2 + curved, variance]
        columns[0] = np.minimum(some, 1 - 1e-9)
        return np.column_stack(columns)

    def tilt(self, system: System, mean: Floats, variance: Floats) -> Tilted:
        """Return each observation's likelihood, averaged over η ~ Normal(mean, variance)."""
        return tilt(self.counts, self.offsets, self.kinds, system.mixtures, mean, variance)
