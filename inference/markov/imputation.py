"""The two samplers as methods of `pg.impute`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pointgap.inference.markov.chains import Draws
from pointgap.inference.markov.sampler import Sampler
from pointgap.inference.progress import Advance
from pointgap.inference.results import EventFills
from pointgap.observations.events import Events, timeline_of

type DrawHidden = Callable[..., Draws]
"""(data, process, sampler, draws, rng, advance, tune, thin)."""


def chain_imputers(draw_hidden: DrawHidden) -> dict[str, Callable[..., EventFills]]:
    """Return "metropolis" and "birth-death" for the process that `draw_hidden` serves."""

    def fills(data: Events, *arguments: Any) -> EventFills:
        line = timeline_of(data)
        return draw_hidden(data, *arguments).as_fills(line.since_start(line.gaps))

    def metropolis(
        data: Events,
        process: Any,
        draws: int,
        rng: np.random.Generator,
        advance: Advance,
        *,
        moves: str = "mixed",
        tune: int | None = None,
        thin: int | None = None,
    ) -> EventFills:
        return fills(data, process, Sampler(moves=moves), draws, rng, advance, tune, thin)

    def birth_death(
        data: Events,
        process: Any,
        draws: int,
        rng: np.random.Generator,
        advance: Advance,
        *,
        tune: float | None = None,
        thin: float | None = None,
    ) -> EventFills:
        return fills(data, process, Sampler(is_process=True), draws, rng, advance, tune, thin)

    return {"metropolis": metropolis, "birth-death": birth_death}
