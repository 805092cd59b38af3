"""What the user said of the log mean, and the design that it gives on a record."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pointgap.models.cox.arguments import check_size, positive_per_bin
from pointgap.models.cox.design import Design
from pointgap.models.cox.terms import Term, stacked, suitable_terms, terms_of
from pointgap.models.process import is_fixed
from pointgap.observations.tally import Tally


@dataclass(frozen=True, eq=False)
class Mean:
    """Each method takes the bins of one record, or of several that share the coefficients."""

    switches: Mapping[str, Any]
    """None where the record decides."""
    covariates: Mapping[str, Any]
    given: Mapping[str, Any]
    """Values and priors, by term."""
    level: str
    """Either "intercept" or "mu0"."""
    origin: Any

    def origin_in(self, tallies: Sequence[Tally]) -> Any:
        """Return where the trend is zero."""
        return min(tally.labels[0] for tally in tallies) if self.origin is None else self.origin

    def switches_for(self, tallies: Sequence[Tally]) -> dict[str, Any]:
        """Return which of the optional terms are there."""
        is_open, suited = not is_fixed(self.given.get(self.level)), [*map(suitable_terms, tallies)]
        return {
            name: max(each[name] for each in suited) * is_open if switch is None else switch
            for name, switch in self.switches.items()
        }

    def terms(self, tallies: Sequence[Tally]) -> list[Term]:
        """Return them all, free or fixed."""
        chosen = self.switches_for(tallies), self.origin_in(tallies), self.covariates, self.level
        return [*map(stacked, zip(*(terms_of(each, *chosen) for each in tallies), strict=True))]

    def design(self, tallies: Sequence[Tally]) -> Design:
        """Return the free terms, with the fixed ones summed into an offset."""
        terms, switches = self.terms(tallies), self.switches_for(tallies)
        offset = np.zeros(len(terms[-1].columns))
        for term in terms:
            given = self.given.get(term.name)
            if term.name == "mu0" and is_fixed(given):
                offset += np.log(np.hstack([positive_per_bin(given, each) for each in tallies]))
            elif given is not None:
                check_size(term, given)
                offset += term.columns @ np.atleast_1d(given) if is_fixed(given) else 0
        free = [term for term in terms if not is_fixed(self.given.get(term.name))]
        return Design(tallies, offset, free, switches, self._describe(tallies[0], terms, switches))

    def _describe(self, tally: Tally, terms: list[Term], switches: Mapping[str, Any]) -> str:
        harmonics = f"{switches['harmonics']} annual harmonics"
        names = [harmonics if term.name == "harmonics" else term.name for term in terms]
        text = f"The mean has: {', '.join([names[-1], *names[:-1]])}."
        if left_out := [n for n, on in switches.items() if not on and self.switches[n] is None]:
            text += f" Left out for this record: {', '.join(left_out)}."
        is_binned = tally.unwatched is not None
        return f"Events counted in bins of {tally.width}. " * is_binned + text
