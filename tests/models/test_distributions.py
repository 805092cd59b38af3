"""Each default prior has one definition, and its PyMC form and its NumPy density agree."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pointgap.models import distributions as laws
from pointgap.models.parameter_space import ParameterSpace
from pointgap.models.parameters import Parameter
from pointgap.models.priors import add_parameters

LAWS = [
    laws.Normal(0.3, 2.0),
    laws.LogNormal(0.3, 0.7),
    laws.HalfNormal(2.0),
    laws.Gamma(2.5, 1.5),
    laws.InverseGamma(2.5, 1.5),
    laws.Weibull(0.7, 1.5),
    laws.Beta(2.0, 0.8),
    laws.LogitNormal(-1.0, 0.8),
    laws.Correlation(0.8, 1.0),
    laws.Limited(laws.Gamma(2.5, 1.5), 4.0, is_upper=True),
    laws.Limited(laws.Gamma(2.5, 1.5), 0.2, is_upper=False),
]
CASES = [(law, size) for law in LAWS for size in (0, 1, 3)]
CASES += [(laws.ZeroSumNormal(2.0), 4), (laws.LogNormal(np.arange(3.0), 0.5), 3)]


def _parameter(law, size):
    return Parameter("x", None, law, "entry" if size else None, range(size))


def test_every_distribution_is_among_the_cases():
    kinds = {*laws.Distribution.__subclasses__(), *laws._Share.__subclasses__()} - {laws._Share}
    assert {type(law) for law, _ in CASES} == kinds


@pytest.mark.parametrize(("law", "size"), CASES, ids=repr)
def test_the_numpy_density_is_pymcs_times_the_jacobian(law, size):
    priors, rng = ParameterSpace([_parameter(law, size)]), np.random.default_rng(1)
    with pm.Model():
        rv = add_parameters([_parameter(law, size)])["x"]
    for point in rng.normal(size=(3, priors.size)):
        (density,), columns = priors.at(point[None])
        (value,), steps = columns["x"], 1e-6 * np.eye(priors.size)
        assert np.shape(value) == ((size,) if size else ())
        jacobian = (priors.at(point + steps)[1]["x"] - priors.at(point - steps)[1]["x"]) / 2e-6
        jacobian = jacobian.reshape(priors.size, -1)
        theirs = pm.logp(rv, value).sum().eval(mode="FAST_COMPILE")
        assert density == pytest.approx(
            theirs + np.linalg.slogdet(jacobian @ jacobian.T)[1] / 2, abs=1e-6
        )
        assert priors.point_of({"x": value}, rng) == pytest.approx(point)


@pytest.mark.parametrize("law", [*LAWS[:-2], laws.ZeroSumNormal(2.0)], ids=repr)
def test_the_numpy_draws_have_pymcs_law(law):
    ours = law.draw((4000, 3), np.random.default_rng(1))
    theirs = pm.draw(law.dist(3), 4000, random_seed=2, mode="FAST_COMPILE")
    assert law.allows(ours).all()
    assert stats.ks_2samp(ours[:, 0], theirs[:, 0]).pvalue > 1e-3


def test_a_vector_may_depend_on_the_parameters_before_it():
    spread = Parameter("sd", None, laws.HalfNormal(1.0))
    levels = _parameter(lambda xp, known: laws.LogNormal(0, known["sd"]), 3)
    points = np.random.default_rng(1).normal(size=(3, 4))
    density, columns = ParameterSpace([spread, levels]).at(points)
    sd = columns["sd"]
    expected = (
        stats.halfnorm.logpdf(sd)
        + np.log(sd)
        + stats.norm.logpdf(points[:, 1:], 0, sd[:, None]).sum(axis=1)
    )
    assert density == pytest.approx(expected)


@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_pymc_samples_each_on_the_real_line(law):
    with pm.Model() as model:
        rv = add_parameters([_parameter(law, 0)])["x"]
    assert model.rvs_to_transforms[rv] is not None
