"""`Filling`: the draws of the gaps that stand behind a fit's answers."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import xarray as xr

from pointgap._arguments import Seed, generator
from pointgap._results.tables import Missed
from pointgap.inference.bound import MOST_COUNTED, AnyModel
from pointgap.inference.parallel import limiting_blas
from pointgap.inference.progress import progress
from pointgap.inference.results import Fills, Posterior, sample_rows, samples_at
from pointgap.observations.arrays import Ints
from pointgap.observations.errors import DataError
from pointgap.observations.limits import refuse_too_many
from pointgap.observations.panel import kind_of
from pointgap.observations.parsing import is_number
from pointgap.observations.reports import are_reports

PLOTTED = 500
"""The draws behind a picture."""
_IN_A_BATCH, _MOST_KEPT = 500_000, 10_000_000  # Numbers.
_KEPT: WeakKeyDictionary["Filling", list[Fills]] = WeakKeyDictionary()
"""Only the fit that was last asked keeps its fills, since a program may hold a thousand."""


def _batches(fills: Iterable[Any]) -> Iterator[Fills]:
    parts, held = [], 0
    for part in fills:
        parts.append(part)
        if (held := held + part.size) > _IN_A_BATCH:
            yield part.joined(parts)
            parts, held = [], 0
    if parts:
        yield parts[0].joined(parts)


def gathered(parts: Iterable[Any], draws: int) -> Any:
    """Return so many single fills as one, unless they are too large to hold."""
    kept, held = [], 0
    for part in parts:
        kept.append(part)
        held += part.size
        # After a few draws their mean size foretells the whole.
        foreseen = held * draws / max(len(kept), 10) if draws > 10 else held
        refuse_too_many(foreseen, f"{draws} draws", "Ask for fewer.")
    return kept[0].joined(kept)


@dataclass(eq=False)
class Filling:
    """With one `seed` the same fills come each time, so that a fit's tables agree."""

    bound: AnyModel
    posterior: Posterior
    seed: int
    progressbar: bool
    cores: int | None

    def generator(self, seed: Seed = None) -> np.random.Generator:
        """Return that of the user's `seed`, or else of the fit's own."""
        return generator(self.seed if seed is None else seed)

    def samples(self, draws: int, pictured: int, rng: np.random.Generator) -> xr.Dataset:
        """Return draws of the posterior at random. A picture will use the first `pictured`."""
        return samples_at(self.posterior, sample_rows(self.posterior, draws, rng), pictured)

    def watched(self, fills: Iterable[Fills], draws: int, doing: str = "Imputing") -> Iterator[Any]:
        """Yield the fills, showing progress."""
        with progress(doing, self.progressbar) as advance, limiting_blas(self.cores):
            done = 0
            for fill in fills:
                done += len(fill.counts)
                advance(done / draws)
                yield fill

    def one_for_each(self, draws: int, pictured: int, rng: np.random.Generator) -> Iterator[Fills]:
        """Yield each fill at another draw of the parameters."""
        return self.watched(self.bound.reconstruct(self.samples(draws, pictured, rng), rng), draws)

    def by_series(self, names: Iterable[Any], draws: int, pictured: int) -> Iterator[Any]:
        """Yield the fills of each of these series, without making the others'."""
        rng = self.generator()
        return self.bound.reconstruct_series(names, self.samples(draws, pictured, rng), rng)

    def for_summary(self, draws: int, pictured: int) -> Iterator[Fills]:
        """Yield about so many fills, or fewer if they are costly. They may share parameters."""
        rng = self.generator()
        samples = self.samples(MOST_COUNTED, pictured, rng)
        return self.watched(self.bound.summary_fills(samples, draws, rng, self.cores), draws)

    def at_ratio(self, fills: Iterable[Any], ratio: float, seed: Seed = None) -> Iterable[Any]:
        """Return the fills as they would be if the gaps were `ratio` times as busy."""
        if not (is_number(ratio) and 0 <= ratio < np.inf):
            raise DataError(f"ratio must be a number such as 0.5 or 2, not {ratio!r}.")
        if ratio == 1:
            return fills
        if are_reports(self.bound.data):
            raise DataError("ratio= is for gaps, and Reports have none. Their delays are learnt.")
        if kind_of(self.bound.data) != "counts":
            raise DataError(
                "ratio= scales a latent intensity, and this process has none: its events follow "
                "from those before them. Fit pg.StructuralCox(), which takes events too."
            )
        rng = self.generator(seed).spawn(1)[0]
        return (each.busier(self.bound.data, ratio, rng) for each in fills)

    def _counted(self) -> Iterator[Fills]:
        if (kept := _KEPT.get(self)) is not None:
            yield from kept
            return
        kept, held = [], 0
        for batch in _batches(self.for_summary(MOST_COUNTED, 0)):
            held += batch.size
            kept = [*kept, batch] if held <= _MOST_KEPT else []
            yield batch
        if kept:
            _KEPT.clear()
            _KEPT[self] = kept

    def counted(self, ratio: float) -> Iterable[Fills]:
        """Return those behind the number missed and the totals, in batches. None, if no gap."""
        return self.at_ratio(self._counted() if self.bound.data.gaps else (), ratio)

    @cached_property
    def _missed(self) -> Missed:
        return Missed.of(self.counted(1))

    def missed(self, ratio: float) -> Missed:
        """Return the number in each gap."""
        is_plain = is_number(ratio) and ratio == 1
        return self._missed if is_plain else Missed.of(self.counted(ratio))

    @cached_property
    def totals_by_chain(self) -> Ints | None:
        """The number missed, chain by draw by gap, unless that would cost too much."""
        rng = self.generator()
        samples = self.samples(MOST_COUNTED, 0, rng)
        with limiting_blas(self.cores):
            return self.bound.totals_by_chain(samples, lambda: self._missed.counts, rng)
