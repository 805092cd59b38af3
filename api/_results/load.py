"""Open a saved fit."""

from typing import Any

from pointgap._results.choice import choice_from_json
from pointgap._results.fit import Fit
from pointgap._results.pooled import fit_class
from pointgap._storage.file import read
from pointgap.inference.processes import rebind
from pointgap.inference.results import Posterior
from pointgap.observations.errors import DataError


def load(path: Any, *, progressbar: bool = True) -> Fit:
    """Return the fit that `Fit.save` wrote. No code is run, and no other file is read."""
    data, process, idata, details, lost_priors = read(path)
    posterior = Posterior(idata, details["parameters"], details["description"])
    choice = None
    if "choice" in details:
        try:
            choice = choice_from_json(details["choice"], getattr(process, "process", process))
        except (LookupError, TypeError, ValueError) as error:
            raise DataError(
                f"{path} is damaged or was edited: its choice cannot be read."
            ) from error
    return fit_class(data)(
        rebind(data, process),
        posterior,
        details["latent"],
        int(details["seed"]),
        progressbar,
        lost_priors,
        was_loaded=True,
        choice=choice,
    )
