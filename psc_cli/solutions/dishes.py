"""The state of the dishes at each sample: their offsets, and any deformation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from psc_cli.beams.terms import POINTING_TERMS
from psc_cli.errors import PscError
from psc_cli.ms.dataset import Chunk
from psc_cli.solutions.lookup import Interpolation, Lookup
from psc_cli.solutions.types import Layer, Solutions


@dataclass(frozen=True)
class Dishes:
    """Offsets from `pointing`, and the further `terms` from `shape`. What is missing or flagged is nominal."""

    pointing: Lookup | None = None
    shape: Lookup | None = None
    terms: tuple[str, ...] = POINTING_TERMS

    @classmethod
    def solved(cls, layer: Layer | None, terms: tuple[str, ...] = POINTING_TERMS) -> Self:
        """Everything that one layer holds."""
        lookup = Lookup(layer) if layer else None
        return cls(lookup, lookup if len(terms) > 2 else None, terms)

    @classmethod
    def of(
        cls,
        tables: Mapping[str, Solutions],
        pointing: str | None,
        shape: str | None,
        timing: Interpolation = Interpolation(),
    ) -> Self:
        """From the tables of those names."""
        offsets, deformed = (
            Lookup(tables[name].require_dish(name), timing) if name else None for name in (pointing, shape)
        )
        if shape and tables[shape].terms == POINTING_TERMS:
            raise PscError(f"{shape} holds no aperture terms: name a table that solve-shape wrote, or use --pointing")
        return cls(offsets, deformed, tables[shape].terms if shape else POINTING_TERMS)

    def __bool__(self) -> bool:
        return bool(self.pointing or self.shape)

    def at(self, chunk: Chunk) -> np.ndarray | None:
        """The parameters as `View.dish` wants them."""
        return self.with_flags(chunk)[0]

    def with_flags(self, chunk: Chunk) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The parameters, and where they are flagged (time, antenna, channel, hand)."""
        if not self:
            return None, None
        offsets, unknown = _good(self.pointing, chunk, slice(2))
        deformation, unsolved = _good(self.shape, chunk, slice(2, None))
        flag = unknown | unsolved
        dish = np.zeros((*flag.shape, len(self.terms)))
        dish[..., :2], dish[..., 2:] = offsets, deformation
        return dish, flag


def _good(lookup: Lookup | None, chunk: Chunk, terms: slice) -> tuple[np.ndarray, np.ndarray]:
    if lookup is None:
        return np.zeros(1), np.zeros(1, bool)
    value, flag = lookup.at(chunk)
    return np.where(flag[..., None], 0, value[..., terms]), flag
