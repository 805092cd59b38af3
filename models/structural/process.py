"""`StructuralCox` as users name it, `Joint` for a dict of records, and their models on a record."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pointgap.models.design.binned import binned_alike, in_bins
from pointgap.models.design.formula import Formula, checked_covariates, checked_vector
from pointgap.models.design.holidays import checked_holidays, warn_of_missing_holidays
from pointgap.models.process import Process, describe, is_fixed, name_of
from pointgap.models.structural.days import USUAL_WEEKEND, checked_weekend, names_of
from pointgap.models.structural.layers import (
    LAYERS,
    SHRUNK_TERMS,
    Parts,
    checked_variance,
    default_priors,
    family_named,
)
from pointgap.models.structural.model import Member, Model, draw_log_intensities
from pointgap.models.structural.series import Series
from pointgap.models.structural.terms import DIMS
from pointgap.observations.arrays import Ints
from pointgap.observations.binning import binned
from pointgap.observations.counts import Counts, counts_from, histogram_of
from pointgap.observations.errors import DataError, require, unknown
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.histogram import Histogram
from pointgap.observations.limits import MOST_STRUCTURAL_BINS, refuse_too_many_bins
from pointgap.observations.panel import Panel, histograms_of

_ARGUMENTS = (
    *("weekday", "hour", "season", "holidays", "covariates", "width", "level", "spells", "noise"),
    *("drift", "harmonics", "trend", "coefficients", "mu0", "origin"),
)
_VARIABLES = ("unseen", "innovations", "first_states", "shocks", "totals", "expected_missed", "gap")
LARGEST_GROUP = 5
"""The filter's cost is cubic in the series of one model."""


