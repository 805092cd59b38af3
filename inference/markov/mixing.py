"""How fast chains of counts forget where they were, and what to doubt in their draws."""

from typing import NamedTuple

import numpy as np

from pointgap.models.markov.conditional import Conditional
from pointgap.models.renewal.conditional import log_tails
from pointgap.observations.arrays import Bools, Ints
from pointgap.observations.errors import PointgapWarning, warn

_MOST_BETWEEN = 0.2
_CHANCE = 3.0  # What a rare count can add to a sum of squares by chance alone.


class StalledWarning(PointgapWarning):
    """A chain did not reach the law of the hidden points."""


class Mixing(NamedTuple):
    """The worst of several counts."""

    correlation: float
    """Between one draw and the next."""
    between: float
    """The share of the variance that lies between the chains."""
    effective_draws: float

    @staticmethod
    def of(series: Ints) -> "Mixing":
        """Measure counts that are laid out chain by draw by kind."""
        chains, draws, _ = series.shape
        centred = series - series.mean(axis=(0, 1))
        squares = np.maximum((centred**2).sum(axis=(0, 1)), 1e-9)
        jumps = (np.diff(series, axis=1) ** 2).sum(axis=(0, 1)) * draws / (draws - 1)
        correlation = float(np.max(1 - (jumps / 2 + _CHANCE) / squares, initial=0.0))
        apart = draws * (centred.mean(axis=1) ** 2).sum(axis=0)
        between = float(np.max((apart - _CHANCE) / squares, initial=0.0))
        return Mixing(correlation, between, chains * draws * (1 - correlation) / (1 + correlation))


def frozen_gaps(counts: Ints) -> Bools:
    """Say which gaps held the same number of points, and some, in every chain and draw."""
    return np.asarray((counts == counts[:1, :1]).all(axis=(0, 1)) & (counts[0, 0] > 0))


def warn_if_stalled(mixing: Mixing, frozen: Bools, least_effective: float, remedy: str) -> None:
    """Warn if the chains disagree, have too few effective draws, or never changed a count."""
    if frozen.any():
        symptom = f"The number of events in gap {frozen.argmax()} never changed"
    elif mixing.between > _MOST_BETWEEN:
        symptom = "The chains disagree about the number of events missed"
    elif mixing.effective_draws < least_effective:
        symptom = f"The missed events have only about {mixing.effective_draws:.0f} effective draws"
    else:
        return
    warn(
        f"{symptom}, so the result may be wrong. Births and deaths stall where events are very "
        f"regular, very bursty or tightly packed. {remedy}",
        StalledWarning,
    )


def warn_if_too_bursty(law: Conditional, remedy: str) -> None:
    """Warn if many intervals are too short for a chain, which holds times, to tell from zero."""
    shortest = 4 * np.spacing(law.gaps[-1:, 1])
    if (
        len(shortest)
        and len(law.links.density)
        and (lost := -np.expm1(log_tails(law.links.density, shortest, 0)[0])) > 0.003
    ):
        warn(
            f"{lost:.1%} of the intervals are too short to be told from zero, so the chain finds "
            f"too few events. {remedy}",
            StalledWarning,
        )
