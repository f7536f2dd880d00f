"""Dirty images through the adjoint of A-projection."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from psc_cli import log
from psc_cli.beams.terms import POINTING_TERMS
from psc_cli.engines.aproject.engine import plan_grid, warn_if_short
from psc_cli.engines.aproject.gridder import Gridder
from psc_cli.engines.aproject.grids import Transform
from psc_cli.engines.aproject.layout import Box, GridLayout
from psc_cli.engines.forward import ForwardModel
from psc_cli.engines.instrument import Instrument
from psc_cli.errors import PscError
from psc_cli.imaging.sensitivity import MeanBeamSum
from psc_cli.imaging.weighting import ImagingWeights
from psc_cli.measures import geometry
from psc_cli.measures.units import quantity
from psc_cli.ms.dataset import Chunk
from psc_cli.ms.index import Piece
from psc_cli.ms.samples import SampleReader
from psc_cli.options import Imaging, SettledModel
from psc_cli.running.pool import Pool, progress
from psc_cli.sky.pixels import Lattice
from psc_cli.solutions.jones import GainChain

FAINTEST = 0.01  # where the mean beam is below this, images fade with it
_PLANE_BYTES = 32  # for a pixel: the image, the PSF and the beam, with their sums and copies
_GRID_BYTES = 20  # and for the grids of the image and the PSF, and their transforms


class Images(NamedTuple):
    """Stokes I, each float32 (plane, y, x), with the sum of the weights (plane,) and the number of samples.

    `dirty` has even noise, and shows a source at its flux times `beam`.
    """

    dirty: np.ndarray
    psf: np.ndarray
    beam: np.ndarray
    weights: np.ndarray
    samples: np.ndarray


@dataclass(frozen=True)
class AppliedSolutions:
    """The gains to divide out, and what gives the dishes' solved parameters, as `Dishes.at` does."""

    gains: GainChain
    dishes: Callable[[Chunk], np.ndarray | None]


def imaging_bytes(size: int, planes: int) -> int:
    """What an `Imager` needs, with grids of the usual size. Those of its own plan are counted when that is made."""
    return (_PLANE_BYTES + _GRID_BYTES) * planes * size**2


