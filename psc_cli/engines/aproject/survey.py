"""What the selected data of one field ask of a grid."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from psc_cli.beams.array import ArrayBeam
from psc_cli.engines.aproject.design import Pattern, UvCoverage
from psc_cli.engines.aproject.gridder import LONGEST_RUN
from psc_cli.engines.protocol import baselines
from psc_cli.measures import geometry
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.hanning import hanning_spacings
from psc_cli.ms.subtables.metadata import Band, Field
from psc_cli.running.pool import Pool

_ROWS_AT_ONCE = 1 << 18
_SAMPLED_ROWS = 256
_SAMPLED_RUNS = 8
_TYPICAL_CHUNK = 3 << 18  # not the real size, or the layout and so the result would depend on --memory


@dataclass(frozen=True)
class Survey:
    """The `bands` of a field, seen through `beams` (one for each of them).

    derivatives: whether every prediction of them will be wanted with its derivatives.
    """

    ms: MeasurementSet
    field: Field
    bands: tuple[Band, ...]
    beams: tuple[ArrayBeam, ...]
    smearing: bool
    pool: Pool
    derivatives: bool = False

    @cached_property
    def frequencies(self) -> np.ndarray:
        """Every channel's, sorted."""
        return np.unique(np.concatenate([band.frequencies for band in self.bands]))

    def runs(self, band: Band) -> np.ndarray:
        runs = self.ms.runs
        return runs[(runs["field"] == self.field.id) & (runs["band"] == band.id)]

    @cached_property
    def samples(self) -> float:
        return float(sum(int(self.runs(band)["count"].sum()) * len(band.frequencies) for band in self.bands))

    def coverage(self, to_grid: np.ndarray) -> UvCoverage:
        """Read every UVW once, and measure it in the units of `to_grid`."""
        most = np.zeros(3)
        smear = np.zeros(3)
        steps = np.zeros(2)
        spacings = hanning_spacings(self.ms) if self.smearing else None
        for band in self.bands:
            top = band.frequencies.max()
            width = band.widths.max()
            reach = 1 + 2 * spacings[band.id] if spacings else 1
            for uvw, durations in self.ms.baselines(self.runs(band), _ROWS_AT_ONCE):
                delay, drift = (np.abs(values @ to_grid.T) for values in baselines(uvw, durations, self.field))
                extent = (delay * width * reach + drift * top) / 2 * self.smearing
                most = np.maximum(most, (delay * top + extent).max(axis=0))
                smear = np.maximum(smear, extent.max(axis=0))
                steps += np.array([delay[:, :2].sum() * width, drift[:, :2].sum() * top]) * len(band.frequencies)
        channels = max(len(band.frequencies) for band in self.bands)
        times = max(1, _TYPICAL_CHUNK // (channels * len(self.ms.pairs)))
        channel_step, time_step = steps / self.samples
        return UvCoverage(self.samples, most, smear, channel_step, time_step, min(channels, LONGEST_RUN), times)

    def sampled_baselines(self) -> np.ndarray:
        """UVW (baseline, 3) in metres of a few rows, from all over the observation."""
        runs = self.runs(self.bands[0])
        read = [uvw for uvw, _ in self.ms.baselines(runs[:: 1 + len(runs) // _SAMPLED_RUNS], 1 << 16)]
        uvw = np.concatenate([np.zeros((0, 3)), *read])
        uvw = uvw[np.isfinite(uvw).all(axis=1) & uvw.any(axis=1)]
        return np.random.default_rng(0).permutation(uvw)[:_SAMPLED_ROWS]

    def patterns(self, quantile: float) -> tuple[Pattern, ...]:
        """The power pattern of each kind of dish, at that quantile of the frequencies at which it is used."""
        kinds: dict[str, tuple[ArrayBeam, list[np.ndarray]]] = {}
        for band, array in zip(self.bands, self.beams, strict=True):
            for kind in array.kinds():
                kinds.setdefault(kind.name, (kind, []))[1].append(band.frequencies)
        return tuple(
            partial(self._power, kind, np.quantile(np.concatenate(frequencies), [quantile]))
            for kind, frequencies in kinds.values()
        )

    @cached_property
    def middle_angle(self) -> float:
        return self.ms.middle_angle(self.field)

    def _power(self, beam: ArrayBeam, frequency: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        l, m = self.field.pointing_axes[:2] @ vectors.T
        return (
            np.abs(beam.voltages(*geometry.dish_frame(l, m, self.middle_angle), frequency)[0, 0, 0]).astype(float) ** 2
        )
