"""The functions that users call. Each serves every process through its `BoundModel`."""

import json
import secrets
from collections.abc import Mapping
from copy import deepcopy
from typing import TYPE_CHECKING, Any

import numpy as np

from pointgap._arguments import (
    NEEDS_MANY,
    Seed,
    bind_one,
    bind_one_or_many,
    check_process,
    generator,
    method_of,
    record_to_choose_for,
)
from pointgap._results.choice import Choice, choice_from_json
from pointgap._results.estimate import Estimate
from pointgap._results.fit import Fit, fitted_model, warn_unless_converged
from pointgap._results.imputation import Imputation, imputation_of
from pointgap._results.pooled import fit_class
from pointgap._results.totals import Subject
from pointgap.inference.assessment.blind_spots import warn_of_blind_spots
from pointgap.inference.assessment.serial import warn_of_serial_dependence
from pointgap.inference.bound import AnyModel, BoundModel
from pointgap.inference.choosing import Decision, decide
from pointgap.inference.outages import warn_of_outages
from pointgap.inference.parallel import limiting_blas
from pointgap.inference.processes import FOR_COUNTS, pymc_model_of, rebind, require_method
from pointgap.inference.progress import progress
from pointgap.inference.results import SEED, WARNINGS, Posterior
from pointgap.inference.sampling.sampler import Settings
from pointgap.models.pooled import POOLINGS
from pointgap.models.process import Process, of_each_series, require_fixed
from pointgap.observations.arrays import Floats
from pointgap.observations.counts import Counts
from pointgap.observations.edges import warn_if_falling_away, warn_of_long_edges
from pointgap.observations.errors import DataError, noting_warnings, unknown, warn, whole_number
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.panel import Panel, caption_of, kind_of, records_of
from pointgap.observations.record import contents_of
from pointgap.observations.timeline import hidden_points, times_in_span

if TYPE_CHECKING:
    import pymc as pm

type Data = Events | Counts | Mapping[Any, Events | Counts]

_QUICK_LOOK = 2000  # Draws.


def choose(
    data: Data, *, pooling: str | None = None, seed: Seed = None, progressbar: bool = True
) -> Choice:
    """Choose the process that suits a record: renewal, correlated intervals, Hawkes or Cox.

    Each candidate is fitted quickly, and scored by how well it predicts the record. The best is
    taken, unless one of another kind fills hidden stretches like the record's own gaps clearly
    better. A dict of counts gets the joint model, and one of events a renewal law.

    Parameters
    ----------
    pooling
        For a dict of records, as for `fit`. It is chosen too, unless given.
    seed
        Makes the choice repeat exactly. `fit` makes the same choice with the same seed.

    Examples
    --------
    >>> pg.choose(pg.datasets.erlang_example(), seed=1).process
    Renewal('gamma')
    """
    return _as_choice(_decided(data, pooling, seed, progressbar))


def _as_choice(decision: Decision) -> Choice:
    return Choice(decision.process, decision.reason, decision.table, decision.pooling)


def _decided(data: Data, pooling: str | None, seed: Seed, progressbar: bool) -> Decision:
    record = record_to_choose_for(data)
    if pooling not in (None, *POOLINGS):
        raise unknown("pooling", pooling, POOLINGS)
    if not isinstance(record, Panel) and pooling not in (None, "complete"):
        raise DataError(NEEDS_MANY)
    # A stream of its own, so that a fit's draws are those of the same process if it is named.
    rng = np.random.default_rng(deepcopy(generator(seed).bit_generator).random_raw(2))
    with progress("Choosing a model", progressbar), limiting_blas(1):
        return decide(record, pooling, rng)


