"""Small residual images around the brightest sources, with gains alone and with all of a table's solutions."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psc_cli.engines.aproject.engine import plan_grid
from psc_cli.engines.aproject.gridder import Gridder
from psc_cli.engines.aproject.grids import Transform
from psc_cli.engines.aproject.layout import Box
from psc_cli.engines.aproject.survey import Survey
from psc_cli.engines.forward import ForwardModel
from psc_cli.engines.signal import SourceGroup, group_sources
from psc_cli.errors import PscError
from psc_cli.measures import geometry
from psc_cli.measures.units import LIGHT_SPEED
from psc_cli.ms.dataset import Chunk
from psc_cli.ms.index import Piece
from psc_cli.ms.samples import SampleReader
from psc_cli.running.pool import progress
from psc_cli.sky.model import Part
from psc_cli.sky.pixels import Lattice
from psc_cli.solutions.dishes import Dishes
from psc_cli.solutions.jones import GainChain

SOURCES = 4
PIXELS = 64
_CANDIDATES = 30
_CELL = 0.1  # in wavelengths over the rms baseline: about a third of the PSF's width
_ACCURACY = 1e-3


class Explanation(NamedTuple):
    """One account of the data: the gains to divide out, the sky and beams to subtract, and the dishes' state."""

    gains: GainChain
    model: ForwardModel
    dishes: Dishes

    def residuals(self, reader: SampleReader, chunk: Chunk, names: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Of the parallel hands, which have those `names`; and their weights."""
        data, weight = self.gains.calibrated(reader, chunk, chunk.band.parallel)
        return data - self.model.predict(chunk, self.dishes.at(chunk), correlations=names)[:, :, 0], weight


@dataclass(frozen=True)
class Cutouts:
    """Naturally weighted Stokes I in Jy/beam, (source, y, x) with east to the left. `cell` is in radians."""

    names: list[str]
    apparent: list[float]
    before: np.ndarray
    after: np.ndarray
    cell: float

    @property
    def rms_before(self) -> float:
        return float(np.sqrt(np.mean(self.before**2)))

    @property
    def rms_after(self) -> float:
        return float(np.sqrt(np.mean(self.after**2)))


def residual_cutouts(reader: SampleReader, before: Explanation, after: Explanation) -> Cutouts:
    """For the one selected field, in one pass. Both images are of the samples that both accounts leave unflagged."""
    ms = reader.ms
    model = before.model
    (field,) = model.fields.values()
    survey = model.survey(field, ms.bands, beamed=False, smeared=False)
    cell = _cell(survey)
    groups = _sources_apart(model, cell * PIXELS / 2)
    if not groups:
        raise PscError("the sky model has no source to look around")
    peaks = [_peak(model, group) for group in groups]
    gridders = [_gridders(survey, peak.vectors()[0], cell) for peak in peaks]

    def work(piece: Piece) -> float:
        chunk = ms.chunk(piece)
        names = tuple(chunk.band.correlations[k] for k in chunk.band.parallel)
        (first, weight), (second, other) = (account.residuals(reader, chunk, names) for account in (before, after))
        weight = np.where(weight > 0, other, 0)
        view = model.view(chunk, None, names[:1]).unbeamed()
        view = view._replace(widths=0 * view.widths)
        for k, residual in enumerate((first, second)):
            weighted = (residual * weight).sum(axis=1, keepdims=True)
            for pair in gridders:
                pair[k].grid(view, weighted)
        return float(weight.sum(dtype=float))

    pieces = ms.pieces(model.pool.samples)
    if not (total := sum(progress(model.pool.map(work, pieces), len(pieces), "image"))):
        raise PscError("every sample is flagged")
    images = (
        np.array([[Transform(gridder.layout, 1).to_images(gridder.grids)[0] for gridder in pair] for pair in gridders])
        / total
    )
    labels = [str(peak.labels()[0]) for peak in peaks]
    return Cutouts(labels, [group.apparent for group in groups], images[:, 0], images[:, 1], cell)


def _peak(model: ForwardModel, group: SourceGroup) -> Part:
    return model.sky.parts[group.part].take(group.members[:1])


def _sources_apart(model: ForwardModel, reach: float) -> list[SourceGroup]:
    """The brightest, leaving out any that already shows in the image of a brighter one, which has that `reach`."""
    chosen: list[SourceGroup] = []
    for group in group_sources(model, _CANDIDATES):
        direction = _peak(model, group).vectors()[0]
        offsets = [geometry.axes_at(_peak(model, other).vectors()[0])[:2] @ direction for other in chosen]
        if all(np.abs(offset).max() > reach for offset in offsets):
            chosen.append(group)
    return chosen[:SOURCES]


def _cell(survey: Survey) -> float:
    lengths = np.hypot(*survey.sampled_baselines()[:, :2].T) * np.median(survey.frequencies) / LIGHT_SPEED
    return _CELL / float(np.sqrt(np.mean(lengths**2)))


def _gridders(survey: Survey, centre: np.ndarray, cell: float) -> list[Gridder]:
    """Two empty ones, for an image with that direction in its middle pixel."""
    step = np.array([-cell, cell])
    box = Box(Lattice(geometry.axes_at(centre), -step * (PIXELS // 2), step), (PIXELS, PIXELS))
    layout = plan_grid(box, survey, 2, np.full((8, 8), 1 / 64), _ACCURACY**2).layout
    grids = Transform(layout, 1).empty_grids(2)
    return [
        Gridder(layout, survey.field, grids[k : k + 1], lambda frequencies: np.ones((len(frequencies), 1)))
        for k in range(2)
    ]
