"""Fit many series, each on its own."""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pointgap._arguments import Seed, bind_one, check_process, generator, record_to_choose_for
from pointgap._results.fit import Fit
from pointgap._results.tables import Tabular, stacked
from pointgap._verbs import fit, load
from pointgap.inference.parallel import run_all
from pointgap.inference.progress import progress
from pointgap.models.process import Process
from pointgap.observations.errors import (
    DataError,
    counted,
    holding_warnings,
    unknown,
    warn,
    whole_number,
)

_MOST_NAMED = 5
_OPTIONS = ("latent", "draws", "tune", "chains", "cores", "target_accept")


class Fits(Mapping[Any, Fit], Tabular):
    """What `pg.fit_many` returns: the fits that succeeded, by name."""

    def __init__(
        self, fits: dict[Any, Fit], errors: dict[Any, BaseException], warned: dict[Any, list[str]]
    ) -> None:
        self._fits, self._errors, self._warned = fits, errors, warned

    def __getitem__(self, name: Any) -> Fit:
        return self._fits[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def errors(self) -> dict[Any, BaseException]:
        """Why each of the other series has no fit."""
        return dict(self._errors)

    @property
    def warnings(self) -> dict[Any, list[str]]:
        """What was warned of, for each series that had a warning."""
        return {name: list(said) for name, said in self._warned.items() if said}

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Return every fit's `summary`, under a first index level `series`."""
        return self._stacked({name: each.summary(prob) for name, each in self.items()})

    def missed(self, prob: float = 0.9) -> pd.DataFrame:
        """Return every fit's `missed`, under a first index level `series`."""
        return self._stacked({name: each.missed(prob) for name, each in self.items()})

    def _stacked(self, tables: dict[Any, pd.DataFrame]) -> pd.DataFrame:
        if not tables:
            raise DataError("No series has a fit. See .errors.")
        return stacked(tables)

    def _display(self) -> tuple[str, pd.DataFrame]:
        states = {
            name: counted(len(self._warned[name]), "warning") if self._warned[name] else "fitted"
            for name in self
        }
        states |= {name: f"failed: {error}"[:100] for name, error in self._errors.items()}
        table = pd.DataFrame({"series": list(states), "state": list(states.values())}).set_index(
            "series"
        )
        return f"Fits of {len(self)} series; {len(self._errors)} failed", table


def _fit_one(
    data: Any, process: Process | None, seed: list[int], options: dict[str, Any], is_saved: bool
) -> tuple[Fit, list[str]]:
    with holding_warnings() as messages:
        result = fit(
            data,
            process,
            seed=np.random.SeedSequence(seed),
            progressbar=False,
            **options,
        )
        if is_saved:
            result.idata.load()  # Its groups are computed here, and not one after another.
    return result, messages


def _file_for(name: Any, data: Any, process: Process | None, settings: Any, folder: Path) -> Path:
    """Return a file name that changes with anything that would change the fit."""
    from pointgap._storage.processes import process_as_json
    from pointgap._storage.records import record_as_json
    from pointgap._storage.values import Values

    values = Values({})
    parts = [
        repr(name),
        repr(process),
        record_as_json(data, values),
        process and process_as_json(process, data, values, [])[0],
        settings,
    ]
    digest = hashlib.sha256(json.dumps(parts, default=repr, sort_keys=True).encode())
    for array in values.arrays.values():
        digest.update(array.tobytes())
    return folder / f"{re.sub(r'[^A-Za-z0-9]+', '_', str(name))[:60]}-{digest.hexdigest()[:12]}.nc"


def _load_if_whole(path: Path, progressbar: bool) -> Fit | None:
    try:
        return load(path, progressbar=progressbar)
    except DataError:
        return None


def _listed(said: Mapping[Any, Any]) -> str:
    named = "; ".join(f"{name!r}: {text}" for name, text in list(said.items())[:_MOST_NAMED])
    return named + f" And {len(said) - _MOST_NAMED} more." * (len(said) > _MOST_NAMED)


def fit_many(
    records: Mapping[Any, Any],
    process: Process | None = None,
    *,
    executor: Any = None,
    out: Any = None,
    seed: Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> Fits:
    """Fit the process to each record separately, side by side; with none, choose one for each.

    A series that fails, or kills its worker, is in the result's `.errors` and costs no other its
    fit. Each series' draws depend on the `seed` and its own name alone.

    Parameters
    ----------
    records
        A dict of them, by name, as the readers give with `by=`.
    executor
        A Dask `Client` or a `concurrent.futures` executor. Local processes unless given.
    out
        A folder in which each fit is saved as it ends. Run again, what is there is loaded, unless
        its record, the process, the seed or the options have changed.
    **options
        For `pg.fit`, such as `draws`. `cores` bounds the local processes, which then take one each;
        with an `executor` it bounds each fit.
    """
    if process is not None:
        check_process(process)
    if not isinstance(records, Mapping) or not records:
        raise DataError(
            "fit_many takes a dict of records by name, as pg.read_events(path, by=...) gives."
        )
    for option in options.keys() - _OPTIONS:
        raise unknown("option of fit_many,", option, _OPTIONS)
    root, folder = (
        int(generator(seed).integers(2**63)),
        None if out is None else Path(out).expanduser(),
    )
    errors: dict[Any, BaseException] = {}
    fits, said, tasks, files = {}, {}, {}, {}
    workers, of_each = None, {"cores": 1} | options
    if executor is None and options.get("cores") is not None:
        workers, of_each["cores"] = whole_number("cores", options["cores"]), 1
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
    for name, data in records.items():
        try:
            if folder:
                files[name] = _file_for(
                    name,
                    record_to_choose_for(data) if process is None else bind_one(data, process).data,
                    process,
                    [None if seed is None else root, options],
                    folder,
                )
                if done := _load_if_whole(files[name], progressbar):
                    fits[name], said[name] = (
                        done,
                        json.loads(done.idata["posterior"].attrs.get("warnings", "[]")),
                    )
                    continue
        except DataError as error:
            errors[name] = error
            continue
        own = int.from_bytes(hashlib.sha256(str(name).encode()).digest()[:8])
        tasks[name] = data, process, [root, own], of_each, folder is not None

    with progress("Fitting", progressbar) as advance:
        for name, result, failure in run_all(_fit_one, tasks, executor, workers):
            if failure is not None:
                errors[name] = failure
            else:
                fits[name], said[name] = result
                fits[name]._progressbar = progressbar  # noqa: SLF001
                if folder:
                    fits[name].idata["posterior"].attrs["warnings"] = json.dumps(said[name])
                    fits[name].save(files[name])
            advance((len(fits) + len(errors)) / len(records))
    if errors:
        warn(
            f"{len(errors)} of the {len(records)} series could not be fitted; see .errors. "
            f"{_listed(errors)}"
        )
    if warned := {name: messages[0] for name, messages in said.items() if messages}:
        warn(
            f"{len(warned)} of the {len(records)} series had warnings; see .warnings. "
            f"{_listed(warned)}"
        )
    ordered: list[dict[Any, Any]] = [fits, errors, said]
    return Fits(*({name: each[name] for name in records if name in each} for each in ordered))
