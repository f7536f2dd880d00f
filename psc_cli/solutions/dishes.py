"""The state of the dishes at each sample: their offsets, and any further terms."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from psc_cli.beams.terms import POINTING_TERMS, ordered
from psc_cli.errors import PscError
from psc_cli.ms.dataset import Chunk
from psc_cli.solutions.lookup import Interpolation, Lookup
from psc_cli.solutions.types import Layer, Solutions


class Supply(NamedTuple):
    """A layer that holds `terms`, of which the `used` are wanted."""

    lookup: Lookup
    terms: tuple[str, ...]
    used: tuple[str, ...]


@dataclass(frozen=True)
class Dishes:
    """Offsets and refined terms from `pointing`, and aperture terms from `shape`.

    What is missing or flagged is nominal. The hands share every term but the offsets, so one good hand suffices.
    """

    pointing: Supply | None = None
    shape: Supply | None = None

    @classmethod
    def solved(cls, layer: Layer | None, terms: tuple[str, ...] = POINTING_TERMS) -> Self:
        """Everything that one layer holds."""
        return cls(Supply(Lookup(layer), terms, terms) if layer else None)

    @classmethod
    def of(
        cls,
        tables: Mapping[str, Solutions],
        pointing: str | None,
        shape: str | None,
        timing: Interpolation = Interpolation(),
    ) -> Self:
        """From the tables of those names. Where both hold a term, that of `pointing` is taken."""
        first = second = None
        if pointing:
            table = tables[pointing]
            first = Supply(Lookup(table.require_dish(pointing), timing), table.terms, ordered(table.refined_terms))
        if shape:
            table = tables[shape]
            lookup = Lookup(table.require_dish(shape), timing)
            used = set(table.terms[2:]) - set(table.refined_terms)
            if not used:
                raise PscError(
                    f"{shape} holds no aperture terms: name a table that solve-shape wrote, or use --pointing"
                )
            second = Supply(lookup, table.terms, tuple(sorted(used - set(first.used if first else ()))))
        return cls(first, second)

    @property
    def _supplies(self) -> list[Supply]:
        return [supply for supply in (self.pointing, self.shape) if supply]

    @property
    def terms(self) -> tuple[str, ...]:
        return ordered(*(supply.used for supply in self._supplies))

    def __bool__(self) -> bool:
        return bool(self._supplies)

    def at(self, chunk: Chunk) -> np.ndarray | None:
        """The parameters as `View.dish` wants them."""
        return self.with_flags(chunk)[0]

    def with_flags(self, chunk: Chunk) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The parameters, and where they are flagged (time, antenna, channel, hand)."""
        if not self:
            return None, None
        looked_up = [supply.lookup.at(chunk) for supply in self._supplies]
        terms = self.terms
        unknown = looked_up[0][1] | looked_up[-1][1]
        dish = np.zeros((*unknown.shape, len(terms)))
        for supply, (value, flag) in zip(self._supplies, looked_up, strict=True):
            for term in supply.used:
                term_values = np.where(flag, 0, value[..., supply.terms.index(term)])
                if term not in POINTING_TERMS:
                    term_values = term_values.sum(axis=-1, keepdims=True) / np.maximum(
                        (~flag).sum(axis=-1, keepdims=True), 1
                    )
                dish[..., terms.index(term)] = term_values
        return dish, unknown
