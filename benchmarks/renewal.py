"""What the renewal likelihood and its gradient cost, through the compiled PyMC model."""

from functools import partial

import numpy as np
import paper_recipe
import pymc as pm
from timing import seconds

import pointgap as pg


def value_and_gradient(events, process):
    """Return a call that evaluates the model at the parameters of `process`."""
    priors = {name: pm.Flat.dist() for name in process.params}
    model = pg.build_model(events, pg.Renewal(process.family, start=process.start, **priors))
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    return partial(function, np.array(list(process.params.values())))


def against_the_paper():
    """Compare with the paper's ten million Metropolis steps."""
    events, rng = pg.datasets.erlang_example(), np.random.default_rng(1)
    ours = value_and_gradient(events, pg.Renewal("gamma", shape=2, rate=40, start="event"))
    gap = events.times[18], 1.0, 3.0, events.times[19]
    theirs = partial(paper_recipe.mean_missed, 40.0, *gap, paper_recipe.STEPS, rng)
    print(f"The paper's recipe finds {theirs():.2f} events missed; the exact mean is 40.20.")
    slow, fast = seconds(theirs, ours)
    print(f"Recipe {slow:.2f} s, value and gradient {1e6 * fast:.0f} µs: 1/{slow / fast:.0f}\n")


def longer_gaps():
    """Compare gaps of 1,000 and 10,000 intervals."""
    for process in (
        pg.Renewal("gamma", shape=2, rate=2),
        pg.Renewal("gamma", shape=400, rate=400),
        pg.Renewal("weibull", shape=0.5, scale=0.5),
        pg.Renewal("lognormal", mu=-0.72, sigma=1.2),
        pg.Renewal("inverse_gaussian", mu=1, lam=1),
    ):
        records = (pg.simulate(process, (0, n + 40), seed=1).hide(20, n + 20) for n in (1e3, 1e4))
        short, long = seconds(*(value_and_gradient(events, process) for events in records))
        print(
            f"{process}: gap of 1,000 {1e6 * short:.0f} µs, of 10,000 {long / short:.2f} times that"
        )
    print()


def more_gaps():
    """Compare 100 and 1,000 gaps, with windows and gaps of about three intervals."""
    process, calls = pg.Renewal("gamma", shape=2, rate=2), []
    for count in (100, 1000):
        edges = np.cumsum(np.random.default_rng(1).uniform(1, 5, 2 * count + 2))
        times = pg.simulate(process, (0, edges[-1]), seed=1).times
        events = pg.Events(
            times[np.searchsorted(edges, times) % 2 == 1], windows=edges.reshape(-1, 2)
        )
        calls.append(value_and_gradient(events, process))
    few, many = seconds(*calls)
    print(f"100 gaps {1e3 * few:.1f} ms, 1,000 gaps {many / few:.1f} times that")


if __name__ == "__main__":
    against_the_paper()
    longer_gaps()
    more_gaps()
