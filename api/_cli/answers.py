"""What `pointgap fill` prints: as text, or as JSON."""

import textwrap
from argparse import Namespace
from typing import Any

import pandas as pd

from pointgap._cli.flags import in_flags
from pointgap._cli.output import as_json, as_text, plain, table_as_text
from pointgap._report.findings import Answered, chance
from pointgap._results.fit import Fit
from pointgap._results.tables import MEAN_ABOVE
from pointgap.observations.panel import Panel, caption_of
from pointgap.observations.reports import are_reports

_RECENT_OF_EACH = 7


def _parameters(fit: Fit) -> pd.DataFrame:
    return fit.summary().iloc[:, :4].set_axis(["mean", "sd", "lower", "upper"], axis=1)


def period_rows(totals: pd.DataFrame) -> pd.DataFrame:
    """Return totals with plain columns, and `part` for a period that reaches outside the record."""
    is_part = totals.index.isin(totals.attrs["part_periods"])
    rows = totals.assign(part=is_part).reset_index()
    return rows.astype({"period": str}) if rows["period"].dtype.kind == "M" else rows


def write_totals(totals: pd.DataFrame, path: Any) -> None:
    """Write them as CSV."""
    rows = period_rows(totals).round({"mean": 2, "watched": 4, "p_any": 4})
    if "series" in rows:
        rows["series"] = [as_text(x) if isinstance(x, str) else x for x in rows["series"]]
    write_csv(rows, path)


def write_csv(table: pd.DataFrame, path: Any) -> None:
    """Write a table. The mark at its start tells Excel that a name with accents is UTF-8."""
    is_plain = all(str(name).isascii() for name in (*table, *table.get("series", ())))
    table.to_csv(path, index=False, encoding="utf-8" if is_plain else "utf-8-sig")


def print_json(fit: Fit, model: str, answered: Answered, said: list[str]) -> None:
    """Print one object."""
    missed = answered.missed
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
    result |= {"totals": plain(period_rows(answered.totals)), "methods": answered.methods}
    if answered.ahead is not None and answered.all_ahead is not None:
        whole = answered.all_ahead.drop(["seen", "watched"]).to_dict()
        result["forecast"] = {"total": whole, "periods": plain(period_rows(answered.ahead))}
    print(as_json(result))


def _print_table(title: str, table: pd.DataFrame) -> None:
    shown = table.round({"mean": 1, "late": 1, "watched": 3, "p_any": 3})
    print(f"\n{title}, with 90% intervals\n{table_as_text(shown)}")
    if (shown["mean"] > shown["upper"]).any():
        print(MEAN_ABOVE)


def _print_totals(title: str, totals: pd.DataFrame, period: str, unshown: list[str]) -> None:
    rows = period_rows(totals).drop(columns=unshown)
    has_parts = rows["part"].any()
    rows["part"] = rows["part"].map({True: "*", False: ""})
    rows = rows.rename(columns={"part": ""}) if has_parts else rows.drop(columns="part")
    _print_table(title + f" by {period}" * (period != "record"), rows)
    if has_parts:
        print("* Only a part of this period is counted.")


def print_text(fit: Fit, model: str, answered: Answered, arguments: Namespace) -> None:
    """Print the answers that were asked for, and last the methods."""
    taken = Panel(fit.data) if isinstance(fit.data, dict) else fit.data
    missed, parameters = answered.missed, _parameters(fit)
    print(f"Model: {model}. {parameters.attrs['description']}".strip())
    if arguments.parameters:
        caption = f" ({caption_of(taken)})" * bool(caption_of(taken))
        table = parameters.to_string(float_format="{:.4g}".format)
        print(f"\nParameters{caption}, with 90% intervals\n{table}")
    busier = f", if the gaps were {answered.ratio:g} times as busy" * (answered.ratio != 1)
    is_nowcast = are_reports(taken)
    if is_nowcast:
        _print_table("Cases still to be reported", missed)
    elif "late" in missed:
        _print_table(f"Events in the gaps{busier}", missed)
        print('Those under "late" were reported afterwards, and so were not lost.')
    elif taken.gaps:
        _print_table(f"Events missed{busier}", missed)
    elif answered.forecast is None:
        advice = "" if arguments.gap or arguments.windows else " Give --gap or --windows."
        print(f"\nThere is no gap, so nothing was missed.{advice}")
    which = "" if answered.above is None else f" of mark {answered.above:g} or more"
    if is_nowcast and not arguments.totals:
        recent = answered.totals[answered.totals["watched"] < 1]
        if "series" in recent.index.names:
            recent = recent.groupby(level="series", sort=False).tail(_RECENT_OF_EACH)
        _print_totals("The nowcast", recent, answered.period, ["watched", "p_any"])
    elif arguments.totals or (which and taken.gaps):
        _print_totals(f"All events{which}{busier}", answered.totals, answered.period, [])
    if answered.ahead is not None and (whole := answered.all_ahead) is not None:
        _print_totals(
            f"Forecast of events{which}", answered.ahead, answered.period_ahead, ["seen", "watched"]
        )
        print(
            f"In all: {whole['median']:,.0f} ({whole['lower']:,.0f} to {whole['upper']:,.0f}). "
            f"The chance of at least one is {chance(whole['p_any'])}."
        )
    print(f"\nMethods\n{textwrap.fill(answered.methods, 100)}")
