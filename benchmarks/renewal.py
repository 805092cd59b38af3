"""The renewal estimate and posterior on the paper's example, beside the routes by Markov chain."""

from functools import partial

import numpy as np
import paper_recipe
import pymc as pm
from timing import effective_per_second, report, seconds

import pointgap as pg

EVENTS = pg.datasets.erlang_example()


def against_the_paper():
    """Compare the whole of `pg.estimate` with the paper's ten million Metropolis steps alone."""
    gap, rng = (EVENTS.times[18], 1.0, 3.0, EVENTS.times[19]), np.random.default_rng(1)
    theirs = partial(paper_recipe.mean_missed, 40.0, *gap, paper_recipe.STEPS, rng)
    ours = partial(pg.estimate, EVENTS, pg.Renewal("gamma", shape=2, start="event"))
    assert abs(theirs() - 40.2) < 0.2
    assert abs(ours().params["rate"] - 40.3045) < 1e-4
    slow, fast = seconds(theirs, ours)
    ratio = f"{slow / fast:.0f}× as fast"
    report("Rate and standard error", f"{1e3 * fast:.1f} ms", f"{slow:.2f} s", ratio, "200×")


def against_the_latent_model():
    """Compare with the better of the two ways to sample it; compiling is left out."""
    process = pg.Renewal("gamma", start="event")
    with pg.build_model(EVENTS, process, latent=True) as model:
        steps = [pm.NUTS([model["shape"], model["rate"]]), pg.BirthDeathMetropolis()]

    def by_fit(seed, latent):
        return pg.fit(EVENTS, process, latent=latent, seed=seed, progressbar=False).idata

    def by_pymc(seed):
        options = {"chains": 4, "cores": 2, "quiet": True, "compute_convergence_checks": False}
        return pm.sample(tune=500, step=steps, model=model, random_seed=seed, **options)

    def rate(sample):
        sample(0)
        runs = [partial(sample, seed) for seed in range(1, 4)]
        return np.median([effective_per_second(run, ["shape", "rate"]) for run in runs])

    ours = rate(partial(by_fit, latent=False))
    latent = max(rate(partial(by_fit, latent=True)), rate(by_pymc))
    work, ratio = "Renewal posterior, effective samples a second", f"{ours / latent:.0f}× as many"
    report(work, f"{ours:,.0f}", f"{latent:,.0f}", ratio, "10×")


if __name__ == "__main__":
    against_the_paper()
    against_the_latent_model()
