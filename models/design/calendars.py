"""The calendars of the `holidays` package: found by their code, and read for any years."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from copy import deepcopy
from datetime import date
from functools import cache
from typing import Any, NamedTuple

from pointgap.observations.errors import DataError

_LANGUAGE = "en_US"  # It is named, or the user's locale would change the labels.
_QUALIFIERS = (" (observed)", " (estimated)", " (observed, estimated)")
_MANY_REGIONS = 1 / 3


class Calendar(NamedTuple):
    """All that makes one of the package's calendars again, as a saved fit can hold it."""

    code: str
    """Of a country, or of a market."""
    region: str | None = None
    categories: Sequence[str] | None = None
    observed: bool = True
    language: str = _LANGUAGE

    def of_years(self, years: Iterable[int]) -> Any:
        """Return the package's own object."""
        import holidays

        if self.code in holidays.list_supported_countries():
            make = holidays.country_holidays
        elif self.code in holidays.list_supported_financial():
            make = holidays.financial_holidays
        else:
            raise DataError(
                f"The holidays package has no calendar {self.code!r:.60}. Upgrade it, or give "
                "holidays= as a list of dates."
            )
        options = {"observed": self.observed, "language": self.language}
        if self.categories is not None:
            options["categories"] = tuple(self.categories)
        return make(self.code, subdiv=self.region, years=list(years), **options)

    def __str__(self) -> str:
        return "-".join(filter(None, [self.code, self.region]))


def regions_of(country: str) -> list[str] | None:
    """Return their codes, or None for a country that the package does not know."""
    import holidays

    regions: list[str] | None = holidays.list_supported_countries().get(country)
    return regions


def calendar_named(code: str) -> Calendar:
    """Return that of a code such as "US" or "CA-QC"."""
    country, _, region = code.upper().partition("-")
    if (known := regions_of(country)) is None:
        raise DataError(
            f"holidays={code!r} is no country that the holidays package knows. Give its ISO code, "
            "as 'US' or with a region 'GB-ENG', or a list of dates."
        )
    regions = {each.upper(): each for each in known}
    if region and region not in regions:
        raise DataError(
            f"{country} has no region {region!r}. It has: {', '.join(known) or 'none'}."
        )
    return Calendar(country, regions.get(region))


def as_calendars(given: Any) -> tuple[Calendar, ...]:
    """Return those that the package's object is the sum of; none if the user has changed it."""
    found = []
    for each in getattr(given, "holidays", [given]):
        code = getattr(each, "market", None) or getattr(each, "country", None)
        if not (code and each.expand and type(each).__module__.startswith("holidays.")):
            return ()
        categories, language = sorted(each.categories), each.language or _LANGUAGE
        found.append(Calendar(code, each.subdiv, categories, bool(each.observed), language))
    days = {day for each in found for day in each.of_years(given.years)}
    return tuple(found) if days == set(given) else ()


def expanded(given: Any, years: Collection[int]) -> Any:
    """Return a copy of the package's object, which has looked up these years if it does so."""
    copy = deepcopy(given)
    for year in years:
        copy.get(date(year, 1, 1))
    return copy


def dates_by_name(tables: Iterable[Any], years: Collection[int]) -> dict[str, set[date]]:
    """Return what the package's objects hold in these years. A day in lieu is the holiday's own."""
    dates = defaultdict(set)
    for table in tables:
        for day in [day for day in table if day.year in years]:
            for name in table.get_list(day) or ["Holiday"]:
                for qualifier in _QUALIFIERS:
                    name = name.replace(qualifier, "")
                dates[name].add(day)
    return dict(dates)


@cache
def regional_holidays(country: str, year: int) -> list[str]:
    """Return the holidays that many of a country's regions have, and that it lacks."""
    regions = regions_of(country) or []
    national, found = set(Calendar(country).of_years([year])), Counter[str]()
    for region in regions:
        dates = dates_by_name([Calendar(country, region).of_years([year])], [year])
        found.update(name for name, days in dates.items() if days.isdisjoint(national))
    return [name for name, n in found.most_common() if n > _MANY_REGIONS * len(regions)]
