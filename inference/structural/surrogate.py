"""A cheap stand-in for one series' log evidence, which guides the chains' trajectories.

Layers compete for the same wiggles of a record, so the posterior of their sizes has long, bent
arms. The evidence is far simpler as a function of what the layers add up to. Its features x are

- each coordinate, stretched where the evidence changes and shrunk where its layer has vanished;
- bands: the log variance that all layers give to a probe, such as a wave of one frequency. These
  are the terms of Whittle's likelihood;
- the log density of a residual of each of a few sizes, usual or an outlier.

The surrogate is a quadratic in x plus a curve in each feature, fitted to values and gradients.
It only proposes: a poor one costs effective draws, and never changes what is sampled.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

from pointgap.inference.sampling.hamiltonian import leapfrog
from pointgap.inference.structural.conditioning import Mode
from pointgap.models.compiled import summing_kernel
from pointgap.models.interrupts import checkpoint
from pointgap.models.structural.components import Named, noise_of
from pointgap.models.structural.model import Block, Model
from pointgap.models.structural.states import autoregress, dynamics_of
from pointgap.models.structural.terms import Effect
from pointgap.observations.arrays import Floats, Ints

REACH = 8.0
"""In the prior's standard deviations. It has less than 1e-15 of its mass beyond."""

FRICTION = 0.5
"""The rate at which the momentum is forgotten, along a path."""

_SPACING = 0.1
_GRID = np.linspace(-REACH, REACH, round(2 * REACH / _SPACING) + 1)
_TABULATED = np.linspace(-5.5, 5.5, 12)
_RESIDUALS = np.array([-5.0, -3.5, -2.0, 0.0, 2.0, 3.5, 5.0])
_BENDS = np.array([-1.5, 0.0, 1.5])
_FREQUENCIES, _SHORT_WAVE, _HARMONICS = 9, 7, (0, 2, 6, 18)
_RIDGE, _VALUE_WEIGHT, _MARGIN, _MOST_FORCE = 0.3, 2.0, 1.5, 8.0


class Features(NamedTuple):
    """Tables that give x: first the `direct` curves, then the bands, then the residuals' terms.

    A band is the log of a sum of cells. The log of a cell is a constant plus some of the curves.
    """

    heights: Floats
    """Point of the grid by curve."""
    slopes: Floats
    coordinates: Ints
    """The one that each curve is a function of."""
    cells: Ints
    """The cell of each curve after the direct ones."""
    constants: Floats
    """By cell."""
    bands: Ints
    """By cell, its place in x."""
    outliers: Ints
    """The places in x of their log odds and mean, and of a residual's log variance without them
    and as one of them."""
    residuals: Floats
    """Empty if the outliers' law is fixed."""
    size: int


class Surrogate(NamedTuple):
    """b'y + y'Qy / 2 + Σ c √(1 + (y + bend)²), for y = (x - centre) / scale.

    Far beyond the examples that could rise without end, so the square of any excess is taken off.
    """

    features: Features
    centre: Floats
    scale: Floats
    linear: Floats
    quadratic: Floats
    curved: Floats
    """Bend by feature."""
    limits: Floats
    """The least and the greatest y without an excess."""

    def flattened(self) -> "Surrogate":
        """Return one whose trajectories reach further into the tails."""
        linear, quadratic, curved = (0.6 * x for x in (self.linear, self.quadratic, self.curved))
        limits = 1.5 * self.limits
        return Surrogate(self.features, self.centre, self.scale, linear, quadratic, curved, limits)


# The features.


class _Source(NamedTuple):
    """Something that adds variance to the probes: a product of one factor for each parameter."""

    variances: Callable[[Named], Floats]
    parameters: Sequence[str]


def _shrunk_terms(model: Model) -> list[Effect]:
    """Return those whose coefficients have a parameter as their spread."""
    terms = model.members[0].free_terms
    return [term for term in terms if term.given is None and isinstance(term.sd, str)]


def _probes(model: Model) -> Floats:
    """Return unit vectors over the bins: waves, plain and patterned, and some terms' columns."""
    time = np.arange(model.bins) + 0.5
    frequencies = np.geomspace(min(2 * np.pi / model.bins, 1.0), 2.6, _FREQUENCIES)
    waves = np.sin(np.pi * time / model.bins)[:, None] * np.cos(np.outer(time, frequencies))
    probes = [waves]
    for block in model.blocks:
        pattern = model.patterns[:, block.states.start]
        if np.ptp(pattern) > 0:
            probes.append(waves[:, :-1:2] * pattern[:, None])
    for term in _shrunk_terms(model):
        columns = np.arange(term.columns.shape[1])
        is_probe = columns == columns[-1] if term.orders is None else np.isin(columns, _HARMONICS)
        probes.append(term.columns[:, is_probe])
    stacked = np.hstack([*probes, waves[:, [_SHORT_WAVE, _SHORT_WAVE]]])
    return np.asarray(stacked / (np.linalg.norm(stacked, axis=0) + 1e-300))


