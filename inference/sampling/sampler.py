"""What every sampler is given: how long and how carefully to run, and where to start."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pointgap.observations.errors import DataError, whole_number
from pointgap.observations.parsing import is_number

type Start = Callable[[np.random.Generator], Mapping[str, Any]]
"""Draws a starting value for each free variable of a model."""


@dataclass(frozen=True)
class Settings:
    """The sampler's arguments of `pg.fit`, checked."""

    draws: int
    tune: int
    chains: int
    cores: int | None
    target_accept: float | None
    seed: int

    def __post_init__(self) -> None:
        for name in ("draws", "tune", "chains", *(["cores"] if self.cores is not None else [])):
            object.__setattr__(self, name, whole_number(name, getattr(self, name)))
        if self.target_accept is not None and not (
            is_number(self.target_accept) and 0 < self.target_accept < 1
        ):
            raise DataError(f"target_accept must lie between 0 and 1, not {self.target_accept!r}.")
