"""Many proposals for each cut stretch: a particle filter, and a Gibbs sweep.

Stretches with fewer whole intervals between them than the order are linked into one block. Given
the whole intervals, the blocks are independent.
"""

import math

import numpy as np

from pointgap.models.compiled import any_int, kernel
from pointgap.models.correlated.bridge import Rng, cross, crossing_of
from pointgap.models.correlated.law import (
    SerialLaw,
    history_of,
    log_following,
    scores_of,
    with_room,
)
from pointgap.models.correlated.stretches import Completed, Stretches
from pointgap.observations.arrays import Floats, Ints


def block_starts(record: Stretches, order: int) -> Ints:
    """Return the place of each block's first stretch among those that are cut."""
    return np.flatnonzero(np.diff(record.cut, prepend=-order - 1) > order)


@kernel
def _appended(values: Floats, size: int, more: Floats) -> tuple[Floats, int]:
    values = with_room(values, size + len(more))
    for i in range(len(more)):
        values[size + i] = more[i]
    return values, size + len(more)


@kernel
def _resampled(weights: Floats, count: int, rng: Rng) -> Ints:
    """Return so many places, by systematic resampling."""
    places, step = np.empty(count, np.int64), weights.sum() / count
    place, passed, offset = 0, weights[0], rng.random()
    for i in range(count):
        while passed <= (i + offset) * step and place < len(weights) - 1:
            place += 1
            passed += weights[place]
        places[i] = place
    return places


@kernel
def filtered(
    law: SerialLaw, record: Stretches, particles: Ints, fills: bool, rng: Rng
) -> tuple[Floats, Floats, Completed]:
    """Run the filter, with so many `particles` at each cut stretch.

    Return each one's log density given the whole intervals next to it, and the relative variance
    of its weights. With `fills`, one particle's intervals complete the record. At a stretch that
    no particle can cross the density is zero, and the filter stops.
    """
    cut, order, stretches = record.cut, len(law.sds) - 1, len(record.logs)
    terms, variances = np.full(len(cut), -np.inf), np.full(len(cut), np.inf)
    logs, size, sizes = np.empty(stretches if fills else 0), any_int(0), np.ones(len(cut), np.int64)
    # For each particle at each stretch of a block: its parent, and where its intervals begin.
    lineage = np.empty((particles.sum() + 1 if fills else 0, 2), np.int64)
    path, end, kept, block, opening = np.empty(64), any_int(0), 0, 0, 0.0
    histories, depths, weights = np.empty((1, order)), np.zeros(1, np.int64), np.ones(1)
    openings, nothing = np.zeros(particles[0] if len(cut) else 0), np.empty(0)
    if fills:
        logs, size = _appended(logs, size, record.logs[: cut[0] if len(cut) else stretches])
    for place, stretch in enumerate(cut):
        count, upto = particles[place], cut[place + 1] if place + 1 < len(cut) else stretches
        if place == block:
            history, depth = history_of(law, record.logs[:stretch])
            histories, depths = history.reshape(1, order), np.full(1, depth)
            weights, end, kept = np.ones(1), any_int(0), 0
        following = scores_of(law.table, record.logs[stretch + 1 : upto][:order])[0]
        way, parents = crossing_of(law, record, place, following), _resampled(weights, count, rng)
        earlier, depths, weights = histories, depths[parents], np.empty(count)
        histories, best = np.empty((count, order)), -np.inf
        for i in range(count):
            history = histories[i]
            for k in range(order):
                history[k] = earlier[parents[i], k]
            if fills:
                lineage[kept + i, 0], lineage[kept + i, 1] = parents[i], end
            weight, path, end, depth, time = cross(
                law, way, history, depths[i], nothing, 0.0, path, end * fills, rng
            )
            if place == 0:
                openings[i] = time
            more, depths[i] = log_following(law, history, depth, following)
            weights[i] = weight + more if weight + more < np.inf else -np.inf
            best = max(best, weights[i])
        if best == -np.inf:
            break
        total, squares, kept = 0.0, 0.0, kept + count
        for i in range(count):
            weights[i] = math.exp(weights[i] - best)
            total, squares = total + weights[i], squares + weights[i] ** 2
        alone = log_following(law, np.zeros(order), any_int(0), following)[0]
        terms[place] = best + math.log(total / count) - alone
        variances[place] = count * squares / total**2 - 1
        if upto < stretches and len(following) < order:
            continue
        if fills:
            lineage[kept, 1], chosen = end, _resampled(weights, any_int(1), rng)[0]
            rows = np.empty(place + 1 - block, np.int64)
            for back in range(place, block - 1, -1):
                kept -= particles[back]
                opening = openings[chosen] if back == 0 else opening
                rows[back - block], chosen = kept + chosen, lineage[kept + chosen, 0]
            for each in range(block, place + 1):
                low, high = lineage[rows[each - block], 1], lineage[rows[each - block] + 1, 1]
                upto = cut[each + 1] if each + 1 < len(cut) else stretches
                logs, size = _appended(logs, size, path[low:high])
                logs, size = _appended(logs, size, record.logs[cut[each] + 1 : upto])
                sizes[each] = high - low
        block = place + 1
    return terms, variances, Completed(logs[:size], sizes, opening)


@kernel
def swept(
    law: SerialLaw, record: Stretches, whole: Completed, proposals: Ints, rng: Rng
) -> tuple[Completed, int]:
    """Draw each cut stretch given all else, among its own intervals and so many `proposals`.

    That leaves the exact law of the gaps unchanged. Also return how many stretches moved.
    """
    order, old, sizes, opening = len(law.sds) - 1, whole.logs, whole.sizes.copy(), whole.opening
    logs, size, passed, extra, moves = np.empty(len(old) + 16), any_int(0), 0, 0, 0
    path, held, history = np.empty(64), np.empty(64), np.empty(order)
    for place, stretch in enumerate(record.cut):
        first = stretch + extra
        logs, size = _appended(logs, size, old[passed:first])
        passed, extra = first + sizes[place], extra + sizes[place] - 1
        following = scores_of(law.table, old[passed : passed + order])[0]
        way = crossing_of(law, record, place, following)
        before, known = history_of(law, logs[:size])
        chosen, total, has_moved = old[first:passed], -np.inf, False
        for i in range(proposals[place] + 1):
            for k in range(order):
                history[k] = before[k]
            given = old[first : first if i else passed]
            weight, path, end, depth, time = cross(
                law, way, history, known, given, whole.opening, path, any_int(0), rng
            )
            weight += log_following(law, history, depth, following)[0]
            if weight > -np.inf:
                total = np.logaddexp(total, weight)
                if i and rng.standard_exponential() >= total - weight:
                    chosen, path, held, has_moved = path[:end], held, path, True
                    opening = time if place == 0 else opening
        logs, size = _appended(logs, size, chosen)
        sizes[place], moves = len(chosen), moves + has_moved
    logs, size = _appended(logs, size, old[passed:])
    return Completed(logs[:size], sizes, opening), moves
