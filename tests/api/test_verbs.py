import pytest

import pointgap as pg

EVENTS = pg.datasets.erlang_example()
FREE, FIXED = pg.Renewal("gamma", shape=2), pg.Renewal("gamma", shape=2, rate=40)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: pg.loglik(EVENTS, FREE), "none for rate"),
        (lambda: pg.impute(EVENTS, FREE), r"pg\.fit\(data, process\)\.impute"),
        (lambda: pg.simulate(FREE, (0, 1)), "none for rate"),
        (lambda: pg.simulate(FIXED, (1, 0)), "reversed"),
        (lambda: pg.simulate(FIXED, 10), r"\(start, end\)"),
        (lambda: pg.fit(EVENTS, FIXED), "no free parameter"),
        (lambda: pg.fit([1, 2], FREE), r"must be a pg\.Events"),
        (lambda: pg.estimate([1, 2], FREE), r"must be a pg\.Events"),
        (lambda: pg.fit(EVENTS, "gamma"), r"pg\.Renewal\('gamma'\)"),
        (lambda: pg.impute(EVENTS, pg.estimate(EVENTS, FREE)), r"Its \.process is one"),
        (lambda: pg.fit(EVENTS, pg.LogGaussianCox), r"Call it: LogGaussianCox\("),
        (lambda: pg.estimate(EVENTS, pg.LogGaussianCox(), lags=3), "goes with method='contrast'"),
        (lambda: pg.fit(EVENTS, FREE, draws=0), "draws must be a whole number"),
        (lambda: pg.fit(EVENTS, FREE, target_accept=2), "between 0 and 1"),
        (lambda: pg.impute(EVENTS, FIXED, 2.5), "draws must be a whole number"),
        (lambda: pg.impute(EVENTS, FIXED, seed="a"), "seed must be"),
        (lambda: pg.impute(EVENTS, FIXED, method="mala"), "choices are: exact"),
        (lambda: pg.impute(EVENTS, FIXED, 3).plot(prob=90), "between 0 and 1"),
        (lambda: pg.estimate(EVENTS, FREE, method="ml"), "Did you mean 'mle'"),
        (lambda: pg.estimate(EVENTS, FREE, shape=[1]), "Did you mean 'shapes'"),
        (lambda: pg.estimate(EVENTS, FREE, shapes=[1, 2]), "free shape"),
        (lambda: pg.impute(EVENTS, FIXED, thin=3), "goes with method='metropolis'"),
        (lambda: pg.impute(EVENTS, FIXED, method="metropolis", thin=0.5), "thin must be a whole"),
        (lambda: pg.impute(EVENTS, FIXED, method="birth-death", tune=-1), "tune must be positive"),
        (lambda: pg.impute(EVENTS, FIXED, method="metropolis", moves="all"), "mixed, plain"),
        (lambda: pg.estimate(EVENTS, FIXED, method="mcml"), "no free parameter"),
        (lambda: pg.estimate(EVENTS, FREE, method="mcml", start={"shape": 1}), "values for rate"),
        (lambda: pg.estimate(EVENTS, FREE, method="mcml", sampler="gibbs"), "Unknown sampler"),
        (lambda: pg.estimate(EVENTS, FREE).plot(), "method='mcml'"),
        (lambda: pg.build_model(EVENTS, FREE, capacity=9), "latent=True"),
        (lambda: pg.build_model(EVENTS, FREE, latent=True, capacity=0), "capacity must be"),
        (lambda: pg.papangelou(EVENTS, FREE, 2), "none for rate"),
        (lambda: pg.papangelou(EVENTS, FIXED, [2, 5]), r"t\[1\] is 5.0, outside the record"),
        (lambda: pg.papangelou(EVENTS, FIXED, "2024-01-01"), "the times are numbers"),
        (lambda: pg.papangelou(EVENTS, FIXED, 2, hidden=[2, 0.5]), r"hidden\[1\].*not inside"),
        (lambda: pg.conditional_logpdf(EVENTS, FIXED, [2, 1.5, 2]), r"hidden\[2\].*repeat"),
        (lambda: pg.papangelou(pg.Events([1, 2]), FIXED, 1.5), "the record has none"),
        (lambda: pg.papangelou(EVENTS, pg.LogGaussianCox(), 2), r"\.intensity"),
    ],
)
def test_misuse_names_its_cause(call, cause):
    with pytest.raises(pg.DataError, match=cause):
        call()


def test_seeds_repeat_and_differ():
    for draw in (
        lambda seed: pg.simulate(FIXED, (0, 1), seed=seed).times.tolist(),
        lambda seed: pg.impute(EVENTS, FIXED, 3, seed=seed).to_frame()["time"].tolist(),
        lambda seed: pg.impute(
            EVENTS, FIXED, 9, method="metropolis", seed=seed
        ).missed.values.tolist(),
        lambda seed: pg.estimate(EVENTS, FREE, method="mcml", draws=2000, seed=seed).params,
    ):
        assert draw(1) == draw(1) != draw(2)


def test_every_public_name_loads():
    assert all(getattr(pg, name) is not None for name in pg.__all__)
    assert issubclass(pg.DataError, ValueError)
