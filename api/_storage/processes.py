"""Processes as JSON: the name of the class, and the arguments that make it again.

A prior is the name of a PyMC distribution, and the public arguments of its `.dist`.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pointgap._storage.values import Values
from pointgap.inference.processes import BOUND_MODELS, rebind
from pointgap.models.design.calendars import Calendar
from pointgap.models.design.holidays import Holidays
from pointgap.models.pairwise.functions import Tabulated
from pointgap.models.process import Process, describe, is_distribution
from pointgap.models.structural.days import USUAL_WEEKEND, names_of
from pointgap.models.table import POINTS, POWERS
from pointgap.observations.errors import DataError, require
from pointgap.observations.events import timeline_of


def _named(*names: str) -> Callable[..., dict[str, Any]]:
    return lambda *params: {name: value for name, value in zip(names, params, strict=True) if name}


# By the name of the op: the distribution, and its arguments from the op's own parameters.
_KNOWN: dict[str, tuple[str, Callable[..., dict[str, Any]]]] = {
    "BetaRV": ("Beta", _named("alpha", "beta")),
    "CategoricalRV": ("Categorical", _named("p")),
    "CauchyRV": ("Cauchy", _named("alpha", "beta")),
    "DiscreteUniformRV": ("DiscreteUniform", _named("lower", "upper")),
    "ExponentialRV": ("Exponential", _named("scale")),
    "FlatRV": ("Flat", _named()),
    "GammaRV": ("Gamma", lambda alpha, scale: {"alpha": alpha, "beta": 1 / scale}),
    "GeometricRV": ("Geometric", _named("p")),
    "GumbelRV": ("Gumbel", _named("mu", "beta")),
    "HalfCauchyRV": ("HalfCauchy", _named("beta")),
    "HalfFlatRV": ("HalfFlat", _named()),
    "HalfNormalRV": ("HalfNormal", _named("", "sigma")),
    "HalfStudentTRV": ("HalfStudentT", _named("nu", "sigma")),
    "InvGammaRV": ("InverseGamma", _named("alpha", "beta")),
    "KumaraswamyRV": ("Kumaraswamy", _named("a", "b")),
    "LaplaceRV": ("Laplace", _named("mu", "b")),
    "LogisticRV": ("Logistic", _named("mu", "s")),
    "LogitNormal": ("LogitNormal", _named("mu", "sigma")),
    "LogNormalRV": ("LogNormal", _named("mu", "sigma")),
    "MvNormalRV": ("MvNormal", _named("mu", "cov")),
    "NormalRV": ("Normal", _named("mu", "sigma")),
    "ParetoRV": ("Pareto", _named("alpha", "m")),
    "PoissonRV": ("Poisson", _named("mu")),
    "SkewNormalRV": ("SkewNormal", _named("mu", "sigma", "alpha")),
    "StudentTRV": ("StudentT", _named("nu", "mu", "sigma")),
    "TriangularRV": ("Triangular", _named("lower", "c", "upper")),
    "TruncatedNormalRV": ("TruncatedNormal", _named("mu", "sigma", "lower", "upper")),
    "UniformRV": ("Uniform", _named("lower", "upper")),
    "WaldRV": ("Wald", _named("mu", "lam", "alpha")),
    "WeibullBetaRV": ("Weibull", _named("alpha", "beta")),
    "ZeroSumNormalRV": ("ZeroSumNormal", lambda sigma, shape: {"sigma": sigma.item()}),
}
_PROBES = (1e-3, 0.3, 1.0, 2.0, 7.0, 300.0)
_SINCE_FORMAT_3 = {"near_holidays", "weekend", "weekends"}


def _number(tensor: Any) -> Any:
    value = np.asarray(tensor.eval(mode="FAST_COMPILE"), np.float64)
    return value if value.ndim else value[()]


def _described(prior: Any, values: Values) -> dict[str, Any]:
    node, op = prior.owner, prior.owner.op
    if hasattr(op, "base_rv_op"):
        base = op.base_rv_op.make_node(*node.inputs[:-2]).default_output()
        bounds = {
            name: values.as_json(_number(x))
            for name, x in zip(("lower", "upper"), node.inputs[-2:], strict=True)
        }
        return {
            "type": "prior",
            "name": "Truncated",
            "arguments": {"dist": _described(base, values), **bounds},
        }
    name, arguments_of = _KNOWN[type(op).__name__]
    arguments = arguments_of(*map(_number, op.dist_params(node)))
    arguments |= {"shape": int(_number(prior.shape[0]))} if prior.ndim else {}
    return {
        "type": "prior",
        "name": name,
        "arguments": {key: values.as_json(x) for key, x in arguments.items()},
    }


def _log_densities(prior: Any) -> Any:
    import pymc as pm

    probes = np.array(_PROBES)
    if prior.ndim:
        size = int(_number(prior.shape[0]))
        probes = np.concatenate([np.outer(probes, np.linspace(a, 1, size)) for a in (-1, 0.5)])
    value = prior.type()
    logp = pm.compile([value], pm.logp(prior, value), mode="FAST_COMPILE")
    with np.errstate(all="ignore"):
        return np.array([_or_impossible(logp, probe.astype(prior.dtype)) for probe in probes])


def _or_impossible(logp: Callable[[Any], Any], value: Any) -> float:
    try:
        return float(logp(value).sum())
    except ValueError:
        return -np.inf


def prior_as_json(prior: Any, values: Values) -> dict[str, Any] | None:
    """Return the prior, or None unless what comes back from that has the same density."""
    try:
        saved = _described(prior, values)
        given, rebuilt = map(_log_densities, (prior, prior_from_json(saved, values)))
    except Exception:  # PyMC has many ways to say that a distribution is not one of the plain ones.
        return None
    return saved if np.allclose(given, rebuilt, equal_nan=True) else None


def prior_from_json(saved: dict[str, Any], values: Values) -> Any:
    """Undo `prior_as_json`."""
    import pymc as pm

    if saved["name"] not in {"Truncated", *(name for name, _ in _KNOWN.values())}:
        raise ValueError(f"unknown prior {saved['name']!r}")
    arguments = {
        name: prior_from_json(x, values) if name == "dist" else values.from_json(x)
        for name, x in saved["arguments"].items()
    }
    for bound in ("lower", "upper"):
        if np.isinf(arguments.get(bound, 0)).all():
            arguments[bound] = None
    return getattr(pm, saved["name"]).dist(**arguments)


def process_as_json(
    process: Process, data: Any, values: Values, lost: list[str]
) -> tuple[dict[str, Any], list[str]]:
    """Return the process, and a sentence for each thing of the user's that is not kept as it is."""
    notes: list[str] = []

    def as_json(name: str, value: Any) -> Any:
        if isinstance(value, Process):
            inner, said = process_as_json(value, data, values, lost)
            notes.extend(said)
            return {"type": "process", **inner}
        if isinstance(value, Mapping):
            return {
                "type": "dict",
                "items": {key: as_json(key, each) for key, each in value.items()},
            }
        if isinstance(value, Holidays):
            own = {key: values.as_json(getattr(value, key)) for key in ("years", "code")}
            calendars = [each._asdict() for each in value.calendars]
            dates = {key: values.as_json(days) for key, days in value.dates.items()}
            # Pairs, since the order of the names is that of the draws.
            return {"type": "holidays", "dates": [*dates.items()], "calendars": calendars, **own}
        if name in lost:
            return {"type": "lost prior", "of": name}
        if is_distribution(value):
            if saved := prior_as_json(value, values):
                return saved
            notes.append(
                f"The prior of {name}, {describe(value)}, cannot be saved. The loaded fit has all "
                "its draws and results, but no .model and no .process."
            )
            return {"type": "lost prior", "of": name}
        if isinstance(value, Tabulated):
            if not value.was_loaded:
                notes.append(
                    f"Your function for {name} cannot be saved. A table of it is, to nine digits, "
                    "and the loaded fit uses that."
                )
            return {
                "type": "table",
                "name": value.__name__,
                "of": name,
                "rows": values.as_json(value.table),
                "top": value.top,
            }
        return values.as_json(value)

    model = rebind(data, process)
    arguments = {name: as_json(name, value) for name, value in model.arguments.items()}
    chosen = {name: values.as_json(value) for name, value in model.chosen.items()}
    if _SINCE_FORMAT_3 & {*arguments, *chosen}:
        values.format = 3
    return {"kind": model.process_type.__name__, "arguments": arguments, "chosen": chosen}, notes


