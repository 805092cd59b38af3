"""The posterior of the delays, by Laplace's approximation, and what it says is still to come."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve, solve_triangular
from scipy.special import betaln, digamma, expit, log_expit, ndtr, ndtri, zeta

from pointgap.models.interrupts import checkpoint
from pointgap.models.structural.delays import (
    LOG_CONCENTRATION,
    MOST_SHORTFALL,
    PRIOR_WEIGHT,
    PROMPT_CASES,
    DelayModel,
)
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import warn
from pointgap.observations.triangle import Triangle

type Rng = np.random.Generator

_MOST_ROUNDS, _SETTLED, _DRAWS = 60, 0.02, 2000
_MOST_DIRECTIONS, _LEAST_SD = 14, 0.01


class _Cells(NamedTuple):
    """Beta-binomial counts. The methods take each one's log odds, and its law's α + β."""

    successes: Floats
    trials: Floats

    def _shapes(self, odds: Floats, size: Floats) -> tuple[Floats, ...]:
        a, b = size * expit(odds.clip(-25, 25)), size * expit(-odds.clip(-25, 25))
        return a, b, a + self.successes, b + self.trials - self.successes

    def logpmf(self, odds: Floats, size: Floats) -> Floats:
        a, b, a_after, b_after = self._shapes(odds, size)
        return np.asarray(betaln(a_after, b_after) - betaln(a, b))

    def derivatives(self, odds: Floats, size: Floats) -> tuple[Floats, Floats]:
        """Return the gradient by the log odds, and the curvature where that is positive."""
        a, b, a_after, b_after = self._shapes(odds, size)
        slope = a * b / size
        gradient = slope * (digamma(a_after) - digamma(a) - digamma(b_after) + digamma(b))
        bend = zeta(2, a) - zeta(2, a_after) + zeta(2, b) - zeta(2, b_after)
        return gradient, np.maximum(slope**2 * bend - gradient * (b - a) / size, 0)


@dataclass(frozen=True, eq=False)
class DelayPosterior:
    """The coefficients are normal about their mode. Their sds and the concentrations are fixed."""

    model: DelayModel
    mode: Floats
    root: Floats
    """Upper triangular, of the precision."""
    sds: Floats
    concentrations: Floats

    def _log_odds(self, cells: Any, draws: int, rng: Rng, are_usual: bool = False) -> Floats:
        normals = rng.standard_normal((len(self.mode), draws))
        coefficients = self.mode[:, None] + solve_triangular(self.root, normals)
        odds = (self.model.columns_at(cells, are_usual) @ coefficients).T
        return np.asarray(odds + self.model.offset[cells])

    def shortfalls(self, draws: int, rng: Rng) -> Floats:
        """Return -log P, draw by recent bin."""
        cells, bins = self.model.to_come
        odds, size = self._log_odds(cells, draws, rng), self.concentrations[self.model.bands[cells]]
        earlier = rng.beta(*(size * expit(sign * odds.clip(-25, 25)) for sign in (-1, 1)))
        logs = np.log(np.maximum(earlier, 1e-300))
        firsts = np.flatnonzero(np.diff(bins, prepend=-1))
        return np.asarray(np.minimum(-np.add.reduceat(logs, firsts, axis=1), MOST_SHORTFALL))

    def shares_by_delay(self, draws: int, rng: Rng) -> Floats:
        """Return the share of the latest week's cases that comes by each delay, draw by delay."""
        (bins, delays), week = self.model.shape, min(self.model.triangle.week, self.model.shape[0])
        cells = np.arange((bins - week) * delays, bins * delays)
        logs = log_expit(-self._log_odds(cells, draws, rng, True)).reshape(draws, week, delays)
        shares = np.exp(np.cumsum(logs[..., ::-1], axis=2)[..., ::-1]).mean(axis=1)
        return np.column_stack([shares, np.ones(draws)])


def _better_concentrations(
    cells: _Cells, bands: Any, odds: Floats, variances: Floats, logs: Floats
) -> Floats:
    """Take a Newton step up the log posterior, with the log odds' own `variances` allowed for."""

    def heights(logs: Floats) -> Floats:
        size, sd = np.exp(logs)[bands], np.sqrt(variances)
        terms = (cells.logpmf(odds - sd, size) + cells.logpmf(odds + sd, size)) / 2
        prior = -(((logs - LOG_CONCENTRATION[0]) / LOG_CONCENTRATION[1]) ** 2) / 2
        return np.asarray(np.bincount(bands, terms, len(logs)) + prior)

    below, here, above = (heights(logs + nudge) for nudge in (-0.2, 0, 0.2))
    bend = np.maximum((2 * here - below - above) / 0.04, LOG_CONCENTRATION[1] ** -2)
    return np.asarray(logs + ((above - below) / 0.4 / bend).clip(-1, 1))