def fit(
    data: Data,
    process: Process | None = None,
    *,
    latent: bool = False,
    pooling: str | None = None,
    series_sd: Any = None,
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    cores: int | None = None,
    target_accept: float | None = None,
    seed: Seed = None,
    progressbar: bool = True,
) -> Fit:
    """Sample the posterior of a process's parameters, given a record with gaps.

    Parameters
    ----------
    data, process
        The record, and the process to fit; one of its parameters must be free, unless `latent`.
        Left out, it is chosen as by `pg.choose`, and the result's `choice` says why. A dict of
        records, by name, is fitted as independent series that share the parameters.
    latent
        Make what was missed variables of the model, where by default it is integrated out. For
        `StructuralCox` that integral is approximate, and this is the exact posterior, by NUTS.
        `Hawkes` and `Pairwise` always sample the missed events.
    pooling, series_sd
        "partial" gives each of many series its own level, a factor on the common rate of events.
        `series_sd`, the standard deviation of its log, is a number or a prior; HalfNormal(1) unless
        given. "joint", for `StructuralCox`, gives each series parameters of its own, and lets those
        that rise and fall together fill each other's gaps. Left out, the pooling is "complete", or
        with no `process` is chosen too.
    cores
        The most threads that work at once, here and in the result's methods. All unless given.
    draws, tune, chains
        As for `pm.sample`. The fit warns unless R-hat is at most 1.01, with 400 effective draws,
        for the parameters and for each gap's total.
    target_accept
        For NUTS, which runs for partial pooling, for a latent field or layers, and where the
        default sampler falls back on it; and for the Hamiltonian moves of other samplers.
    seed
        Makes the fit, and its reconstructions, repeat exactly.
    progressbar
        Whether long work shows progress, here and in the result's methods.

    Examples
    --------
    >>> fit = pg.fit(pg.datasets.erlang_example(), pg.Renewal("gamma"), seed=1)
    >>> list(fit.summary().index)
    ['shape', 'rate', 'event_rate']
    >>> print(fit.missed().loc["total", "lower"] < 40 < fit.missed().loc["total", "upper"])
    True
    """
    seed = secrets.randbits(32) if seed is None else seed  # So that the report can give it.
    with noting_warnings() as warned:
        decision = None
        if process is None:
            pooling = pooling or (None if series_sd is None else "partial")
            decision = _decided(data, pooling, seed, progressbar)
            process, pooling = decision.process, decision.pooling
        pooling = "complete" if pooling is None else pooling
        # The choice holds back its warnings, so even a model that it has bound is checked here.
        model = bind_one_or_many(data, process, pooling, series_sd, progressbar)
        model = (decision and decision.bound) or model
        subject = Subject.of(data, model.data)
        warn_of_long_edges(subject.as_given)
        warn_if_falling_away(data)
    require_method(model.process, BoundModel.sample_posterior)
    if not (model.has_latent(latent, None) or model.process.free):
        raise DataError(
            f"{process} has no free parameter to fit. pg.impute fills gaps at fixed ones."
        )
    sampler_seed, fill_seed = generator(seed).integers(2**63, size=2).tolist()
    settings = Settings(draws, tune, chains, cores, target_accept, sampler_seed)
    with progress("Sampling", progressbar) as advance, limiting_blas(settings.cores):
        warn_of_outages(model)
        with noting_warnings() as on_sampling:
            warn_of_blind_spots(data, model.data, process)
            posterior = model.sample_posterior(latent, settings, advance)
    if isinstance(seed, int | np.integer):
        posterior.idata["posterior"].attrs[SEED] = str(seed)
    result = fit_class(model.data)(
        model,
        posterior,
        latent,
        fill_seed,
        progressbar,
        cores=settings.cores,
        choice=_as_choice(decision) if decision else None,
        events=subject.events,
    )
    with noting_warnings() as on_checking, limiting_blas(settings.cores):
        warn_of_serial_dependence(fitted_model(result))
    # A report may be read by someone who never saw the warnings.
    on_reading = [said for each in records_of(model.data) for said in contents_of(each).warnings]
    doubts = list(dict.fromkeys([*on_reading, *warned, *on_sampling, *on_checking]))
    posterior.idata["posterior"].attrs[WARNINGS] = json.dumps(doubts)
    # Whoever asks for short chains wants a quick look, and `check` has the totals.
    warn_unless_converged(result, may_fill=settings.chains * settings.draws >= _QUICK_LOOK)
    return result


def build_model(
    data: Data,
    process: Process,
    *,
    latent: bool = False,
    capacity: int | None = None,
    pooling: str = "complete",
    series_sd: Any = None,
) -> "pm.Model":
    """Return the PyMC model whose posterior `fit` gives, for plain `pm.sample()`.

    Where missed events are variables of the model, `capacity` is the room for them: several times
    the number expected, unless given. A draw that needs more raises an error.

    Examples
    --------
    >>> pg.build_model(pg.datasets.erlang_example(), pg.Renewal("weibull")).free_RVs
    [shape, scale]
    """
    model = bind_one_or_many(data, process, pooling, series_sd)
    require_method(model.process, BoundModel.sample_posterior)
    given = next(iter(data.values())) if isinstance(data, Mapping) else data
    taken = records_of(model.data)[0]
    if kind_of(taken) != kind_of(given) and rebind(taken, process).arguments.get("width") is None:
        warn(
            f"The events were counted in bins of {taken.width}. Give width= to choose for yourself."
        )
    return pymc_model_of(model, latent, capacity)


