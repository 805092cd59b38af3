"""The `pointgap` command. Nothing heavy is imported until the arguments are understood."""

import argparse
import math
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NoReturn

from pointgap._cli.flags import add_record_flags, in_flags, spelt_out
from pointgap._cli.models import MODELS
from pointgap._version import __version__

_BAD_INPUT, _INTERRUPTED = 2, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(_BAD_INPUT, f"pointgap: {message}. See {self.prog} --help.\n")


def _whole(text: str) -> int:
    if not (text.isascii() and text.isdigit()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return int(text)


def _number(text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(number := float(text)):
            return number
    raise argparse.ArgumentTypeError(f"{text!r} is not a number")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="pointgap", description="Say what happened in the gaps of a record of events."
    )
    parser.add_argument("--version", action="version", version=f"pointgap {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    fill = commands.add_parser("fill", help="fit a model, and say how many events each gap hid")
    fill.add_argument(
        "--model",
        metavar="NAME",
        type=str.lower,
        choices=MODELS,
        help=f"{', '.join(MODELS)}; chosen for you unless given",
    )
    fill.add_argument("--seed", metavar="N", type=_whole, help="makes the result repeat")
    fill.add_argument(
        "--draws",
        metavar="N",
        type=_whole,
        default=1000,
        help="of each of four chains: 1000 unless given",
    )
    fill.add_argument("--out", metavar="DIR", help="write the fit, tables and a report there")
    fill.add_argument("--force", action="store_true", help="replace those files if they exist")
    fill.add_argument("--no-backtest", action="store_true", help="leave that out of the report")
    fill.add_argument(
        "--holidays", metavar="COUNTRY", help="allow for its holidays, as US or CA-QC"
    )
    fill.add_argument(
        "--trim", action="store_true", help="fill nothing before a series began, or after it ended"
    )
    late = fill.add_argument_group("cases that are reported late")
    late.add_argument("--reported", metavar="COL", help="the column of the reports' dates")
    late.add_argument("--as-of", metavar="DATE", help="leave out the reports after it")
    late.add_argument("--max-delay", metavar="N", type=_whole, help="the longest delay, in bins")
    asked = fill.add_argument_group("further answers")
    asked.add_argument(
        "--totals", metavar="BY", help="by day, week, month, year or season; YS-SEP; or a length"
    )
    asked.add_argument("--forecast", metavar="UNTIL", help="up to a time, or for a length as 28D")
    asked.add_argument(
        "--ratio",
        metavar="R",
        type=_number,
        default=1,
        help="take the gaps to have been R times as busy as the model expects",
    )
    asked.add_argument(
        "--above",
        metavar="MARK",
        type=_number,
        help="in totals and forecasts, count only the events with at least this mark",
    )
    asked.add_argument("--parameters", action="store_true", help="print the model's parameters")
    add_record_flags(fill)
    add_record_flags(
        commands.add_parser("outages", help="look for silences that may be undeclared gaps")
    )
    demo = commands.add_parser("demo", help="fit the paper's example, and save its picture")
    demo.add_argument("picture", nargs="?", help="where to save it: pointgap-demo.png unless given")
    return parser


def _say(prefix: str, message: Any) -> None:
    print(f"{prefix}: {in_flags(message)}", file=sys.stderr)


def _run(arguments: argparse.Namespace) -> None:
    if arguments.command == "fill":
        from pointgap._cli.fill import run
    elif arguments.command == "outages":
        from pointgap._cli.outages import run
    else:
        from pointgap._cli.demo import run
    run(arguments)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    arguments = _parser().parse_args(spelt_out(sys.argv[1:] if argv is None else argv))
    from pointgap.observations.errors import DataError

    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            _run(arguments)
    except BrokenPipeError:
        return 0
    except (DataError, OSError) as error:
        _say("pointgap", error)
        return _BAD_INPUT
    except KeyboardInterrupt:
        _say("pointgap", "interrupted")
        return _INTERRUPTED
    return 0
