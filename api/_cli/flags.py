"""The flags that describe a record, and messages in their words."""

import argparse
import re
from collections.abc import Sequence
from typing import Any

_VALUES = {
    "exposure": (
        "COL",
        "for counts, a column with the watched share of each bin, or true and false",
    ),
    "effort": ("COL", "for counts, a column that multiplies the mean, such as the traps set"),
    "marks": ("COL", "for events, the column of their magnitudes"),
    "windows": ("FILE", "a file with the start and the end of each time that was watched"),
    "window-length": ("COL", "the column of that file that holds their lengths"),
    "window-unit": ("UNIT", "what those lengths count, as s or min"),
    "origin": ("DATE", "the date that is time 0, for times that are numbers"),
    "unit": ("UNIT", "what such numbers count, and what rates are per: day unless given"),
    "resolution": ("STEP", "what the times of events were rounded to, as 0.001 or 1min"),
    "width": ("STEP", "of a bin, if the labels do not show it: a number, or as 1h, 1D or month"),
    "tz": ("ZONE", "the zone of local times, as Europe/Berlin"),
    "decimal": ("MARK", "'.' or ',', if the file leaves it open"),
    "encoding": ("NAME", "the file's code page, as cp1250"),
    "sep": ("CHAR", "what separates the columns; '' for a single one"),
    "sheet": ("NAME", "the sheet of a workbook, the file in a zip archive, or a table's number"),
}
_REPEATED = {
    "time": ("COL", "the column of times, by name or by its place from 0; or each part of a date"),
    "count": ("COL", "the column of counts, or each of many; without one, each row is an event"),
    "by": ("COL", "the column that names each row's series, or each of several that do together"),
    "missing": ("TEXT", "what stands for a missing count, as X or -999"),
    "window-start": ("COL", "the column of the windows' starts; or each part of a date"),
    "window-end": ("COL", "that of their ends"),
    "problem-start": ("COL", "a column of that file with the starts of times that were lost"),
    "problem-end": ("COL", "that of their ends"),
}
_CHOICES = {
    "kind": (("events", "counts"), "what the rows are, if that is found wrongly"),
    "absent": (("missing", "zero", "closed"), "what bins without a row are: missing unless given"),
    "negative": (
        ("raise", "missing", "net"),
        "for a count under zero or a total that falls: net takes it off the counts before it",
    ),
    "weeks": (("iso", "mmwr"), "whose numbers the weeks have: ISO's unless given"),
    "outside": (("raise", "drop"), "what to do with events outside the windows"),
}
_SWITCHES = {
    "backlog": ("the first count after each gap includes the gap", "no-backlog", "it does not"),
    "cumulative": ("the counts are running totals", "not-cumulative", "they are not"),
    "intervals": (
        "the column holds the intervals between events",
        "not-intervals",
        "it holds times",
    ),
    "dayfirst": ("01/02/2024 is 1 February", "monthfirst", "01/02/2024 is 2 January"),
}
_FIRST_RELEASED = (
    "absent count dayfirst decimal draws encoding exposure force gap help json model monthfirst "
    "origin out resolution seed sep sheet span time unit windows"
)
_KEYWORDS = "|".join(
    [*_VALUES, *_REPEATED, *_CHOICES, "span", "dayfirst", "holidays", "suppressed"]
)
_AS_FLAGS: dict[str, Any] = {
    "dayfirst=True or dayfirst=False": "--dayfirst or --monthfirst",
    **{rf"\b{name}=False": f"--{other}" for name, (_, other, _) in _SWITCHES.items()},
    rf"\b({'|'.join(_SWITCHES)})=(True)?": r"--\1",
    r"\b(absent|weeks|outside|negative)='(\w+)'": r"--\1 \2",
    r"suppressed=\{'\*': \(1, 4\)\}": "--suppressed '*' 1 4",
    r"leave lower= and upper= out, or ": "",
    "unusable='skip'": "--skip-unusable",
    r"\bas_of=?": "--as-of ",
    r"\bmax_delay=": "--max-delay ",
    r"\breported=": "--reported",
    r"use pg\.Reports": "give --reported COL",
    r"leave the time out with .*": "give --trim.",
    r"\b(time|by)=\[('.*?')\]": lambda found: " ".join(
        f"--{found[1]} {name}" for name in re.findall(r"""'[^']*'|"[^"]*\"""", found[2])
    ),
    r"use pg\.read_counts": "give --kind counts",
    r"Use pg\.StructuralCox, or forget (a total|the bounds) .*": "Use --model structural.",
    r"Give (hour|weekday|harmonics)=.*, or use pg\.StructuralCox\(\)": "Use --model structural",
    r"Give a narrower width=, or for a cascade use pg\.Hawkes": "Use --model omori or structural",
    r"Let pg\.choose pick a process": "Try another --model",
    r", or a mixture by pg\.WindowedRenewal": " with --model",
    r"([Ss]eries .*)(If that is meant, use \.hide\.|Correct the gap, .*)": (
        r"\1If only some series had that gap, give --gap-in SERIES START END for each."
    ),
    r"(Add trend=True|add hour=True|Leave sigma2[^.,]*|give it as covariates=)": r"\1 (in Python)",
    r"pg\.StructuralCox(\(\))?": "--model structural",
    r"pg\.LogGaussianCox": "--model cox",
    r"pg\.Hawkes": "--model omori",
    r"pg\.CorrelatedIntervals": "--model correlated",
    r", and see \.check\(\)": "",
    r"count the events with \.bin and fit": "use",
    r"declare it with \.hide\(start, end\)": "declare it with --gap START END",
    r"pg\.find_outages(\(data\))?": "`pointgap outages`",
    r"use read_events and \.bin": "give --kind events",
    r"If that is meant, use \.hide\.": "If that is meant, give --hide in place of --gap.",
    r"build the record without the gap and .*": "give --hide in place of --gap.",
    r"pg\.read_windows\(path, start=\.\.\., end=\.\.\.\)": "--window-start and --window-end",
    r"pg\.read_windows\(path, unit='s'\)": "--window-unit s",
    r"\b(start|end|length)=(?!['(])": r"--window-\1",
    r"windows=\[\(start, end\)\] or span=\(start, end\)": "--windows FILE or --span START END",
    r"\b(raise|Raise) (tune and )?draws": r"\1 --draws",
    rf"\b({_KEYWORDS})=(?=['\d])": r"--\1 ",
    rf"\b({_KEYWORDS})=": r"--\1",
    r"\bgaps=": "--gap",
}


