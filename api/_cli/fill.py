"""`pointgap fill`."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from pointgap._cli.flags import in_flags
from pointgap._cli.models import LISTED, MODELS
from pointgap._cli.output import as_json, plain, table_as_text
from pointgap._cli.reading import record_of
from pointgap.observations.errors import DataError, noting_warnings, warn, whole_number
from pointgap.observations.panel import Panel, caption_of, kind_of
from pointgap.observations.record import Kind

if TYPE_CHECKING:
    from pointgap._results.fit import Fit

FILES = ("fit.nc", "filled.csv", "report.html")


def _require_room(folder: Path, force: bool) -> None:
    """Refuse now, not after the fit, what could not be written."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise DataError(f"--out needs a folder, but {nearest} is a file.")
    for path in (folder / name for name in FILES):
        if path.is_dir() or (path.exists() and not force):
            raise DataError(
                f"{path} exists. Choose another --out{', or give --force' * (not path.is_dir())}."
            )


def _write(fit: "Fit", data: Any, column: str, arguments: Namespace, folder: Path) -> None:
    """Write the files whole, and only then put any of them in place."""
    from pointgap._cli.filled import filled_table
    from pointgap._storage.file import replacing

    table = filled_table(fit, data, column)
    # The mark tells Excel that a name with accents is UTF-8.
    is_plain = all(str(name).isascii() for name in (*table, *table.get("series", ())))
    folder.mkdir(parents=True, exist_ok=True)
    with (
        replacing(folder / FILES[0]) as saved,
        replacing(folder / FILES[1]) as filled,
        replacing(folder / FILES[2]) as page,
    ):
        fit.save(saved)
        table.to_csv(filled, index=False, encoding="utf-8" if is_plain else "utf-8-sig")
        title = f"{column}, in {Path(arguments.file).name}"
        fit.report(page, title=title, backtest=not arguments.no_backtest)


def _parameters(fit: "Fit") -> pd.DataFrame:
    return fit.summary().iloc[:, :4].set_axis(["mean", "sd", "lower", "upper"], axis=1)


def _print_json(fit: "Fit", model: str, said: list[str]) -> None:
    missed = fit.missed()
    is_total = missed.index.get_level_values("gap") == "total"
    rows = missed.reset_index("series") if "series" in missed.index.names else missed
    result: dict[str, Any] = {
        # Scripts know either Cox model by one name.
        "model": "cox" if model == "structural" else model,
        "parameters": _parameters(fit).to_dict("index"),
        "gaps": plain(rows[~is_total]),
        "total": plain(missed.iloc[-1:].drop(columns=["start", "end"]))[0],
    }
    result |= {"late": result["total"]["late"]} if "late" in missed else {}
    if "series" in rows:
        result["series"] = plain(rows[is_total].iloc[:-1].drop(columns=["start", "end"]))
    result |= {"process": type(fit.process).__name__, "warnings": [*map(in_flags, said)]}
    print(as_json(result))


def _print(fit: "Fit", data: Any, model: str) -> None:
    missed, taken = fit.missed(), Panel(fit.data) if isinstance(data, Panel) else fit.data
    caption = f" ({caption_of(taken)})" * bool(caption_of(taken))
    parameters = _parameters(fit)
    print(f"Model: {model}. {parameters.attrs['description']}".strip())
    table = parameters.to_string(float_format="{:.4g}".format)
    print(f"\nParameters{caption}, with 90% intervals\n{table}")
    if "late" in missed:
        table = table_as_text(missed.round({"mean": 1, "late": 1}))
        print(f"\nEvents in the gaps, with 90% intervals\n{table}")
        print('Those under "late" were reported afterwards, and so were not lost.')
    elif taken.gaps:
        print(f"\nEvents missed, with 90% intervals\n{table_as_text(missed.round({'mean': 1}))}")
    else:
        print("\nNo gap was declared, so nothing was missed. Give --gap or --windows.")


def _model_asked(arguments: Namespace, kind: Kind) -> str | None:
    model = arguments.model or (arguments.holidays and "structural")
    suited: Sequence[str] = LISTED[kind]
    if model not in (None, *MODELS):
        from pointgap.inference.processes import model_names

        suited = model_names(kind)
    if model not in (None, *suited):
        needs = "the times of events" if kind == "counts" else "counts"
        raise DataError(
            f"The {model} model needs {needs}, but these are {kind}. Use {' or '.join(suited)}."
        )
    if arguments.holidays and model != "structural":
        raise DataError(f"The {model} model has no holidays. Use --model structural, or none.")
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
    reason = "you chose it" if arguments.model else "it has holidays"
    print(f"Fitting the {model} model, since {reason}.", file=sys.stderr)
    own = {"holidays": arguments.holidays} if arguments.holidays else {}
    if isinstance(data, Panel):
        options["pooling"] = "joint" if model == "structural" else "partial"
    return fit(data, process_named(model, kind_of(data), **own), **options), model


def run(arguments: Namespace) -> None:
    """Read, fit, print and write."""
    with noting_warnings() as said:
        data, column, description = record_of(arguments)
        model = _model_asked(arguments, kind_of(data))
        if folder := arguments.out and Path(arguments.out).expanduser():
            _require_room(folder, arguments.force)
        print(description, file=sys.stderr)
        result, model = _fitted(data, model, arguments)
        result.missed()
        for test, row in result.check().table.iterrows():
            was_said = test == "convergence" and any("converged" in each for each in said)
            if not (row["ok"] or was_said):
                warn(f"The check of {test} fails. {row['message']}")
        if folder:
            _write(result, data, column, arguments, folder)
            print(f"Wrote {', '.join(FILES)} to {folder}.", file=sys.stderr)
    if arguments.json:
        _print_json(result, model, said)
    else:
        _print(result, data, model)
