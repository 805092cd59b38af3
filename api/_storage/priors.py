"""Priors as JSON: the name of a PyMC distribution, and the public arguments of its `.dist`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pointgap._storage.values import Values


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
