"""Search either kind of record."""

import pandas as pd

from pointgap.inference.bound import AnyModel
from pointgap.inference.outages.counts import silences_in_counts
from pointgap.inference.outages.events import silences_between_events
from pointgap.inference.outages.silences import GLARING, SIGNIFICANCE, Silence
from pointgap.models.design.formula import AS_THE_RECORD_SUITS, Formula
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.errors import counted, warn
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.panel import Panel, kind_of

_CROWDED_GRID = 3


def silences(
    data: Events | Counts, level: float = SIGNIFICANCE, mean: Formula = AS_THE_RECORD_SUITS
) -> list[Silence]:
    """Return those with a p-value under the `level`. Counts are judged against the `mean`."""
    if isinstance(data, Counts):
        return silences_in_counts(histogram_of(data), mean, level)
    line = timeline_of(data)
    if not line.resolution or line.exposure > _CROWDED_GRID * line.resolution * len(data):
        return [found for found in silences_between_events(line) if found.p_value < level]
    # On a grid so coarse that most of its steps hold an event, the record is one of counts.
    histogram, clock = histogram_of(data.bin(data.resolution)), line.clock
    shift, found = (clock.rounding_shift - 0.5) * line.resolution, []
    for silence in silences_in_counts(histogram, mean, level):
        first, last = histogram.labels.get_indexer([silence.start, silence.end])
        start, end = clock.present(clock.after(histogram.edges[[first, last + 1]], shift)).tolist()
        found.append(silence._replace(start=start, end=end))
    return found


def suspects(model: AnyModel, level: float = SIGNIFICANCE) -> list[tuple[str, Silence]]:
    """Return the silences of a record, or of many, each with words that say in which."""
    data = model.data
    records = {"": data}
    if isinstance(data, Panel):
        records = {f" in series {name!r}": record for name, record in data.items()}
    if (mean := model.outage_mean) is None:
        return []
    return [
        (where, found)
        for where, record in records.items()
        for found in silences(record, level / len(records), mean)
    ]


def warn_of_outages(model: AnyModel) -> None:
    """Warn if a record has a glaring silence that was not declared a gap."""
    if found := suspects(model, GLARING):
        where, worst = max(found, key=lambda each: each[1].expected)
        start, end = (
            pd.Index([worst.start, worst.end]).astype(str)
            if kind_of(model.data) == "counts"
            else worst[:2]
        )
        others = (
            f" There {'is' if len(found) == 2 else 'are'} {counted(len(found) - 1, 'other')} like "
            "it." * (len(found) > 1)
        )
        warn(
            f"Nothing was recorded{where} from {start} to {end}, where about "
            f"{worst.expected:.0f} events were expected. If that was an outage, the fit is biased: "
            f"declare it with .hide(start, end).{others} pg.find_outages(data) lists the suspects."
        )
