"""Compile the numba kernels, side by side, so that first use is quick."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np

import pointgap as pg


def renewal():
    """Run each of the renewal kernels once."""
    from pointgap.models.renewal.ops import linked_solver

    events, process = pg.datasets.erlang_example(), pg.Renewal("gamma", shape=2, rate=40)
    pg.loglik(events, process, progressbar=False)
    pg.impute(events, process, 1, progressbar=False)
    pg.loglik(
        events, pg.Renewal("exponential", rate=40, coefficients={"trend": 0}), progressbar=False
    )
    linked_solver()


def markov():
    """Run the samplers of missing points once, and their densities."""
    events, process = pg.datasets.erlang_example(), pg.Pairwise(abs, radius=0.001, beta=1)
    pg.impute(events, process, 1, seed=1, progressbar=False)
    pg.papangelou(events, process, 2)
    pg.papangelou(events.hide(3, 4), pg.Renewal("exponential", rate=1), 2)


def cox():
    """Run each of the Cox kernels once."""
    from pointgap.inference.processes import bind
    from pointgap.models.cox.graph import external_filter

    counts, process = pg.Counts([5, None, 6]), pg.LogGaussianCox(mu0=5, sigma2=0.1, beta=1)
    pg.loglik(counts, process, progressbar=False)
    for method in ("exact", "mala"):
        pg.impute(counts, process, 1, method=method, seed=1, progressbar=False)
    external_filter()
    predictions, rng = bind(counts, process).predictions, np.random.default_rng(1)
    predictions.terms({})
    predictions.residuals([{}], rng)


def structural():
    """Run each kernel of the structural model once."""
    from pointgap.observations.errors import holding_warnings

    counts = pg.Counts([5, 4, None, 9, 6, 3, None], backlog=True)
    with holding_warnings():
        pg.fit(counts, pg.StructuralCox(), draws=10, tune=10, seed=1, progressbar=False).impute(1)


def hawkes():
    """Run each kernel of the Hawkes process once."""
    from pointgap.observations.errors import holding_warnings

    events, known = pg.Events([1, 2, 5], windows=[(0, 3), (4, 6)]), {"background": 1, "decay": 1}
    with holding_warnings():
        fit = pg.fit(events, pg.Hawkes(**known), draws=10, tune=10, seed=1, progressbar=False)
        fit.idata["posterior_predictive"].load()
        fit.forecast(7, 1)
        process = pg.Hawkes(**known, branching=0.1)
        pg.loglik(events, process, progressbar=False)
        pg.papangelou(events, process, 3.5)
        pg.impute(events, process, 1, moves="plain", seed=1, progressbar=False)


def correlated():
    """Run each kernel of correlated intervals once."""
    from pointgap.observations.errors import holding_warnings

    events = pg.Events([1, 2, 2.5, 5], windows=[(0, 3), (4, 6)], span=(0, 9))
    with holding_warnings():
        process = pg.CorrelatedIntervals(mu=0, sigma=0.5)
        fit = pg.fit(events, process, draws=10, tune=10, seed=1, progressbar=False)
        fit.idata["posterior_predictive"].load()
        fit.check()


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        groups = renewal, hawkes, cox, markov, structural, correlated
        for job in [pool.submit(kernels) for kernels in groups]:
            job.result()
