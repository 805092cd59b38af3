"""The processes there are, and how each is bound to a record."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from pointgap.inference.bound import AnyModel, BoundModel
from pointgap.inference.correlated.bound import BoundCorrelated, BoundUncorrelated
from pointgap.inference.cox.bound import BoundCox
from pointgap.inference.fixed_range import BoundMarkov
from pointgap.inference.hawkes.bound import BoundHawkes
from pointgap.inference.mixed_poisson import BoundMixedPoisson
from pointgap.inference.pairwise.bound import BoundPairwise
from pointgap.inference.pooled import BoundPooled
from pointgap.inference.renewal.bound import BoundCalendarRenewal, BoundRenewal
from pointgap.inference.structural.bound import BoundJoint, BoundStructural
from pointgap.inference.structural.nowcast import BoundDelayed
from pointgap.models.pooled import Pooled
from pointgap.models.process import Process, name_of
from pointgap.observations.counts import has_bounds
from pointgap.observations.errors import DataError
from pointgap.observations.panel import Panel
from pointgap.observations.record import Kind, Record, contents_of

if TYPE_CHECKING:
    import pymc as pm

BOUND_MODELS: list[type[AnyModel]] = [
    BoundRenewal,
    BoundCalendarRenewal,
    BoundCox,
    BoundStructural,
    BoundHawkes,
    BoundCorrelated,
    BoundUncorrelated,
    BoundPairwise,
    BoundMarkov,
    BoundMixedPoisson,
    BoundJoint,
    BoundPooled,
    BoundDelayed,
]
"""The verbs, the choice, saving, the command line and the report all read this."""

FOR_COUNTS = (
    " For counts, pg.impute(data, process).intensity has the conditional law of the intensity."
)
_REFUSALS: dict[Callable[..., Any], str] = {
    BoundModel.loglik: "pg.loglik needs {}.",
    BoundModel.simulate: "pg.simulate needs {}.",
    BoundModel.imputers: "pg.impute needs {}.",
    BoundModel.estimators: "pg.estimate needs {}.",
    BoundModel.papangelou: "pg.papangelou needs {}." + FOR_COUNTS,
    BoundModel.conditional_logpdf: "pg.conditional_logpdf needs {}." + FOR_COUNTS,
    BoundModel.sample_posterior: "pg.fit needs {}.",
    BoundModel.prepare_panel: "Sharing parameters among series needs {}. Take the series one at a "
    "time, or use pg.fit_many.",
    BoundModel.join: "pooling='joint' needs {}.",
}


def named(suits: Callable[[type[AnyModel]], object]) -> str:
    """Return the processes that suit, as "pg.A, pg.B or pg.C"."""
    # What a process can do only at order 0 is no reason to name it.
    kinds = [kind for kind in BOUND_MODELS if kind.records and kind is not BoundUncorrelated]
    suited = [kind.process_type for kind in kinds if suits(kind)]
    names = [f"pg.{each.__name__}" for each in dict.fromkeys(suited)]
    return " or ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def model_names(record: Kind | None = None) -> list[str]:
    """Return what `--model` takes, for this kind of record or for any."""
    kinds = [kind for kind in BOUND_MODELS if record is None or record in kind.records]
    return list(dict.fromkeys(name for kind in kinds for name in kind.model_names))


def process_named(name: str, record: Kind, **options: Any) -> Process:
    """Return the process that `--model` names."""
    kind = next(
        each for each in BOUND_MODELS if name in each.model_names and record in each.records
    )
    return kind.process_type(**kind.model_names[name], **options)


def model_name(process: Process) -> str:
    """Return what `--model` calls a process that was chosen."""
    return next(
        name
        for name, arguments in class_for(process).model_names.items()
        if all(getattr(process, key, None) == value for key, value in arguments.items())
    )


def class_for(process: Process) -> type[AnyModel]:
    """Return the bound model of the process's class, or of the nearest class that it extends."""
    for process_type in type(process).__mro__:
        for kind in BOUND_MODELS:
            if kind.process_type is process_type and kind.serves(process):
                return kind
    raise DataError(f"{name_of(process)} is no registered process. Use {named(lambda _: True)}.")


def require_method(process: Process, method: Callable[..., Any]) -> type[AnyModel]:
    """Return the process's bound model if that has the method, or else say what would work."""
    kind = class_for(process)
    if kind.has(method):
        return kind
    others = f"{named(lambda each: each.has(method))}, not {name_of(process)}"
    raise DataError(kind.refusals.get(method) or _REFUSALS[method].format(others))


def _refuse_totals(record: Record, process: Process) -> None:
    if has_bounds(record) and not class_for(process).takes_bounds:
        raise DataError(
            f"Some counts are known only within bounds, and {name_of(process)} cannot use those. "
            f"Use {named(lambda each: each.takes_bounds)}, or forget the bounds with "
            ".hide(start, end)."
        )
    if contents_of(record).is_late.any() and not class_for(process).takes_totals:
        raise DataError(
            f"The totals of some gaps are known, from backlog= or cumulative=, and "
            f"{name_of(process)} cannot use them. Use {named(lambda each: each.takes_totals)}, or "
            "forget a total with .hide(start, end)."
        )


def _refuse_other_kind(record: Record, kind: type[AnyModel]) -> None:
    if (given := contents_of(record).kind) not in kind.records:
        needs = "the times of the events" if given == "counts" else "counts, as .bin(width) gives"
        others = named(lambda each: given in each.records and each.has(BoundModel.sample_posterior))
        raise DataError(f"{kind.process_type.__name__} needs {needs}. For {given}, use {others}.")


def _prepared_for_pooling(data: Any, pooled: Pooled) -> Panel:
    records = Panel(data)
    kind = require_method(pooled.process, BoundModel.prepare_panel)
    records.each(lambda record: _refuse_totals(record, pooled.process))
    records.each(lambda record: _refuse_other_kind(record, kind))
    panel = kind.prepare_panel(records, pooled.process)
    if pooled.is_partial and len(panel) < 2:
        raise DataError("Partial pooling needs two or more series. Leave pooling= out.")
    return panel


def bind(data: Any, process: Process) -> AnyModel:
    """Return the process on the user's record, having checked that the two suit each other."""
    if isinstance(process, Pooled):
        return rebind(_prepared_for_pooling(data, process), process)
    kind = class_for(process)
    if isinstance(data, Record) and kind.records:
        _refuse_other_kind(data, kind)
        _refuse_totals(data, process)
    return kind(kind.prepare(data, process), process)


def rebind(data: Any, process: Process) -> AnyModel:
    """Return the process on a record that has been through `bind` before."""
    if isinstance(process, Pooled):
        return BoundPooled(data, process, class_for(process.process))
    return class_for(process)(data, process)


def pymc_model_of(bound: AnyModel, latent: bool, capacity: int | None) -> "pm.Model":
    """Return the PyMC model, with our step methods made known to `pm.sample`."""
    import pointgap.inference.markov.steps
    import pointgap.inference.pairwise.exchange_step  # noqa: F401

    bound.has_latent(latent, capacity)
    model = bound.pymc_model(latent, capacity)
    # Its own terms may be conditional on what is latent; `add_log_likelihood` needs the others.
    model.pointgap_source = bound
    return model