def _block_variances(model: Model, block: Block, probes: Floats) -> Callable[[Named], Floats]:
    """Return Var(probe'z) = Σ r(t)'Q r(t), where r(t) = φ r(t + 1) + probe(t) · pattern(t)."""
    inputs = (probes[:, None, :] * model.patterns[:, block.states, None])[::-1].copy()
    bins, size, count = inputs.shape

    def variances(values: Named) -> Floats:
        recursions = np.empty((size, 4))
        recursions[:] = block.recursions(values, model.bins)
        law = dynamics_of(recursions, model.sources[block.states], model.owners[block.states])
        r = autoregress(law.decay.repeat(count), inputs.reshape(bins, -1)).reshape(inputs.shape)
        later = np.einsum("tjk,tlk->kjl", r[:-1], r[:-1]) * law.innovation
        return np.asarray(later.sum(axis=(1, 2)) + np.sum(law.initial @ r[-1] * r[-1], axis=0))

    return variances


def _sources(mode: Mode) -> Iterator[_Source]:
    """Yield what makes up the bands. The last has the outliers on average, the one before one."""
    model, probes = mode.model, _probes(mode.model)
    ones = np.ones(probes.shape[1])

    def of_term(term: Effect) -> _Source:
        squares = (probes.T @ term.columns) ** 2
        names = [str(term.sd)] if term.orders is None else [str(term.sd), "season_decay"]
        return _Source(lambda values: np.sum(squares * term.prior(values)[1] ** 2, axis=1), names)

    def of_outliers(values: Named) -> Floats:
        noise = noise_of(values)
        return np.append(0 * ones[2:], np.array([1.0, noise.share]) * noise.outlier_sd**2)

    for block in model.blocks:
        yield _Source(_block_variances(model, block, probes), block.component.parameters)
    yield from map(of_term, _shrunk_terms(model))
    yield _Source(lambda values: ones * noise_of(values).sd ** 2, ["noise_sd"])
    yield _Source(of_outliers, ["outlier_sd", "outlier_share"])
    # Counting adds what a typical site's variance has beyond the usual noise.
    noise = noise_of(mode.values[0]).sd ** 2
    typical = 1 / np.mean(1 / np.maximum(mode.approximation.fit.sites.variances, noise))
    yield _Source(lambda values: ones * max(typical - noise, noise / 20), [])


def _along(function: Callable[[Named], Any], mode: Mode, name: str) -> Floats:
    """Return the function at the mode, but for one parameter; point of the grid by entry."""
    quantile = mode.model.quantiles[0, name]
    table = [function({**mode.values[0], name: quantile(u)}) for u in _TABULATED.tolist()]
    spline = CubicSpline(_TABULATED, np.reshape(table, (len(_TABULATED), -1)))
    return np.asarray(spline(np.clip(_GRID, _TABULATED[0], _TABULATED[-1])))


def _log_of(function: Callable[[Named], Any]) -> Callable[[Named], Floats]:
    return lambda values: np.log(np.maximum(function(values), 1e-100))


