"""The structural model in PyMC, with the layers as variables."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pointgap.models.counts.family import (
    LEAST_VARIANCE,
    NODES,
    WEIGHTS,
    CountFamily,
    DivisibleFamily,
    Noise,
)
from pointgap.models.counts.observation import Bounded
from pointgap.models.priors import add_parameters, add_prior
from pointgap.models.process import is_fixed
from pointgap.models.structural.components import NOISE, SHOCK, SHOCK_SHARE
from pointgap.models.structural.model import Member, Model, Values
from pointgap.models.structural.states import STATIONARY
from pointgap.models.structural.terms import Effect
from pointgap.observations.arrays import Floats

type Tensor = Any


def _coefficients(member: Member, term: Effect, values: Mapping[str, Any], shift: Tensor) -> Tensor:
    """Return a term's coefficients; by default non-centred, and reported with `shift` added."""
    name, dim = member.prefix + term.name, term.dim and member.prefix + term.dim
    if is_fixed(term.given):
        return pt.as_tensor(np.atleast_1d(term.prior(values)[0]).astype(float))
    if dim:
        pm.modelcontext(None).add_coord(dim, list(term.labels))
    if term.given is not None:
        own = add_prior(name, term.given, len(term.labels) or None, dims=dim)
        return pt.atleast_1d(pt.log(own) if term.name == "mu0" else own)
    mean, sd = term.prior(values)
    coefficients = mean + sd * pm.Normal(f"{name}::z", shape=term.columns.shape[1:] if dim else ())
    reported = coefficients if term.basis is None else coefficients @ term.basis
    pm.Deterministic(name, reported + shift, dims=dim)
    return pt.atleast_1d(coefficients)


def _stack(numbers: Sequence[Any]) -> Tensor:
    return pt.stack([pt.as_tensor(each, dtype="float64") for each in numbers])


def _states(model: Model, values: Values) -> Tensor:
    """Return x, bin by state, from standard normal innovations. Shocks are left at 0.

    A joint series' w is √(1 - ρ²) times one of its own, plus ρ times one that all share.
    """
    paths, markov = pt.zeros(model.patterns.shape), np.flatnonzero(~model.is_shock)
    if not len(markov):
        return paths
    recursions: list[tuple[Tensor, ...]] = []
    for block in model.blocks:
        if block.component is not SHOCK:
            recursions += block.recursions(values[block.channel], model.bins, pt)
    decays, sds, starts, rhos = zip(*recursions, strict=True)
    sources: dict[tuple[int, int], int] = defaultdict(lambda: len(sources))
    entries = []
    for row, (j, rho) in enumerate(zip(markov, rhos, strict=True)):
        entries.append((row, sources[model.sources[j], model.owners[j]], (1 - rho**2) ** 0.5))
        if model.is_joint:
            entries.append((row, sources[model.sources[j], -1], rho))
    rows, columns, weights = zip(*entries, strict=True)
    shares = pt.zeros((len(markov), len(sources)))[list(rows), list(columns)].set(_stack(weights))
    decay, prefix = _stack(decays), model.members[0].prefix
    mixing = _stack(sds)[:, None] * shares
    is_stationary = np.array([start is STATIONARY for start in starts])
    initial = mixing @ mixing.T / (1 - pt.outer(decay * is_stationary, decay * is_stationary))
    if not is_stationary.all():
        started = _stack(starts)[:, None] * shares
        initial = pt.where(is_stationary[:, None], initial, started @ started.T)
    root = pt.linalg.cholesky(initial + 1e-9 * pt.diag(pt.diag(initial) + 1e-9))
    first = root @ pm.Normal(f"{prefix}first_states", shape=len(markov))
    inputs = pm.Normal(f"{prefix}innovations", shape=(model.bins - 1, len(sources))) @ mixing.T
    later = pytensor.scan(
        lambda new, last, phi: phi * last + new,
        sequences=inputs,
        outputs_info=first,
        non_sequences=decay,
        return_updates=False,
    )
    return paths[:, markov].set(pt.concatenate([first[None], later]))