class StructuralCox(Process):
    """Counts whose log intensity is a sum of layers, each with its own time scale.

        N(i) ~ Poisson(exp z(i)),    z = log μ₀ + level + spells + drift + noise.

    log μ₀ is the mean of `LogGaussianCox` with more calendar terms, all shrunk, and the spells are
    its field. This is a structural time series (Harvey 1989) for counts. A layer that the record
    does not need fades away, so the defaults suit most records. With the intercept or `mu0` fixed
    the record decides nothing, and only the spells and the layers that you name are there.

    Parameters
    ----------
    weekday, hour, season
        Whether the week, the day and the year have a pattern. With the first two, weekends and
        holidays get a daily shape of their own.
    holidays
        A country's code, as "US" or with a region "GB-ENG"; a calendar of the `holidays` package;
        a list of dates; or such lists by name.
    near_holidays
        Whether the days next to a holiday have effects too.
    weekend
        The names of its days. Left out, it is Saturday and Sunday, unless the record plainly has
        another.
    covariates
        A DataFrame with a row for every bin, gaps included.
    width
        Of the bins, for `Events` and for `simulate`.
    level, spells, noise, drift
        Whether there is a smooth level; short spells; each bin's own noise, with outliers; and a
        slow change of the weekly and daily patterns.
    harmonics, trend, coefficients, mu0, origin
        As for `LogGaussianCox`. `harmonics` is the number that shape the season.
    family
        The law of a count given its mean. There is one, `"poisson"`.
    **parameters
        A number or a prior for any of the layers' parameters, such as `sigma2`, `beta`, `level_sd`,
        `level_scale` and `noise_sd`. Times are in bins. The manual lists them all.

    Examples
    --------
    >>> process = pg.StructuralCox(mu0=20, sigma2=0.05, beta=0.5, level_sd=0.3, level_scale=40)
    >>> len(pg.simulate(process, (0, 200), seed=1))
    200
    >>> pg.StructuralCox(mu0=20, noise=True).free
    ('sigma2', 'beta', 'noise_sd')
    """

    def __init__(
        self,
        *,
        weekday: bool | None = None,
        hour: bool | None = None,
        season: bool | None = None,
        holidays: Any = None,
        covariates: Any = None,
        width: Any = None,
        level: bool | None = None,
        spells: bool | None = None,
        noise: bool | None = None,
        drift: bool | None = None,
        harmonics: int | None = None,
        trend: bool | None = None,
        coefficients: Mapping[str, Any] | None = None,
        mu0: Any = None,
        origin: Any = None,
        family: str | None = None,
        weekend: Sequence[str] | str | None = None,
        near_holidays: bool | None = None,
        **parameters: Any,
    ) -> None:
        switches = {
            "level": level,
            "spells": spells,
            "noise": noise,
            "drift": drift,
            "season": season,
        }
        for layer in LAYERS.values():
            if layer.switch not in switches:
                switches[layer.switch] = parameters.pop(layer.switch, None)
        priors = default_priors(family_named(family))
        names = list(dict.fromkeys([*_ARGUMENTS, *switches, *priors]))
        for name in parameters.keys() - priors.keys():
            raise unknown("StructuralCox argument", name, [*names, "weekend", "near_holidays"])
        variances = {
            name: checked_variance(name, parameters[name], default)
            for name, default in priors.items()
            if parameters.get(name) is not None
        }
        shrunk = {}
        if isinstance(coefficients, Mapping):
            shrunk = {
                n: _checked_shrunk(n, coefficients[n]) for n in SHRUNK_TERMS if n in coefficients
            }
            coefficients = {
                name: value for name, value in coefficients.items() if name not in shrunk
            }
        taken = (*names, *SHRUNK_TERMS, *_VARIABLES, *DIMS)
        calendar = {"weekday": weekday, "hour": hour, "harmonics": harmonics, "trend": trend}
        mean = Formula.of(
            calendar, checked_covariates(covariates, taken), coefficients, mu0, origin
        )
        switches = {name: _checked_switch(name, on) for name, on in switches.items()}
        self._parts = Parts(
            mean,
            switches,
            variances,
            shrunk,
            checked_holidays(holidays),
            width,
            family,
            checked_weekend(weekend),
            _checked_switch("near_holidays", near_holidays),
        )
        _refuse_contradictions(self._parts)

    @property
    def params(self) -> Mapping[str, Any]:
        return {**self._parts.mean.given, **self._parts.coefficients, **self._parts.variances}

    @property
    def free(self) -> tuple[str, ...]:
        parts = self._parts
        names = ["harmonics"] if parts.switches["season"] else []
        if parts.holidays is not None:
            names += ["holiday", "near_holiday"] if parts.near_holidays else ["holiday"]
        names += parts.coefficients
        for layer in parts.layers(
            [term for term, on in parts.mean.switches.items() if on]
        ).values():
            names += layer.parameters
        names += family_named(parts.family).priors
        names = [name for name in names if not is_fixed(self.params.get(name))]
        return tuple(dict.fromkeys([*parts.mean.free, *names]))

    def __repr__(self) -> str:
        mean, switches, variances, coefficients, holidays, width, family, weekend, near = (
            self._parts
        )
        shown = {"mu0": mean.given["mu0"]} if mean.level == "mu0" else dict(mean.switches)
        shown |= {**switches, **variances, "width": width, "family": family}
        parts = [f"{name}={describe(value)}" for name, value in shown.items() if value is not None]
        parts += [f"holidays={holidays}"] if holidays else []
        parts += [f"near_holidays={near}"] if near is not None else []
        parts += [f"weekend={names_of(weekend)}"] if weekend else []
        parts += [f"covariates={list(mean.covariates)}"] if mean.covariates else []
        if given := [name for name in (*mean.given, *coefficients) if name != "mu0"]:
            parts.append(f"coefficients=<{', '.join(given)}>")
        return f"StructuralCox({', '.join(parts)})"


def _checked_shrunk(name: str, value: Any) -> Any:
    if name in ("each_holiday", "near_holiday") and isinstance(value, Mapping):
        return {str(day): float(checked_vector(name, [x])[0]) for day, x in value.items()}
    return checked_vector(name, value)


def _checked_switch(name: str, value: Any) -> bool | None:
    if not isinstance(value, bool | np.bool_ | None):
        raise DataError(f"{name} must be True or False, not {value!r:.60}.")
    return None if value is None else bool(value)


