"""One netCDF file: ArviZ's groups, and a group "pointgap" with the record and the process.

A file that reaches outside itself is refused before any of its data is read.
"""

import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import h5py
import numpy as np
import xarray as xr

from pointgap._storage.processes import process_as_json, process_from_json
from pointgap._storage.records import record_as_json, record_from_json
from pointgap._storage.values import Values
from pointgap._version import __version__
from pointgap.inference.bound import BoundModel
from pointgap.inference.processes import bind, require_method
from pointgap.models.parameter_space import require_possible
from pointgap.models.process import Process
from pointgap.observations.errors import DataError, holding_warnings, require, warn
from pointgap.observations.panel import kind_of, records_of
from pointgap.observations.record import contents_of

_MOST_COMPRESSION, _SLACK = 1100, 2**24  # Deflate packs at most 1,032 bytes into one.
_BUILT_IN_FILTERS = {*range(1, 7), h5py.h5z.FILTER_LZF}  # Any other is loaded as a plug-in.


def _members(file: h5py.File) -> Iterator[tuple[str, Any]]:
    """Yield each object once. A link that is not the object itself is yielded unopened."""
    groups, seen = [file["/"]], {file["/"].id}
    while groups:
        for name in (group := groups.pop()):
            link = group.get(name, getlink=True)
            member = group[name] if isinstance(link, h5py.HardLink) else link
            if isinstance(member, h5py.Group):
                member = None if member.id in seen else member
                if member is not None:
                    seen.add(member.id)
                    groups.append(member)
            yield f"{group.name.rstrip('/')}/{name}", member


def fault_of(stream: BinaryIO, size: int) -> str | None:
    """Return what the file, of `size` bytes, has that no saved fit does."""
    unpacked = 0
    with h5py.File(stream, "r") as file:
        for name, member in _members(file):
            if not isinstance(member, h5py.HLObject):
                return f"{name!r:.80} is a link, which may lead to another file"
            if not isinstance(member, h5py.Dataset):
                continue
            if member.external or member.is_virtual:
                return f"{name!r:.80} keeps its data in another file"
            settings = member.id.get_create_plist()
            filters = {settings.get_filter(place)[0] for place in range(settings.get_nfilters())}
            if filters - _BUILT_IN_FILTERS:
                return f"{name!r:.80} needs a plug-in to be read"
            if (unpacked := unpacked + member.nbytes) > _MOST_COMPRESSION * size + _SLACK:
                return f"{name!r:.80} is declared far larger than the file could hold"
    return None


FORMAT, _GROUP = 3, "pointgap"


class SavedFit(NamedTuple):
    """All that makes a fit."""

    data: Any
    process: Process
    idata: xr.DataTree
    details: dict[str, Any]
    """Plain JSON."""
    lost_priors: list[str]
    events: Any = None
    """Those of the record, if the process counted them in bins."""


def _path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"path must be a file's name, not {path!r:.60}.")
    return Path(path).expanduser()


@contextmanager
def replacing(path: Any) -> Iterator[Path]:
    """Give a scratch file that takes the place of `path` once it is whole, or else is removed."""
    target = _path(path).resolve()
    if target.is_dir() or not target.parent.is_dir():
        fault = "is a folder" if target.is_dir() else "lies in a folder that does not exist"
        raise DataError(f"{path} {fault}. Give the name of a file to write.")
    scratch = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def _storable(group: xr.Dataset) -> xr.Dataset:
    """Return the group compressed and checksummed, with any attribute that netCDF lacks as text."""
    group = group.compute().drop_encoding()
    for name, value in group.attrs.items():
        is_plain = np.asarray(value, object).size and np.asarray(value).dtype.kind in "iufU"
        group.attrs = group.attrs | {name: value if is_plain else str(value)}
    for variable in group.data_vars.values():
        if variable.size and variable.ndim and variable.dtype.kind in "biuf":
            variable.encoding = {"zlib": True, "complevel": 1, "shuffle": True, "fletcher32": True}
    return group


