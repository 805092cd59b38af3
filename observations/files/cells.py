"""What a cell looks like. Only the first rows are looked at one by one; columns are read whole."""

import datetime as dt
import re
import unicodedata
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow.compute as pc
from dateutil import parser

from pointgap.observations.arrays import Bools, Ints

MISSING = (
    *("", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "nat", "null", "none", "nil"),
    *("missing", "-", "--", "–", "—", ".", "?", "\\n"),
)
TRUTHS = {
    **dict.fromkeys(("true", "t", "yes", "y", "wahr", "vrai", "ja", "oui"), 1.0),
    **dict.fromkeys(("false", "f", "no", "n", "falsch", "faux", "nein", "non"), 0.0),
}
TIME_WORDS = frozenset(
    [
        *("t", "time", "times", "timestamp", "datetime", "date", "dates", "day", "days", "week"),
        *("month", "year", "years", "hour", "hours", "minute", "minutes", "second", "seconds"),
        *("toa", "mjd", "jd", "epoch", "age", "epiweek", "yearweek", "quarter"),
    ]
)
DATE_WORDS = frozenset(["date", "dates", "datetime", "datum", "fecha", "data", "dato"])
COUNT_WORDS = frozenset(["n", "count", "counts", "cases", "events", "calls"])
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?"
NUMERIC_DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"
WEEK = r"(?P<year>\d{4})[-_/ ]?k?w(?P<week>\d\d?)(?:-?(?P<day>[1-7]))?"
YEARS = r"x?(?P<year>(?:1[6-9]|20)\d\d)(?P<next>[-/–](?:\d\d)?\d\d)?(?:\.0)?\*?"
"""A year, or a season such as 2010-11, at the head of a column."""
RESPELLINGS = {
    r"^\[(.*)\]$": r"\1",
    r"([-+]\d{4}) \([a-z ]+\)$": r"\1",  # JavaScript names the zone too.
    rf"^(?:[a-z]{{3}} )?([a-z]{{3}}) +(\d\d?) ({CLOCK})((?: \S+)?) (\d{{4}})$": r"\2 \1 \5 \3\4",
    r"^(\d\d/[a-z]{3}/\d{4}):": r"\1 ",  # Apache
    r"^(\d{4}):(\d\d):(\d\d) ": r"\1-\2-\3 ",  # EXIF
    r"^(\d{4}-\d\d-\d\d)(?:/| to )\d{4}-\d\d-\d\d$": r"\1",  # pandas' weeks
    r"^(\d{4}-\d\d-\d\d)[t ](\d\d)$": r"\1 \2:00",
    r"^(\d\d[a-z]{3}\d{4}):": r"\1 ",  # SAS
    r"^(\d+[-/.]\w+[-/.]\d+)[ _](\d\d?)[-.](\d\d)[-.](\d\d)$": r"\1 \2:\3:\4",  # Oracle
    r"^(\d{4})-?mm?(\d\d?)$": r"\1-\2",
    r"^(\d{4})[-/ ]([a-z]{3,9})$": r"\2 \1",
    r"^[qtk]([1-4])[-/ ]?(\d{4})$": r"\2q\1",  # Also as trimestre and kvartal.
    r"^([1-4])[qt][-/ ]?(\d{4})$": r"\2q\1",
    r"^(\d{4})[-/ :._]?[qtk]([1-4])$": r"\1q\2",
}
"""Dates as programs write them, ctime's among them, and a common spelling for each."""
_FOREIGN_MONTHS = (
    "januar jänner janvier janv enero ene gennaio gen janeiro januari",
    "februar février févr fév febrero febbraio fevereiro fev februari",
    "märz mär mrz mars marzo março maart mrt",
    "avril avr abril abr aprile",
    "mai mayo maggio mag maio mei",
    "juni juin junio giugno giu junho",
    "juli juillet juil julio luglio lug julho",
    "août agosto ago augustus",
    "septembre septiembre settembre set setembro",
    "oktober okt octobre octubre ottobre ott outubro out",
    "novembre noviembre novembro",
    "dezember dez décembre déc diciembre dic dicembre dezembro",
)
_ZONE = r" ?([a-z]{1,4})?([-+]\d\d?(:?\d\d)?)?"
_AND_CLOCK = rf"((t|,? +(at )?){CLOCK} ?([ap]\.?m\.?)?{_ZONE})?"
_SHAPES = {
    "clock": re.compile(rf"{CLOCK} ?([ap]\.?m\.?)?"),
    "date": re.compile(
        rf"([a-z]+,? )?(?!\d{{1,3}}\.\d{{3}}\b){NUMERIC_DATE}{_AND_CLOCK}"
        rf"|{WEEK}"
        r"|\d{4}[-/]\d\d|\d\d?/\d{4}|\d{8}t\d+z?|\d{4}q[1-4]"
        rf"|(\d\d?\. \d\d?\. \d{{4}}|\d{{4}}年\d\d?月\d\d?日){_AND_CLOCK}"
        rf"|\d{{4}}[-/ ]({'|'.join(MONTHS)})[a-z]*[-/ ]\d\d?{_AND_CLOCK}"
        rf"|([a-z]+,? )?(\d\d?[a-z.]{{0,2}}[-/ ]?)?({'|'.join(MONTHS)})[a-z]*\.?"
        rf"( \d\d?[a-z]{{0,2}},?)?[-/, ]*\d{{2,4}}{_AND_CLOCK}"
    ),
    "number": re.compile(
        r"[-+−]?(\d|[.,]\d)([\d.,]|[ '’_\xa0\u202f\u2009]\d{3})*(e[-+]?\d+)?|[-+]?inf"
    ),
}