def _refuse_contradictions(parts: Parts) -> None:
    for layer in LAYERS.values():
        given = [name for name in layer.parameters if name in parts.variances]
        if given and parts.switches[layer.switch] is False:
            raise DataError(
                f"{given[0]} is given, but {layer.switch}=False. Leave one of them out."
            )
    if parts.near_holidays and parts.holidays is None:
        raise DataError("near_holidays=True needs holidays=.")
    if parts.near_holidays is False and "near_holiday" in parts.coefficients:
        raise DataError("There are coefficients for near_holiday, but near_holidays=False.")
    season, harmonics = parts.switches["season"], parts.mean.switches["harmonics"]
    if parts.mean.level == "mu0" and (season or parts.holidays is not None or parts.coefficients):
        raise DataError("mu0 replaces all the terms of the mean, so it cannot go with a calendar.")
    if None not in (season, harmonics) and bool(season) != bool(harmonics):
        raise DataError(f"season={season} contradicts harmonics={harmonics}. Leave one out.")


def parts_of(process: StructuralCox) -> Parts:
    """Return the mean and the layers, for the algorithms."""
    return process._parts  # noqa: SLF001


def _check_calendar(parts: Parts, histogram: Histogram) -> None:
    if parts.weekend and not Series(histogram).has_calendar:
        raise DataError("weekend= needs counts indexed by date, not by number.")
    if parts.holidays is not None:
        warn_of_missing_holidays(parts.holidays, histogram)


def binned_record(data: Any, process: StructuralCox) -> Counts:
    """Return the record as counts, in the process's bins."""
    parts = parts_of(process)
    is_timed = any(name in parts.variances for layer in LAYERS.values() for name in layer.times)
    per_bin = "StructuralCox" if is_timed or not parts.is_open else None
    counts = in_bins(data, parts.width, per_bin, for_gaps=True)
    _check_calendar(parts, histogram_of(counts))
    return counts


def simulate(empty: Events, process: StructuralCox, rng: np.random.Generator) -> Counts:
    """Return counts on the span of the `empty` record."""
    width = parts_of(process).width
    histogram = binned(timeline_of(empty), 1 if width is None else width)
    _check_calendar(parts_of(process), histogram)
    model = Model([Member(Series(histogram), parts_of(process))])
    (logs,) = draw_log_intensities(model, model.fixed, rng)
    (family,) = model.families(model.fixed)
    with np.errstate(over="ignore"):
        return counts_from(histogram.filled(family.draw(np.exp(logs) * histogram.lengths, rng)))


class Joint(Process):
    """Series in groups that move together. Different groups are independent.

    Users name it with `pooling="joint"`.
    """

    assumption = "Series that rose and fell together went on doing so in the gaps."

    def __init__(
        self,
        process: StructuralCox,
        groups: Ints,
        silences: Ints,
        weekends: Sequence[Sequence[str]] | None = None,
    ) -> None:
        """Take each series' group, and a row (series, first bin, stop) for each run to ignore.

        `weekends` has those that the series showed, unless all were the usual one.
        """
        self.process, self.groups, self.silences = process, groups, silences
        self.weekends = weekends

    def parts_at(self, place: int) -> Parts:
        """Return the process's, with the weekend of that series."""
        parts = parts_of(self.process)
        if self.weekends is not None:
            return parts._replace(weekend=checked_weekend(self.weekends[place]))
        return parts._replace(weekend=parts.weekend or USUAL_WEEKEND)

    @property
    def params(self) -> Mapping[str, Any]:
        return self.process.params

    @property
    def free(self) -> tuple[str, ...]:
        return self.process.free

    @property
    def _name(self) -> str:
        return f"joint series of {name_of(self.process)}"

    def __repr__(self) -> str:
        return repr(self.process)

    @property
    def arguments(self) -> dict[str, Any]:
        """Those that make it again."""
        own = {"process": self.process, "groups": self.groups, "silences": self.silences}
        return own if self.weekends is None else own | {"weekends": self.weekends}


