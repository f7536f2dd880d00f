"""What HISTORY says was done to a set. It is a hint, for the few things that the data cannot show."""

import re
from pathlib import Path
from typing import NamedTuple

from psc_cli.ms.disk.tables import CASACORE, is_table, open_table

_DP3 = "dp3", "dppp", "ndppp"


class ProcessingStep(NamedTuple):
    """One run of a `program`: `psc`, `dp3`, or the name of a CASA task. `text` has a line for each setting."""

    program: str
    text: str

    def setting(self, name: str) -> str:
        """The last value given to `name`, in lower case and without quotes; empty if there is none."""
        values = re.findall(rf"^\s*{re.escape(name)}\s*=(.*)", self.text.lower(), re.MULTILINE)
        return values[-1].strip(" \"'") if values else ""

    @property
    def takes_corrected(self) -> bool:
        """Whether it made CORRECTED_DATA into the DATA of a new set."""
        if self.program == "dp3":
            return self.setting("msin.datacolumn") == "corrected_data" and self.makes_a_set
        return self.setting("datacolumn") == "corrected" and self.makes_a_set

    @property
    def makes_a_set(self) -> bool:
        if self.program == "dp3":
            source, target = (self.setting(f"{end}.name") or self.setting(end) for end in ("msin", "msout"))
            return target not in ("", ".", source)
        return bool(self.setting("outputvis")) or self.program in ("split", "mstransform", "hanningsmooth")


def read_history(subtables: Path) -> list[ProcessingStep]:
    """The steps in order. CASA writes a row for each of a task's settings, and DP3 one row for them all."""
    if not is_table(subtables / "HISTORY"):
        return []
    steps: list[tuple[str, list[str]]] = []
    with CASACORE, open_table(subtables / "HISTORY") as table:
        columns = [table.getcol(name) for name in ("APPLICATION", "ORIGIN", "MESSAGE")] if table.nrows() else []
        for row, (application, origin, message) in enumerate(zip(*columns, strict=True)):
            if application == "psc":
                steps.append(("psc", [message]))
            elif application.lower() in _DP3:
                defined = table.iscelldefined("APP_PARAMS", row)
                steps.append(("dp3", list(table.getcell("APP_PARAMS", row)) if defined else []))
            elif steps and steps[-1][0] == origin.lower() and not message.startswith("taskname="):
                steps[-1][1].append(message)
            else:
                steps.append((origin.lower(), [message]))
    return [ProcessingStep(program, "\n".join(lines)) for program, lines in steps]


def since(steps: list[ProcessingStep], message: str) -> list[ProcessingStep]:
    """The steps after psc's last whose message matches that regular expression; none if there is no such step."""
    matches = [k for k, step in enumerate(steps) if step.program == "psc" and re.fullmatch(message, step.text)]
    return steps[matches[-1] + 1 :] if matches else []
