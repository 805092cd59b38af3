"""The missing events of a renewal process by Markov chain, and their density."""

import numpy as np

from pointgap.inference.execution.progress import Advance
from pointgap.inference.markov.chains import ChainDraws, sample
from pointgap.inference.markov.sampler import Sampler, warn_if_too_bursty
from pointgap.inference.renewal.backward import draw_backwards
from pointgap.models.markov.points import intensities, log_densities
from pointgap.models.renewal.laws import LAWS
from pointgap.models.renewal.layout import GAP_COUNT
from pointgap.models.renewal.likelihood import evaluate, warn_if_unresolved
from pointgap.models.renewal.process import Renewal, boundary_of, layout_of
from pointgap.observations.arrays import Bools, Floats, Ints
from pointgap.observations.errors import DataError
from pointgap.observations.events import Events

_IMPOSSIBLE = (
    "These points are as good as impossible under the process. Check its parameters and their "
    "unit of time."
)


def draw_hidden(
    data: Events,
    process: Renewal,
    sampler: Sampler,
    draws: int,
    rng: np.random.Generator,
    advance: Advance,
    tune: float | None,
    thin: float | None,
) -> ChainDraws:
    """Run the chains; all parameters are fixed."""
    layout, law = layout_of(data, process), boundary_of(data, process).given(process.params)
    remedy = "The default method needs no chain."

    def is_certain(counts: Ints) -> Bools:
        exact = draw_backwards(layout, LAWS[process.family], process.params, 1000, rng)[0]
        return np.asarray((exact.counts == counts).mean(axis=0) > 0.99)

    warn_if_too_bursty(law, remedy)
    return sample(law, sampler, draws, rng, advance, remedy, tune, thin, is_certain)


def papangelou(data: Events, process: Renewal, times: Floats, hidden: Floats) -> Floats:
    """Return the conditional intensity at each time."""
    values = intensities(boundary_of(data, process).given(process.params), hidden, times)
    if np.isnan(values).any():
        raise DataError(_IMPOSSIBLE)
    return values


def conditional_logpdf(data: Events, process: Renewal, hidden: Floats) -> float:
    """Return the density of the completed stretches over that with their gaps integrated out."""
    layout, law = layout_of(data, process), boundary_of(data, process).given(process.params)
    integrated = evaluate(layout, LAWS[process.family], process.params)
    warn_if_unresolved(integrated.error, f"for {process}")
    rows = len(layout.log_exact) + np.flatnonzero(layout.stretches[:, GAP_COUNT])
    marginal = integrated.terms[np.isin(layout.term_of, rows)].sum()
    if not np.isfinite(marginal):
        raise DataError(_IMPOSSIBLE)
    return float(log_densities(law, hidden, np.array([len(hidden)]))[0] - marginal)
