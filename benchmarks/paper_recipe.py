"""The paper's way to its likelihood: birth-death Metropolis steps for Erlang(2), in a bare loop."""

import numba
import numpy as np

STEPS = 10_000_000


@numba.njit
def mean_missed(rate, before, start, end, after, steps, rng):
    """Return the chain's mean number of events in (start, end), between `before` and `after`."""
    points, count, total = np.empty(1000), 0, 0
    points[0], points[1] = before, after
    for _ in range(steps):
        if rng.random() < 0.5:
            u = start + (end - start) * rng.random()
            k = np.searchsorted(points[: count + 2], u)
            a, b = points[k - 1], points[k]
            if rng.random() * (count + 1) * (b - a) < (end - start) * rate**2 * (u - a) * (b - u):
                for i in range(count + 1, k - 1, -1):
                    points[i + 1] = points[i]
                points[k], count = u, count + 1
        elif count:
            k = 1 + int(count * rng.random())
            a, u, b = points[k - 1], points[k], points[k + 1]
            if rng.random() * (end - start) * rate**2 * (u - a) * (b - u) < count * (b - a):
                for i in range(k, count + 1):
                    points[i] = points[i + 1]
                count -= 1
        total += count
    return total / steps
