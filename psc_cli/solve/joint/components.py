"""The brightest components of a sky, which a joint fit follows one by one, and the rest."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from psc_cli.engines.aproject.raster import strengths
from psc_cli.engines.forward import ForwardModel
from psc_cli.sky.load import Sky
from psc_cli.sky.model import Part
from psc_cli.sky.refinement import Change, Refinement

_CANDIDATES = 4  # for each component that is wanted, as many are ranked through the beam
_NULL = 0.01  # of the power beam: a source in a null at one frequency still shows at others
_DOMINANT = 1 / 256  # of the components: the strongest, whose signal the gains may take up
FAINT = 0.02  # of the information on the dishes. Leaving out so much widens the error bars by 1%


def apparent_strengths(forward: ForwardModel, most: int) -> list[np.ndarray]:
    """For each part of the sky, roughly each component's squared apparent flux.

    Only the candidates for the `most` brightest are seen through the beam one by one. The others get their mean.
    """
    frequencies = np.unique(forward.ms.selected_frequencies)
    middle = np.median(frequencies, keepdims=True)
    beam = forward.beams[band_at(forward, middle[0])]
    by_part = []
    for number, part in enumerate(forward.sky.parts):
        strength = np.array(strengths(part, 0, frequencies), float)
        fields = [field for field in forward.fields.values() if forward.sky.sees(field.id, number)]
        if not fields:
            strength[:] = 0
        elif forward.model.sky_flux == "intrinsic":
            candidates = _largest(strength, _CANDIDATES * most)
            vectors = part.take(candidates).vectors()
            power = np.max([forward.mean_beam(field, beam).power(vectors, middle)[0] for field in fields], axis=0)
            squared = np.maximum(power, _NULL) ** 2
            seen = strength[candidates] * squared
            strength *= squared.mean()
            strength[candidates] = seen
        by_part.append(strength)
    return by_part


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    """The indices of at most that many of the largest values, in rising order."""
    if count >= len(values):
        return np.arange(len(values))
    return np.sort(np.argpartition(-values, count)[:count])


def band_at(forward: ForwardModel, frequency: float) -> int:
    """The band with the channel that is nearest to a frequency."""
    return min(forward.ms.bands, key=lambda band: np.abs(band.frequencies - frequency).min()).id


class Components:
    """The `most` brightest components that have Stokes I. Component k is `members[k]` of the sky's part `parts[k]`.

    rest_fraction: the power of all the others, over that of these without their strongest few.
    informative: the numbers of those that hold all but a fraction FAINT of that power.
    left_out: how many of the others could have been refitted.
    """

    def __init__(self, forward: ForwardModel, most: int) -> None:
        self.forward = forward
        sky = forward.sky
        powers = apparent_strengths(forward, most)
        rows = [np.zeros((0, 3))]
        refittable = 0
        for number in range(sky.fixed, len(sky.parts)):
            members = np.flatnonzero(sky.parts[number].shines(0))
            refittable += len(members)
            members = members[_largest(powers[number][members], most)]
            rows.append(np.column_stack([np.full(len(members), number), members, powers[number][members]]))
        table = np.concatenate(rows)
        table = table[_largest(table[:, 2], most)]
        self.parts = table[:, 0].astype(int)
        self.members = table[:, 1].astype(int)
        self.left_out = refittable - len(table)
        rest = sky.central_flux**2 + sum(power.sum() for power in powers) - table[:, 2].sum()
        faintest = np.argsort(table[:, 2], kind="stable")
        running = np.cumsum(table[faintest, 2])
        informative = running[-1 - int(_DOMINANT * len(table))] if len(table) else 0.0
        self.informative = np.sort(faintest[running >= FAINT * informative])
        self.rest_fraction = max(rest, 0) / max(informative, 1e-300)
        self._total_over_rest = 1 + table[:, 2].sum() / max(rest, 1e-300)

    def __len__(self) -> int:
        return len(self.members)

    @cached_property
    def rest(self) -> Sky:
        """The sky without these components."""
        sky = self.forward.sky
        parts = []
        for number, part in enumerate(sky.parts):
            others = np.ones(len(part), bool)
            others[self.members[self.parts == number]] = False
            parts.append(part if others.all() else part.take(others))
        return replace(sky, parts=tuple(parts))

    @cached_property
    def has_rest(self) -> bool:
        return any(map(len, self.rest.parts)) or bool(self.rest.central_flux)

    @cached_property
    def has_faint_rest(self) -> bool:
        """Whether there is a rest that can go without derivatives. Polarised flux is not weighed, so it never can."""
        is_polarised = any(part.shines(stokes).any() for part in self.rest.parts for stokes in (1, 2, 3))
        return self.has_rest and self.rest_fraction < FAINT and not is_polarised

    @property
    def dominate(self) -> bool:
        """Whether they have more power than the rest."""
        return bool(self._total_over_rest > 2)

    def rest_accuracy(self) -> float:
        """That with which the rest must be predicted, for the whole sky to have the model's."""
        return min(self.forward.model.accuracy * float(np.sqrt(self._total_over_rest)), FAINT)

    def numbers(self, part: int, members: np.ndarray) -> np.ndarray:
        """The numbers of some members of a part; -1 for those that are among the rest."""
        in_part = np.flatnonzero(self.parts == part)
        if not len(in_part):
            return np.full(len(members), -1)
        nearest = in_part[np.searchsorted(self.members[in_part], members).clip(max=len(in_part) - 1)]
        return np.where(self.members[nearest] == members, nearest, -1)

    def pieces(self, chosen: np.ndarray, refinement: Refinement | None = None) -> list[tuple[Part, np.ndarray]]:
        """The `chosen` components part by part, each with their numbers. Their fluxes have any `refinement`."""
        pieces = []
        for number in np.unique(self.parts[chosen]).tolist():
            in_part = chosen[self.parts[chosen] == number]
            part = self.forward.sky.parts[number]
            if refinement and refinement.corrections:
                part = refinement.corrections.applied(number, part)
            part = part.take(self.members[in_part])
            if refinement and refinement.sources:
                scale = np.full(len(self), refinement.rest_scale)
                index = np.zeros(len(self))
                members, scales, indices = refinement.members(number)
                scale[self.numbers(number, members)] = scales
                index[self.numbers(number, members)] = indices
                part = Change(part, scale[in_part], index[in_part], refinement.reference_hz, 0)
            pieces.append((part, in_part))
        return pieces

    def seen(self, field: int) -> np.ndarray:
        """Which components a field sees."""
        seen = np.ones(len(self), bool)
        for number in np.unique(self.parts):
            near = self.forward.sky.near(field, number)
            if near is not None:
                seen[self.parts == number] = near[self.members[self.parts == number]]
        return seen

    @cached_property
    def _whole(self) -> list[Part]:
        return [part for part, _ in self.pieces(np.arange(len(self)))]

    @cached_property
    def vectors(self) -> np.ndarray:
        return np.concatenate([part.vectors() for part in self._whole])

    @cached_property
    def ellipses(self) -> np.ndarray:
        return np.concatenate([part.ellipses() for part in self._whole])

    def flux(self, frequencies: np.ndarray) -> np.ndarray:
        """As the model states it, in Jy (frequency, component)."""
        return np.concatenate([part.flux(frequencies) for part in self._whole], axis=1).astype(float)
