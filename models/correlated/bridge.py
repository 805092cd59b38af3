"""Propose the intervals of one cut stretch, and weigh them against their exact density.

With j intervals to go, the scores are a Gaussian bridge to those that follow the stretch, and the
time left all but fixes their sum. Each interval is proposed from the mixture of those bridges over
j, cut to where an event may lie. With j = 1 it ends the stretch. The bridges only guide: the
weight is density over proposal, so its mean is exactly the likelihood of the stretch.
"""

import math
from typing import NamedTuple

import numpy as np

from pointgap.models.compiled import inlined_kernel, kernel
from pointgap.models.correlated.law import SerialLaw, log_normal, predicted, push, with_room
from pointgap.models.correlated.scores import ROOT_2, log_at, score_at
from pointgap.models.correlated.stretches import Stretches
from pointgap.observations.arrays import Floats

type Rng = np.random.Generator

_COUNT, _LOG_COUNT, _CONSTANT, _NEXT, _NEXT_VARIANCE, _SUM, _SUM_VARIANCE, _COVARIANCE = range(8)
_VECTORS = 8
"""The columns of a bridge. From here on, by the history: the slopes of the next score's mean and of
the sum's, then the linear and the quadratic part of the log density of what follows."""
_SHARE, _MEAN, _SD, _MASS = range(4)
_DEFENSIVE, _DEFENSIVE_AT_FIRST = 0.03, 0.3  # The unguided share, which bounds each step's weight.
_BLURRED, _FORGOTTEN = 0.6, 1e-3  # The sum's sd in intervals, and the information in what follows.
_FARTHEST, _UNLIKELY, _NEGLIGIBLE, _TINY = 20_000, 3.5, 12.0, 1e-300


class Crossing(NamedTuple):
    """One cut stretch under one law. Times are from its start."""

    length: float
    gaps: Floats
    open_start: bool
    open_end: bool
    following: Floats
    """The scores after it that remember it, as far as they are known."""
    bridges: Floats
    """A row for each j. Where they overlap much, one stands for several."""
    reach: float
    """With more time left than this, the end is too far to guide."""
    parts: Floats
    """Room for the normal laws of a proposal. The first is the unguided one."""
    allowed: Floats
    """Room for the ranges of scores that put the next event in a gap."""


@kernel
def _bridges(law: SerialLaw, following: Floats, length: float) -> tuple[Floats, float]:
    """Return them and their reach, by the backward information filter."""
    order = len(law.sds) - 1
    a, noise = law.coefficients[order], law.sds[order] ** 2
    # What follows has the log density constant + linear·h - h·quadratic·h / 2, given a history h.
    quadratic, linear = np.zeros((order + 1, order + 1)), np.zeros(order + 1)
    for i in range(len(following)):
        error = following[i]
        for lag in range(i):
            error -= a[lag] * following[i - 1 - lag]
        for k in range(order - i):
            linear[k] += error * a[i + k] / noise
            for m in range(order - i):
                quadratic[k, m] += a[i + k] * a[i + m] / noise
    # Scores that vary about their mean give more time than equal ones would, by about this factor.
    convexity, spread = score_at(law.table, math.log(law.mean))[0], log_at(law.table, 0.0)[1]
    slopes, sum_slopes, correlations = np.zeros(order), np.zeros(order + 1), np.zeros(order)
    constant = sum_mean = sum_variance = free_variance = 0.0
    correlations[0], memory, memory_of_squares = 1.0, 1.0, 1.0
    most, width = int(min(3 * length / law.mean + 40, _FARTHEST)), _VECTORS + order * (order + 3)
    rows, count, rung, reach = np.empty(48 * width), 0, 1, _FARTHEST / 2 * law.mean
    for j in range(1, most + 1):
        variance = 1 / (1 / noise + quadratic[0, 0])
        mean, gain, information = variance * linear[0], 1 + sum_slopes[0], 0.0
        for k in range(order):
            slopes[k] = variance * (a[k] / noise - quadratic[0, k + 1])
        for k in range(order):
            linear[k] = linear[k + 1] + slopes[k] * mean / variance
            sum_slopes[k] = sum_slopes[k + 1] + gain * slopes[k]
            for m in range(order):
                own = a[k] * a[m] / noise - slopes[k] * slopes[m] / variance
                quadratic[k, m] = quadratic[k + 1, m + 1] + own
            information += quadratic[k, k]
        constant += (mean**2 / variance + math.log(variance / noise)) / 2
        sum_mean, sum_variance = sum_mean + gain * mean, sum_variance + gain**2 * variance
        free_variance += memory
        if j == rung:
            scatter, blur = max(j - free_variance / j, 0.0), spread * math.sqrt(sum_variance)
            total = sum_variance + 2 * convexity**2 * scatter * min(scatter, memory_of_squares)
            rung += int(max(min(0.7 * blur, j / 3), 1))
            rows = with_room(rows, (count + 1) * width)
            row = rows[count * width : (count + 1) * width]
            row[_COUNT], row[_LOG_COUNT] = j, math.log(j)
            row[_CONSTANT] = constant + math.log(j * (rung - j) / math.sqrt(total))
            row[_NEXT], row[_NEXT_VARIANCE], row[_COVARIANCE] = mean, variance, gain * variance
            row[_SUM], row[_SUM_VARIANCE] = sum_mean + convexity * scatter, total
            for k in range(order):
                row[_VECTORS + k], row[_VECTORS + order + k] = slopes[k], sum_slopes[k]
                row[_VECTORS + 2 * order + k] = linear[k]
                for m in range(order):
                    row[_VECTORS + (3 + k) * order + m] = quadratic[k, m]
            count += 1
            if j > 2 and blur > _BLURRED and information < _FORGOTTEN:
                reach = min(reach, j * law.mean)
            if j > 2 * reach / law.mean + 30:
                break
        correlation = predicted(law.coefficients, correlations, min(j, order))
        push(correlations, order, correlation)
        memory, memory_of_squares = memory + 2 * correlation, memory_of_squares + 2 * correlation**2
    return rows[: count * width].reshape(count, width), reach