def estimate(
    data: Data,
    process: Process,
    *,
    method: str = "mle",
    seed: Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> Estimate:
    """Estimate the parameters that are not fixed, with standard errors. Priors play no part.

    A dict of records shares all the parameters, and takes only "mle", with its options.

    Parameters
    ----------
    method
        "mle" is maximum likelihood, the gaps integrated out. For `LogGaussianCox`, "contrast" is
        the paper's Poisson regression and minimum contrast. For `Renewal`, "naive" uses only the
        fully observed intervals, and "mcml" is the paper's Monte Carlo maximum likelihood. For
        `Pairwise`, "mle" is that too.
    seed
        Makes a Monte Carlo estimate repeat exactly.
    **options
        For "contrast", `lags` is the number of lags fitted: 14 unless given.
        For `Renewal`, `shapes` lists the only values to try for the shape: `range(1, 10)` gives
        the best Erlang law, and the result's `profile` has the likelihood at each.
        For "mcml": `draws` at the reference, 40,000 unless each is large; and `start`, a dict of
        parameters, from which at most `newton_steps` lead to that reference. For `Renewal` also
        the `sampler`, a method of `impute`, with its `moves`, `tune` and `thin`.

    Examples
    --------
    >>> erlang = pg.Renewal("gamma", start="event")
    >>> best = pg.estimate(pg.datasets.erlang_example(), erlang, shapes=range(1, 6))
    >>> best.process
    Renewal('gamma', shape=2, rate=40.3045, start='event')
    >>> round(best.stderr["rate"] ** 2, 2)
    20.3
    """
    if options.keys() & {"pooling", "series_sd"}:
        raise DataError("An estimate shares all the parameters. For pooling=, use pg.fit.")
    model = bind_one_or_many(data, process)
    require_method(model.process, BoundModel.estimators)
    estimator = method_of(model.estimators(), method, model.process, options)
    with progress("Estimating", progressbar):
        found = estimator(generator(seed), **options)
    return Estimate(found, method, caption_of(model.data))


def loglik(data: Data, process: Process, *, progressbar: bool = True) -> float:
    """Return the log density of what was seen, the gaps integrated out; all parameters are fixed.

    Examples
    --------
    >>> erlang = pg.Renewal("gamma", shape=2, rate=40, start="event")
    >>> round(pg.loglik(pg.datasets.erlang_example(), erlang), 6)
    85.216206
    """
    model = bind_one_or_many(data, process)
    require_method(model.process, BoundModel.loglik)
    require_fixed(model.process, "loglik", "use pg.estimate(data, process).loglik")
    with progress("Computing the likelihood", progressbar):
        return model.loglik()


def impute(
    data: Events | Counts,
    process: Process,
    draws: int = 1000,
    *,
    method: str | None = None,
    seed: Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> Imputation:
    """Draw what the gaps hid, given the record; all parameters are fixed.

    `Fit.impute` does the same with the uncertainty of fitted parameters.

    Parameters
    ----------
    method
        "exact", the default, gives independent draws from the conditional law. For
        `LogGaussianCox`, "mala" runs the paper's Langevin sampler on the Γ(i). For `Renewal` and
        `Pairwise`, "metropolis" is birth-death Metropolis-Hastings (the default for `Pairwise`),
        and "birth-death" the birth-and-death process.
    **options
        For those two: `tune`, the moves discarded, and `thin`, those per draw; for the process,
        both are times. Left out, they make the draws all but independent. `moves="plain"` keeps
        Metropolis to the paper's uniform births and deaths.
        For "mala": `h`, the proposal's variance, tuned unless given; `nearest`, to use only so
        many bins either side of each gap; `tune`, the steps discarded; and `thin`, those per draw.

    Examples
    --------
    >>> erlang = pg.Renewal("gamma", shape=2, rate=40, start="event")
    >>> round(float(pg.impute(pg.datasets.erlang_example(), erlang, seed=1).missed.mean()))
    40
    """
    model = bind_one(data, process)
    require_method(model.process, BoundModel.imputers)
    require_fixed(process, "impute", "use pg.fit(data, process).impute()")
    rng, draws = generator(seed), whole_number("draws", draws)
    with progress("Imputing", progressbar) as advance:
        imputer = method_of(model.imputers(), method, process, options)
        warn_of_blind_spots(data, model.data, process)
        fills = imputer(draws, rng, advance, **options)
    return imputation_of(Subject.of(data, model.data), fills, rng, model.regressors)


def simulate(
    process: Process, span: Any, *, unit: Any = None, seed: Seed = None, progressbar: bool = True
) -> Any:
    """Return a complete record over `span`, a pair (start, end); all parameters are fixed.

    For a span of datetimes, the parameters are per `unit`: a day unless given. A Cox process
    gives `Counts`, in bins of its `width` or else of one unit; the others give `Events`.

    Examples
    --------
    >>> events = pg.simulate(pg.Renewal("weibull", shape=3, scale=1), (0, 100), seed=1)
    >>> events.hide(40, 60).gaps
    [(40.0, 60.0)]
    """
    check_process(process)
    kind = require_method(process, BoundModel.simulate)
    require_fixed(process, "simulate", "use pg.estimate(data, process).process")
    with progress("Simulating", progressbar):
        return kind.simulate(Events([], span=span, unit=unit), process, generator(seed))


def _prepared(verb: str, data: Any, process: Process, hidden: Any) -> tuple[AnyModel, Floats]:
    """Return the bound model and the checked hidden points."""
    if isinstance(data, Counts):
        raise DataError(f"pg.{verb} needs Events.{FOR_COUNTS}")
    model = bind_one(data, process)
    require_fixed(process, verb, "use pg.estimate(data, process).process")
    if not data.gaps:
        raise DataError(
            f"pg.{verb} describes the gaps, and the record has none. Make one with .hide(start, "
            "end)."
        )
    return model, hidden_points(timeline_of(data), hidden)


def papangelou(data: Events, process: Process, t: Any, *, hidden: Any = ()) -> Any:
    """Return the conditional intensity at times `t`, given the observed and the `hidden` points.

    That is the density with a point at t over the density without. It is 0 where no point can be
    added: in the windows, and on a hidden point. One time gives a float, and several an array.

    Examples
    --------
    >>> events = pg.Events([1, 3], windows=[(0, 1), (3, 4)])
    >>> erlang = pg.Renewal("gamma", shape=2, rate=2)
    >>> pg.papangelou(events, erlang, [0.5, 1.5, 2.5], hidden=[2]).round(6)
    array([0., 1., 1.])
    """
    check_process(process)
    require_method(process, BoundModel.papangelou)
    model, points = _prepared("papangelou", data, process, hidden)
    is_single = isinstance(t, str) or not np.iterable(t)
    single = [t[()] if isinstance(t, np.ndarray) else t] if is_single else t
    values = model.papangelou(times_in_span(timeline_of(data), single, "t"), points)
    return float(values[0]) if is_single else values


def conditional_logpdf(
    data: Events, process: Process, hidden: Any, *, progressbar: bool = True
) -> float:
    """Return the log Janossy density that the gaps hold just the `hidden` points, given the record.

    For no points, that is the log of the chance that nothing was missed.

    Examples
    --------
    >>> events = pg.Events([1, 3], windows=[(0, 1), (3, 4)])
    >>> round(pg.conditional_logpdf(events, pg.Renewal("exponential", rate=1), [1.5, 2.2]), 6)
    -2.0
    """
    check_process(process)
    require_method(process, BoundModel.conditional_logpdf)
    model, points = _prepared("conditional_logpdf", data, process, hidden)
    with progress("Computing the density", progressbar):
        return float(model.conditional_logpdf(points))


def load(path: Any, *, progressbar: bool = True) -> Fit:
    """Return the fit that `Fit.save` wrote. No code is run, and no other file is read."""
    from pointgap._storage.file import read  # No other verb needs h5py.

    data, process, idata, details, lost_priors, events = read(path)
    posterior = Posterior(idata, details["parameters"], details["description"])
    choice = None
    if "choice" in details:
        try:
            choice = choice_from_json(details["choice"], of_each_series(process))
        except (LookupError, TypeError, ValueError) as error:
            raise DataError(
                f"{path} is damaged or was edited: its choice cannot be read."
            ) from error
    return fit_class(data)(
        rebind(data, process),
        posterior,
        details["latent"],
        int(details["seed"]),
        progressbar,
        lost_priors,
        was_loaded=True,
        choice=choice,
        events=events,
    )
