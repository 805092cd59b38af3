"""The model of one series, or of a few that move together.

    y(t) ~ Family(exposure(t) · exp(z(t))),    z(t) = X(t) γ + Σ components(t) + ε(t)

γ are the terms' coefficients, each `Component` is a mean plus loadings on states x, and ε is the
`Noise`. Each `Observation` says what was learnt of some of the y.

Joint series are seemingly unrelated time series equations (Harvey 1989, chapter 8): each keeps
its own layers, and their innovations are correlated. They also share a `Shock` in each bin.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from pointgap.models.counts.family import MOST_SUMMED, CountFamily, DivisibleFamily
from pointgap.models.counts.observation import Counted, observations_of
from pointgap.models.distributions import LogNormal, Normal
from pointgap.models.parameter_space import ParameterSpace
from pointgap.models.parameters import Parameter
from pointgap.models.process import is_distribution, is_fixed, is_improper
from pointgap.models.structural.components import (
    NOISE,
    OUTLIERS,
    SHOCK,
    SHOCK_SHARE,
    Component,
    Layer,
    Named,
    noise_of,
)
from pointgap.models.structural.layers import Parts, default_priors, family_named
from pointgap.models.structural.series import Extrapolation, Series, extrapolations
from pointgap.models.structural.states import Dynamics, StatePrior, dynamics_of
from pointgap.models.structural.terms import Effect, effects_of
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.errors import DataError

type Values = Sequence[Named]
"""Parameters by name, for each series."""


class State(NamedTuple):
    """One autoregression x. It adds pattern(t) · x(t) to its series' log intensity."""

    component: Component
    source: int
    """Tells its w from the others of that component."""
    pattern: Floats


@dataclass(frozen=True, eq=False)
class _Mean(Effect):
    """A component's mean, as a term whose coefficient its parameters fix."""

    component: Component = field(kw_only=True)

    def prior(self, values: Named) -> tuple[Any, Any]:
        return self.component.mean(values), 0.0


def _parameters_of(term: Effect) -> tuple[str, ...]:
    """Return those that the prior of a term's coefficients depends on."""
    if isinstance(term, _Mean):
        return term.component.parameters
    if term.given is not None or not isinstance(term.sd, str):
        return ()
    return (term.sd,) if term.orders is None else (term.sd, "season_decay")


