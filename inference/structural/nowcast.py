"""A `StructuralCox` on `Reports`: the cases that are still to come.

The delays' posterior is the prior of the share of each recent bin that has been reported. Its log
is one more term of the structural model, so the curve corrects the shares, and they the curve.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import xarray as xr

from pointgap.inference.bound import BoundModel, Rng
from pointgap.inference.parallel import limiting_blas
from pointgap.inference.progress import Advance
from pointgap.inference.results import PICTURED, CountFills, Fills, PanelFills, Posterior
from pointgap.inference.sampling.sampler import Settings
from pointgap.inference.structural.bound import Layered
from pointgap.inference.structural.delays import Shortfall, delay_posterior, retractions
from pointgap.inference.structural.imputation import Path, by_series
from pointgap.models.counts.observation import Missing
from pointgap.models.design.formula import Formula
from pointgap.models.structural.delays import (
    REPORTED_SHARE,
    REPORTING,
    SHARE_BY_DELAY,
    Delayed,
    DelayedMember,
    DelayModel,
)
from pointgap.models.structural.model import Model
from pointgap.models.structural.process import binned_record, parts_of, prefixes_of
from pointgap.models.structural.series import Series
from pointgap.observations.arrays import Floats
from pointgap.observations.counts import histogram_of
from pointgap.observations.errors import DataError, require, warn
from pointgap.observations.panel import Panel, records_of
from pointgap.observations.reports import Reports, triangle_of

if TYPE_CHECKING:
    import pymc as pm

_LEAST_REPORTED = 0.3
_ONLY_FITTED = "Reports need their delays learnt, which only pg.fit does."


@dataclass(eq=False)
class _OnDirections(Layered[Delayed]):
    """The series as they are sampled: each share is a few directions of the delays' posterior."""

    given: list[Model]

    @cached_property
    def models(self) -> list[Model]:
        return self.given


def _warn_if_mostly_unreported(member: DelayedMember, shares: Floats) -> None:
    so_far = member.series.histogram.counts[member.recent]
    whole = so_far @ (1 / np.median(shares, axis=(0, 1)))
    if so_far.sum() < _LEAST_REPORTED * whole:
        where = f" of series {member.prefix.removesuffix('::')!r}" * bool(member.prefix)
        warn(
            f"By their delays, only about {so_far.sum() / whole:.0%} of the recent cases{where} "
            "have been reported. If reporting has just begun or sped up, a backlog is being "
            "cleared, and the nowcast is far too high. The record cannot tell that from a surge."
        )