def write(path: Any, contents: SavedFit) -> None:
    """Save a fit, and warn of whatever is not kept as it is."""
    values = Values({})
    process, notes = process_as_json(contents.process, contents.data, values, contents.lost_priors)
    spec = {
        "record": record_as_json(contents.data, values),
        "process": process,
        "fit": contents.details,
    }
    if contents.events is not None:
        spec["events"] = record_as_json(contents.events, values)
    with replacing(path) as scratch:
        own = xr.Dataset({name: (f"{name}_dim", array) for name, array in values.arrays.items()})
        groups = {name: child.to_dataset() for name, child in contents.idata.children.items()}
        groups[_GROUP] = own.assign_attrs(contents=json.dumps(spec, allow_nan=False))
        tree = xr.DataTree.from_dict({name: _storable(group) for name, group in groups.items()})
        tree.attrs = {"pointgap_format": values.format, "pointgap_version": __version__}
        tree.to_netcdf(scratch, engine="h5netcdf")
    for note in notes:
        warn(note)


def _opened(path: Path) -> xr.DataTree:
    if not path.is_file():
        raise DataError(f"There is no file {path}.")
    try:
        with path.open("rb") as stream:
            if (fault := fault_of(stream, path.stat().st_size)) is None:
                stream.seek(0)
                with xr.open_datatree(stream, engine="h5netcdf", decode_timedelta=False) as tree:
                    return tree.load()
    except PermissionError:
        raise
    except Exception as error:
        with path.open("rb") as file:
            is_hdf5 = file.read(4) in (b"\x89HDF", b"\x89HD", b"\x89H", b"\x89", b"")
        fault = (
            "is cut off or damaged. Copy or save it again"
            if is_hdf5
            else "is not a saved pointgap fit, nor any netCDF-4 file"
        )
        raise DataError(f"{path} {fault}.") from error
    raise DataError(f"{path} is refused: {fault}. Fit.save writes no such thing.")


def _check(data: Any, process: Process, idata: xr.DataTree, details: dict[str, Any]) -> None:
    """Put the record and the draws through what a user's go through, before a kernel sees them."""
    require_method(process, BoundModel.sample_posterior)
    posterior = idata["posterior"].to_dataset()
    with holding_warnings():  # The fit has said it all.
        model = bind(data, process)
    require(
        kind_of(model.data) == kind_of(data),
        "The record is not of the kind that its process takes.",
    )
    require_possible(model.parameters, posterior)
    model.check_saved(idata)
    for name in details["parameters"]:
        require(name in posterior, f"The posterior has no {name!r:.60}.")
    require("sample_stats" in idata.children, "The sampler's statistics are missing.")
    require(int(details["seed"]) >= 0, "The seed is negative.")
    require(isinstance(details["description"], str), "The description is not text.")
    require(isinstance(details["latent"], bool), "It is not said whether the fit is latent.")


def _require_source(events: Any, data: Any) -> None:
    def totals(records: Any) -> list[float]:
        return [contents_of(each).total for each in records_of(records)]

    require(
        events is None or (kind_of(events) == "events" and totals(events) == totals(data)),
        "The events are not those of the counts.",
    )


def read(path: Any) -> SavedFit:
    """Load what `write` saved. Nothing in the file is run as code."""
    tree = _opened(_path(path))
    found = tree.attrs.get("pointgap_format")
    if found is None:
        raise DataError(
            f"{path} was not saved by Fit.save. If it is ArviZ's own, use arviz.from_netcdf."
        )
    if isinstance(found, int | np.integer) and found > FORMAT:
        raise DataError(
            f"{path} has format {found}, from pointgap {tree.attrs.get('pointgap_version')}. This "
            f"is {__version__}, which reads up to format {FORMAT}: upgrade to open it."
        )
    try:
        own = tree[_GROUP].to_dataset()
        spec, values = (
            json.loads(own.attrs["contents"]),
            Values({str(name): array.to_numpy() for name, array in own.items()}),
        )
        data = record_from_json(spec["record"], values)
        events = record_from_json(spec["events"], values) if "events" in spec else None
        _require_source(events, data)
        process, lost = process_from_json(spec["process"], data, values)
        groups = {
            name: child.to_dataset() for name, child in tree.children.items() if name != _GROUP
        }
        _check(data, process, idata := xr.DataTree.from_dict(groups), spec["fit"])
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        RecursionError,
        TypeError,
        ValueError,
    ) as error:
        cause = error if isinstance(error, DataError) else f"{error!r}."
        raise DataError(
            f"{path} is damaged or was edited, and cannot be read as a fit: {cause}"
        ) from error
    return SavedFit(data, process, idata, spec["fit"], lost, events)
