"""Solutions in memory. Times are MJD seconds, frequencies Hz and offsets radians."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from psc_cli import registry
from psc_cli.beams.terms import POINTING_TERMS
from psc_cli.errors import PscError
from psc_cli.ms.fingerprint import Fingerprint
from psc_cli.sky.refinement import Refinement

# The stretch of data that one solution holds for. `spw` is -1 where it spans spectral windows.
SLOT = np.dtype([("field", "i4"), ("spw", "i4"), ("start", "f8"), ("end", "f8"), ("low", "f8"), ("high", "f8")])


@dataclass(frozen=True)
class Layer:
    """One kind of solution over its slots.

    Gains: `value` is complex (slot, antenna, element), the elements being 00 and 11, or 00, 11, 01 and 10.
    Dish parameters: `value` is real (slot, antenna, hand, term), with one hand if both share it.
    `error` (1 sigma; of a gain's amplitude) has the shape of `value`, and `flag` its first three axes.
    An infinite error marks a solution that was not attempted, for want of data.
    `chi2` (slot, antenna, 2), if known, is the mean of weight |residual|^2 / 2 on each antenna's baselines, before and
    after this layer was solved; it is zero without data.
    `common_error`, if known, is like `error`: the part of it that all antennas share, which is that of their mean.
    A type of layer that `is_constant` has one slot for each window, which holds at all times and in all fields.
    """

    is_constant: ClassVar[bool] = False

    slots: np.ndarray
    value: np.ndarray
    error: np.ndarray
    flag: np.ndarray
    chi2: np.ndarray | None = None
    common_error: np.ndarray | None = None

    @classmethod
    def exact(cls, slots: np.ndarray, value: np.ndarray) -> Self:
        """Values without uncertainties or flags, as a simulation's are."""
        return cls(slots, value, np.zeros(value.shape), np.zeros(value.shape[:3], bool))

    @classmethod
    def join(cls, layers: Sequence[Self]) -> Self:
        """The slots of all `layers`, in order."""
        names = [name for name, values in vars(layers[0]).items() if values is not None]
        return cls(**{name: np.concatenate([getattr(layer, name) for layer in layers]) for name in names})

    def take(self, slots: np.ndarray | slice = slice(None), antennas: np.ndarray | slice = slice(None)) -> Self:
        """Some of the slots, and some of the antennas."""
        arrays = {name: values[slots][:, antennas] for name, values in vars(self).items() if np.ndim(values) > 1}
        return type(self)(self.slots[slots], **arrays)

    def filled_from(self, slots: np.ndarray, antennas: np.ndarray) -> Self:
        """Each antenna's solution in each slot taken from another: the indices broadcast to (slot, antenna)."""
        return replace(
            self, **{name: values[slots, antennas] for name, values in vars(self).items() if np.ndim(values) > 1}
        )

    def for_antennas(self, rows: list[list[int]]) -> Self:
        """With an antenna for each of `rows`: in each slot, the first of them that had data; flagged if it has none."""
        first = np.array([candidates[0] if candidates else 0 for candidates in rows])
        missing = np.array([not candidates for candidates in rows])
        chosen = np.tile(first, (len(self.slots), 1))
        present = self.present
        for antenna, candidates in enumerate(rows):
            if len(candidates) > 1:
                chosen[:, antenna] = np.array(candidates)[present[:, candidates].argmax(axis=1)]
        layer = self.filled_from(np.arange(len(chosen))[:, None], chosen)
        return replace(layer, flag=layer.flag | missing[:, None])

    def same_as(self, other: Self) -> bool:
        return np.array_equal(self.slots, other.slots) and np.array_equal(self.value, other.value)

    @property
    def times(self) -> np.ndarray:
        """The middle of each slot."""
        return (self.slots["start"] + self.slots["end"]) / 2

    @property
    def attempted(self) -> np.ndarray:
        """Which solutions had data; the shape of `flag`."""
        return np.isfinite(self.error).reshape(*self.flag.shape, -1).all(axis=-1)

    @property
    def count(self) -> int:
        """How many solutions had data."""
        return int(self.attempted.sum())

    @property
    def present(self) -> np.ndarray:
        """Which antennas had data (slot, antenna)."""
        return self.attempted.max(axis=2)

    @property
    def failed(self) -> np.ndarray:
        """Which solutions had data, and are flagged."""
        return self.flag & self.attempted

    @property
    def intervals(self) -> int:
        """The number of solution intervals in time, over all fields."""
        return len(np.unique(self.slots[["field", "start"]]))


class FactorLayer(Layer):
    """A layer that multiplies the visibilities, as its kind's `Kind.factors` says. Each such kind has a subclass.

    kind: that kind's name in the registry.
    column: the column of a table that holds `value`: FACTOR for complex (slot, antenna, any, any), PARAMETER for real
    values with four such axes, or GAIN for complex (slot, antenna, any).
    """

    kind: ClassVar[str]
    column: ClassVar[str] = "FACTOR"


@dataclass(frozen=True)
class Learned:
    """One part of a prior, as the data set it: its standard `size` in `unit`, and any time scale in seconds."""

    kind: str
    part: str
    size: float
    unit: str
    time_scale_s: float | None = None


@dataclass(frozen=True)
class Effect:
    """What a `cause` would leave in the data if only gains were solved: its rms, over that of the fit's residuals."""

    cause: str
    rms_over_residuals: float


@dataclass(frozen=True)
class Solutions:
    """The contents of a solution table.

    feeds: `RL`, `XY` or `I`.
    fields: for each FIELD_ID, the name and the right ascension and declination of the phase centre.
    gains: the gains solved in this run. `prior_gains` were divided out of the data first, in order.
    dish: the offsets, and any further `terms`. The `refined_terms` among them go wherever the offsets do.
    factors: any further layers that multiply the visibilities and were solved in this run, one at most of each kind.
    refinement: the changes to the sky and beam that were solved with them.
    provenance: what made it, as JSON types. fingerprint: of the data that it was solved on.
    """

    antennas: tuple[str, ...]
    feeds: str
    fields: tuple[tuple[str, float, float], ...]
    gains: Layer | None = None
    dish: Layer | None = None
    terms: tuple[str, ...] = POINTING_TERMS
    prior_gains: tuple[Layer, ...] = ()
    provenance: dict[str, Any] = field(default_factory=dict)
    refinement: Refinement | None = None
    refined_terms: tuple[str, ...] = ()
    factors: tuple[FactorLayer, ...] = ()
    fingerprint: Fingerprint | None = None

    @property
    def data_column(self) -> str:
        """The column that it was solved on."""
        return self.provenance.get("data_column", "DATA")

    @property
    def all_gains(self) -> tuple[Layer, ...]:
        """Every layer of gains or further factors, in the order in which they are divided out."""
        return self.prior_gains + self.own_gains

    @property
    def own_gains(self) -> tuple[Layer, ...]:
        """Those of them that were solved in this run."""
        gains = (self.gains,) if self.gains else ()
        return gains + self.factors

    def factor(self, kind: str) -> FactorLayer | None:
        """The layer of that kind that was solved in this run."""
        return next((layer for layer in self.factors if layer.kind == kind), None)

    def kinds(self) -> list[Any]:
        """Every `Kind` that may have something to say of these solutions; none if nothing was refined."""
        is_refined = self.refinement or self.refined_terms or self.factors
        return registry.load_all() if is_refined else []

    @property
    def refined_components(self) -> int:
        """How many single components of the sky have corrections."""
        return len(self.refinement.corrections.members) if self.refinement and self.refinement.corrections else 0

    def changed(self, change: Callable[[Any], Any]) -> Self:
        """With each layer replaced by `change(layer)`."""
        return replace(
            self,
            gains=change(self.gains) if self.gains else None,
            dish=change(self.dish) if self.dish else None,
            factors=tuple(map(change, self.factors)),
            prior_gains=tuple(map(change, self.prior_gains)),
        )

    def with_terms(self, terms: Sequence[str], values: np.ndarray) -> Self:
        """With some of its dish `terms` set, for both hands, to `values` that broadcast to (slot, antenna, term)."""
        assert self.dish is not None
        value = self.dish.value.copy()
        value[..., [self.terms.index(term) for term in terms]] = values[..., None, :]
        return replace(self, dish=replace(self.dish, value=value))

    def require_dish(self, name: str) -> Layer:
        """The dish parameters of the table called `name`."""
        if self.dish is None:
            raise PscError(f"{name} holds no pointing offsets: name a table that solve-pointing wrote")
        return self.dish
