"""`Pooled`: a process for a dict of records. Users name it with `pooling=`."""

from collections.abc import Mapping, Sequence
from typing import Any

from pointgap.models.distributions import HalfNormal, LogNormal
from pointgap.models.parameters import SERIES_LEVEL, SERIES_SD, Parameter
from pointgap.models.process import Process, checked_parameter, is_fixed, name_of
from pointgap.observations.errors import DataError, unknown

JOINT = "joint"
POOLINGS = ("complete", "partial", JOINT)
SPREAD_PRIOR = HalfNormal(1.0)


class Pooled(Process):
    """Independent series of one `process`; with partial pooling, each at a level of its own."""

    def __init__(self, process: Process, pooling: str = "complete", series_sd: Any = None) -> None:
        if pooling in ("none", False):
            raise DataError("To fit each series on its own, use pg.fit_many.")
        if pooling not in POOLINGS[:2]:
            raise unknown("pooling", pooling, POOLINGS)
        self.process, self.is_partial, self.spread = process, pooling == "partial", series_sd
        if series_sd is not None:
            if not self.is_partial:
                raise DataError("series_sd= goes with pooling='partial'.")
            self.spread = checked_parameter(SERIES_SD, series_sd, positive=True)

    @property
    def params(self) -> Mapping[str, Any]:
        own = {} if self.spread is None else {SERIES_SD: self.spread}
        return {**self.process.params, **own}

    @property
    def free(self) -> tuple[str, ...]:
        own = [SERIES_SD, SERIES_LEVEL][is_fixed(self.spread) :] * self.is_partial
        return (*self.process.free, *own)

    @property
    def _name(self) -> str:
        return f"many series of {name_of(self.process)}"

    def __repr__(self) -> str:
        return repr(self.process)

    @property
    def assumption(self) -> str:
        """What it says of the series, for the reader of a report."""
        but = " but for how busy each is" * self.is_partial
        return f"The series are independent of each other, and alike{but}."

    @property
    def arguments(self) -> dict[str, Any]:
        """Those that make it again."""
        pooling = POOLINGS[self.is_partial]
        return {"process": self.process, "pooling": pooling, "series_sd": self.spread}

    def level_parameters(self, names: Sequence[Any]) -> list[Parameter]:
        """Return what partial pooling adds to the process's own, for series of these `names`."""
        return [
            Parameter(SERIES_SD, self.spread, SPREAD_PRIOR),
            Parameter(
                SERIES_LEVEL,
                None,
                lambda xp, known: LogNormal(0, known[SERIES_SD]),
                "series",
                names,
            ),
        ] * self.is_partial
