"""The pieces of work of a solve. They and their results may cross between processes."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from psc_cli.solve.intervals import Interval
from psc_cli.solve.joint.passes import Conclude, Measure


class Solve(NamedTuple):
    """Solve an interval on its own, from those dish parameters. Gives an `Outcome`."""

    interval: Interval
    start: np.ndarray


Task = Solve | Measure | Conclude
Run = Callable[[list[Task], str], Iterable[Any]]  # does tasks, under a label, and gives their results in order