def features_of(mode: Mode) -> Features:
    """Tabulate the features. The coordinates come first, and are not yet stretched."""
    (values,), free = mode.values, [name for _, name in mode.model.free]
    curves, coordinates = [np.tile(_GRID[:, None], len(free))], list(range(len(free)))
    has_outliers = {"outlier_share", "outlier_mean"} <= set(free)
    if has_outliers:
        odds = _log_of(lambda x: x["outlier_share"] / (1 - x["outlier_share"]))
        curves.append(_along(odds, mode, "outlier_share"))
        curves.append(_along(lambda x: x["outlier_mean"], mode, "outlier_mean"))
        coordinates += [free.index("outlier_share"), free.index("outlier_mean")]

    direct, cells, constants, bands = len(coordinates), list[int](), list[float](), list[int]()
    totals: Any = 0.0
    for variances, names in _sources(mode):
        checkpoint()
        logs = _log_of(variances)
        totals = totals + variances(values)
        adds = np.flatnonzero(variances(values) > 1e-100)
        for name in filter(free.__contains__, names):
            curves.append((_along(logs, mode, name) - logs(values))[:, adds])
            coordinates += [free.index(name)] * len(adds)
            cells += range(len(constants), len(constants) + len(adds))
        constants += logs(values)[adds].tolist()
        bands += (direct + adds).tolist()
    size = direct + len(totals)
    residuals = _RESIDUALS * math.sqrt(totals[_SHORT_WAVE]) if has_outliers else np.zeros(0)

    heights = np.hstack(curves)
    slopes = np.gradient(heights, _SPACING, axis=0)
    return Features(
        _integrated(slopes) + heights[len(_GRID) // 2],
        slopes,
        np.array(coordinates, np.int64),
        np.array(cells, np.int64),
        np.array(constants, np.float64),
        np.array(bands, np.int64),
        np.array([direct - 2, direct - 1, direct + _SHORT_WAVE, size - 2], np.int64),
        residuals,
        size + len(residuals),
    )


def _integrated(slopes: Floats) -> Floats:
    """Return the heights of curves with these slopes, which are 0 in the middle of the grid."""
    heights = cumulative_trapezoid(slopes, dx=_SPACING, axis=0, initial=0)
    return np.ascontiguousarray(heights - heights[len(_GRID) // 2])


def _stretched(features: Features, points: Floats, gradients: Floats, weights: Floats) -> Features:
    """Give each coordinate the slope √E(gradient² | coordinate), as Jeffreys' prior would."""
    count, size = points.shape
    slopes, heights = features.slopes.copy(), features.heights.copy()
    for j, u in enumerate(points.T):
        distances = (np.clip(_GRID, u.min(), u.max())[:, None] - u) / (2 * u.std() * count**-0.2)
        nearness = weights / (1 + distances**2 / 8) ** 4
        slopes[:, j] = np.sqrt(nearness @ gradients[:, j] ** 2 / nearness.sum(axis=1) + 0.02)
    heights[:, :size] = _integrated(slopes[:, :size])
    return features._replace(heights=heights, slopes=slopes)


@summing_kernel
def features_at(point: Floats, features: Features) -> tuple[Floats, Floats]:
    """Return x, and its Jacobian as coordinate by feature."""
    heights, slopes, coordinates, cells, constants, bands, outliers, residuals, size = features
    x, jacobian = np.zeros(size), np.zeros((len(point), size))
    direct, logs = len(coordinates) - len(cells), constants.copy()
    steepness, last = np.empty(len(coordinates)), -1
    knot, part = 0, 0.0
    for m in range(len(coordinates)):
        if coordinates[m] != last:
            last = coordinates[m]
            place = (point[last] + REACH) / _SPACING
            place = min(place, len(heights) - 1.001) if place > 0 else 0.0
            knot = int(place)
            part = place - knot
        steepness[m] = slopes[knot, m] + part * (slopes[knot + 1, m] - slopes[knot, m])
        height = heights[knot, m] + part * _SPACING * (slopes[knot, m] + steepness[m]) / 2
        if m < direct:
            x[m], jacobian[last, m] = height, steepness[m]
        else:
            logs[cells[m - direct]] += height

    for cell in range(len(logs)):
        logs[cell] = math.exp(logs[cell])
    for cell in range(len(logs)):
        x[bands[cell]] += logs[cell]
    for m in range(len(cells)):
        band = bands[cells[m]]
        share = logs[cells[m]] / x[band]
        jacobian[coordinates[direct + m], band] += share * steepness[direct + m]
    row = size - residuals.size
    for band in range(direct, row):
        x[band] = math.log(x[band])

    odds, mean, narrow, wide = outliers[0], outliers[1], outliers[2], outliers[3]
    precision, wide_precision = math.exp(-x[narrow]), math.exp(-x[wide])
    for residual in residuals:
        distance = residual - x[mean]
        square, wide_square = residual**2 * precision, distance**2 * wide_precision
        usual, unusual = -(x[narrow] + square) / 2, x[odds] - (x[wide] + wide_square) / 2
        lesser = math.exp(-abs(usual - unusual))
        chance = (1.0 if unusual > usual else lesser) / (1 + lesser)
        x[row] = max(usual, unusual) + math.log(1 + lesser)
        for j in range(len(point)):
            by_unusual = jacobian[j, odds] + distance * wide_precision * jacobian[j, mean]
            by_unusual += (wide_square - 1) / 2 * jacobian[j, wide]
            by_usual = (square - 1) / 2 * jacobian[j, narrow]
            jacobian[j, row] = by_usual + chance * (by_unusual - by_usual)
        row += 1
    return x, jacobian


# The fit.


class Examples(NamedTuple):
    """What warm-up learnt of the log evidence, a row for each point."""

    points: Floats
    values: Floats
    """NaN where only the gradient is to be used."""
    gradients: Floats
    weights: Floats


def fitted(
    features: Features, examples: Examples, mode: Mode, root: Floats, rounds: int
) -> Surrogate:
    """Fit by ridge regression towards the mode's curvature, in so many conjugate gradient steps.

    An error of a gradient counts by what it does over the posterior's spread, which is root root'.
    """
    points, values, gradients, weights = examples
    count, size = points.shape
    features = _stretched(features, points, gradients, weights)
    x, jacobians = _at_many(features, points)
    slopes = gradients @ root
    lengths = np.sum(slopes**2, axis=1)
    weights = weights / (1 + lengths / (4 * np.median(lengths) + 1e-12))

    centre = weights @ x / weights.sum()
    scale = np.sqrt(weights @ (x - centre) ** 2 / weights.sum()) + 1e-3
    y = (x - centre) / scale
    # The features are nearly collinear, so the quadratic is sought along their principal axes.
    variances, axes = np.linalg.eigh((y.T * weights) @ y / weights.sum())
    axes /= np.sqrt(np.maximum(variances, 0) + 0.05)
    along = y @ axes
    bent = y + _BENDS[:, None, None]
    hyperbolas = np.sqrt(1 + bent**2)
    # Less their parabolas, which the other terms hold, so that the steps converge sooner.
    parabolas = _parabolas(_BENDS)[..., None, None]
    curve_heights = hyperbolas - parabolas[0] * y - parabolas[1] * y**2 / 2
    curve_slopes = bent / hyperbolas - parabolas[0] - parabolas[1] * y
    value_weights = _VALUE_WEIGHT**2 * weights * np.isfinite(values)
    transposed, width = jacobians.T.tocsr(), features.size

    def parts(flat: Floats) -> tuple[Floats, Floats, Floats]:
        rows = flat.reshape(-1, width)
        return 5 * rows[0], rows[1 : 1 + width], 8 * rows[1 + width :]

    def predicted(flat: Floats) -> tuple[Floats, Floats]:
        linear, quadratic, curved = parts(flat)
        pull = along @ quadratic
        heights = along @ linear + np.einsum("ij,ij->i", pull, along) / 2
        heights += np.einsum("bij,bj->i", curve_heights, curved)
        by_y = (linear + pull) @ axes.T + np.einsum("bij,bj->ij", curve_slopes, curved)
        return heights, (jacobians @ (by_y / scale).ravel()).reshape(count, size) @ root

    def adjoint(heights: Floats, slopes: Floats) -> Floats:
        heights = heights - value_weights @ heights / (value_weights.sum() + 1e-300)
        heights *= value_weights
        by_y = transposed @ ((slopes * weights[:, None]) @ root.T).ravel()
        by_y = by_y.reshape(count, width) / scale
        pull = by_y @ axes
        quadratic = along.T @ (pull + along * heights[:, None] / 2)
        curved = heights @ curve_heights + np.einsum("bij,ij->bj", curve_slopes, by_y)
        linear = heights @ along + pull.sum(axis=0)
        return np.vstack([5 * linear, (quadratic + quadratic.T) / 2, 8 * curved]).ravel()

    # The start is Laplace's approximation, in the stretched coordinates.
    at_mode, jacobian = features_at(mode.point, features)
    to_axes = np.linalg.inv(axes)[:, :size] * scale[:size] / jacobian.diagonal()
    start = np.zeros((1 + width + len(_BENDS), width))
    curvature = start[1 : 1 + width] = to_axes @ (np.eye(size) - mode.precision) @ to_axes.T
    start[0] = (to_axes @ mode.point - curvature @ ((at_mode - centre) / scale @ axes)) / 5
    heights, fitted_slopes = predicted(start.ravel())
    change = _conjugate_gradients(
        lambda flat: adjoint(*predicted(flat)) + _RIDGE * flat,
        adjoint(np.nan_to_num(values - heights), slopes - fitted_slopes),
        rounds,
    )
    linear, quadratic, curved = parts(start.ravel() + change)
    linear = axes @ linear - parabolas[0].ravel() @ curved
    quadratic = axes @ quadratic @ axes.T - np.diag(parabolas[1].ravel() @ curved)
    limits = np.array([y.min(axis=0) - _MARGIN, y.max(axis=0) + _MARGIN])
    return Surrogate(features, centre, scale, linear, quadratic, curved, limits)


def _parabolas(bends: Floats) -> Floats:
    """Return the mean slope and curvature of each hyperbola, for a standard normal y."""
    y, weights = np.polynomial.hermite_e.hermegauss(20)
    slopes = (y + bends[:, None]) / np.hypot(1, y + bends[:, None])
    return np.array([slopes @ weights, slopes * y @ weights]) / weights.sum()


def _at_many(features: Features, points: Floats) -> tuple[Floats, Any]:
    """Return each point's x, and a sparse matrix with their Jacobians on its diagonal."""
    pattern = np.any([features_at(point, features)[1] for point in points[:10]], axis=0).nonzero()
    x, entries = np.empty((len(points), features.size)), np.empty((len(points), len(pattern[0])))
    for i, point in enumerate(points):
        x[i], jacobian = features_at(point, features)
        entries[i] = jacobian[pattern]
    places = np.arange(len(points))[:, None]
    rows, columns = places * points.shape[1] + pattern[0], places * features.size + pattern[1]
    shape = points.size, x.size
    return x, sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape=shape)


def _conjugate_gradients(apply: Callable[[Floats], Floats], target: Floats, rounds: int) -> Floats:
    matrix = sparse.linalg.LinearOperator((len(target), len(target)), apply, dtype=np.float64)
    solved = sparse.linalg.cg(matrix, target, maxiter=rounds, callback=lambda _: checkpoint())
    return np.asarray(solved[0])


# The trajectories.


@summing_kernel
def _density(z: Floats, given: tuple[Surrogate, Floats, Floats]) -> tuple[float, Floats]:
    """Return the surrogate plus the log prior at origin + root z, and its gradient by z."""
    surrogate, origin, root = given
    features, centre, scale, linear, quadratic, curved, limits = surrogate
    point, height = origin.copy(), 0.0
    for j in range(len(z)):
        for k in range(len(z)):
            point[j] += root[j, k] * z[k]
        height -= point[j] ** 2 / 2
    y, jacobian = features_at(point, features)
    by_x = np.empty(len(y))
    for k in range(len(y)):
        y[k] = (y[k] - centre[k]) / scale[k]
    for k in range(len(y)):
        pull = 0.0
        for other in range(len(y)):
            pull += quadratic[k, other] * y[other]
        excess = y[k] - min(max(y[k], limits[0, k]), limits[1, k])
        height += y[k] * (linear[k] + pull / 2) - excess**2
        by_x[k] = (linear[k] + pull - 2 * excess) / scale[k]
    for bend in range(len(_BENDS)):
        for k in range(len(y)):
            hyperbola = math.sqrt(1 + (y[k] + _BENDS[bend]) ** 2)
            height += curved[bend, k] * hyperbola
            by_x[k] += curved[bend, k] * (y[k] + _BENDS[bend]) / (hyperbola * scale[k])
    gradient = np.zeros(len(z))
    for j in range(len(z)):
        by_point = -point[j]
        for k in range(len(y)):
            by_point += jacobian[j, k] * by_x[k]
        for k in range(len(z)):
            gradient[k] += root[j, k] * by_point
    # Tamed, a step into a wall bounces off it. Any force leaves the draws exact.
    square = 0.0
    for k in range(len(z)):
        square += gradient[k] ** 2
    taming = min(_MOST_FORCE * math.sqrt((len(z) + 4) / square), 1.0)
    for k in range(len(z)):
        gradient[k] *= taming
    return height, gradient


@summing_kernel
def trajectory(
    surrogate: Surrogate, origin: Floats, root: Floats, momentum: Floats, step: float, noise: Floats
) -> tuple[Floats, Floats, float, float]:
    """Run Langevin dynamics: between leapfrog steps, a row of `noise` renews some momentum.

    Returns the move in whitened coordinates, the last momentum, the kinetic energy that the
    leapfrog steps gained, and by how much they missed the surrogate's own total energy.
    """
    given, memory = (surrogate, origin, root), math.exp(-FRICTION * step)
    z, momentum, gained = np.zeros(len(origin)), momentum.copy(), 0.0
    first, gradient = _density(z, given)
    height = first
    for done in range(len(noise) + 1):
        for k in range(len(z)):
            if done:
                momentum[k] = memory * momentum[k] + math.sqrt(1 - memory**2) * noise[done - 1, k]
            gained -= momentum[k] ** 2 / 2
        z, momentum, height, gradient = leapfrog(_density, given, z, momentum, gradient, step)
        for k in range(len(z)):
            gained += momentum[k] ** 2 / 2
    return z, momentum, gained, gained + first - height
