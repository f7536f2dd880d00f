"""The sky that a set's fields cover, to which catalogues are cut."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from psc_cli.measures.units import LIGHT_SPEED
from psc_cli.sky.model import Catalogue

_REACH = 5  # wavelengths per diameter; beyond, a uniformly lit dish passes under 0.05% of the power


@dataclass(frozen=True)
class Coverage:
    """Every field's pointing centre (field, 3), selected or not, and the radius around each."""

    centres: np.ndarray
    radius: float

    @classmethod
    def of(cls, centres: list[np.ndarray], frequencies: list[np.ndarray], diameters: np.ndarray) -> Self:
        """Set by the widest beam: the smallest dish at the lowest frequency. Without diameters, a hemisphere."""
        lowest = min((channels[channels > 0].min(initial=np.inf) for channels in frequencies), default=np.inf)
        sine = _REACH * LIGHT_SPEED / lowest / diameters[diameters > 0].min(initial=np.inf)
        return cls(np.array(centres), float(np.arcsin(sine)) if 0 < sine < 1 else np.pi / 2)

    def cut(self, catalogue: Catalogue) -> Catalogue:
        """The sources near any field, nearest first, so that another radius would not renumber them."""
        from scipy.spatial import KDTree

        tree = KDTree(self.centres[np.isfinite(self.centres).all(axis=1)])
        chords, _ = tree.query(catalogue.vectors(), distance_upper_bound=2 * np.sin(self.radius / 2))
        near = np.flatnonzero(np.isfinite(chords))
        return catalogue.take(near[np.argsort(chords[near], kind="stable")])

    def seen(self, catalogue: Catalogue, field_id: int) -> np.ndarray:
        """Which sources are near one field."""
        return catalogue.vectors() @ self.centres[field_id] >= np.cos(self.radius)
