"""Recognise a row of units under the header."""

import re

from pointgap.observations.files.cells import MISSING, folded

_UNIT = re.compile(
    r"(in |per )?("
    r"[mμunk]?s(ecs?|econds?)?|(milli|micro|nano)seconds?|min(ute)?s?|h(rs?|ours?)?|d(ays?)?"
    r"|w(ee)?ks?|months?|y(rs?|ears?)?|a|mjd|jd|utc|gmt|local( time)?|iso[ -]?8601|ts"
    r"|sek(unden)?|minuten|stunden|tage?|jours?|anzahl"
    r"|counts?|cts?|cps|cpm|n|no\.?|number|#|events|cases|calls|[km]?hz|1/(s|min|h|d)"
    r"|[ymdj]{2,4}[-/.][ymdtj]{2,3}([-/.][ymdj]{2,4})?([ t]hh:mm(:ss)?)?|tt\.mm\.jjjj"
    r"|yyyymmdd|hh:mm(:ss)?"
    r")( ?(/|per) ?[^\W\d]+| since .+)?"
)


def is_units(cells: list[str]) -> bool:
    """Say whether cells above numbers or dates are their units, and not a row that is mistyped.

    One must be a unit that is known, and no other may look like an attempt at a value.
    """
    bare = [folded(cell).strip("([{}])") for cell in cells]
    known = [cell not in MISSING and bool(_UNIT.fullmatch(cell)) for cell in bare]
    return any(known) and all(
        is_known or not re.match(r"\W*\d(?!/[^\W\d])", cell)
        for cell, is_known in zip(bare, known, strict=True)
    )
