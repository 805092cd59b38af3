"""The one rule by which chains are judged, whatever the process and the sampler.

R-hat is at most 1.01, and there are 400 effective draws in the bulk and in each tail (Vehtari et
al. 2021), for every parameter and for each gap's total.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pointgap.observations.arrays import Floats, Ints

MOST_R_HAT, LEAST_EFFECTIVE_DRAWS = 1.01, 400
RULE = f"R-hat at most {MOST_R_HAT} and at least {LEAST_EFFECTIVE_DRAWS} effective draws"
CUT_UP_TO = "draws_cut_up_to"
"""The attribute of `sample_stats` by which a sampler says that it cuts so many `draws` short."""
_FEWEST_DRAWS = 4  # Of a chain, for ArviZ.
_LEAST_JUDGED = 2000  # In fewer independent totals, one of many would break the rule by chance.
_AFRESH = "a fill is drawn afresh given the parameters."
_AIMED_SHARE, _AIMED_MARGIN, _AIMED_R_HAT = 0.15, 1.25, 1.008


class Mixing(NamedTuple):
    """The worst of some quantities by each measure, and which quantity that is."""

    r_hat: float
    least_agreed: str
    effective: float
    least_effective: str

    @property
    def meets_rule(self) -> bool:
        return self.r_hat <= MOST_R_HAT and self.effective >= LEAST_EFFECTIVE_DRAWS

    def __str__(self) -> str:
        """Say what falls short, or else give both figures. Rounding never flatters."""
        if np.isnan(self.effective):
            return "there are too few draws to judge"
        r_hat, effective = f"{np.ceil(self.r_hat * 1000 - 1e-9) / 1000:.3f}", int(self.effective)
        if self.meets_rule:
            return f"R-hat {r_hat} and {effective} effective draws at worst"
        faults = []
        if self.r_hat > MOST_R_HAT:
            faults.append(f"the chains disagree about {self.least_agreed} (R-hat {r_hat})")
        if effective < LEAST_EFFECTIVE_DRAWS:
            faults.append(f"{self.least_effective} has only {effective} effective draws")
        return ", and ".join(faults)


def mixing_of(draws: Any, names: Sequence[str] | None = None) -> Mixing:
    """Measure draws that are chain by draw by quantity. One that never varies has no measure.

    The figures are those of ArviZ's summary. A single chain is judged by its parts.
    """
    from arviz_base import rcParams
    from arviz_stats.base import array_stats

    chains, length, quantities = draws.shape
    if length < _FEWEST_DRAWS:
        return Mixing(np.nan, "", np.nan, "")
    varying = np.flatnonzero((draws != draws[:1, :1]).any(axis=(0, 1)))
    if not len(varying):
        return Mixing(1.0, "", np.inf, "")
    series = np.moveaxis(np.asarray(draws[..., varying], np.float64), -1, 0)
    halves = series[..., : length // 2 * 2].reshape(len(series), 2, -1) if chains == 1 else series
    with np.errstate(all="ignore"):
        r_hat = np.asarray(array_stats.rhat(halves))
        bulk = array_stats.ess(series, method="bulk")
        tail = array_stats.ess(series, method="tail", prob=rcParams["stats.ci_prob"])
        effective = np.fmin(bulk, tail)
    is_broken = ~np.isfinite(series).all(axis=(1, 2))
    r_hat = np.where(np.isnan(r_hat), 1.0, r_hat)
    effective = np.where(np.isnan(effective) | is_broken, 0.0, effective)
    labels = np.array(names or [f"quantity {n}" for n in range(quantities)])[varying].tolist()
    return Mixing(
        float(r_hat.max()),
        labels[r_hat.argmax()],
        float(effective.min()),
        labels[effective.argmin()],
    )


def mixing_of_variables(posterior: xr.Dataset, names: Sequence[str]) -> Mixing:
    """Measure every entry of the named variables."""
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    columns, labels = [np.zeros((*shape, 0))], list[str]()
    for name in names:
        drawn = posterior[name].transpose("chain", "draw", ...).to_numpy()
        columns.append(drawn.reshape(*shape, -1))
        labels += [name] * columns[-1].shape[2]
    return mixing_of(np.concatenate(columns, axis=2), labels)


def trajectory_faults(stats: Mapping[Any, Any]) -> list[str]:
    """Return a sentence for each way in which Hamiltonian trajectories failed."""
    faults = []
    if "diverging" in stats and (count := int(stats["diverging"].sum())):
        faults.append(f"{count} of the draws diverged: raise target_accept, or tighten the priors.")
    # The second is nutpie's name, which is the only one in files of formats 1 and 2.
    limits = [
        stats[name] for name in ("reached_max_treedepth", "maxdepth_reached") if name in stats
    ]
    if limits and (count := int(limits[0].sum())):
        faults.append(
            f"{count} of the draws hit NUTS's depth limit, so the chains may have missed part of "
            "the posterior: raise tune, lower target_accept, or tighten the priors."
        )
    return faults


class Convergence(NamedTuple):
    """What the warning, `check` and the report say of a fit's chains."""

    parameters: Mixing | None
    """None if there are none."""
    totals: Mixing | None
    """None if there is no gap, or if they were not measured."""
    faults: list[str]
    unmeasured: str = ""
    """Why the totals were not measured, as a sentence."""
    cut_up_to: int = 0

    @property
    def ok(self) -> bool:
        measured = filter(None, (self.parameters, self.totals))
        return not self.faults and all(each.meets_rule for each in measured)

    def __str__(self) -> str:
        sentences = [f"The rule is {RULE}, for the parameters and for each gap's total."]
        parts = {"The parameters": self.parameters, "The gaps' totals": self.totals}
        for subject, mixing in parts.items():
            if mixing is not None and mixing.effective == np.inf:
                sentences.append(f"{subject} are the same in every draw, which it cannot judge.")
            elif mixing is not None:
                verdict = "meet it" if mixing.meets_rule else "fall short"
                sentences.append(f"{subject} {verdict}: {mixing}.")
        return " ".join(filter(None, [*sentences, self.unmeasured, self._remedy, *self.faults]))

    @property
    def _remedy(self) -> str:
        short = [each for each in (self.parameters, self.totals) if each and not each.meets_rule]
        if not short:
            return ""
        remedy = "raise draws and tune"
        if all(each.r_hat <= MOST_R_HAT or np.isnan(each.r_hat) for each in short):
            remedy = "raise draws"
        if self.cut_up_to:
            remedy = f"raise draws to over {self.cut_up_to:,}, which a large record gets in full"
        if self.totals is not None and self.totals.meets_rule:
            return f"So only the parameters are rough; to report them, {remedy}."
        return f"For more, {remedy}."

    @property
    def warning(self) -> str:
        """What a fit warns of, unless it is `ok`."""
        if self.totals is not None and self.totals.meets_rule and not self.faults:
            return f"The chains have not converged for the parameters. {self}"
        return f"The sampler may not have converged. {self}"


