"""What `--refine sky` keeps apart for each group of fields: its baselines, its blocks and its gauges."""

from typing import Any

import numpy as np
from scipy import sparse

from psc_cli.kinds.sky_blocks import BaselineSample
from psc_cli.solve.groups import apparent_powers, field_groups
from psc_cli.solve.joint.components import Components

_BASELINES = 6000  # that stand for all of a group's in the blocks
_SCALE = 1e-3  # how far the flux scale may stray from one gain window to another
_POSITION = 0.00125  # of a resolution element: how well calibration fixes the position of a whole field


class SkyGroups:
    """The `field_groups` of some components, from the first `sample` of the baselines.

    fractions: each field's part of the weight, if it has any.
    members: the numbers of each group's components. owners: (component,), the group of each.
    skies: (component,), which of `sky_count` skies each is in. A sky is those of a group's components that are given
    for the same fields. However firmly a common sky ties a group together, each other one can change on its own.
    phase_axes, pointing_axes: (group, 2, 3), east and north in each group's first field.
    """

    def __init__(self, components: Components, sample: BaselineSample) -> None:
        forward = components.forward
        weights = np.bincount(sample.fields, sample.weights.sum(axis=1))
        self.fractions = {field: weight / weights.sum() for field, weight in enumerate(weights) if weight}
        fields = list(self.fractions)
        self._powers = apparent_powers(forward, fields, components.parts, components.members)
        groups = field_groups(fields, self._powers)
        self._powers *= np.array(list(self.fractions.values()))[:, None]
        self._fields = [group.fields for group in groups]
        self._samples = [sample.of(fields).thinned(_BASELINES) for fields in self._fields]
        self.members = [group.components for group in groups]
        self.owners = np.zeros(len(components), int)
        for number, members in enumerate(self.members):
            self.owners[members] = number
        viewers = [[forward.sky.sees(field, part) for field in fields] for part in range(len(forward.sky.parts))]
        given_for = np.unique(viewers, axis=0, return_inverse=True)[1].ravel()[components.parts]
        self.skies = np.unique(given_for * len(groups) + self.owners, return_inverse=True)[1]
        self.sky_count = int(self.skies.max()) + 1
        self.phase_axes = np.array([forward.fields[fields[0]].phase_axes[:2] for fields in self._fields])
        self.pointing_axes = np.array([forward.fields[fields[0]].pointing_axes[:2] for fields in self._fields])

    def __len__(self) -> int:
        return len(self.members)

    def samples(self, latest: BaselineSample) -> list[BaselineSample]:
        """Each group's baselines, with the weights of the `latest` sample.

        The same baselines serve every time, or the gauges would change with the choice of them. The weights are divided
        by the group's fraction, which the components' responses hold.
        """
        samples = []
        for fields, first in zip(self._fields, self._samples, strict=True):
            wanted = latest.of(fields).weights.sum(axis=0) / sum(self.fractions[field] for field in fields)
            change = wanted / np.maximum(first.weights.sum(axis=0), 1e-300)
            samples.append(first._replace(weights=first.weights * change))
        return samples

    def shares(self, members: np.ndarray) -> np.ndarray:
        """The `shares` (member, field) of a block; see `products`.

        Neighbours that the same fields see have about the same beam in each, so one column does for them.
        """
        powers = self._powers[:, members].astype(float)
        seen = powers > 0
        if (seen == seen[:, :1]).all() or len(powers) == 1:
            return np.ones((len(members), 1))
        powers = powers[seen.any(axis=1)]
        return np.sqrt(powers / np.maximum(powers.sum(axis=0), 1e-300)).T

    def by_sky(self, members: np.ndarray) -> list[np.ndarray]:
        """Some components, apart for each sky that has any of them."""
        skies = self.skies[members]
        return [members[skies == sky] for sky in np.unique(skies)]

    def gauges(
        self,
        scalings: np.ndarray,
        scale_gradients: np.ndarray,
        shift_gradients: np.ndarray,
        rates: np.ndarray,
        scale_modes: int,
    ) -> Any:
        """Sparse `Prior.gauges`, which hold each group's position in some modes and its flux scale in the first few.

        scalings: (size, mode), the amplitudes of the fluxes times each mode.
        scale_gradients: (size, mode), the normal matrix times those.
        shift_gradients: (size, axis, mode), what a shift east or north in each mode would cause.
        rates: (group, axis), its product with the amplitudes that make one resolution element of it, for unit power.
        """
        products = split_columns(scalings * scale_gradients, self.owners, len(self))
        powers = np.maximum(products.sum(axis=0).reshape(len(self), -1), 1e-300)
        # The overall scale is an exact gauge, so it is held as firmly as known gains would hold it.
        allowed = powers**-0.5
        allowed[:, 1:] = np.maximum(allowed[:, 1:], _SCALE)
        owners = np.repeat(self.owners, len(scalings) // len(self.owners))
        scales = (scale_gradients / powers[owners] / allowed[owners])[:, :scale_modes]
        positions = shift_gradients / rates[owners, :, None] / powers[owners, None] / _POSITION
        return split_columns(np.hstack([scales, positions.reshape(len(owners), -1)]), self.owners, len(self))


def split_columns(columns: np.ndarray, owners: np.ndarray, count: int) -> Any:
    """Sparse (size, owner and k): `columns` (size, k) apart for each of `count` owners (component,)."""
    size, width = columns.shape
    places = np.repeat(owners, size // len(owners))[:, None] * width + np.arange(width)
    return sparse.csr_array((columns.ravel(), places.ravel(), np.arange(size + 1) * width), (size, count * width))