def _lognormal_logp(family: CountFamily, count: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """Return the log Z of `CountFamily.integrate`, as a graph that PyTensor can differentiate."""
    variance, guess = variance + LEAST_VARIANCE, count + 0.5
    z = mean + variance * guess / (1 + variance * guess) * (pt.log(guess) - mean)
    for _ in range(4):
        gradient, curvature = family.derivatives(pt, count, z)
        z = z + pt.minimum((variance * gradient - (z - mean)) / (1 + variance * curvature), 1.0)
    # The integral does not depend on where its nodes are, and so neither does its gradient.
    fixed = pytensor.gradient.disconnected_grad
    shrink = fixed(1 / pt.sqrt(1 + variance * family.derivatives(pt, count, z)[1]))
    x = fixed((z - mean) / pt.sqrt(variance))[:, None] + shrink[:, None] * NODES
    nodes = mean[:, None] + pt.sqrt(variance) * x
    terms = np.log(WEIGHTS) + (NODES**2 - x**2) / 2 + family.logpmf(pt, count[:, None], nodes)
    top = fixed(terms.max(axis=1))
    return top + pt.log(pt.exp(terms - top[:, None]).sum(axis=1) * shrink)


def _laws(family: type[CountFamily], parameters: Sequence[Any]) -> tuple[Noise, CountFamily]:
    """Take the parameters of the noise and then those of the family, as PyMC broadcast them."""
    numbers = [each.ravel()[0] for each in parameters]
    return Noise(*numbers[: len(NOISE)]), family.at(
        dict(zip(family.priors, numbers[len(NOISE) :], strict=True))
    )


def _noisy_logp(family: CountFamily, noise: Noise, count: Tensor, log_mean: Tensor) -> Tensor:
    share, _, narrow, shift, wide = noise.mixture
    usual = _lognormal_logp(family, count, log_mean, narrow)
    unusual = _lognormal_logp(family, count, log_mean + shift, wide)
    return pt.logaddexp(pt.log1p(-share) + usual, pt.log(share) + unusual)


def _add_noisy(
    name: str,
    family: type[CountFamily],
    log_means: Tensor,
    parameters: Sequence[Tensor],
    counts: Any,
) -> None:
    """Add counts whose noise is summed out."""

    def logp(count: Tensor, log_mean: Tensor, *parameters: Tensor) -> Tensor:
        noise, law = _laws(family, parameters)
        return _noisy_logp(law, noise, count, log_mean)

    def random(log_mean: Any, *parameters: Any, rng: np.random.Generator, size: Any) -> Any:
        noise, law = _laws(family, parameters)
        return law.draw(np.exp(log_mean + noise.draw(size or log_mean.shape, rng)), rng)

    pm.CustomDist(
        name, log_means, *parameters, logp=logp, random=random, dtype="int64", observed=counts
    )


def _add_noise(name: str, noise: Noise, size: int) -> Tensor:
    share, _, narrow, shift, wide = noise.mixture
    sds = pt.sqrt(pt.stack([narrow, wide]) + LEAST_VARIANCE)
    return pm.NormalMixture(
        name, pt.stack([1 - share, share]), pt.stack([0.0, shift]), sds, shape=size
    )


def _log_sums(logp: Callable[[Tensor, Tensor], Tensor], bounds: Floats, z: Tensor) -> Tensor:
    """Return log Σ p(y | z), over the counts within each of the bounds."""
    counts = bounds[:, :1] + np.arange(np.diff(bounds).max() + 1)
    rows, columns = np.nonzero(counts <= bounds[:, 1:])
    terms = logp(pt.as_tensor(counts[rows, columns]), z[rows])
    table = pt.full(counts.shape, -np.inf)[rows, columns].set(terms)
    top = pytensor.gradient.disconnected_grad(table.max(axis=1))
    return top + pt.log(pt.exp(table - top[:, None]).sum(axis=1))


def _add_bounded(
    name: str, observed: Bounded, family: CountFamily, noise: Noise | None, logs: Tensor
) -> None:
    """Add that each count lies within its bounds. `logs` lack the `noise`, where that is summed."""
    bounds, z = observed.bounds, logs[observed.bins] + np.log(observed.exposures)
    if len(bounds) < len(observed.bins):
        z = pt.log(pt.zeros(len(bounds))[observed.owners].inc(pt.exp(z)))
    log_chances = pt.zeros(len(bounds))
    if len(rows := np.flatnonzero(~observed.is_wide)):
        logp = partial(family.logpmf, pt) if noise is None else partial(_noisy_logp, family, noise)
        log_chances = log_chances[rows].set(_log_sums(logp, bounds[rows], z[rows]))
    if len(rows := np.flatnonzero(observed.is_wide)):
        assert isinstance(family, DivisibleFamily)
        log_chances = log_chances[rows].set(family.log_between(bounds[rows], z[rows]))

    def logp_of_truth(is_so: Tensor, log_chance: Tensor) -> Tensor:
        return pt.where(is_so, log_chance, pt.log1mexp(pt.minimum(log_chance, -1e-15)))

    def random(log_chance: Any, rng: np.random.Generator, size: Any) -> Any:
        return (rng.random(size or log_chance.shape) < np.exp(log_chance)).astype(np.int64)

    ones = np.ones(len(bounds), np.int64)
    pm.CustomDist(
        name, log_chances, logp=logp_of_truth, random=random, dtype="int64", observed=ones
    )


def _observe(
    member: Member, smooth: Tensor, values: Mapping[str, Any], latent: bool, unwatched: Tensor
) -> None:
    """Add the counts. A bin's noise is summed out, unless more than its own count depends on it."""
    histogram, prefix = member.series.histogram, member.prefix
    parameters = [
        pt.as_tensor(values.get(name, 0.0), dtype="float64")
        for name in (*NOISE, *member.family.priors)
    ]
    is_explicit = np.full(len(member.series), not member.has_noise)
    is_explicit[histogram.incomplete] |= latent
    for each in member.counted:
        is_explicit[each.bins] |= np.diff(each.edges)[each.owners] > 1
        if isinstance(each, Bounded):
            is_explicit[each.bins] |= each.is_wide[each.owners]
    logs, noise = smooth, Noise(*parameters[: len(NOISE)])
    if member.has_noise and len(bins := np.flatnonzero(is_explicit)):
        logs = smooth[bins].inc(_add_noise(f"{prefix}noise", noise, len(bins)))
    for each in member.counted:
        name, is_kept = prefix + each.name, is_explicit[each.bins]
        if isinstance(each, Bounded):
            _add_bounded(
                name, each, member.family.at(values), None if is_kept.all() else noise, logs
            )
            continue
        if not is_kept.all():
            log_means = smooth[each.bins[~is_kept]] + np.log(each.exposures[~is_kept])
            _add_noisy(name, member.family, log_means, parameters, each.counts[~is_kept])
        if is_kept.any():
            means = pt.exp(logs[each.bins[is_kept]]) * each.exposures[is_kept]
            kept, owners = np.unique(each.owners[is_kept], return_inverse=True)
            if len(kept) < len(owners):
                means = pt.zeros(len(kept))[owners].inc(means)
            elif member.has_noise:
                name += "::partial"
            dist = member.family.at(values).dist(means)
            pm.modelcontext(None).register_rv(dist, name, observed=each.counts[kept])
    if latent and len(histogram.gaps):
        bins = histogram.incomplete
        unwatched = 1 - histogram.watched[bins] if unwatched is None else unwatched
        unwatched = histogram.lengths[bins] * unwatched * histogram.in_gap
        place, gap, share, _ = histogram.pieces
        means = pt.exp(logs[bins[place]]) * (unwatched[place] * share)
        sums = pt.zeros(len(histogram.gap_bounds))[gap].inc(means)
        pm.modelcontext(None).add_coord(f"{prefix}gap", np.arange(len(histogram.gap_bounds)))
        pm.Deterministic(f"{prefix}expected_missed", sums, dims=f"{prefix}gap")


def add_group(
    model: Model, latent: bool, known: Mapping[str, Tensor] = {}, unwatched: Tensor = None
) -> None:
    """Add a model's variables. The coefficients of `known` terms come from the caller.

    So may the share of each incomplete bin's intensity that is missed, as `unwatched`.
    """
    values = [
        member.own(
            add_parameters(p._replace(name=member.prefix + p.name) for p in member.variances)
        )
        for member in model.members
    ]
    states = _states(model, values)
    if model.is_joint:
        shares, sds = [1 - SHOCK_SHARE, SHOCK_SHARE], pt.stack([values[0]["shock_ratio"], 1.0])
        name = f"{model.members[0].prefix}shocks"
        shock = pm.NormalMixture(name, shares, np.zeros(2), sds, shape=model.bins)
    for index, (member, span) in enumerate(zip(model.members, model.spans, strict=True)):
        layers: dict[str, Tensor] = defaultdict(float)
        named, shift = values[index], 0.0
        for term in member.terms:
            if (coefficients := known.get(term.name)) is None:
                coefficients = _coefficients(
                    member, term, named, shift if term.name == "intercept" else 0
                )
            layers[term.layer] += pt.dot(term.columns, coefficients)
            if term.centre:
                shift = shift - term.centre * coefficients[0]
        for j, state in zip(np.flatnonzero(model.owners == index), member.states, strict=True):
            x = named["shock_loading"] * shock if model.is_shock[j] else states[:, j]
            layers[state.component.shown_in] += x[span] * state.pattern
        for component in member.components:
            layers[component.shown_in] += component.mean(named)
        dim = f"{member.prefix}bin"
        pm.modelcontext(None).add_coord(dim, member.series.histogram.coordinates)
        parts = [pm.Deterministic(member.layer_name(key), x, dims=dim) for key, x in layers.items()]
        _observe(member, sum(parts), named, latent, unwatched)


def structural_model(models: Sequence[Model], latent: bool) -> pm.Model:
    """Return the PyMC model. With `latent` it has the gaps' noise and expected totals too."""
    with pm.Model(model=None) as result:
        for model in models:
            add_group(model, latent)
    return result
