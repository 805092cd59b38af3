"""Processes as JSON: the name of the class, and the arguments that make it again."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pointgap._storage.priors import prior_as_json, prior_from_json
from pointgap._storage.values import Values
from pointgap.inference.processes import BOUND_MODELS, rebind
from pointgap.models.pairwise.functions import Tabulated
from pointgap.models.process import Process, describe, is_distribution
from pointgap.models.table import POINTS, POWERS
from pointgap.observations.errors import DataError, require
from pointgap.observations.events import timeline_of


def process_as_json(
    process: Process, data: Any, values: Values, lost: list[str]
) -> tuple[dict[str, Any], list[str]]:
    """Return the process, and a sentence for each thing of the user's that is not kept as it is."""
    notes: list[str] = []

    def as_json(name: str, value: Any) -> Any:
        if isinstance(value, Process):
            inner, said = process_as_json(value, data, values, lost)
            notes.extend(said)
            return {"type": "process", **inner}
        if isinstance(value, Mapping):
            return {
                "type": "dict",
                "items": {key: as_json(key, each) for key, each in value.items()},
            }
        if name in lost:
            return {"type": "lost prior", "of": name}
        if is_distribution(value):
            if saved := prior_as_json(value, values):
                return saved
            notes.append(
                f"The prior of {name}, {describe(value)}, cannot be saved. The loaded fit has all "
                "its draws and results, but no .model and no .process."
            )
            return {"type": "lost prior", "of": name}
        if isinstance(value, Tabulated):
            if not value.was_loaded:
                notes.append(
                    f"Your function for {name} cannot be saved. A table of it is, to nine digits, "
                    "and the loaded fit uses that."
                )
            return {
                "type": "table",
                "name": value.__name__,
                "of": name,
                "rows": values.as_json(value.table),
                "top": value.top,
            }
        return values.as_json(value)

    model = rebind(data, process)
    arguments = {name: as_json(name, value) for name, value in model.arguments.items()}
    chosen = {name: values.as_json(value) for name, value in model.chosen.items()}
    return {"kind": model.process_type.__name__, "arguments": arguments, "chosen": chosen}, notes


def process_from_json(
    saved: dict[str, Any], data: Any, values: Values
) -> tuple[Process, list[str]]:
    """Return the process, and the parameters whose priors were lost and are flat in it."""
    lost: list[str] = []

    def from_json(value: Any) -> Any:
        match value:
            case {"type": "dict", "items": items}:
                found = {key: from_json(each) for key, each in items.items()}
                return {key: each for key, each in found.items() if each is not None}
            case {"type": "process"}:
                inner, its_lost = process_from_json(value, data, values)
                lost.extend(its_lost)
                return inner
            case {"type": "prior"}:
                return prior_from_json(value, values)
            case {"type": "lost prior", "of": name}:
                import pymc as pm

                lost.append(name)
                return pm.Flat.dist()  # It marks the parameter as free, and is never evaluated.
            case {"type": "table", "name": name, "of": of, "rows": rows, "top": top}:
                line = timeline_of(data) if of == "beta" else None
                table = values.from_json(rows)
                is_table = table.ndim == 2 and len(table) and table.shape[1] == POWERS + POINTS
                require(is_table and np.isfinite(table).all(), f"The table of {of} is not one.")
                return Tabulated(name, table, float(top), line, was_loaded=True)
        return values.from_json(value)

    kinds = {each.process_type.__name__: each.process_type for each in BOUND_MODELS}
    if saved["kind"] not in kinds:
        raise DataError(f"The file holds a process of unknown kind, {saved['kind']!r}.")
    arguments = {name: from_json(value) for name, value in saved["arguments"].items()}
    kind = kinds[saved["kind"]]
    process = kind(**arguments)
    if rebind(data, process).chosen != saved["chosen"]:
        # The defaults have changed since, and the draws belong to the old ones.
        process = kind(**arguments | saved["chosen"])
    return process, lost
