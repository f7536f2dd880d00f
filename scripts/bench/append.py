"""Plays a correlator: appends the rows of one set to another, an integration at a time, holding the write lock.

Usage: append.py SOURCE TARGET SECONDS_PER_INTEGRATION. TARGET is created. Prints `ready`, waits for a line of input,
and then prints the clock time at which each integration was flushed. The lock is kept until the input ends.
"""

import sys
import time

import numpy as np
from casacore.tables import table

source, target, pause = table(sys.argv[1], ack=False), sys.argv[2], float(sys.argv[3])
source.copy(target, deep=True, valuecopy=True, copynorows=True).close()
for subtable in source.getsubtables():
    if not (name := subtable.rpartition("/")[2]).startswith("PSC_"):
        with table(subtable, ack=False) as full, table(f"{target}/{name}", readonly=False, ack=False) as empty:
            full.copyrows(empty)
starts = np.unique(source.getcol("TIME"), return_index=True)[1].tolist()
names = [name for name in source.colnames() if source.iscelldefined(name, 0)]
with table(target, readonly=False, lockoptions="permanent", ack=False) as growing:
    print("ready", flush=True)
    sys.stdin.readline()
    begun = time.monotonic()
    for number, (start, stop) in enumerate(zip(starts, [*starts[1:], source.nrows()], strict=True)):
        time.sleep(max(0, begun + number * pause - time.monotonic()))
        growing.addrows(stop - start)
        for name in names:
            growing.putcol(name, source.getcol(name, start, stop - start), start, stop - start)
        growing.flush()
        print(time.time(), flush=True)
    sys.stdin.read()
