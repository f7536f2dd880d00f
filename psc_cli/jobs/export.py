"""`psc export`: solutions in other formats."""

from pathlib import Path
from typing import Literal

from psc_cli.errors import PscError
from psc_cli.solutions import text
from psc_cli.solutions.table import locate, read_solutions


def export_text(
    path: str | Path,
    table: str = "PSC_POINTING",
    to: Literal["csv", "json"] = "csv",
    part: Literal["pointing", "gains"] | None = None,
) -> str:
    """A table's offsets, or its gains if it has none or `part` asks for them."""
    solutions = read_solutions(locate(Path(path), table))
    if part == "pointing" or (part is None and solutions.dish):
        dish = solutions.require_dish(table)
        rows = text.records(solutions, dish, text.dish_columns(dish))
    elif solutions.gains:
        rows = text.records(solutions, solutions.gains, text.gain_columns(solutions.gains))
    else:
        raise PscError(f"{table} was solved without gains: export its offsets with --part pointing")
    return text.as_csv(rows) if to == "csv" else text.as_json(solutions, rows)
