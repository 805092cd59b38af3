"""`Hawkes`: the process as users name it."""

from collections.abc import Mapping
from typing import Any

from pointgap.models.design.formula import Formula
from pointgap.models.process import Process, checked_parameter, describe, is_distribution, is_fixed
from pointgap.observations.errors import DataError, unknown

BRANCHING_RATIO = "branching_ratio"
OF_MARKS = "alpha", "mark_rate"
MARK_RANGE = "min_mark", "max_mark"
OF_TIMES = {
    "exponential": ("background", "branching", "decay"),
    "omori": ("background", "productivity", "c", "p"),
}
_CALENDAR = ("hour", "weekday", "harmonics", "trend", "covariates", "coefficients")
_SIGNED = ("alpha", "branching", "productivity", *MARK_RANGE)
_POWERS = 0.01, 300


def _checked(name: str, value: Any) -> Any:
    value = checked_parameter(name, value, positive=name not in _SIGNED)
    if is_distribution(value):
        if name in MARK_RANGE:
            raise DataError(f"{name} must be a number, or be left out.")
        if not value.dtype.startswith("float"):
            raise DataError(f"The prior of {name} must be continuous.")
    elif name in ("branching", "productivity") and value < 0:
        raise DataError(f"{name} cannot be negative, as {value:g} is.")
    elif name == "p" and not _POWERS[0] <= value <= _POWERS[1]:
        raise DataError(f"p must lie between {_POWERS[0]} and {_POWERS[1]}, not {value:g}.")
    return value


class Hawkes(Process):
    """Events that trigger each other: each raises the intensity for a while (Hawkes 1971).

        λ(t) = background · f(t) + Σ g(t - tᵢ), over the events with tᵢ < t.

    The exponential kernel is g(s) = branching · decay · exp(-decay · s). Omori's is

        g(s) = productivity · exp(alpha (m - min_mark)) · (1 + s / c)^-p

    for an event with mark m: the temporal ETAS model (Ogata 1988). Marks are independent and
    exponential with `mark_rate`, from `min_mark` to `max_mark`. Nothing happened before the span.

    Parameters
    ----------
    kernel
        "exponential" (background, branching, decay) or "omori" (background, productivity, c, p; and
        where the events have marks, alpha, mark_rate, min_mark and max_mark).
    hour, weekday, harmonics, trend, covariates, coefficients
        The terms of the factor f, as for `Renewal`. Without them it is 1.
    **params
        Each is a number (fixed), an unnamed PyMC distribution (its prior), or left out (a weak
        prior, scaled to the record). Left out, `min_mark` is the smallest mark seen, and `max_mark`
        the largest plus twice the mean excess over the smallest.

    Examples
    --------
    >>> process = pg.Hawkes("exponential", background=1, branching=0.5, decay=2)
    >>> round(pg.loglik(pg.Events([1.0, 1.5], span=(0, 2)), process), 4)
    -2.4351
    >>> pg.Hawkes("omori", p=1.1).free
    ('background', 'productivity', 'c')
    """

    def __init__(
        self,
        kernel: str = "exponential",
        *,
        hour: bool = False,
        weekday: bool = False,
        harmonics: int = 0,
        trend: bool = False,
        covariates: Any = None,
        coefficients: Mapping[str, Any] | None = None,
        **params: Any,
    ) -> None:
        if not isinstance(kernel, str) or kernel not in OF_TIMES:
            raise unknown("kernel", kernel, OF_TIMES)
        names = OF_TIMES[kernel] + (OF_MARKS + MARK_RANGE if kernel == "omori" else ())
        for name in params.keys() - set(names):
            if name in OF_MARKS + MARK_RANGE:
                raise DataError(f"Only the 'omori' kernel uses marks, so this one has no {name}.")
            raise unknown(f"parameter of the {kernel} kernel,", name, names + _CALENDAR)
        given = {
            name: _checked(name, params[name]) for name in names if params.get(name) is not None
        }
        self._kernel = kernel
        self._range = {n: given.pop(n) for n in MARK_RANGE if n in given}
        if not self._range.get("min_mark", -1e300) < self._range.get("max_mark", 1e300):
            raise DataError("max_mark must be larger than min_mark.")
        needs_marks = self._range or given.keys() & OF_MARKS
        self._names = OF_TIMES[kernel] + (OF_MARKS if needs_marks else ())
        self._params = given
        switches = {"weekday": weekday, "hour": hour, "harmonics": harmonics, "trend": trend}
        taken = (*names, BRANCHING_RATIO, "events", "missed", "gap", "stretch")
        self._calendar = Formula.of_rate(switches, covariates, coefficients, taken)

    @property
    def kernel(self) -> str:
        """Either "exponential" or "omori"."""
        return self._kernel

    @property
    def params(self) -> Mapping[str, Any]:
        return {**self._params, **self._range, **self._calendar.given}

    @property
    def free(self) -> tuple[str, ...]:
        """The parameters that are not fixed. A record with marks adds those that it needs."""
        of_kernel = [name for name in self._names if not is_fixed(self._params.get(name))]
        return (*of_kernel, *self._calendar.free)

    def __repr__(self) -> str:
        parts = [f"{n}={describe(value)}" for n, value in (self._params | self._range).items()]
        return f"Hawkes({', '.join([repr(self.kernel), *parts, *self._calendar.shown])})"


def calendar_of(process: Hawkes) -> Formula:
    """Return the terms of the background."""
    return process._calendar  # noqa: SLF001


def arguments_of(process: Hawkes, values: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return those that make the process again, with these `values` fixed."""
    calendar, known = calendar_of(process), {**process.params, **(values or {})}
    of_kernel = {name: value for name, value in known.items() if name not in calendar.terms}
    return {"kernel": process.kernel, **of_kernel, **calendar.arguments(values)}
