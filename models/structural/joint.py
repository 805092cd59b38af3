"""`Joint`: a `StructuralCox` for a dict of records. Users name it with `pooling="joint"`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pointgap.models.design.binned import binned_alike
from pointgap.models.process import Process, name_of
from pointgap.models.structural.member import Member
from pointgap.models.structural.model import Model
from pointgap.models.structural.process import StructuralCox, binned_record, parts_of
from pointgap.models.structural.series import Series
from pointgap.observations.arrays import Ints
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.errors import DataError, require
from pointgap.observations.histogram import Histogram
from pointgap.observations.limits import MOST_STRUCTURAL_BINS, refuse_too_many_bins
from pointgap.observations.panel import Panel, histograms_of

LARGEST_GROUP = 5
"""The filter's cost is cubic in the series of one model."""


class Joint(Process):
    """Series in groups that move together. Different groups are independent."""

    assumption = "Series that rose and fell together went on doing so in the gaps."

    def __init__(self, process: StructuralCox, groups: Ints, silences: Ints) -> None:
        """Take each series' group, and a row (series, first bin, stop) for each run to ignore."""
        self.process, self.groups, self.silences = process, groups, silences

    @property
    def params(self) -> Mapping[str, Any]:
        return self.process.params

    @property
    def free(self) -> tuple[str, ...]:
        return self.process.free

    @property
    def _name(self) -> str:
        return f"joint series of {name_of(self.process)}"

    def __repr__(self) -> str:
        return repr(self.process)

    @property
    def arguments(self) -> dict[str, Any]:
        """Those that make it again."""
        return {"process": self.process, "groups": self.groups, "silences": self.silences}


def _starts(panel: Panel) -> list[int]:
    """Return where each series starts on their one grid of bins."""
    names, histograms = list(panel), histograms_of(panel)
    earliest = int(np.argmin([each.edges[0] for each in histograms]))
    clock, width = histograms[earliest].clock, histograms[earliest].width
    anchor, starts = clock.store(histograms[earliest].labels[:1])[0], []
    for name, histogram in zip(names, histograms, strict=True):
        steps = float(width.in_bins(clock, anchor, clock.store(histogram.labels[:1]))[0])
        if abs(steps - round(steps)) > 0.1:
            raise DataError(
                f"Joint series need the same bins, but those of {name!r} start at "
                f"{histogram.labels[0]} and those of {names[earliest]!r} at "
                f"{histograms[earliest].labels[0]}, which is no whole number of {width} apart."
            )
        starts.append(round(steps))
    refuse_too_many_bins(max(starts), "The bins between the series")
    return starts


def joint_record(data: Any, joint: Joint) -> Panel:
    """Return the records as counts on one grid."""
    require(isinstance(joint.process, StructuralCox), "Only a StructuralCox can be joint.")
    panel = binned_alike(Panel(data), lambda record: binned_record(record, joint.process))
    groups, silences, sizes = joint.groups, joint.silences, np.array([*map(len, panel.values())])
    require(
        groups.dtype.kind == silences.dtype.kind == "i"
        and groups.shape == sizes.shape
        and np.unique(groups, return_counts=True)[1].max() <= LARGEST_GROUP
        and silences.shape[1:] == (3,)
        and (silences >= 0).all()
        and (silences[:, 2] <= sizes[silences[:, 0]]).all(),
        "The groups and the silences are not those of these series.",
    )
    _starts(panel)
    # So that an error names its series.
    panel.each(lambda counts: models_of(counts, joint.process))
    return panel


def _prefixes(panel: Panel) -> list[str]:
    """Return what the series' variables are named after. PyMC and netCDF bar some characters."""
    names = ["".join(c if c.isalnum() or c in " .-" else "_" for c in str(n)) for n in panel]
    if len(set(names)) < len(names) or not all(name[:1].isalnum() for name in names):
        names = [f"{place} {name}" for place, name in enumerate(names)]
    return [f"{name}::" for name in names]


def _require_room(group: Sequence[Histogram]) -> None:
    """Each series of a group adds both rows and columns to the design matrix."""
    bins, most = sum(len(each.counts) for each in group), MOST_STRUCTURAL_BINS // len(group)
    if bins > most:
        which = f"{len(group)} joint series" if len(group) > 1 else "one series"
        raise DataError(
            f"StructuralCox takes {most:,} bins of {which}, and these are {bins:,}. Count in "
            "wider bins, or fit the part around the gaps with .between(start, end)."
        )


def models_of(data: Counts | Panel, process: StructuralCox | Joint) -> list[Model]:
    """Return the model of a record, or one for each group of joint series."""
    if isinstance(process, StructuralCox):
        assert isinstance(data, Counts)
        _require_room([histogram_of(data)])
        return [Model([Member(Series(histogram_of(data)), parts_of(process))])]
    assert isinstance(data, Panel)
    histograms, prefixes, parts = histograms_of(data), _prefixes(data), parts_of(process.process)
    for place, first, stop in process.silences:
        histograms[place] = histograms[place].without(np.arange(first, stop))
    series, models = list(map(Series, histograms, _starts(data))), []
    for group in np.unique(process.groups):
        places = np.flatnonzero(process.groups == group).tolist()
        _require_room([histograms[n] for n in places])
        others = {own: [series[n] for n in places if n != own] for own in places}
        members = [
            Member(series[n], parts, others[n], n, prefixes[n], n == places[0]) for n in places
        ]
        models.append(Model(members))
    return models