@kernel
def crossing_of(law: SerialLaw, record: Stretches, place: int, following: Floats) -> Crossing:
    """Prepare the cut stretch at this place among them."""
    stretch = record.cut[place]
    gaps = record.gaps[record.first_gap[place] : record.first_gap[place + 1]].copy()
    for gap in range(len(gaps)):
        gaps[gap, 0] -= record.edges[stretch]
        gaps[gap, 1] -= record.edges[stretch]
    length = max(record.edges[stretch + 1] - record.edges[stretch], 0.0)
    start = record.open_start and stretch == 0
    end = record.open_end and stretch == len(record.logs) - 1
    bridges, reach = np.empty((0, 0)), -1.0
    if len(gaps) and not end:
        bridges, reach = _bridges(law, following, length)
    parts, allowed = np.empty((len(bridges) + 1, 4)), np.empty((len(gaps) + 1, 2))
    return Crossing(length, gaps, start, end, following, bridges, reach, parts, allowed)


@inlined_kernel
def _mass(low: float, high: float, mean: float, sd: float) -> float:
    """Return a normal law's between two bounds, with its digits in either tail."""
    low, high = (low - mean) / (sd * ROOT_2), (high - mean) / (sd * ROOT_2)
    if low + high < 0:
        low, high = -high, -low
    if low < -6:
        return 1.0
    return max(math.erfc(low) - (math.erfc(high) if high < 27 else 0.0), 0.0) / 2


@kernel
def _truncated(low: float, high: float, mean: float, sd: float, rng: Rng) -> float:
    """Draw from a normal law between two bounds that hold some of it, by rejection."""
    low, high = (low - mean) / sd, (high - mean) / sd
    if low + high < 0:
        low, high, sd = -high, -low, -sd
    while True:
        if (high - low) * max(low, 1.0) < 1:
            z = low + (high - low) * rng.random()
            is_kept = 2 * rng.standard_exponential() > z**2 - max(low, 0.0) ** 2
        elif low < 0.5:
            z = rng.standard_normal()
            is_kept = low < z < high
        else:
            z = low + rng.standard_exponential() / low
            is_kept = z < high and 2 * rng.standard_exponential() > (z - low) ** 2
        if is_kept:
            return mean + sd * z


@inlined_kernel
def _score_of(table: Floats, interval: float) -> float:
    return score_at(table, math.log(interval))[0] if interval > 0 else -np.inf


