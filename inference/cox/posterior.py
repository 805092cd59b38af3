"""The posterior of a log-Gaussian Cox process."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pointgap.inference.cox.surface import rough_field
from pointgap.inference.progress import Advance
from pointgap.inference.results import Posterior
from pointgap.inference.settings import Settings
from pointgap.models.cox.design import Design
from pointgap.models.cox.process import LogGaussianCox
from pointgap.models.process import fingerprint
from pointgap.observations.counts import Counts, tally_of
from pointgap.observations.errors import counted, warn

_FEW_EVENTS = 5


def _start(
    design: Design, process: LogGaussianCox, latent: bool, rng: np.random.Generator
) -> dict[str, Any]:
    """Return a flat mean at the record's level, with a field that could explain the rest."""
    log_means = design.log_means(design.offset)
    values: dict[str, Any] = {term.name: np.zeros(len(term.labels) or ()) for term in design.terms}
    for name, level in {"intercept": design.log_level, "mu0": np.exp(design.log_level)}.items():
        if name in values:
            values[name], log_means = level, log_means + design.log_level
    field = rough_field(design, log_means)
    values |= {
        name: field[name] * rng.lognormal(0, 0.3 * latent) for name in field if name in process.free
    }
    return values | ({"Gamma": rng.normal(0, 0.1, len(design.offset))} if latent else {})


def _kind(design: Design, process: LogGaussianCox, latent: bool) -> Hashable:
    """Return what a compiled model depends on; the latent one has its record built in."""
    in_graph = ["sigma2", "beta", *(term.name for term in design.terms)]
    given = tuple((name, fingerprint(process.params.get(name))) for name in in_graph)
    return (
        "cox",
        given,
        tuple(len(term.labels) for term in design.terms),
        object() if latent else None,
    )


def _warn_of_priors(design: Design) -> None:
    total = int(design.seen.counts.sum())
    if total < _FEW_EVENTS or len(design.seen.counts) < _FEW_EVENTS:
        warn(
            f"With {counted(total, 'event')} in {counted(len(design.seen.counts), 'observed bin')} "
            "the prior decides much of the posterior. Give priors that you believe."
        )
    for term in design.terms:
        is_seen = term.columns[design.tally.observed].any(axis=0)
        is_needed = term.columns[design.tally.incomplete].any(axis=0)
        if unseen := [
            entry
            for entry, lacking in zip(term.entries, is_needed & ~is_seen, strict=True)
            if lacking
        ]:
            warn(
                f"No observed bin bears on {', '.join(unseen)}: there the prior decides what was "
                "missed."
            )


def _warn_of_conflict(design: Design, process: LogGaussianCox, idata: xr.DataTree) -> None:
    """A wide, slow field can make up for any level, which would hide a mistake in the user's."""
    if process._level not in process.params:
        return
    posterior = idata["posterior"]
    middle = {term.name: np.median(posterior[term.name], axis=(0, 1)) for term in design.terms}
    log_means = design.log_means(design.log_mu0(middle))
    expected, total = float(np.exp(np.logaddexp.reduce(log_means))), design.seen.counts.sum()
    if not 0.05 < (expected + 1) / (total + 1) < 20:
        warn(
            f"The priors conflict with the record: they put its total near {expected:.3g}, and it "
            f"is {total:.0f}. mu0 is per bin, and the intercept is its log."
        )


def sample_posterior(
    data: Counts, process: LogGaussianCox, latent: bool, settings: Settings, advance: Advance
) -> Posterior:
    """Sample the parameters with the field integrated out, or with `latent` both together."""
    from pointgap.inference import independence, nuts

    design, model = process._design(tally_of(data)), process._build_model(data, latent)
    _warn_of_priors(design)
    if latent and settings.target_accept is None:
        # The field's spread and its innovations make a funnel.
        settings = replace(settings, target_accept=0.97)
    sampler = nuts if latent else independence
    start = partial(_start, design, process, latent)
    idata = sampler.sample(model, _kind(design, process, latent), start, settings, advance)
    _warn_of_conflict(design, process, idata)
    names = [term.name for term in design.terms[::-1] if term.name in ("intercept", "mu0")]
    names += [term.name for term in design.terms if term.name not in names]
    names += [name for name in ("sigma2", "beta") if name in process.free]
    return Posterior(model, idata, names or ["Gamma"], design.description)