def process_from_json(
    saved: dict[str, Any], data: Any, values: Values
) -> tuple[Process, list[str]]:
    """Return the process, and the parameters whose priors were lost and are flat in it."""
    lost: list[str] = []

    def from_json(value: Any) -> Any:
        match value:
            case {"type": "dict", "items": items}:
                found = {key: from_json(each) for key, each in items.items()}
                return {key: each for key, each in found.items() if each is not None}
            case {"type": "process"}:
                inner, its_lost = process_from_json(value, data, values)
                lost.extend(its_lost)
                return inner
            case {"type": "holidays", "years": years, "calendars": calendars, "code": code}:
                return Holidays(
                    {name: values.from_json(days) for name, days in value["dates"]},
                    None if years is None else tuple(map(int, years)),
                    tuple(Calendar(**each) for each in calendars),
                    code,
                )
            case {"type": "prior"}:
                return prior_from_json(value, values)
            case {"type": "lost prior", "of": name}:
                import pymc as pm

                lost.append(name)
                return pm.Flat.dist()  # It marks the parameter as free, and is never evaluated.
            case {"type": "table", "name": name, "of": of, "rows": rows, "top": top}:
                line = timeline_of(data) if of == "beta" else None
                table = values.from_json(rows)
                is_table = table.ndim == 2 and len(table) and table.shape[1] == POWERS + POINTS
                require(is_table and np.isfinite(table).all(), f"The table of {of} is not one.")
                return Tabulated(name, table, float(top), line, was_loaded=True)
        return values.from_json(value)

    kinds = {each.process_type.__name__: each.process_type for each in BOUND_MODELS}
    if saved["kind"] not in kinds:
        raise DataError(f"The file holds a process of unknown kind, {saved['kind']!r}.")
    arguments = {name: from_json(value) for name, value in saved["arguments"].items()}
    kind = kinds[saved["kind"]]
    if arguments.get("holidays") is not None:
        arguments.setdefault("near_holidays", False)  # Format 2 had no such effects.
    process = kind(**arguments)
    if (chosen := rebind(data, process).chosen) != saved["chosen"]:
        # The defaults have changed since, and the draws belong to the old ones.
        unsaid: dict[str, Any] = {"weekend": names_of(USUAL_WEEKEND)} if "weekend" in chosen else {}
        changed = {key: x for key, x in saved["chosen"].items() if chosen.get(key) != x}
        process = kind(**arguments | unsaid | changed)
    return process, lost
