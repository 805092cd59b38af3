import numpy as np
import pytest

from pointgap.inference.progress import ignore
from pointgap.inference.sampling import nuts
from pointgap.inference.sampling.sampler import Settings


def test_chains_can_start_where_a_gradient_is_zero():
    settings = Settings(1000, 200, 2, 1, None, 1)
    points, _ = nuts.run(lambda x: (-x @ x / 2, -x), lambda rng: np.zeros(2), settings, ignore)
    assert points.std(axis=(0, 1)) == pytest.approx(1, abs=0.1)
