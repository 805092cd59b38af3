"""Checks on the arguments that several verbs and results take."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pointgap.inference.bound import AnyModel, BoundModel
from pointgap.inference.processes import bind, require_method
from pointgap.inference.progress import progress
from pointgap.models.pooled import JOINT, Pooled
from pointgap.models.process import Process, name_of
from pointgap.models.structural.delays import Delayed
from pointgap.models.structural.process import StructuralCox
from pointgap.observations.errors import DataError, unknown, whole_number
from pointgap.observations.panel import Panel
from pointgap.observations.parsing import is_number
from pointgap.observations.record import Record
from pointgap.observations.reports import are_reports

type Seed = int | np.random.Generator | np.random.SeedSequence | None

NEEDS_MANY = "pooling= needs a dict of records, as the readers give with by=."


def generator(seed: Seed) -> np.random.Generator:
    """Return the random generator for a `seed` argument."""
    if not isinstance(seed, np.random.Generator | np.random.SeedSequence | None):
        seed = whole_number("seed", seed, least=0)
    return np.random.default_rng(seed)


def check_process(process: object) -> None:
    """Refuse anything but a process."""
    if not isinstance(process, Process):
        given = (
            repr(process)
            if isinstance(process, str | type)
            else f"a value of type {type(process).__name__}"
        )
        hint = " Its .process is one." if hasattr(process, "process") else ""
        hint = f" Call it: {process.__name__}(...)." if isinstance(process, type) else hint
        raise DataError(f"The process must be one such as pg.Renewal('gamma'), not {given}.{hint}")


def _refuse_lookalikes(data: object) -> None:
    if hasattr(data, "idata"):
        raise DataError("The data must be a record, not a fit. Its .data is one.")
    if isinstance(data, list | tuple) and data and isinstance(data[0], Record):
        raise DataError("Give many records as a dict, by name: dict(enumerate(records)).")


def record_to_choose_for(data: object) -> Record | Panel:
    """Return the record, or the many, for which no process was named."""
    _refuse_lookalikes(data)
    if isinstance(data, Mapping):
        return Panel(data)
    if not isinstance(data, Record):
        raise DataError(
            f"The data must be a pg.Events or a pg.Counts, not {type(data).__name__}. Wrap times "
            "as pg.Events(times, windows=...), and counts as pg.Counts(values)."
        )
    return data


def bind_one(data: object, process: Process) -> AnyModel:
    """Return the process on one record, having checked both."""
    check_process(process)
    _refuse_lookalikes(data)
    if isinstance(data, Mapping):
        raise DataError(
            "This takes one record, not a dict of them. Take the series one at a time; only fit, "
            "fit_many, backtest, build_model, estimate and loglik take many."
        )
    return bind(data, _delayed(process) if are_reports(data) else process)


def _delayed(process: Process) -> Delayed:
    if not isinstance(process, StructuralCox):
        raise DataError(
            f"Reports need pg.StructuralCox, which learns their delays, and not {name_of(process)}."
        )
    return Delayed(process)


def bind_one_or_many(
    data: object,
    process: Process,
    pooling: str = "complete",
    series_sd: Any = None,
    progressbar: bool = True,
) -> AnyModel:
    """Return the process on a record, or pooled or joined over a dict of them."""
    check_process(process)
    pooled = Pooled(process, "complete" if pooling == JOINT else pooling, series_sd)
    if not isinstance(data, Mapping):
        if pooling != "complete":
            raise DataError(NEEDS_MANY)
        return bind_one(data, process)
    if are_reports(data):
        if pooling == "partial":
            raise DataError("Each series of Reports has its own curve. Leave pooling= out.")
        return bind(data, _delayed(process))
    if pooling != JOINT:
        return bind(data, pooled)
    kind = require_method(process, BoundModel.join)
    with progress("Relating the series", progressbar) as advance:
        return kind.join(Panel(data), process, advance)


def tails(prob: float) -> list[float]:
    """Return the two quantiles that bound an equal-tailed interval."""
    if not (is_number(prob) and 0 < prob < 1):
        raise DataError(f"prob must lie between 0 and 1, as 0.9 does, not {prob!r}.")
    return [(1 - prob) / 2, (1 + prob) / 2]


def method_of[F: Callable[..., Any]](
    methods: Mapping[str, F], name: str | None, process: Process, options: Mapping[str, Any]
) -> F:
    """Return the named method, or the first, once it is known to take these `options`."""
    name = next(iter(methods)) if name is None else name
    if name not in methods:
        raise unknown(f"method for {name_of(process)},", name, methods)
    parameters = inspect.signature(methods[name]).parameters.values() if options else ()
    known = [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]
    for option in options.keys() - set(known):
        for other, method in methods.items():
            if option in inspect.signature(method).parameters:
                raise DataError(f"{option}= goes with method={other!r}, not {name!r}.")
        if not known:
            raise DataError(f"Unknown option {option!r}: method {name!r} has no options.")
        raise unknown(f"option of method {name!r},", option, known)
    return methods[name]
