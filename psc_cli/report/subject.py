"""What a report is about."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from psc_cli.ms.dataset import MeasurementSet
from psc_cli.plots.timeline import Timeline
from psc_cli.plots.tracks import OffsetTracks
from psc_cli.solutions.binding import blank_solutions
from psc_cli.solutions.types import Layer, Solutions


@dataclass(frozen=True)
class Subject:
    """The table at `path`, in its own numbering, and the set. `truth` is that of a simulated set."""

    ms: MeasurementSet
    path: Path
    solutions: Solutions
    truth: Solutions | None

    @property
    def layer(self) -> Layer:
        """The layer that was the solve's aim."""
        return self.solutions.dish or self.solutions.all_gains[-1]

    @property
    def true_terms(self) -> tuple[str, ...]:
        """The dish terms of the truth, if there is one."""
        return self.truth.terms if self.truth else ()

    @cached_property
    def belongs(self) -> bool:
        """Whether the table has the set's antennas and fields."""
        here = blank_solutions(self.ms)
        return (self.solutions.antennas, self.solutions.fields) == (here.antennas, here.fields)

    @cached_property
    def tracks(self) -> OffsetTracks | None:
        """The offsets, if there are any."""
        if self.solutions.dish is None:
            return None
        known = self.truth and self.belongs and self.truth.antennas == self.solutions.antennas
        return OffsetTracks.of(self.solutions, self.solutions.dish, self.truth.dish if self.truth and known else None)

    @cached_property
    def timeline(self) -> Timeline:
        """Over the slots, less the pauses inside those that span scans."""
        runs = self.ms.all_runs
        spans = []
        for field, start, end in np.unique(self.layer.slots[["field", "start", "end"]]):
            inside = runs[(runs["time"] > start) & (runs["time"] < end) & (runs["field"] == field)]
            edges = inside["time"] + np.outer([-0.5, 0.5], inside["interval"])
            spans.append(edges if len(inside) and self.belongs else [[start], [end]])
        return Timeline(*np.hstack(spans))
