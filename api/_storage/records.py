"""Records as JSON. They come back as they were: checked, but with nothing inferred again."""

from typing import Any

import numpy as np
import pandas as pd

from pointgap._storage.values import Values, zone_as_json, zone_from_json
from pointgap.observations.clock import CalendarClock, Clock, NumberClock, read_timedelta
from pointgap.observations.counts import Counts, counts_from, histogram_of
from pointgap.observations.events import Events, events_from, timeline_of
from pointgap.observations.histogram import Histogram
from pointgap.observations.panel import Panel
from pointgap.observations.reports import Reports, reports_from, triangle_of
from pointgap.observations.timeline import Timeline
from pointgap.observations.triangle import Triangle
from pointgap.observations.widths import MonthWidth, NumberWidth, TimeWidth

_EVENT_FIELDS = ("times", "windows", "span", "resolution", "ends_are_events")
_COUNT_FIELDS = ("labels", "edges", "counts", "watched", "unwatched")
_RUNS, _KEEPS_GAPS = ("closed", "totals"), "keeps_event_gaps"  # Since format 2.
_BOUNDS, _EFFORT = ("bounded", "bounds"), "effort"  # Since format 3.
_TRIANGLE = ("cells", "week")  # Since format 3.
_WIDTHS: dict[str, tuple[type, tuple[str, ...]]] = {
    "number": (NumberWidth, ("size",)),
    "time": (TimeWidth, ("size", "on_wall")),
    "months": (MonthWidth, ("months",)),
}


def _fields(source: Any, names: tuple[str, ...], values: Values) -> dict[str, Any]:
    return {name: values.as_json(getattr(source, name)) for name in names}


def _restored(saved: dict[str, Any], names: tuple[str, ...], values: Values) -> dict[str, Any]:
    return {name: values.from_json(saved[name]) for name in names}


def _clock_as_json(clock: Clock, values: Values) -> dict[str, Any]:
    if isinstance(clock, CalendarClock):
        return {
            "kind": "calendar",
            "zone": zone_as_json(clock.zone),
            **_fields(clock, ("unit", "tick"), values),
        }
    return {"kind": "number", "label": clock.unit_name}


def _name_as_json(name: Any) -> Any:
    """Text, numbers, timestamps and tuples of them come back as they were; others as text."""
    if isinstance(name, tuple):
        return [_name_as_json(part) for part in name]
    if isinstance(name, pd.Timestamp):
        return {"timestamp": name.isoformat()}
    name = name.item() if isinstance(name, np.number | np.bool_) else name
    is_plain = isinstance(name, str | int | None) or (isinstance(name, float) and np.isfinite(name))
    return name if is_plain else str(name)


def _name_from_json(saved: Any) -> Any:
    if isinstance(saved, list):
        return tuple(map(_name_from_json, saved))
    return pd.Timestamp(saved["timestamp"]) if isinstance(saved, dict) else saved


def record_as_json(data: Events | Counts | Panel, values: Values) -> dict[str, Any]:
    """Return all that a record holds."""
    if isinstance(data, Panel):
        return {
            "kind": "series",
            "names": [_name_as_json(name) for name in data],
            "records": [record_as_json(record, values) for record in data.values()],
        }
    if isinstance(data, Events):
        line = timeline_of(data)
        return {
            "kind": "events",
            "clock": _clock_as_json(line.clock, values),
            **_fields(line, _EVENT_FIELDS + ("marks",) * (line.marks is not None), values),
        }
    histogram = histogram_of(data)
    kind, names = next(
        (kind, names) for kind, (cls, names) in _WIDTHS.items() if type(histogram.width) is cls
    )
    width = {"kind": kind, **_fields(histogram.width, names, values)}
    # `fit_many` finds its saved fits by a hash of this, so a plain record must stay as it was.
    further = tuple(name for name in _RUNS if len(getattr(histogram, name)))
    further += (_KEEPS_GAPS,) * histogram.keeps_event_gaps
    if len(histogram.bounded):
        further, values.format = further + _BOUNDS, 3
    if histogram.effort is not None:
        further, values.format = (*further, _EFFORT), 3
    own: dict[str, Any] = {"kind": "counts"}
    if isinstance(data, Reports):
        own, values.format = {"kind": "reports", **_fields(triangle_of(data), _TRIANGLE, values)}, 3
    return {
        **own,
        "clock": _clock_as_json(histogram.clock, values),
        "width": width,
        **_fields(histogram, _COUNT_FIELDS + further, values),
    }


def record_from_json(saved: dict[str, Any], values: Values) -> Events | Counts | Panel:
    """Undo `record_as_json`."""
    if saved["kind"] == "series":
        records = (record_from_json(record, values) for record in saved["records"])
        return Panel(dict(zip(map(_name_from_json, saved["names"]), records, strict=True)))
    own = saved["clock"]
    clock: Clock = (
        CalendarClock(
            read_timedelta(values.from_json(own["unit"]), "unit"),
            zone_from_json(own["zone"]),
            own["tick"],
        )
        if own["kind"] == "calendar"
        else NumberClock(own["label"])
    )
    if saved["kind"] == "events":
        names = _EVENT_FIELDS + ("marks",) * ("marks" in saved)
        line = Timeline(clock, **_restored(saved, names, values))
        line.require_valid()
        return events_from(line)
    cls, names = _WIDTHS[saved["width"]["kind"]]
    width = cls(**_restored(saved["width"], names, values))
    names = _COUNT_FIELDS + tuple(
        name for name in (*_RUNS, _KEEPS_GAPS, *_BOUNDS, _EFFORT) if name in saved
    )
    histogram = Histogram(clock, width, **_restored(saved, names, values))
    histogram.require_valid()
    if saved["kind"] != "reports":
        return counts_from(histogram)
    triangle = Triangle(**_restored(saved, _TRIANGLE, values))
    triangle.require_valid(histogram.counts)
    return reports_from(histogram, triangle, histogram.watched)
