"""Remedies for a poor solve. Each is None if the solve's own options leave no room for it."""

from dataclasses import dataclass
from typing import Any, Self

from psc_cli.solutions.types import Solutions


@dataclass(frozen=True)
class Advice:
    """`options` are the fields of a `GainSolve` or a `PointingSolve`."""

    options: dict[str, Any]

    @classmethod
    def on(cls, solutions: Solutions) -> Self:
        return cls(solutions.provenance["solve"])

    @property
    def longer_solint(self) -> str | None:
        return None if self._is("solint", "all") else "a longer --solint"

    @property
    def smooth(self) -> str | None:
        return None if self.options["smooth"] else "--smooth"

    @property
    def tie_antennas(self) -> str | None:
        return None if self.options["tie_antennas"] else "--tie-antennas"

    @property
    def refine_all(self) -> str | None:
        named = [word.strip() for word in self.options["refine"].lower().split(",")]
        return None if "all" in named else "--refine all"

    @property
    def more_gains(self) -> str | None:
        if not self.options["fit_gains"]:
            return "--fit-gains"
        if self._is("gain_solint", "int") or self._is("solint", "int"):
            return None
        return "a shorter --gain-solint"

    @property
    def fewer_gains(self) -> tuple[str | None, str | None]:
        """In time, and in frequency. The gains' interval cannot be longer than that of the offsets."""
        if "gain_solbw" not in self.options:
            return self.longer_solint, None if self._is("solbw", "all") else "a wider --solbw"
        has_own_interval = self.options["gain_solint"] not in (None, self.options["solint"])
        longer = "a longer --gain-solint" if has_own_interval else self.longer_solint
        return longer, None if self._is("gain_solbw", "all") else "a wider --gain-solbw"

    def _is(self, name: str, word: str) -> bool:
        return str(self.options[name]).strip().lower() == word


def either(*remedies: str | None) -> str:
    """Those that are not None, as in `a, b or c`. At least one must be."""
    *others, last = filter(None, remedies)
    return f"{', '.join(others)} or {last}" if others else last
