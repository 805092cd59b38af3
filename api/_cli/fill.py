"""`pointgap fill`."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pointgap._cli.models import LISTED, MODELS
from pointgap._cli.reading import record_of, reports_of
from pointgap.observations.clock import CalendarClock
from pointgap.observations.edges import in_service
from pointgap.observations.errors import DataError, noting_warnings, warn, whole_number
from pointgap.observations.future import future_of
from pointgap.observations.panel import Panel, kind_of, records_of
from pointgap.observations.periods import periods_of
from pointgap.observations.record import Kind, contents_of

if TYPE_CHECKING:
    from pointgap._report.findings import Answered
    from pointgap._results.fit import Fit

FILES = ("fit.nc", "filled.csv", "totals.csv", "report.html")


def _files(arguments: Namespace) -> list[str]:
    return [*FILES, *["forecast.csv"] * bool(arguments.forecast)]


def _require_room(folder: Path, arguments: Namespace) -> None:
    """Refuse now, not after the fit, what could not be written."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise DataError(f"--out needs a folder, but {nearest} is a file.")
    for path in (folder / name for name in _files(arguments)):
        if path.is_dir() or (path.exists() and not arguments.force):
            raise DataError(
                f"{path} exists. Choose another --out{', or give --force' * (not path.is_dir())}."
            )


def _write(
    fit: "Fit", answered: "Answered", data: Any, column: str, arguments: Namespace, folder: Path
) -> None:
    """Write the files whole, and only then put any of them in place."""
    from pointgap._cli.answers import write_csv, write_totals
    from pointgap._cli.filled import filled_table
    from pointgap._storage.file import replacing

    table = filled_table(fit, data, column, arguments.ratio)
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        paths = {name: stack.enter_context(replacing(folder / name)) for name in _files(arguments)}
        fit.save(paths["fit.nc"])
        write_csv(table, paths["filled.csv"])
        write_totals(answered.totals, paths["totals.csv"])
        if answered.ahead is not None:
            write_totals(answered.ahead, paths["forecast.csv"])
        fit.report(
            paths["report.html"],
            title=f"{column}, in {Path(arguments.file).name}",
            backtest=not arguments.no_backtest,
            totals=_length_or_text(arguments.totals),
            forecast=answered.forecast,
            ratio=arguments.ratio,
            above=arguments.above,
        )


def _length_or_text(text: str | None) -> Any:
    with suppress(ValueError):
        return float(text or "")
    return text


def _until(arguments: Namespace, data: Any) -> Any:
    """Among dates, 2030 is a year."""
    is_dated = isinstance(contents_of(records_of(data)[0]).clock, CalendarClock)
    return arguments.forecast if is_dated else _length_or_text(arguments.forecast)


def _require_answerable(arguments: Namespace, data: Any) -> None:
    """Refuse now, not after the fit, what could not be answered."""
    records = [*map(contents_of, records_of(data))]
    if arguments.totals:
        periods_of(records, _length_or_text(arguments.totals))
    if arguments.forecast:
        future_of(data, _until(arguments, data), kind_of(data) == "events")
    if arguments.ratio < 0:
        raise DataError(f"--ratio must be a number such as 0.5 or 2, not {arguments.ratio:g}.")
    if arguments.above is not None and (
        isinstance(data, Panel) or getattr(records[0], "marks", None) is None
    ):
        raise DataError("--above needs one series of events with magnitudes. Give --marks COL.")


def _needs(arguments: Namespace, kind: Kind) -> list[tuple[str, tuple[str, ...], str]]:
    """Return for each flag that only some models serve: what it needs, those models, and why."""
    return [
        need
        for is_asked, need in [
            (arguments.reported, ("delays", ("structural",), "it has delays")),
            (arguments.holidays, ("holidays", ("structural",), "it has holidays")),
            (arguments.above is not None, ("marks for --above", ("omori",), "it has marks")),
            (
                arguments.ratio != 1 and kind == "events",
                ("intensity for --ratio", ("structural", "cox"), "--ratio needs its intensity"),
            ),
        ]
        if is_asked
    ]


def _model_asked(arguments: Namespace, kind: Kind) -> str | None:
    needs = _needs(arguments, kind)
    model = arguments.model or (needs[0][1][0] if needs else None)
    suited: Sequence[str] = LISTED[kind]
    if model not in (None, *MODELS):
        from pointgap.inference.processes import model_names

        suited = model_names(kind)
    if model not in (None, *suited):
        wanted = "the times of events" if kind == "counts" else "counts"
        raise DataError(
            f"The {model} model needs {wanted}, but these are {kind}. Use {' or '.join(suited)}."
        )
    for what, models, _ in needs:
        if model not in models:
            remedy = (
                f"Use --model {models[0]}, or none." if len(needs) == 1 else "No model has all."
            )
            raise DataError(f"The {model} model has no {what}. {remedy}")
    return model


def _fitted(data: Any, model: str | None, arguments: Namespace) -> tuple["Fit", str]:
    from pointgap._verbs import fit
    from pointgap.inference.processes import model_name, process_named

    options = {"draws": whole_number("--draws", arguments.draws, least=10), "seed": arguments.seed}
    if model is None:
        result = fit(data, **options)
        assert result.choice
        model = model_name(result.process)
        print(f"Chose the {model} model. {result.choice.reason}", file=sys.stderr)
        return result, model
    reason = "you chose it" if arguments.model else _needs(arguments, kind_of(data))[0][2]
    print(f"Fitting the {model} model, since {reason}.", file=sys.stderr)
    own = {"holidays": arguments.holidays} if arguments.holidays else {}
    if isinstance(data, Panel):
        options["pooling"] = "joint" if model == "structural" else "partial"
    return fit(data, process_named(model, kind_of(data), **own), **options), model


def run(arguments: Namespace) -> None:
    """Read, fit, print and write."""
    with noting_warnings() as said:
        is_late = arguments.reported or arguments.as_of or arguments.max_delay is not None
        data, column, description = (reports_of if is_late else record_of)(arguments)
        if arguments.trim and not is_late:
            data = Panel(data.each(in_service)) if isinstance(data, Panel) else in_service(data)
        _require_answerable(arguments, data)
        model = _model_asked(arguments, kind_of(data))
        if folder := arguments.out and Path(arguments.out).expanduser():
            _require_room(folder, arguments)
        print(description, file=sys.stderr)
        result, model = _fitted(data, model, arguments)

        from pointgap._cli.answers import print_json, print_text
        from pointgap._results.findings import Questions, answers_to
        from pointgap._results.fit import workings_of

        by, until = _length_or_text(arguments.totals), _until(arguments, data)
        answered = answers_to(
            workings_of(result), Questions(by, until, arguments.ratio, arguments.above)
        )
        for test, row in result.check().table.iterrows():
            was_said = test == "convergence" and any("converged" in each for each in said)
            if not (row["ok"] or was_said):
                warn(f"The check of {test} fails. {row['message']}")
        if folder:
            _write(result, answered, data, column, arguments, folder)
            print(f"Wrote {', '.join(_files(arguments))} to {folder}.", file=sys.stderr)
    if arguments.json:
        print_json(result, model, answered, said)
    else:
        print_text(result, model, answered, arguments)