@dataclass(frozen=True, eq=False)
class Member:
    """One series of a `Model`, with its observations, layers, terms and parameters."""

    series: Series
    parts: Parts
    neighbours: Sequence[Series] = ()
    """The other series of that model."""
    place: int = 0
    """Among all the series of a fit."""
    prefix: str = ""
    """Of its variables' names in the posterior."""
    leads: bool = True
    """It holds what the series of the model share."""

    def __post_init__(self) -> None:
        if (weekend := self.parts.weekend_for(self.series)) != self.series.days_off:
            object.__setattr__(self, "series", replace(self.series, days_off=weekend))

    @cached_property
    def extrapolations(self) -> dict[str, Extrapolation]:
        """The ways in which its gaps lie outside what was seen."""
        covered = np.zeros(len(self.series), bool)
        for other in self.neighbours:
            bins = np.flatnonzero(other.exposure) + other.start - self.series.start
            covered[bins[(bins >= 0) & (bins < len(covered))]] = True
        return extrapolations(self.series, covered)

    @cached_property
    def terms(self) -> list[Effect]:
        """All of them, free or fixed."""
        unseen = {part: each.sds for part, each in self.extrapolations.items()}
        return effects_of(self.series, self.parts, unseen)

    @cached_property
    def family(self) -> type[CountFamily]:
        """The law of its counts."""
        return family_named(self.parts.family)

    @cached_property
    def counted(self) -> list[Counted]:
        """Those of its observations that have a likelihood."""
        found = [x for x in observations_of(self.series.histogram) if isinstance(x, Counted)]
        if not (issubclass(self.family, DivisibleFamily) or all(x.suits_any_family for x in found)):
            raise DataError(
                f"family={self.parts.family!r} is a law for whole bins, and cannot take totals, "
                f"bins that were watched in part, or bounds that hold over {MOST_SUMMED} counts. "
                "Hide those, or leave family= out."
            )
        return found

    @cached_property
    def layers(self) -> dict[str, Layer]:
        """The random ones, by name."""
        return self.parts.layers([term.name for term in self.terms])

    @cached_property
    def components(self) -> list[Component]:
        """The layers that have states, and in a joint model the shock."""
        found = [layer for layer in self.layers.values() if isinstance(layer, Component)]
        return [*found, SHOCK] if self.neighbours else found

    @cached_property
    def has_noise(self) -> bool:
        """Each bin has a part of its own."""
        return any(each.name in NOISE for each in self.variances)

    @cached_property
    def states(self) -> list[State]:
        """Those of the components."""
        return [
            State(component, 0 if component.has_one_innovation else k, pattern)
            for component in self.components
            for k, pattern in enumerate(component.loading(self.series).T)
        ]

    @cached_property
    def means(self) -> list[Effect]:
        """The components' means, as terms."""
        ones = np.ones((len(self.series), 1))
        return [
            _Mean("component mean", ones, layer=each.shown_in, given=0.0, component=each)
            for each in self.components
            if each.has_mean
        ]

    @property
    def smooth_layers(self) -> list[str]:
        """The columns of `Fit.components`, but for the noise."""
        shown = [term.layer for term in self.terms] + [each.shown_in for each in self.components]
        return list(dict.fromkeys(shown))

    @cached_property
    def variances(self) -> list[Parameter]:
        """The parameters other than coefficients, free or fixed."""
        names = [name for layer in self.layers.values() for name in layer.parameters]
        names += [name for term in self.terms for name in _parameters_of(term)]
        if self.neighbours:
            names += [each.coupling for each in self.components if each.coupling]
            names += SHOCK.parameters if self.leads else SHOCK.parameters[:1]
        names += self.family.priors
        week = 7 / self.series.days_per_bin if self.series.has_calendar else 7.0
        priors, given = default_priors(self.family, len(self.series), week), self.parts.variances
        return [Parameter(name, given.get(name), priors[name]) for name in dict.fromkeys(names)]

    @cached_property
    def space(self) -> ParameterSpace:
        """That of the `variances`."""
        return ParameterSpace(self.variances)

    @property
    def free_terms(self) -> list[Effect]:
        """Those whose coefficients are to be learnt."""
        return [term for term in self.terms if not is_fixed(term.given)]

    @property
    def needs_nuts(self) -> list[str]:
        """The parameters whose priors the default sampler cannot take."""
        odd = [t.name for t in self.free_terms if t.given is not None and not t.normal_form]
        given = [each for each in self.variances if is_distribution(each.given)]
        odd += [each.name for each in given if not each.given.dtype.startswith("float")]
        return odd + [each.name for each in given if is_improper(each.given)]

    def layer_name(self, layer: str) -> str:
        """Return what the PyMC model calls a layer."""
        return f"{self.prefix}layer::{layer}"

    def own(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return its variables among those of a posterior, by their plain names."""
        return {name: values[whole] for name, whole in self._names.items() if whole in values}

    @cached_property
    def _names(self) -> dict[str, str]:
        names = [each.name for each in self.variances] + [term.name for term in self.terms]
        return {name: self.prefix + name for name in names}

    @property
    def parameters(self) -> list[Parameter]:
        """The `variances` and the free coefficients, named as in the posterior.

        A coefficient's default gives only its range. Its prior is `Effect.prior`.
        """
        found = list(self.variances)
        for term in self.free_terms:
            default = LogNormal(0, 1) if term.name == "mu0" else Normal(0, 1)
            dim = term.dim and self.prefix + term.dim
            found.append(Parameter(term.name, term.given, default, dim, term.labels))
        return [each._replace(name=self.prefix + each.name) for each in found]

    def draw_noise(
        self, values: Named, smooth: Floats, wanted: Ints, rng: np.random.Generator
    ) -> Floats:
        """Draw ε given the rest of the log intensity and the counts; right at the `wanted` bins."""
        noise = np.zeros(len(smooth))
        if self.has_noise:
            family, law = self.family.at(values), noise_of(values)
            noise[wanted] = law.draw(len(wanted), rng)
            for observation in self.counted:
                bins, drawn = observation.draw_noise(family, law, smooth, wanted, rng)
                noise[bins] = drawn
        return noise


class Block(NamedTuple):
    """The states of one component in one channel."""

    component: Component
    channel: int
    states: slice

    def recursions(self, values: Named, bins: int, xp: Any = math) -> list[tuple[Any, ...]]:
        """Return (decay, sd, start, ρ) for each state."""
        rho = self.component.correlation(values)
        found = [(*each, rho) for each in self.component.transition(xp, values, bins)]
        return found if len(found) > 1 else found * (self.states.stop - self.states.start)


class Uses(NamedTuple):
    """Where a parameter enters the model."""

    blocks: list[Block]
    terms: list[tuple[Effect, slice]]
    is_in_noise: bool
    is_in_family: bool
    is_normal: bool
    """It sets only the means and covariances of normal laws."""


class Model:
    """Series on one grid of bins, a channel for each. With several, a last one holds the shock."""

    def __init__(self, members: Sequence[Member]) -> None:
        self.members = list(members)
        self.is_joint = len(members) > 1
        self.channels = len(members) + self.is_joint
        first = min(member.series.start for member in members)
        self.spans = [
            slice(member.series.start - first, member.series.start - first + len(member.series))
            for member in members
        ]
        self.bins = max(span.stop for span in self.spans)

        states = [(c, state) for c, member in enumerate(members) for state in member.states]
        if self.is_joint:
            states.append((len(members), State(SHOCK, 0, np.ones(self.bins))))
        self.owners: Ints = np.array([c for c, _ in states], np.int64)
        """The channel of each state."""
        self.membership = np.eye(self.channels)[self.owners]
        keys = [(state.component, state.source) for _, state in states]
        self.sources: Ints = np.array([keys.index(key) for key in keys], np.int64)
        """A number for each state's w, which is the same in every channel."""
        self.is_shock = np.array([state.component is SHOCK for _, state in states], bool)
        self.patterns = np.zeros((self.bins, len(states)))
        for j, (c, state) in enumerate(states):
            self.patterns[[*self.spans, slice(None)][c], j] = state.pattern
        self.blocks: list[Block] = []
        stop = 0
        for (c, component), run in groupby((c, state.component) for c, state in states):
            start, stop = stop, stop + len(list(run))
            self.blocks.append(Block(component, c, slice(start, stop)))

        variances = [(i, each) for i, member in enumerate(members) for each in member.variances]
        self.free = {(i, each.name): each for i, each in variances if not is_fixed(each.given)}
        """The free parameters other than coefficients, by series and name."""
        self.fixed = [
            {each.name: each.given for each in member.variances if is_fixed(each.given)}
            for member in members
        ]

        self.slots: list[tuple[int, Effect, slice]] = []
        """Each term's series, and its place among all the coefficients; the free ones first."""
        self.coefficients = 0
        terms = [(i, t) for i, member in enumerate(members) for t in member.terms + member.means]
        for index, term in sorted(terms, key=lambda each: is_fixed(each[1].given)):
            place = slice(self.coefficients, self.coefficients + term.columns.shape[1])
            self.slots.append((index, term, place))
            self.coefficients = place.stop

    @cached_property
    def quantiles(self) -> dict[tuple[int, str], Callable[[float], float]]:
        """For each of the `free`, the map from a standard normal score."""
        return {(i, name): self.members[i].space.quantiles[name] for i, name in self.free}

    @cached_property
    def uses(self) -> dict[tuple[int, str], Uses]:
        """For each of the `free`, what has to be renewed when it moves."""
        return {key: self._uses(*key) for key in self.free}

    def _uses(self, index: int, name: str) -> Uses:
        blocks = [
            block
            for block in self.blocks
            if block.channel == index
            and name in (*block.component.parameters, block.component.coupling)
        ]
        terms = [
            (term, place)
            for owner, term, place in self.slots
            if owner == index and name in _parameters_of(term)
        ]
        is_in_family = name in self.members[index].family.priors
        is_normal = not (is_in_family or name in (*OUTLIERS, "shock_ratio"))
        return Uses(blocks, terms, name in (*NOISE, "shock_ratio"), is_in_family, is_normal)

    def values_at(self, point: Floats) -> list[dict[str, Any]]:
        """Return the parameters at a point that is standard normal a priori."""
        scores = iter(point.tolist())
        return [member.space.at_scores(scores) for member in self.members]

    def values_in(self, posterior: Mapping[str, Any]) -> list[dict[str, Any]]:
        """Return each series' parameters: the fixed ones, and its own among the `posterior`'s."""
        return [fixed | m.own(posterior) for fixed, m in zip(self.fixed, self.members, strict=True)]

    def families(self, values: Values) -> list[CountFamily]:
        """Return the law of each series' counts."""
        return [m.family.at(each) for m, each in zip(self.members, values, strict=True)]

    def recursions(self, values: Values) -> Floats:
        """Return a row (decay, sd, start, ρ) for each state."""
        by_channel = [*values, {"shock_loading": 1.0}]
        rows: list[tuple[float, ...]] = []
        for block in self.blocks:
            rows += block.recursions(by_channel[block.channel], self.bins)
        return np.array(rows, np.float64).reshape(len(self.owners), 4)

    def dynamics(self, values: Values) -> Dynamics:
        """Return the law of the states, with the shared shock at its wider variance."""
        return dynamics_of(self.recursions(values), self.sources, self.owners)

    def coefficient_prior(self, values: Values) -> tuple[Floats, Floats]:
        """Return the mean and the sd of all coefficients; a fixed one has sd 0."""
        mean, sd = np.empty(self.coefficients), np.empty(self.coefficients)
        for index, term, place in self.slots:
            mean[place], sd[place] = term.prior(values[index])
        return mean, sd

    def packed(self, values: Values) -> Floats:
        """Return the coefficients in `values` as one vector, as `coefficient_prior` has them."""
        flat = np.empty(self.coefficients)
        for index, term, place in self.slots:
            if is_fixed(term.given):
                flat[place] = term.prior(values[index])[0]
            else:
                flat[place] = term.coefficient(values[index])
        for index, term, place in self.slots:
            if term.name == "intercept":
                flat[place] += self._centring(index, flat)
        return flat

    def _centring(self, index: int, flat: Floats) -> Any:
        """Return what the terms add in an average bin, which the packed intercept holds."""
        return sum(
            term.centre * flat[..., place.start]
            for owner, term, place in self.slots
            if owner == index and term.centre
        )

    def unpacked(self, flat: Floats) -> list[dict[str, Floats]]:
        """Return the free terms' coefficients by name: `packed` undone, over any leading axes."""
        named: list[dict[str, Floats]] = [{} for _ in self.members]
        for index, term, place in self.slots:
            if not is_fixed(term.given):
                value = flat[..., place] if term.labels else flat[..., place.start]
                if term.name == "intercept":
                    value = value - self._centring(index, flat)
                elif term.basis is not None:
                    value = value @ term.basis
                named[index][term.name] = np.exp(value) if term.name == "mu0" else value
        return named

    def regression(self, flat: Floats) -> Floats:
        """Return X γ, bin by channel, after any leading axes of the coefficients."""
        result = np.zeros((*flat.shape[:-1], self.bins, self.channels))
        for index, term, place in self.slots:
            result[..., self.spans[index], index] += flat[..., place] @ term.columns.T
        return result

    def signal(self, states: Floats) -> Floats:
        """Return Σ pattern · x, bin by channel."""
        return (states * self.patterns) @ self.membership

    def layers(self, coefficients: Floats, states: Floats, index: int) -> dict[str, Floats]:
        """Return a series' `smooth_layers`, given γ and x."""
        span = self.spans[index]
        layers: dict[str, Floats] = defaultdict(lambda: np.zeros(span.stop - span.start))
        for owner, term, place in self.slots:
            if owner == index:
                layers[term.layer] += term.columns @ coefficients[place]
        for component, channel, place in self.blocks:
            if channel == index:
                loaded = self.patterns[span, place] * states[span, place]
                layers[component.shown_in] += loaded.sum(axis=1)
        return dict(layers)


def narrow_shocks(
    model: Model, values: Values, states: Floats, bins: Ints, rng: np.random.Generator
) -> None:
    """Turn the standard normal shocks of these bins into draws from their mixture, in place."""
    if model.is_joint:
        scales = np.where(rng.random(len(bins)) < SHOCK_SHARE, 1.0, values[0]["shock_ratio"])
        shocks = np.flatnonzero(model.is_shock)
        states[np.ix_(bins, shocks)] *= scales[:, None]


def draw_log_intensities(model: Model, values: Values, rng: np.random.Generator) -> list[Floats]:
    """Return the log mean of an ordinary bin, at every bin of each series. No count is read."""
    states = StatePrior(model.dynamics(values), model.bins).draw(rng)
    narrow_shocks(model, values, states, np.arange(model.bins), rng)
    smooth = model.signal(states) + model.regression(model.packed(values))
    return [
        smooth[span, index] + noise_of(values[index]).draw(span.stop - span.start, rng)
        for index, span in enumerate(model.spans)
    ]
