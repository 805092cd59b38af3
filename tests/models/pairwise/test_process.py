import math

import numpy as np
import pymc as pm
import pytest

import pointgap as pg

EVENTS = pg.Events([0.4, 1.1, 1.4, 5.2], windows=[(0, 2), (5, 7)])


def _intensity(interaction="strauss", **params):
    return pg.papangelou(EVENTS, pg.Pairwise(interaction, **{"radius": 0.5, **params}), 3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: pg.Pairwise("straus", radius=1), "Did you mean 'strauss'"),
        (lambda: pg.Pairwise("hard_core", radius=1, gamma=0.5), "choices are: beta"),
        (lambda: pg.Pairwise("strauss", radius=1, gamma=1.2), "pile up"),
        (lambda: pg.Pairwise("strauss", radius=0), "radius must be positive"),
        (lambda: pg.Pairwise("strauss", radius=None), "radius"),
        (lambda: pg.Pairwise("strauss", radius=pm.Uniform.dist()), "radius must be fixed"),
        (lambda: pg.Pairwise("strauss", radius=1, beta=pm.Gamma), r"\.dist\(\)"),
        (lambda: _intensity(beta=1, gamma=1, radius="1h"), "radius must be a positive number"),
        (lambda: _intensity(lambda d: 1.5, beta=1), "reaches 1.5"),
        (lambda: _intensity(lambda d: d - 0.2, beta=1), "not negative"),
        (lambda: _intensity(lambda a, b: 1, beta=1), "TypeError"),
        (lambda: _intensity(gamma=1, beta=lambda t: t > 1), "beta is 0 at 0.4"),
        (lambda: _intensity(gamma=1, beta=lambda t: 2 + np.sin(1e9 * t)), "too rough"),
        (lambda: pg.fit(pg.Counts([1, 2]), pg.Pairwise("strauss", radius=1)), "needs the times"),
        (lambda: pg.impute(EVENTS, pg.Pairwise("strauss", radius=1, beta=1)), "none for gamma"),
        (lambda: pg.simulate(pg.Pairwise("hard_core", radius=1e-9, beta=1e9), (0, 1)), "limit"),
    ],
)
def test_misuse_names_its_cause(call, cause):
    with pytest.raises(pg.DataError, match=cause):
        call()


@pytest.mark.parametrize("verb", [pg.impute, pg.estimate, pg.loglik, pg.build_model, pg.fit])
@pytest.mark.parametrize(
    ("interaction", "params"),
    [("hard_core", {}), ("strauss", {"gamma": 0}), (lambda d: d > 0.35, {})],
)
def test_a_record_that_breaks_the_hard_core_is_refused_by_name(verb, interaction, params):
    with pytest.raises(pg.DataError, match=r"1\.1 and 1\.4 are 0\.3 apart.*radius of 0\.5"):
        verb(EVENTS, pg.Pairwise(interaction, radius=0.5, beta=2, **params))


def test_a_function_of_one_number_serves_with_its_jump_in_place():
    process = pg.Pairwise(lambda d: 0.2 if d < math.pi / 10 else math.tanh(d), radius=1, beta=3)
    distances = np.array([1e-9, math.pi / 10 - 1e-8, math.pi / 10 + 1e-8, 0.9, 1.01])
    expected = 3 * np.array([0.2, 0.2, *np.tanh(distances[2:4]), 1])
    assert pg.papangelou(EVENTS, process, 3 + distances, hidden=[3]) == pytest.approx(
        expected, rel=1e-9
    )


def test_coarse_rounding_is_warned_of():
    events = pg.Events([1, 2, 8], windows=[(0, 3), (7, 9)], resolution=1)
    with pytest.warns(pg.PointgapWarning, match="rounded"):
        pg.papangelou(events, pg.Pairwise("strauss", radius=2, beta=1, gamma=0.5), 5)


def test_it_prints_as_it_is_written():
    process = pg.Pairwise(np.tanh, radius="2h", beta=1.5)
    assert repr(process) == "Pairwise(tanh, radius='2h', beta=1.5)"
    assert (process.free, pg.Pairwise("strauss", radius=1).free) == ((), ("beta", "gamma"))
