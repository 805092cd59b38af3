"""The parameters of a log-Gaussian Cox process on one record, with their default priors."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from pointgap.models.cox.design import Design
from pointgap.models.cox.terms import Term
from pointgap.models.parameters import Default, Parameter, constant


def _default(design: Design, term: Term, xp: Any, known: Mapping[str, Any]) -> Default:
    if term.sums_to_zero:
        return Default("ZeroSumNormal", (term.spread,))
    if term.spread is None:
        return Default("Normal", (0, xp.shared(f"{term.name}_spread", design.spreads[term.name])))
    if term.name not in ("intercept", "mu0"):
        return Default("Normal", (0, term.spread))
    # The prior is on the mean count where the covariates are average, not where they are zero.
    level = xp.shared("log_level", design.log_level)
    for name, centre in design.centres.items():
        level = level - known[name] * xp.shared(f"{name}_centre", centre)
    return Default("Normal" if term.name == "intercept" else "LogNormal", (level, term.spread))


def parameters_of(design: Design, given: Mapping[str, Any], has_field: bool) -> list[Parameter]:
    """Return the field's parameters, which the samplers want first, and the free coefficients."""
    return [
        Parameter("sigma2", given.get("sigma2"), constant("Weibull", 0.5, 1)),
        Parameter("beta", given.get("beta") if has_field else 1.0, constant("LogNormal", -1, 1.5)),
        *(
            Parameter(t.name, given.get(t.name), partial(_default, design, t), t.dim, t.labels)
            for t in design.terms
        ),
    ]
