"""What a kind of parameter tells the solver, the table, the exports, `inspect`, the report and `simulate`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np

    from psc_cli.beams.terms import DishTerm
    from psc_cli.ms.dataset import Chunk, MeasurementSet
    from psc_cli.options import PointingSolve
    from psc_cli.report.page import Plate, Section
    from psc_cli.report.subject import Subject
    from psc_cli.running.pool import Pool
    from psc_cli.simulation.truth import Simulation
    from psc_cli.solutions.lookup import Lookup
    from psc_cli.solutions.types import FactorLayer, Solutions
    from psc_cli.solve.job import Solved
    from psc_cli.solve.joint.parameters import IntervalParameters, PhaseSlopes, Setting, SharedParameters
    from psc_cli.solve.outcome import Outcome
    from psc_cli.solve.plan import Plan


class Kind:
    """A kind of parameter. It has no state, and overrides only what it has.

    Its solutions are dish `terms` in `Solutions.dish`, a layer of `layer_type` in `Solutions.factors`, or a `record`.
    The methods that describe solutions are called for every table that has any refinement, so they must return
    nothing for one that lacks this kind. Import matplotlib, and so `psc_cli.plots`, only inside them.

    name: its word in `--refine`.
    noun: what messages call its values, in the plural.
    terms: the dish terms that it needs.
    layer_type: the type of its layer, if it multiplies the visibilities by a factor that is the same in all directions.
    is_per_antenna: whether that factor is a gain of each antenna, so that `gains` gives it, and not `factors`.
    refits_components: whether it has parameters for single components, so that a fit must follow all that are detected.
    """

    name: str
    noun: str
    terms: tuple[DishTerm, ...] = ()
    layer_type: type[FactorLayer] | None = None
    is_per_antenna: bool = False
    refits_components: bool = False

    @property
    def term_names(self) -> tuple[str, ...]:
        return tuple(term.name for term in self.terms)

    def prior_meaning(self, part: str) -> str | None:
        """What a `Learned` size with that `part` is the size of, in words for a user."""
        return None

    def is_redundant(self, named: set[str], solve: PointingSolve) -> bool:
        """Whether another of the `named` kinds, or something else in the solve, does all that this one could."""
        return False

    def interval_parameters(self, ms: MeasurementSet) -> list[IntervalParameters]:
        """What it adds to every solution interval."""
        return []

    def shared_parameters(self, setting: Setting) -> list[SharedParameters]:
        """What it adds to the whole observation. Each has its derivative, its prior and its gauges."""
        return []

    def phase_slopes(self, setting: Setting) -> PhaseSlopes | None:
        """What it adds to every gain. Only one kind of a solve may have any."""
        return None

    def record(self, solutions: Solutions) -> dict[str, Any] | None:
        """The numbers, strings and arrays to store in the table, under the `keyword` of its line in the registry."""
        return None

    def with_record(self, solutions: Solutions, record: dict[str, Any]) -> Solutions:
        """`solutions` with what `record` stored put back."""
        return solutions

    def factors(self, lookup: Lookup, chunk: Chunk, hands: np.ndarray) -> np.ndarray | complex:
        """What its layer, in `lookup`, multiplies the model by. It must broadcast to (row, correlation, channel).

        `hands` (correlation, 2) has each correlation's hand of the first and of the second antenna, as 0 or 1.
        """
        return 1

    def gains(self, lookup: Lookup, chunk: Chunk) -> np.ndarray:
        """The gains of its layer, in `lookup`. They must broadcast to (time, antenna, channel, hand)."""
        return np.ones((1, 1, 1, 1))

    def export_rows(self, solutions: Solutions) -> Iterable[dict[str, Any]] | None:
        """The rows of `export --part NAME`, each a value for every column; None if the table lacks this kind."""
        return None

    def omission_note(self, target: str) -> str:
        """The warning of an export that cannot hold its layer. `target` is, for example, `a CASA gain table`."""
        return f"{target} holds no {self.noun}, so they are left out: `psc apply` removes them"

    def inspect_phrases(self, solutions: Solutions) -> Iterable[str]:
        """What `inspect` lists after `Refined:`. Layers and dish terms are listed without this."""
        return ()

    def solve_lines(self, result: Solved) -> Iterable[str]:
        """Sentences for the end of a solve."""
        return ()

    def plates(self, subject: Subject) -> Iterable[Plate]:
        """Its figures in the report, which follow those of the offsets."""
        return ()

    def layer_plates(self, subject: Subject, layer: FactorLayer, name: str, title: str) -> Iterable[Plate]:
        """The figures of one of its layers, solved or given, which go among those of the gains."""
        return ()

    def sections(self, solutions: Solutions) -> Iterable[Section]:
        """Its text and tables in the report. Sections of the same name are joined into one."""
        return ()

    def simulate(self, truth: Solutions, simulation: Simulation) -> Solutions:
        """`truth` with this kind's errors drawn. Its dish layer already has room for this kind's `terms`."""
        return truth

    def diagnose(self, plan: Plan, outcomes: Sequence[Outcome], pool: Pool) -> str | None:
        """If this kind was not solved for and explains most of the residuals' excess, a clause with cause and fix.

        The clause follows `the residuals are 3.2 times the noise, ` in a warning.
        """
        return None