@kernel
def _first_interval(
    law: SerialLaw, way: Crossing, given: Floats, opening: float, rng: Rng
) -> tuple[float, float, float]:
    """Return the log weight, the log of the interval that covers an open start, and when it ends.

    That interval x and its end t have the density π(x) / mean, for 0 < t < x.
    """
    gaps, low, mean, sd = way.gaps, _score_of(law.table, way.length), 0.0, 1.0
    across, within, earliest = _mass(low, np.inf, mean, sd), 0.0, low
    if len(gaps):
        earliest, hidden = _score_of(law.table, gaps[0, 0]), 0.0
        for gap in range(len(gaps)):
            hidden += gaps[gap, 1] - gaps[gap, 0]
        within = _mass(earliest, np.inf, mean, sd) * min(hidden / law.mean, 1.0)
    is_last = len(given) == 1 if len(given) else rng.random() * (across + within) >= within
    if is_last:  # The process is reversible, so what follows predicts it.
        mean = predicted(law.coefficients, way.following, len(way.following))
        sd = law.sds[len(way.following)]
    else:
        low = earliest
    mass = _mass(low, np.inf, mean, sd)
    if not (mass > 0 and across + within > 0):
        return -np.inf, 0.0, way.length
    log = given[0] if len(given) else log_at(law.table, _truncated(low, np.inf, mean, sd, rng))[0]
    interval, score, room = math.exp(log), score_at(law.table, log)[0], 0.0
    if is_last:
        room, drawn = 1.0, way.length
        if way.open_end:
            room = max(interval - way.length, 0.0)
            drawn += room * rng.random()
    else:
        drawn = gaps[0, 0]
        for gap in range(len(gaps)):
            piece = max(min(gaps[gap, 1], interval) - gaps[gap, 0], 0.0)
            room += piece
            if rng.random() * room < piece:
                drawn = gaps[gap, 0] + piece * rng.random()
    chance = (across if is_last else within) / (across + within)
    weight = log_normal(score, 0.0, 1.0) - log_normal(score, mean, sd)
    weight += np.log(mass * room / (chance * law.mean))
    return weight, log, opening if len(given) else drawn


@inlined_kernel
def _bridge(
    table: Floats, bridges: Floats, row: int, history: Floats, log_left: float
) -> tuple[float, float, float, float]:
    """Return its log weight, the next score's mean and sd, and by how many sds time is to spare."""
    order, weight = len(history), bridges[row, _CONSTANT]
    mean, expected = bridges[row, _NEXT], bridges[row, _SUM]
    for k in range(order):
        mean += bridges[row, _VECTORS + k] * history[k]
        expected += bridges[row, _VECTORS + order + k] * history[k]
        slope = bridges[row, _VECTORS + 2 * order + k]
        for m in range(order):
            slope -= bridges[row, _VECTORS + (3 + k) * order + m] * history[m] / 2
        weight += slope * history[k]
    score, slope = score_at(table, log_left - bridges[row, _LOG_COUNT])
    spare, variance = bridges[row, _COUNT] * score - expected, bridges[row, _SUM_VARIANCE]
    gain = bridges[row, _COVARIANCE] / variance
    sd = math.sqrt(max(bridges[row, _NEXT_VARIANCE] - gain * bridges[row, _COVARIANCE], 1e-24))
    weight -= spare**2 / variance / 2 - (math.log(slope) if len(table) > 2 else 0.0)
    return weight, mean + gain * spare, sd, spare / math.sqrt(variance)


@inlined_kernel
def _guide(law: SerialLaw, way: Crossing, history: Floats, left: float) -> tuple[int, float]:
    """Write the likely bridges into the `parts`. Return where they end, and the weight of j = 1."""
    table, bridges, parts, log_left = law.table, way.bridges, way.parts, math.log(left)
    closing = _bridge(table, bridges, 0, history, log_left)[0]
    middle = min(max(int(left / law.mean), 1), len(bridges) - 1)
    while middle > 1 and bridges[middle - 1, _COUNT] > left / law.mean:
        middle -= 1
    count, best = 1, closing
    for direction in (1, -1):
        row = middle if direction > 0 else middle - 1
        while 0 < row < len(bridges):
            weight, mean, sd, spare = _bridge(table, bridges, row, history, log_left)
            if weight > best - _NEGLIGIBLE:
                parts[count, _SHARE], parts[count, _MEAN], parts[count, _SD] = weight, mean, sd
                count, best = count + 1, max(best, weight)
            if not direction * spare > -_UNLIKELY:
                break
            row += direction
    for part in range(1, count):
        parts[part, _SHARE] = math.exp(parts[part, _SHARE] - best)
    return count, math.exp(closing - best)


@inlined_kernel
def _drawn(parts: Floats, count: int, allowed: Floats, ranges: int, rng: Rng) -> float:
    """Draw a score from the first so many parts, within the first so many ranges."""
    total = 0.0
    for part in range(count):
        total += parts[part, _SHARE] * parts[part, _MASS]
    chosen, rest = 0, total * rng.random()
    for part in range(count):
        if rest >= 0 and parts[part, _SHARE] * parts[part, _MASS] > 0:
            chosen, rest = part, rest - parts[part, _SHARE] * parts[part, _MASS]
    mean, sd, within = parts[chosen, _MEAN], parts[chosen, _SD], 0
    if ranges > 1:
        rest = parts[chosen, _MASS] * rng.random()
        for each in range(ranges):
            mass = _mass(allowed[each, 0], allowed[each, 1], mean, sd)
            if rest >= 0 and mass > 0:
                within, rest = each, rest - mass
    return _truncated(allowed[within, 0], allowed[within, 1], mean, sd, rng)


