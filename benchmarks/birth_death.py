"""What one Metropolis move costs, beside a bare loop and as the hidden points multiply."""

from functools import partial

import numpy as np
import paper_recipe
from timing import seconds

import pointgap as pg
from pointgap.inference.markov.sampler import Sampler, no_moves
from pointgap.inference.processes import bind
from pointgap.models.renewal.conditional import boundary_of

MOVES = 2_000_000


def moves_of(law, moves):
    """Return a call that makes `MOVES` moves, from a state in equilibrium."""
    sampler, rng = Sampler(moves=moves), np.random.default_rng(1)
    hidden = sampler.draw(law, np.zeros(0), MOVES, 1, no_moves(), rng)[1]
    return partial(sampler.draw, law, hidden, MOVES, 1, no_moves(), rng)


def laws(events, scale):
    """Return laws that hide about 40 times `scale` points in the paper's gap."""
    erlang = pg.Renewal("gamma", shape=2, rate=40 * scale)
    weibull = pg.Renewal("weibull", shape=1.5, scale=0.055 / scale)
    strauss = pg.Pairwise("strauss", beta=35 * scale, gamma=0.4, radius=0.025 / scale)
    return {
        "Erlang(2)": boundary_of(events, erlang).given(erlang.params),
        "Weibull": boundary_of(events, weibull).given(weibull.params),
        "Strauss": bind(events, strauss).model.given({}),
    }


if __name__ == "__main__":
    events = pg.datasets.erlang_example()
    gap = events.times[18], 1.0, 3.0, events.times[19]
    bare = partial(paper_recipe.mean_missed, 40.0, *gap, MOVES, np.random.default_rng(1))
    few, many = laws(events, 1), laws(events, 100)
    for name, moves in [("Erlang(2)", "plain"), *((name, "mixed") for name in few)]:
        floor, ours, crowded = seconds(
            bare, moves_of(few[name], moves), moves_of(many[name], moves)
        )
        print(
            f"{name}, {moves} moves: {1e9 * ours / MOVES:.0f} ns, {ours / floor:.2f} times the "
            f"bare Erlang(2) loop; with 100 times the points, {crowded / ours:.2f} times that"
        )
