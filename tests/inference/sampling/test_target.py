"""`pg.fit` samples without PyMC, so its density must be shown to be the PyMC model's."""

import numpy as np
import pymc as pm
import pytest
from numba.core import event

import pointgap as pg
from pointgap.inference.processes import bind
from pointgap.inference.progress import ignore
from pointgap.inference.sampling.sampler import Target
from pointgap.models.parameter_space import ParameterSpace
from pointgap.models.renewal.laws import LAWS

EVENTS = pg.datasets.erlang_example()
CALLS = pg.datasets.simulated_calls()


def _renewal(process, events=EVENTS):
    likelihood = bind(events, process).likelihood
    return events, process, Target(ParameterSpace(likelihood.parameters), likelihood, 1)


def _cox(process):
    return CALLS, process, bind(CALLS, process).target(1)


CASES = {family: lambda family=family: _renewal(pg.Renewal(family)) for family in LAWS} | {
    "own priors": lambda: _renewal(
        pg.Renewal("gamma", shape=pm.Uniform.dist(1, 4), rate=pm.Gamma.dist(20, 0.5))
    ),
    "cox": lambda: _cox(pg.LogGaussianCox()),
    "cox, own priors": lambda: _cox(
        pg.LogGaussianCox(beta=1, coefficients={"weekday": pm.Laplace.dist(0, 0.3)})
    ),
    "cox with mu0": lambda: _cox(pg.LogGaussianCox(mu0=pm.LogNormal.dist(2, 1))),
}


def _flat(columns, row):
    return np.concatenate([np.atleast_1d(column[row]) for column in columns.values()])


@pytest.mark.parametrize("case", CASES)
def test_the_density_is_that_of_the_pymc_model(case):
    data, process, target = CASES[case]()
    size = target.priors.size
    points = np.random.default_rng(1).normal(0, 0.2, (4, size))
    model, columns = pg.build_model(data, process), target.priors.at(points)[1]
    bare = pm.model.transform.conditioning.remove_value_transforms(model)
    logp, theirs = bare.compile_logp(mode="FAST_COMPILE"), []
    for row, point in enumerate(points):
        nudged = target.priors.at(point + 1e-6 * np.eye(size))[1]
        slopes = np.array([_flat(nudged, axis) - _flat(columns, row) for axis in range(size)])
        log_volume = np.linalg.slogdet(slopes @ slopes.T)[1] / 2
        theirs.append(logp({name: column[row] for name, column in columns.items()}) + log_volume)
    assert np.ptp(target.logp_at(points, ignore) - theirs) < 1e-4

    value, gradient = target.logp_and_gradient(points[0])
    steps = 1e-4 * np.eye(size)
    up, down = (target.logp_at(points[0] + sign * steps, ignore) for sign in (1, -1))
    assert value == pytest.approx(target.logp_at(points[:1], ignore)[0], abs=1e-8)
    assert gradient == pytest.approx((up - down) / 2e-4, rel=1e-3, abs=0.02)


def _events(seed):
    truth = pg.Renewal("gamma", shape=2, rate=2)
    return pg.simulate(truth, (0, 30 + seed), seed=seed).hide(10, 15)


def _counts(seed):
    truth = pg.LogGaussianCox(mu0=8, sigma2=0.3, beta=0.5)
    return pg.simulate(truth, (0, 40 + seed), seed=seed).hide(10, 15)


def _many(one):
    return lambda seed: {name: one(seed + name) for name in range(2 + seed)}


@pytest.mark.filterwarnings("ignore::pointgap.PointgapWarning")
@pytest.mark.parametrize(
    ("record", "process", "options"),
    [
        (_events, lambda: pg.Renewal("weibull"), {}),
        (_events, lambda: pg.Renewal("gamma", shape=pm.LogNormal.dist(1, 1)), {}),
        (_events, lambda: pg.Renewal("gamma"), {"latent": True}),
        (_events, lambda: pg.Pairwise("strauss", radius=0.3), {}),
        (_counts, pg.LogGaussianCox, {}),
        (_many(_events), lambda: pg.Renewal("gamma"), {}),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (_counts, pg.LogGaussianCox, {"latent": True}),
                (_many(_events), lambda: pg.Renewal("gamma"), {"pooling": "partial"}),
                (_many(_counts), pg.LogGaussianCox, {"pooling": "partial"}),
            ]
        ),
    ],
)
def test_a_second_fit_of_a_kind_compiles_nothing(record, process, options):
    short = {"draws": 30, "tune": 50, "chains": 2, "seed": 1, "progressbar": False}
    pg.fit(record(1), process(), **short, **options).impute(2)
    with event.install_recorder("numba:compiler_lock") as compiled:
        pg.fit(record(2), process(), **short, **options).impute(2)
    assert not compiled.buffer