@kernel
def cross(
    law: SerialLaw,
    way: Crossing,
    history: Floats,
    depth: int,
    given: Floats,
    opening: float,
    path: Floats,
    first: int,
    rng: Rng,
) -> tuple[float, Floats, int, int, float]:
    """Propose log intervals, or weigh the `given` ones with their `opening`, if there are any.

    They go into the `history`, and into the `path` from `first` on. Return their log weight, the
    path, where they end in it, the depth, and the opening.
    """
    table, gaps, parts, allowed = law.table, way.gaps, way.parts, way.allowed
    weight, t, end, gap = 0.0, 0.0, first, 0
    if way.open_start:
        weight, log, opening = _first_interval(law, way, given, opening, rng)
        path = with_room(path, end + 1)
        path[end], depth = log, push(history, depth, score_at(table, log)[0])
        t, end = opening, end + 1
        if len(given) == 1 if len(given) else t >= way.length:
            return weight, path, end, depth, opening
    while weight > -np.inf:
        left = max(way.length - t, _TINY)
        mean, sd = predicted(law.coefficients, history, depth), law.sds[depth]
        last, slope = score_at(table, math.log(left))
        while gap < len(gaps) and gaps[gap, 1] <= t:
            gap += 1
        ranges = 0
        for later in range(gap, len(gaps)):
            allowed[ranges, 0] = _score_of(table, gaps[later, 0] - t)
            if allowed[ranges, 0] > mean + 40 * sd:
                break
            allowed[ranges, 1] = _score_of(table, gaps[later, 1] - t)
            ranges += 1

        count, closing, guided = 1, 0.0, 0.0
        if left < way.reach:
            for older in range(depth, len(history)):  # The bridges need a whole history.
                history[older] = 0.0
                for i in range(older):
                    history[older] += law.coefficients[older, i] * history[older - 1 - i]
            count, closing = _guide(law, way, history, left)
        parts[0, _MEAN], parts[0, _SD] = mean, sd
        for part in range(count):
            mass = 0.0
            for each in range(ranges):
                low, high = allowed[each, 0], allowed[each, 1]
                mass += _mass(low, high, parts[part, _MEAN], parts[part, _SD])
            parts[part, _MASS] = mass
            guided += parts[part, _SHARE] * mass if part else closing
        beyond = _mass(last, np.inf, mean, sd)
        unguided = parts[0, _MASS] + beyond
        if not (guided > _TINY or unguided > _TINY):
            return -np.inf, path, end, depth, opening
        share = _DEFENSIVE if depth == len(history) else _DEFENSIVE_AT_FIRST
        share = share * (unguided > _TINY) if guided > _TINY else 1.0
        scale = (1 - share) / guided if share < 1 else 0.0
        parts[0, _SHARE] = share / unguided if share else 0.0
        closing, onward = scale * closing + parts[0, _SHARE] * beyond, 0.0
        for part in range(count):
            parts[part, _SHARE] *= scale if part else 1.0
            onward += parts[part, _SHARE] * parts[part, _MASS]

        is_last = end - first == len(given) - 1
        if not len(given):
            is_last = rng.random() * (closing + onward) >= onward
        if is_last and not way.open_end:
            log, score = math.log(left), last
            weight += log_normal(score, mean, sd) + np.log(slope / closing) - log
        else:
            if len(given):
                log = given[end - first]
                score = score_at(table, log)[0]
            else:
                if is_last:
                    score = _truncated(last, np.inf, mean, sd, rng)
                else:
                    score = _drawn(parts, count, allowed, ranges, rng)
                log = log_at(table, score)[0]
            ratio, own = parts[0, _SHARE], ((score - mean) / sd) ** 2
            for part in range(1, count):
                other = ((score - parts[part, _MEAN]) / parts[part, _SD]) ** 2
                relative = math.exp(min((own - other) / 2, 600.0)) * sd / parts[part, _SD]
                ratio += parts[part, _SHARE] * relative
            weight -= np.log(ratio)
        path = with_room(path, end + 1)
        path[end], depth = log, push(history, depth, score)
        t, end = t + math.exp(log), end + 1
        if is_last:
            return weight, path, end, depth, opening
    return -np.inf, path, end, depth, opening
