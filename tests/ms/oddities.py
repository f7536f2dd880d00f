"""Ways to make a small set odd."""

import numpy as np
from casacore.tables import makearrcoldesc, makescacoldesc, maketabdesc, table

from tests import builders
from tests.reference import column


def editing(ms, subtable=""):
    return table(f"{ms}/{subtable}", readonly=False, ack=False)


def put_cell(ms, subtable, name, row, value):
    with editing(ms, subtable) as t:
        t.putcell(name, row, value)


def label(ms, subtable, name, **info):
    with editing(ms, subtable) as t:
        t.putcolkeyword(name, "MEASINFO", {"type": t.getcolkeyword(name, "MEASINFO")["type"]} | info)


def add_scalars(ms, subtable, name, values):
    with editing(ms, subtable) as t:
        t.addcols(maketabdesc(makescacoldesc(name, values[0])))
        t.putcol(name, values)


def remove(ms, *names, subtable=""):
    with editing(ms, subtable) as t:
        t.removecols(list(names))


def add_field(ms, name, direction, rows):
    """A further field, which takes over those rows."""
    with editing(ms, "FIELD") as t:
        number = t.nrows()
        t.addrows(1)
        t.putcell("NAME", number, name)
        for own in "PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR":
            t.putcell(own, number, np.array([direction]))
    fields = column(ms, "FIELD_ID")
    fields[rows] = number
    with editing(ms) as t:
        t.putcol("FIELD_ID", fields)


def compress(ms, name, values):
    """Store a column with Dysco."""
    spec = {"dataBitCount": 16, "weightBitCount": 12, "distribution": "Uniform", "normalization": "Row"}
    spec |= {"studentTNu": 0.0, "distributionTruncation": 2.5}
    with editing(ms) as t:
        if name in t.colnames():
            t.removecols(name)
        description = makearrcoldesc(name, 0j, shape=values.shape[1:], valuetype="complex", options=5)
        t.addcols(maketabdesc(description), {"TYPE": "DyscoStMan", "NAME": f"Dysco{name}", "SPEC": spec})
        t.putcol(name, values)


def worst_offset(observed, *where):
    """The largest error of the solved offsets, in units of their uncertainty."""
    values, errors, flags = builders.offsets(*where or [observed.ms])
    assert flags.tolist() == [False] * 9 + [True] * (len(flags) - 9)  # placeholders come last
    return np.abs((values[:9] - observed.offsets) / errors[:9]).max()


def record(ms, program, **settings):
    """Note a run in HISTORY, as DP3 or a CASA task does. `__` in a name stands for a dot."""
    lines = [f"{name.replace('__', '.')}={value}" for name, value in settings.items()]
    with editing(ms, "HISTORY") as t:
        for message in ["parameters"] if program == "DP3" else [f"taskname={program}", *lines]:
            t.addrows(1)
            cells = {"APPLICATION": "DP3" if program == "DP3" else "ms", "ORIGIN": program, "MESSAGE": message}
            for name, value in (cells | {"APP_PARAMS": lines if program == "DP3" else [""]}).items():
                t.putcell(name, t.nrows() - 1, value)


def append(ms, later=0.0, **changes):
    """Add a copy of every row, that many seconds later, with those columns changed by functions of their values."""
    other = builders.reorder(ms, np.arange(len(column(ms, "TIME"))), "other.ms")
    with editing(other) as source, editing(ms) as target:
        for name, change in ({"TIME": lambda times: times + later} | changes).items():
            source.putcol(name, change(source.getcol(name)))
        source.copyrows(target)


def on_antenna(ms, antenna):
    return (column(ms, "ANTENNA1") == antenna) | (column(ms, "ANTENNA2") == antenna)
