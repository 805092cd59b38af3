"""`Pooled`: a process for a dict of records. Users name it with `pooling=`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pointgap.models.parameters import LEVEL, LEVEL_SPREAD
from pointgap.models.process import Process, checked_parameter
from pointgap.observations.errors import DataError, unknown
from pointgap.observations.panel import Panel

if TYPE_CHECKING:
    import pymc as pm

_POOLINGS = ("complete", "partial")


class Pooled(Process):
    """Independent series of one `process`; with partial pooling, each at a level of its own."""

    def __init__(self, process: Process, pooling: str = "complete", series_sd: Any = None) -> None:
        if pooling in ("none", False):
            raise DataError("To fit each series on its own, use pg.fit_many.")
        if pooling not in _POOLINGS:
            raise unknown("pooling", pooling, _POOLINGS)
        self.process, self.is_partial, self.spread = process, pooling == "partial", series_sd
        if series_sd is not None:
            if not self.is_partial:
                raise DataError("series_sd= goes with pooling='partial'.")
            self.spread = checked_parameter(LEVEL_SPREAD, series_sd, positive=True)

    @property
    def params(self) -> Mapping[str, Any]:
        own = {} if self.spread is None else {LEVEL_SPREAD: self.spread}
        return {**self.process.params, **own}

    @property
    def _own(self) -> list[str]:
        return [LEVEL_SPREAD, LEVEL][isinstance(self.spread, float) :] * self.is_partial

    @property
    def free(self) -> tuple[str, ...]:
        return (*self.process.free, *self._own)

    @property
    def _name(self) -> str:
        return f"many series of {self.process._name}"

    def __repr__(self) -> str:
        return repr(self.process)

    def _record(self, data: Any) -> Panel:
        panel = self.process._panel(Panel(data))
        if self.is_partial and len(panel) < 2:
            raise DataError("Partial pooling needs two or more series. Leave pooling= out.")
        return panel

    def _free_in(self, data: Panel) -> list[str]:
        return self.process._free_in(data) + self._own

    def _arguments(self, data: Panel) -> dict[str, Any]:
        pooling = _POOLINGS[self.is_partial]
        return {"process": self.process, "pooling": pooling, "series_sd": self.spread}

    def _check_latent(self, data: Any, latent: bool, capacity: int | None) -> None:
        if latent or capacity is not None:
            raise DataError(
                "Series that share parameters have their gaps integrated out, which gives the "
                "same posterior. Leave latent= and capacity= out."
            )

    def _build_model(self, data: Panel, latent: bool, capacity: int | None = None) -> "pm.Model":
        if not self.is_partial:
            return self.process._build_model(data, False)
        from pointgap.models.pooled.levels import Levels

        return self.process._model_with_levels(data, Levels(data.coordinates, self.spread))
