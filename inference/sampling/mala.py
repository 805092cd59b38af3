"""The Metropolis-adjusted Langevin algorithm, for Python and for kernels alike.

From x it proposes y ~ Normal(x + h ∇log p(x) / 2, h I). That is one leapfrog step of size √h from
a fresh momentum, and the test of its energy is the Metropolis-Hastings test (Neal 2011, 5.2).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import register_jitable

from pointgap.inference.sampling.hamiltonian import leapfrog
from pointgap.observations.arrays import Floats

BEST_ACCEPTANCE = 0.574


@register_jitable(inline="always")
def propose(
    density: Callable[[Floats, Any], tuple[float, Floats]],
    given: Any,
    x: Floats,
    logp: float,
    gradient: Floats,
    h: float,
    rng: np.random.Generator,
) -> tuple[Floats, float, Floats, float]:
    """Return y, its log density and gradient, and the error in energy."""
    before = rng.standard_normal(len(x))
    y, after, logp_y, gradient_y = leapfrog(density, given, x, before, gradient, np.sqrt(h))
    return y, logp_y, gradient_y, logp - logp_y + (after @ after - before @ before) / 2


@register_jitable
def acceptance(energy_error: float) -> float:
    """Return the probability of moving to the proposal."""
    return 0.0 if np.isnan(energy_error) else float(np.exp(min(-energy_error, 0.0)))


@register_jitable
def tuned(h: float, chance: float, steps_so_far: int) -> float:
    """Nudge h towards the best acceptance rate, by ever less."""
    return float(h * np.exp((chance - BEST_ACCEPTANCE) * 2 / (1 + steps_so_far / 10) ** 0.75))
