"""Short names for array types."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Ints = NDArray[np.int64]
type Bools = NDArray[np.bool_]
type Instants = NDArray[Any]
"""Times as a clock stores them: floats, or datetime64 (in UTC if the clock has a zone)."""