class _Suppressed(argparse.Action):
    """Takes MARK LEAST MOST, MARK 1-4 or MARK=1-4, and gathers the marks in a dict."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        mark, *ends = values if len(values) > 1 else values[0].rsplit("=", 1)
        if len(values) == 1 and mark.endswith(("=<", "=>")):  # As in '*=<=4'.
            mark, ends = mark[:-2], [f"{mark[-1]}={ends[0]}"]
        if len(ends) not in (1, 2):
            parser.error("--suppressed takes a mark and its bounds, as '*' 1 4 or '*=1-4'")
        bounds = "-".join(ends).replace("-inf", "+")
        setattr(namespace, self.dest, (getattr(namespace, self.dest) or {}) | {mark: bounds})


def add_record_flags(parser: argparse.ArgumentParser) -> None:
    """Add the file, and all that may be said of it."""
    parser.add_argument(
        "file", metavar="FILE", help="CSV, spaced text, xlsx or Parquet; or a zip or gz"
    )
    parser.add_argument("--json", action="store_true", help="print only JSON")
    group, pair = parser.add_argument_group("the record"), ("START", "END")
    for name, text in {
        "gap": "a time that was not watched",
        "hide": "a gap that drops what it holds",
    }.items():
        group.add_argument(
            f"--{name}", nargs=2, metavar=pair, action="append", help=f"{text}; may be repeated"
        )
    group.add_argument(
        "--gap-in", nargs=3, metavar=("SERIES", *pair), action="append", help="a gap of one series"
    )
    group.add_argument(
        "--span", nargs=2, metavar=pair, help="the whole record; it may reach past the data"
    )
    for name, (metavar, text) in _REPEATED.items():
        group.add_argument(f"--{name}", metavar=metavar, action="append", help=text)
    for name, (metavar, text) in _VALUES.items():
        group.add_argument(f"--{name}", metavar=metavar, help=text)
    for name, (choices, text) in _CHOICES.items():
        group.add_argument(f"--{name}", choices=choices, type=str.lower, help=text)
    group.add_argument(
        "--suppressed",
        nargs="+",
        metavar=("MARK", "BOUNDS"),
        action=_Suppressed,
        help="the bounds of the counts written as MARK, as '*' 1 4 or '*=1-4'; may be repeated",
    )
    group.add_argument(
        "--skip-unusable",
        action="store_true",
        help="leave out rows and series that cannot be used, and say which",
    )
    for name, (text, other, if_not) in _SWITCHES.items():
        group.add_argument(f"--{name}", action="store_true", default=None, help=text)
        group.add_argument(f"--{other}", dest=name, action="store_false", default=None, help=if_not)


def spelt_out(argv: Sequence[str]) -> list[str]:
    """Spell out any abbreviation that was unique among the first flags, so that it stays so."""
    words: list[str] = []
    for word in argv:
        short, equals, value = word.partition("=")
        found = [
            n for n in _FIRST_RELEASED.split() if len(short) > 2 and f"--{n}".startswith(short)
        ]
        words.append(f"--{found[0]}{equals}{value}" if len(found) == 1 and words else word)
    return words


def in_flags(message: object) -> str:
    """Return a message on one line, with Python's keywords turned into flags."""
    text = " ".join(str(message).split())
    for pattern, flag in _AS_FLAGS.items():
        text = re.sub(pattern, flag, text)
    return text