class _Months(parser.parserinfo):
    JUMP = [*parser.parserinfo.JUMP, "de", "um", "à", "er"]  # noqa: RUF012
    MONTHS = [  # noqa: RUF012
        (*english, *others.split())
        for english, others in zip(parser.parserinfo.MONTHS, _FOREIGN_MONTHS, strict=True)
    ]


_IN_WORDS = _Months()


def month_named(word: str) -> int | None:
    """Return the number of a month, from its name in a Western European language."""
    number: int | None = _IN_WORDS.month(word.strip(". "))
    return number


def _known_offset(name: str | None, seconds: int | None) -> int | None:
    if name and name.upper() not in ("UTC", "GMT", "Z"):
        raise ValueError(name)
    return seconds


def date_in_words(text: str) -> str | None:
    """Return as ISO 8601 any date that has its month's name and its whole year."""
    words = re.findall(r"[^\W\d]+", text) if len(text) < 60 else []
    # dateutil reads GMT+1 as POSIX does, an hour behind.
    if not any(map(month_named, words)) or re.search(r"(gmt|utc)[-+]", text):
        return None
    try:
        found = parser.parse(text, _IN_WORDS, default=dt.datetime(1, 1, 1), tzinfos=_known_offset)
    except (ValueError, OverflowError):
        return None
    return found.isoformat().lower() if f"{found.year:04}" in text else None


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> str:
    """Return "missing", "date", "clock", "number", "truth" or "text"."""
    text = cell.strip().lower()
    if text in MISSING:
        return "missing"
    kind = next((kind for kind, shape in _SHAPES.items() if shape.fullmatch(text)), None)
    if kind is None and re.search(r"\d{4}|\d\.\d\d\.\d", text):
        for pattern, common in RESPELLINGS.items():
            text = re.sub(pattern, common, text)
        kind = "date" if _SHAPES["date"].fullmatch(text) or date_in_words(text) else None
    return kind or ("truth" if text in TRUTHS else "text")


def folded(name: object) -> str:
    """Return a name without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def words_of(name: object) -> set[str]:
    """Return the words in a name such as "T_start", "EventTime (s)" or "MMWRweek"."""
    text = folded(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", str(name)))
    text = re.sub(r"(mmwr|cdc|iso|melde|kalender)(?=[wy]|jahr|monat)", r"\1 ", text)
    return set(re.findall(r"[^\W\d_]+", text))


def matches(text: Any, pattern: str) -> Bools:
    """Say which cells of an Arrow array hold this pattern."""
    return np.asarray(pc.match_substring_regex(text, pattern))


def _offsets(text: Any) -> Ints:
    return np.frombuffer(text.buffers()[1], np.int64)[text.offset :][: len(text) + 1]


def bytes_of(text: Any) -> Any:
    """Return all the bytes of an Arrow array of large strings, which NumPy searches quickly."""
    offsets = _offsets(text)
    return np.frombuffer(text.buffers()[2] or b"", np.uint8)[offsets[0] : offsets[-1]]


def is_empty(text: Any) -> Bools:
    """Say which of its cells are empty."""
    offsets = _offsets(text)
    return np.asarray(offsets[1:] == offsets[:-1])


def ends_in_digit(text: Any) -> Bools:
    """Say which of its cells do."""
    codes = np.frombuffer(text.buffers()[2] or b"\0", np.uint8)
    last = codes.take(_offsets(text)[1:] - 1, mode="clip")
    return np.asarray((last - ord("0") <= 9) & ~is_empty(text))


def contains(text: Any, character: str) -> bool:
    """Say whether any cell has this ASCII character."""
    return bool((bytes_of(text) == ord(character)).any())


def trimmed(text: Any) -> Any:
    """Return the cells without the white space around them."""
    # As signed bytes, all that is outside ASCII is negative.
    is_bare = bytes_of(text).view(np.int8).min(initial=127) > ord(" ")
    return text if is_bare else pc.utf8_trim_whitespace(text)