def judge(
    idata: xr.DataTree,
    names: Sequence[str],
    gaps: Sequence[str],
    draw_totals: Callable[[], Ints | None] | None,
    only_if_rough: bool = False,
) -> Convergence:
    """Hold the named parameters and the totals of the named gaps to the rule.

    Totals that the chains do not hold come from `draw_totals`, chain by draw by gap, if it can
    give them. Each is then independent given the parameters, so with `only_if_rough` that work
    waits until those fail.
    """
    posterior = idata["posterior"].to_dataset()
    names = [name for name in names if name != "missed"]
    parameters = mixing_of_variables(posterior, names) if names else None
    stats = idata["sample_stats"].to_dataset()
    cut_up_to = int(stats.attrs.get(CUT_UP_TO, 0))
    found = Convergence(parameters, None, trajectory_faults(stats), cut_up_to=cut_up_to)
    if not gaps:
        return found
    if "missed" in posterior:  # It may lack a last gap, which is a forecast.
        held = posterior["missed"].to_numpy()
        found = found._replace(totals=mixing_of(held, gaps[: held.shape[2]]))
        if held.shape[2] == len(gaps):
            return found
    is_rough = not found._replace(faults=[]).ok
    if draw_totals and (is_rough or not only_if_rough):
        totals = draw_totals()
        if totals is not None and (is_rough or len(totals) * totals.shape[1] >= _LEAST_JUDGED):
            return found._replace(totals=mixing_of(totals, gaps))
    which = "The gaps' totals were" if found.totals is None else "The last gap's total was"
    return found._replace(unmeasured=f"{which} not measured: {_AFRESH}")


def _has_mixed(draws: Floats) -> bool:
    """Aim a little past the rule; if the draws are too few for that, at a like share of them."""
    chains, length, _ = draws.shape
    mixing = mixing_of(draws)
    if np.isnan(mixing.effective):
        return True
    size = chains * length
    enough = max(_AIMED_SHARE * size, min(_AIMED_MARGIN * LEAST_EFFECTIVE_DRAWS, size / 4))
    # By chance alone, the R-hat of short chains exceeds 1 by more.
    allowed = _AIMED_R_HAT if length >= 1000 else 1 + 12 / length
    return mixing.effective > enough and mixing.r_hat < allowed


def until_mixed[T](
    run: Callable[[int, int], list[list[T]]],
    judged: Callable[[list[list[T]]], Floats],
    draws: int,
    thin: int,
    most_thin: float,
) -> tuple[list[list[T]], int]:
    """Return each chain's draws, and the steps between them.

    `run(draws, thin)` goes on with the chains. Each round runs them as long again as they have run,
    and keeps every other draw. `judged` gives the quantities, chain by draw by quantity.
    """
    chains = run(draws, thin)
    while 2 * thin <= most_thin and not _has_mixed(judged(chains)):
        thin *= 2
        more = run(draws - draws // 2, thin)
        chains = [old[1::2] + new for old, new in zip(chains, more, strict=True)]
    return chains, thin
