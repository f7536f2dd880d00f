"""The model of one interval's pieces, predicted no more often than the fit and the memory demand."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from psc_cli.engines.forward import ForwardModel
from psc_cli.ms.dataset import Chunk


class Points(NamedTuple):
    """The dish parameters at which the model, its derivatives, and its faint components are evaluated."""

    about: np.ndarray
    derivatives: np.ndarray
    faint: np.ndarray

    @classmethod
    def at(cls, shared: np.ndarray) -> "Points":
        return cls(shared, shared, shared)


class Store:
    """Keeps what it is given for as long as there is room; the rest is computed again when it is next needed."""

    def __init__(self, room: float) -> None:
        self._room = room
        self._lock = threading.Lock()
        self._kept: dict[tuple, tuple[bytes, Any] | None] = {}

    def has_room(self, key: tuple, size: int) -> bool:
        with self._lock:
            if key not in self._kept and size <= self._room:
                self._kept[key] = None
                self._room -= size
            return key in self._kept

    def get(self, key: tuple, version: bytes, size: int, compute: Callable[[], Any]) -> Any:
        entry = self._kept[key] if self.has_room(key, size) else None
        if entry and entry[0] == version:
            return entry[1]
        if entry:
            entry = self._kept[key] = None  # or the old and the new would be held at once
        value = compute()
        if key in self._kept:
            self._kept[key] = version, value
        return value

    def clear(self) -> None:
        self._kept = dict.fromkeys(self._kept)


class Predictions:
    """`dish` turns dish parameters into `View.dish`. The faint components cost most, and have a store of their own."""

    def __init__(
        self, model: ForwardModel, dish: Callable[[np.ndarray], np.ndarray | None], store: Store, faint: Store | None
    ) -> None:
        self.model = model
        self._dish = dish
        self._store = store
        self._faint = faint

    def at(self, key: tuple, chunk: Chunk, names: tuple[str, ...], points: Points) -> np.ndarray:
        """(row, correlation, term, channel)."""
        size = 8 * chunk.selected.size * len(names)
        terms = 1 + (2 * len(self.model.terms) if len(points.about) else 0)

        def predicted(shared: np.ndarray, *, derivatives: bool = False, faint: bool = False) -> np.ndarray:
            settings: dict[str, Any] = {
                "derivatives": derivatives and terms > 1,
                "faint": faint if self._faint else None,
            }
            return self.model.predict(chunk, self._dish(shared), correlations=names, **settings)

        def completed(bright: np.ndarray) -> np.ndarray:
            if self._faint:
                version = points.faint.tobytes()
                bright[:, :, :1] += self._faint.get(key, version, size, lambda: predicted(points.faint, faint=True))
            return bright

        kept = self._store.get(
            ("model", key),
            points.derivatives.tobytes(),
            size * terms,
            lambda: [(points.derivatives, points.faint), completed(predicted(points.derivatives, derivatives=True))],
        )
        if not np.array_equal(kept[0], (points.about, points.faint)):
            kept[0] = (points.about, points.faint)
            kept[1][:, :, :1] = completed(predicted(points.about))
        return kept[1]