def _starts(panel: Panel) -> list[int]:
    """Return where each series starts on their one grid of bins."""
    names, histograms = list(panel), histograms_of(panel)
    earliest = int(np.argmin([each.edges[0] for each in histograms]))
    clock, width = histograms[earliest].clock, histograms[earliest].width
    anchor, starts = clock.store(histograms[earliest].labels[:1])[0], []
    for name, histogram in zip(names, histograms, strict=True):
        steps = float(width.in_bins(clock, anchor, clock.store(histogram.labels[:1]))[0])
        if abs(steps - round(steps)) > 0.1:
            raise DataError(
                f"Joint series need the same bins, but those of {name!r} start at "
                f"{histogram.labels[0]} and those of {names[earliest]!r} at "
                f"{histograms[earliest].labels[0]}, which is no whole number of {width} apart."
            )
        starts.append(round(steps))
    refuse_too_many_bins(max(starts), "The bins between the series")
    return starts


def joint_record(data: Any, joint: Joint) -> Panel:
    """Return the records as counts on one grid."""
    require(isinstance(joint.process, StructuralCox), "Only a StructuralCox can be joint.")
    panel = binned_alike(Panel(data), lambda record: binned_record(record, joint.process))
    groups, silences, sizes = joint.groups, joint.silences, np.array([*map(len, panel.values())])
    require(
        groups.dtype.kind == silences.dtype.kind == "i"
        and groups.shape == sizes.shape
        and (joint.weekends is None or len(joint.weekends) == len(sizes))
        and np.unique(groups, return_counts=True)[1].max() <= LARGEST_GROUP
        and silences.shape[1:] == (3,)
        and (silences >= 0).all()
        and (silences[:, 2] <= sizes[silences[:, 0]]).all(),
        "The groups and the silences are not those of these series.",
    )
    _starts(panel)
    # So that an error names its series.
    panel.each(lambda counts: models_of(counts, joint.process))
    return panel


def prefixes_of(panel: Panel) -> list[str]:
    """Return what the series' variables are named after. PyMC and netCDF bar some characters."""
    names = ["".join(c if c.isalnum() or c in " .-" else "_" for c in str(n)) for n in panel]
    if len(set(names)) < len(names) or not all(name[:1].isalnum() for name in names):
        names = [f"{place} {name}" for place, name in enumerate(names)]
    return [f"{name}::" for name in names]


def _require_room(group: Sequence[Histogram]) -> None:
    """Each series of a group adds both rows and columns to the design matrix."""
    bins, most = sum(len(each.counts) for each in group), MOST_STRUCTURAL_BINS // len(group)
    if bins > most:
        which = f"{len(group)} joint series" if len(group) > 1 else "one series"
        raise DataError(
            f"StructuralCox takes {most:,} bins of {which}, and these are {bins:,}. Count in "
            "wider bins, or fit the part around the gaps with .between(start, end)."
        )


def models_of(data: Counts | Panel, process: StructuralCox | Joint) -> list[Model]:
    """Return the model of a record, or one for each group of joint series."""
    if isinstance(process, StructuralCox):
        assert isinstance(data, Counts)
        _require_room([histogram_of(data)])
        return [Model([Member(Series(histogram_of(data)), parts_of(process))])]
    assert isinstance(data, Panel)
    histograms, prefixes = histograms_of(data), prefixes_of(data)
    for place, first, stop in process.silences:
        histograms[place] = histograms[place].without(np.arange(first, stop))
    series, models = list(map(Series, histograms, _starts(data))), []
    for group in np.unique(process.groups):
        places = np.flatnonzero(process.groups == group).tolist()
        _require_room([histograms[n] for n in places])
        others = {own: [series[n] for n in places if n != own] for own in places}
        members = [
            Member(series[n], process.parts_at(n), others[n], n, prefixes[n], n == places[0])
            for n in places
        ]
        models.append(Model(members))
    return models