class BoundDelayed(Layered[Delayed]):
    """One series of reports, or many, each with a curve and delays of its own."""

    process_type = Delayed
    refusals: ClassVar = dict.fromkeys(
        (BoundModel.loglik, BoundModel.imputers, BoundModel.estimators), _ONLY_FITTED
    )

    @staticmethod
    def prepare(data: Any, process: Delayed) -> Reports | Panel:
        def checked(record: Any) -> Reports:
            require(isinstance(record, Reports), "It is no pg.Reports, as the other series are.")
            binned_record(record, process.process)
            return record  # type: ignore[no-any-return]

        return checked(data) if isinstance(data, Reports) else Panel(Panel(data).each(checked))

    @cached_property
    def _delays(self) -> list[DelayModel]:
        """Each has a member whose term has a coefficient for each recent bin, as the draws do."""
        prefixes, found = prefixes_of(self.data) if isinstance(self.data, Panel) else [""], []
        for place, (record, prefix) in enumerate(zip(records_of(self.data), prefixes, strict=True)):
            histogram = histogram_of(record)
            recent = histogram.incomplete[histogram.watched[histogram.incomplete] > 0]
            plain = Series(histogram), parts_of(self.process.process), (), place, prefix
            member = DelayedMember(*plain, recent=recent, columns=np.eye(len(recent)))
            found.append(DelayModel(triangle_of(record), member))
        return found

    @cached_property
    def models(self) -> list[Model]:
        return [Model([each.member]) for each in self._delays]

    def pymc_model(self, latent: bool, capacity: int | None) -> "pm.Model":
        from pointgap.models.structural.delay_graph import delayed_model

        return delayed_model(self._delays, latent)

    def sample_posterior(self, latent: bool, settings: Settings, advance: Advance) -> Posterior:
        if latent:
            raise DataError(
                "For Reports, fit has no latent=True. For the exact posterior, give "
                "pg.build_model(reports, process, latent=True) to pm.sample."
            )
        rng, models = np.random.default_rng([settings.seed, 1]), []
        with limiting_blas(1):
            posteriors = [*map(delay_posterior, self._delays)]
            laws = [Shortfall.of(each, rng) for each in posteriors]
        for delays, law in zip(self._delays, laws, strict=True):
            late = delays.member
            offset = law.mean - np.log(late.series.histogram.watched[late.recent])
            models.append(Model([replace(late, columns=law.columns, offset=offset)]))
        sampled = _OnDirections(self.data, self.process, models)
        idata, names, description = sampled.sample_posterior(False, settings, advance)

        drawn = idata["posterior"].to_dataset()
        shape = drawn.sizes["chain"], drawn.sizes["draw"]
        for posterior, law, member in zip(posteriors, laws, sampled.members, strict=True):
            assert isinstance(member, DelayedMember)
            scores, own = drawn[member.prefix + REPORTING].to_numpy(), member.prefix
            recent, delay = ("chain", "draw", f"{own}recent"), ("chain", "draw", f"{own}delay")
            by_delay = posterior.shares_by_delay(shape[0] * shape[1], rng).reshape(*shape, -1)
            variables = {
                own + REPORTING: (recent, scores @ member.columns.T + member.offset),
                own + REPORTED_SHARE: (recent, law.shares_at(scores, rng)),
                own + SHARE_BY_DELAY: (delay, by_delay),
            }
            labels = {recent[2]: member.series.histogram.coordinates[member.recent]}
            labels[delay[2]] = np.arange(by_delay.shape[2])
            drawn = drawn.drop_dims(recent[2]).assign(variables).assign_coords(labels)
            _warn_if_mostly_unreported(member, variables[own + REPORTED_SHARE][1])
        idata["posterior"] = xr.DataTree(drawn)
        shown = [name for name in names if name.rpartition("::")[2] != REPORTING]
        if isinstance(self.data, Panel):
            description = description[description.index("Layers:") :]
        longest = max(each.triangle.max_delay for each in self._delays)
        return Posterior(idata, shown, f"Delays of up to {longest} bins were learnt. {description}")

    def _to_come(
        self, places: Sequence[int], samples: xr.Dataset, rng: Rng
    ) -> Iterator[dict[int, CountFills]]:
        retracted = {place: retractions(self._delays[place].triangle) for place in places}
        names = [
            self._delays[place].member.prefix + name
            for place in places
            for name in (REPORTING, REPORTED_SHARE)
        ]
        # A path has only the layers' parameters of its own draw.
        drawn = {name: samples[name].transpose("sample", ...).to_numpy() for name in names}

        def read(done: int, path: Path, index: int) -> CountFills:
            member = self._delays[path.model.members[index].place].member
            histogram, values = member.series.histogram, path.values[index]
            is_whole = done < min(samples.attrs[PICTURED], CountFills.intensities_kept(histogram))
            logs = path.log_intensity(index, is_whole, rng)
            logs[member.recent] -= drawn[member.prefix + REPORTING][done]
            intensity, bins = np.exp(logs)[None] * histogram.lengths, histogram.incomplete
            expected = intensity[:, bins]
            expected[0, : len(member.recent)] *= 1 - drawn[member.prefix + REPORTED_SHARE][done]
            none, family = np.zeros(expected.shape, np.int64), member.family.at(values)
            fills = CountFills(
                none, none, expected, intensity[: int(is_whole)].copy(), families=[family]
            )
            fills = fills.redrawn(histogram, [Missing(histogram)], rng)
            if (laws := retracted[member.place]) is None:
                return fills
            # The cases so far hold some that will go, and so overstate those to come as much.
            so_far = histogram.counts[bins].astype(np.int64)
            net = rng.binomial(so_far + fills.per_bin, 1 - rng.beta(*laws.T)) - so_far
            return fills._replace(per_bin=net, counts=net.sum(axis=1, keepdims=True))

        models = [self.models[place] for place in places]
        return by_series(models, samples, read, 400 * len(models), rng)

    def reconstruct(self, samples: xr.Dataset, rng: Rng) -> Iterator[Fills]:
        for fills in self._to_come(range(len(self.models)), samples, rng):
            yield PanelFills([*fills.values()]) if isinstance(self.data, Panel) else fills[0]

    def reconstruct_series(
        self, names: Iterable[Any], samples: xr.Dataset, rng: Rng
    ) -> Iterator[Iterator[Fills]]:
        for place in [list(self.data).index(name) for name in names]:
            yield iter([fills[place] for fills in self._to_come([place], samples, rng)])

    def delays(self, posterior: xr.Dataset) -> list[xr.DataArray]:
        return [posterior[member.prefix + SHARE_BY_DELAY] for member in self.members]

    @property
    def priors(self) -> dict[str, str]:
        return {n: x for n, x in super().priors.items() if n.rpartition("::")[2] != REPORTING}

    @property
    def outage_mean(self) -> Formula | None:
        return None  # A bin without cases is no outage of the reports.

    @property
    def arguments(self) -> dict[str, Any]:
        return {"process": self.process.process}

    def check_saved(self, idata: xr.DataTree) -> None:
        super().check_saved(idata)
        for delays in self._delays:
            sizes = {REPORTED_SHARE: len(delays.member.recent), SHARE_BY_DELAY: delays.shape[1] + 1}
            for name, size in sizes.items():
                shares = idata["posterior"][delays.member.prefix + name]
                is_share = shares.shape[2:] == (size,) and ((shares >= 0) & (shares <= 1)).all()
                require(is_share, f"{name} is not a share for each draw.")