class Imager:
    """Images the one selected field, in `planes` sub-bands of about equally many channels."""

    def __init__(
        self,
        reader: SampleReader,
        model: SettledModel,
        imaging: Imaging,
        pool: Pool,
        planes: int = 1,
        terms: tuple[str, ...] = POINTING_TERMS,
    ) -> None:
        ms = reader.ms
        if len(ms.fields) > 1:
            raise PscError(
                f"the selection holds {len(ms.fields)} fields, and an image is of one: choose it with --field"
            )
        # Gridding with the smearing would attenuate the sources a second time.
        self.instrument = Instrument(ms, replace(model, smearing=False), pool, terms)
        self.reader = reader
        self.imaging = imaging
        self.pool = pool
        self.field = self.instrument.fields[ms.fields[0].id]
        self.cell = quantity(imaging.cell, "angle")
        ImagingWeights(imaging.weight, 0, self.cell)
        step = np.array([-self.cell, self.cell])
        lattice = Lattice(geometry.axes_at(self.field.phase_axes[2]), -step * (imaging.size // 2), step)
        self.box = Box(lattice, (imaging.size, imaging.size))
        channels = np.unique(ms.selected_frequencies)
        groups = np.array_split(channels, min(planes, len(channels)))
        self.frequencies = np.array([group.mean() for group in groups])
        self._starts = [group[0] for group in groups[1:]]
        pool.memory.require(imaging_bytes(imaging.size, len(groups)), "the images", "use a smaller --size")
        pool.memory.hold(self, _PLANE_BYTES * len(groups) * imaging.size**2)
        self._layouts = [self._plan(beamed, model.accuracy) for beamed in (True, False)]

    def _plan(self, beamed: bool, accuracy: float) -> GridLayout:
        survey = self.instrument.survey(self.field, self.instrument.ms.bands, beamed=beamed)
        side = 32
        mesh = (np.arange(side) + 0.5) * self.imaging.size / side
        vectors = self.box.lattice.vectors(mesh, mesh[:, None]).reshape(-1, 3)
        seen = np.mean([pattern(vectors) ** 2 for pattern in survey.patterns(0.5)])
        planned = plan_grid(
            self.box, survey, len(self.frequencies), np.full((side, side), side**-2.0), accuracy**2 * seen
        )
        warn_if_short(planned, accuracy)
        return planned.layout

    def _plane(self, frequencies: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._starts, frequencies, "right")

    def _weighting(self, pieces: list[Piece], gains: GainChain) -> ImagingWeights:
        weighting = ImagingWeights(self.imaging.weight, self.imaging.size, self.cell)

        def measure(piece: Piece) -> tuple[np.ndarray, np.ndarray]:
            chunk = self.reader.ms.chunk(piece)
            return weighting.cells(chunk), gains.calibrated(self.reader, chunk, chunk.band.parallel).weight

        for cells, weight in self.pool.map(measure, pieces) if weighting.kind != "natural" else ():
            weighting.count(cells, weight)
        weighting.finish()
        return weighting

    def image(
        self, corrections: AppliedSolutions, subtract: ForwardModel | None = None, like: Images | None = None
    ) -> Images:
        """Image the data, less the model `subtract`. The PSF and the beam may be taken from images `like` these."""
        ms = self.reader.ms
        planes = len(self.frequencies)
        pieces = ms.pieces(self.pool.samples)
        weighting = self._weighting(pieces, corrections.gains)
        sensitivity = MeanBeamSum(self.instrument, self.field)
        transforms = [Transform(layout, self.pool.threads) for layout in self._layouts]
        dirty, psf = (
            Gridder(
                transform.layout, self.field, transform.empty_grids(planes), lambda f: np.eye(planes)[self._plane(f)]
            )
            for transform in transforms
        )

        def work(piece: Piece) -> tuple[dict, np.ndarray]:
            chunk = ms.chunk(piece)
            data, natural = corrections.gains.calibrated(self.reader, chunk, chunk.band.parallel)
            names = tuple(chunk.band.correlations[k] for k in chunk.band.parallel)
            dish = corrections.dishes(chunk)
            if subtract:
                data -= subtract.predict(chunk, dish, correlations=names)[:, :, 0]
            cells = weighting.cells(chunk)
            weight = natural * weighting.factors(cells)[:, None]
            view = self.instrument.view(chunk, dish, names)
            dirty.grid(view, data * weight)
            if like:
                return {}, np.zeros(2)
            psf.grid(
                view._replace(beam=view.beam.flattened(), dish=None, correlations=names[:1]),
                weight.sum(axis=1)[:, None],
            )
            used = natural.any(axis=1)
            tally = sensitivity.tally(chunk, weight, dish, self._plane(chunk.frequencies))
            return tally, np.array([used.sum(), (used & (cells < 0)).sum()])

        counts = np.zeros(2)
        for tally, own_counts in progress(self.pool.map(work, pieces), len(pieces), "image"):
            sensitivity.merge(tally)
            counts += own_counts
        if like:
            return like._replace(dirty=_normalised(transforms[0].to_images(dirty.grids), like.weights, like.beam))
        weights = np.zeros(planes)
        for (plane, *_), sums in sensitivity.bins.items():
            weights[plane] += sums.weights.sum()
        if not weights.any():
            raise PscError("no unflagged data fall on the image's uv grid: check the flags, or use a smaller --cell")
        if counts[1]:
            log.warning(
                "%.2g%% of the samples are left out, being too fine for the pixels: use a smaller --cell",
                100 * counts[1] / counts[0],
            )
        beam = sensitivity.beams(self.box, planes)
        images = _normalised(transforms[0].to_images(dirty.grids), weights, beam)
        return Images(images, _normalised(transforms[1].to_images(psf.grids), weights, 1), beam, weights, counts[0])


def _normalised(sums: np.ndarray, weights: np.ndarray, beam: np.ndarray | float) -> np.ndarray:
    scale = np.where(weights > 0, weights, 1).astype(np.float32)[:, None, None]
    return sums / scale / np.maximum(beam, FAINTEST, dtype=np.float32)