def delay_posterior(model: DelayModel) -> DelayPosterior:
    """Climb to the mode by Newton's steps, and between them renew the sds and concentrations.

    The sds go by the fixed point of Wood and Fasiolo (2017), to their marginal posterior's mode.
    """
    kept, patterns = np.flatnonzero(model.is_informative), model.patterns
    cells, bands = _Cells(model.successes[kept], model.trials[kept]), model.bands[kept]
    columns, offset = model.columns_at(kept), model.offset[kept]
    slow, slow_offset = (
        model.columns_at(model.slow_cells, True).toarray(),
        model.offset[model.slow_cells],
    )
    units = [
        np.eye(p.columns.shape[1]) if p.covariance is None else np.linalg.inv(p.covariance)
        for p in patterns
    ]
    unit, owners = block_diag(*units), np.repeat(np.arange(len(units)), [*map(len, units)])
    usual, is_learnt = np.array([(p.sd, p.is_learnt) for p in patterns]).T
    sds, logs, mode = usual, np.full(3, LOG_CONCENTRATION[0]), np.zeros(len(unit))

    def height(point: Floats, prior: Floats, size: Floats) -> float:
        prompt = PROMPT_CASES * log_expit(-slow_offset - slow @ point).sum()
        return float(
            cells.logpmf(offset + columns @ point, size).sum() + prompt - point @ prior @ point / 2
        )

    for done in range(_MOST_ROUNDS):
        checkpoint()
        prior, size = unit / sds[owners] ** 2, np.exp(logs)[bands]
        gradient, curvature = cells.derivatives(offset + columns @ mode, size)
        late = expit(slow_offset + slow @ mode)
        pull = columns.T @ gradient - PROMPT_CASES * late @ slow - prior @ mode
        precision = (columns.T @ (columns * curvature[:, None])).toarray() + prior
        root = cho_factor(precision + PROMPT_CASES * (slow.T * late * (1 - late)) @ slow)[0]
        step, here = cho_solve((root, False), pull), height(mode, prior, size)
        steps = (mode + share * step for share in 0.5 ** np.arange(20))
        mode = next((moved for moved in steps if height(moved, prior, size) >= here), mode)
        if done < 2:
            continue
        covariance = cho_solve((root, False), np.eye(len(root)))
        fitted = np.bincount(owners, 1 - (covariance * prior).sum(axis=1))
        squares = np.bincount(owners, mode * (unit @ mode))
        learnt = np.sqrt((squares + PRIOR_WEIGHT * usual**2) / (fitted + PRIOR_WEIGHT))
        variances = (columns * (columns @ covariance)).sum(axis=1)
        better = _better_concentrations(cells, bands, offset + columns @ mode, variances, logs)
        change = max(
            np.abs(np.log(learnt / sds) * is_learnt).max(), np.abs(better - logs).max() / 3
        )
        if change < _SETTLED and step @ pull < 0.1:
            break
        sds, logs = np.where(is_learnt, learnt, usual), better
    else:
        warn("The fit of the delays has not settled, so the nowcast may be off. Try a backtest.")
    return DelayPosterior(model, mode, np.triu(root), sds, np.exp(logs))


@dataclass(frozen=True, eq=False)
class Shortfall:
    """The law of H = -log P over the recent bins, as a function of standard normal scores.

    Each bin has its own marginal law, and a normal copula joins them. To the counts so far H is
    taken as linear in the scores, which it nearly is wherever it is large enough to matter to them.
    """

    draws: Floats

    @staticmethod
    def of(posterior: DelayPosterior, rng: Rng) -> "Shortfall":
        """Return it from draws of the delays."""
        return Shortfall(posterior.shortfalls(_DRAWS, rng))

    @cached_property
    def _loadings(self) -> tuple[Floats, Floats, int]:
        """Of the bins' scores and of H on the directions; and how many of those move H much."""
        scores = ndtri((np.argsort(np.argsort(self.draws, axis=0), axis=0) + 0.5) / len(self.draws))
        scores /= scores.std(axis=0)
        slopes = np.maximum(np.mean(scores * self.draws, axis=0), 1e-9)
        _, sds, directions = np.linalg.svd(
            scores * slopes / np.sqrt(len(scores)), full_matrices=False
        )
        count = int(np.clip(np.sum(sds > _LEAST_SD), 1, _MOST_DIRECTIONS))
        return directions.T * sds / slopes[:, None], directions.T * sds, count

    @property
    def columns(self) -> Floats:
        """Of log P, on the directions that the counts so far may speak of."""
        _, of_shortfall, count = self._loadings
        return -of_shortfall[:, :count]

    @property
    def mean(self) -> Floats:
        """Of log P."""
        return np.asarray(-self.draws.mean(axis=0))

    def shares_at(self, coefficients: Floats, rng: Rng) -> Floats:
        """Return P given the coefficients of the `columns`. The other directions are drawn."""
        of_scores, _, count = self._loadings
        rest = rng.standard_normal((*coefficients.shape[:-1], of_scores.shape[1] - count))
        levels = ndtr(np.concatenate([coefficients, rest], axis=-1) @ of_scores.T)
        ranks, ordered = (
            (np.arange(len(self.draws)) + 0.5) / len(self.draws),
            np.sort(self.draws, 0),
        )
        by_bin = [np.interp(levels[..., k], ranks, own) for k, own in enumerate(ordered.T)]
        return np.asarray(np.exp(-np.stack(by_bin, axis=-1)))


def retractions(triangle: Triangle) -> Floats | None:
    """Return, for each incomplete bin, the share of its cases so far that will be retracted.

    A row (α, β) is a beta law with the mean and the scatter that older bins had at that age.
    """
    if not (triangle.cells < 0).any():
        return None
    standing, ages = np.cumsum(triangle.cells, axis=1), triangle.has_passed.sum(axis=1) - 1
    older, rows = ages >= np.quantile(ages, 0.5), []
    for age in ages[ages < triangle.max_delay]:
        trials = standing[older, max(age, 0)] * (age >= 0)
        lost = (trials - triangle.so_far[older, max(age, 0)]) * (age >= 0)
        share = (lost.sum() + 1e-9) / (trials.sum() + 1)
        excess = np.sum((lost - share * trials) ** 2 - share * (1 - share) * trials)
        pairs = share * (1 - share) * np.sum(trials * (trials - 1)) + 1e-300
        size = 1 / (np.clip(excess / pairs, 0, 0.5) + 1 / (trials.sum() + 2))
        rows.append((share * size, (1 - share) * size))
    return np.array(rows)
