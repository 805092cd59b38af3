"""What a cell looks like. Only the first rows are looked at so; columns are read whole."""

import re
import unicodedata
from functools import lru_cache

MISSING = (
    *("", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "nat", "null", "none", "nil"),
    *("missing", "-", "--", "–", "—", ".", "?", "\\n"),
)
TRUTHS = {
    **dict.fromkeys(("true", "t", "yes", "y", "wahr", "vrai", "ja", "oui"), 1.0),
    **dict.fromkeys(("false", "f", "no", "n", "falsch", "faux", "nein", "non"), 0.0),
}
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?"
NUMERIC_DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"
_ZONE = r" ?([a-z]{1,4})?([-+]\d\d?(:?\d\d)?)?"
_AND_CLOCK = rf"((t|,? +(at )?){CLOCK} ?([ap]\.?m\.?)?{_ZONE})?"
_SHAPES = {
    "clock": re.compile(rf"{CLOCK} ?([ap]\.?m\.?)?"),
    "date": re.compile(
        rf"([a-z]+,? )?(?!\d{{1,3}}\.\d{{3}}\b){NUMERIC_DATE}{_AND_CLOCK}"
        r"|\d{4}[-/]\d\d|\d{8}t\d+z?"
        rf"|([a-z]+,? )?(\d\d?[a-z.]{{0,2}}[-/ ]?)?({'|'.join(MONTHS)})[a-z]*\.?"
        rf"( \d\d?[a-z]{{0,2}},?)?[-/, ]*\d{{2,4}}{_AND_CLOCK}"
    ),
    "number": re.compile(
        r"[-+−]?(\d|[.,]\d)([\d.,]|[ '’_\xa0\u202f\u2009]\d{3})*(e[-+]?\d+)?|[-+]?inf"
    ),
}


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> str:
    """Return "missing", "date", "clock", "number", "truth" or "text"."""
    text = cell.strip().lower()
    if text in MISSING:
        return "missing"
    kind = next((kind for kind, shape in _SHAPES.items() if shape.fullmatch(text)), None)
    return kind or ("truth" if text in TRUTHS else "text")


def folded(name: object) -> str:
    """Return a name without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def words_of(name: object) -> set[str]:
    """Return the words in a name such as "T_start" or "EventTime (s)"."""
    return set(re.findall(r"[^\W\d_]+", folded(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", str(name)))))
