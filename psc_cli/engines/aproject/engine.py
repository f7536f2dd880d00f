"""Planning an A-projection engine for one part of the sky, and building it."""

from dataclasses import dataclass

import numpy as np

from psc_cli import log
from psc_cli.engines.aproject import raster
from psc_cli.engines.aproject.design import Demand, Design, design, peak_bytes
from psc_cli.engines.aproject.gridder import Gridder
from psc_cli.engines.aproject.grids import Transform
from psc_cli.engines.aproject.layout import Box
from psc_cli.engines.aproject.raster import Raster, Spectra
from psc_cli.engines.aproject.survey import Survey
from psc_cli.errors import PscError
from psc_cli.sky.model import Part

_WIDEST = 0.3  # the sine of a box's furthest angle from its tangent point, so that its padded field stays on the sky
_APERTURE = (
    3.0  # wavelengths times the FWHM, beyond which no beam's power pattern has any spatial frequency to speak of
)


class Unfit(PscError):
    """No grid can serve."""


def plan_grid(box: Box, survey: Survey, terms: int, power: np.ndarray, allowed: float) -> Design:
    """The cheapest layout for that mean squared error; see `Demand`. A grid that cannot fit is refused at once.

    The memory for its grids is held for as long as the layout is in use.
    """
    corner = np.abs(box.centre[:2]) + np.abs(box.lattice.step) * box.middle
    if not np.hypot(*corner) < _WIDEST:
        raise Unfit(
            "A-projection covers up to 17 degrees from the tangent point: crop the model, or use --engine direct"
        )
    coverage = survey.coverage(box.to_grid(survey.field.phase_axes))
    memory = survey.pool.memory.free
    chosen = design(Demand(box, coverage, terms, power, allowed, survey.patterns(0) + survey.patterns(1), memory))
    layout = chosen.layout
    needed = peak_bytes(chosen.layout, terms)
    if needed > memory:
        raise Unfit(
            f"gridding {box.shape[0]} x {box.shape[1]} pixels with {terms} spectral terms and {layout.planes} "
            f"w-planes needs {needed / 1e9:.3g} GB, and {memory / 1e9:.3g} GB is to be had: use a smaller or coarser "
            "image, select fewer frequencies with --spw, raise --memory, or use --engine direct"
        )
    log.debug("A-projection: %d terms, %.0f MB, about %.1f s a pass; %s", terms, needed / 1e6, chosen.seconds, layout)
    survey.pool.memory.hold(layout, layout.grid_bytes(terms))
    return chosen


def warn_if_short(chosen: Design, accuracy: float) -> None:
    if chosen.excess > 1:
        log.warning(
            "A-projection may reach only %.1e here, not --accuracy %g, for want of memory or because the beam is faint "
            "or not smooth where the flux is: raise --memory, or use --engine direct",
            accuracy * chosen.excess**0.5,
            accuracy,
        )


@dataclass(frozen=True)
class GridPlan:
    """Everything about an engine but its grids."""

    survey: Survey
    stokes: int
    raster: Raster
    spectra: Spectra
    design: Design

    def build(self) -> Gridder:
        layout = self.design.layout
        pool = self.survey.pool
        pool.prefer_long_chunks()
        grids = Transform(layout, pool.threads).to_grids(self.raster.images(self.stokes, self.spectra.skeleton))
        return Gridder(layout, self.survey.field, grids, self.spectra, self.stokes)


def apparent_power(sample: Part, counts: np.ndarray, stokes: int, survey: Survey) -> tuple[np.ndarray, float]:
    """Each component's mean squared flux, and the mean squared visibility that they give."""
    squared = sample.flux(np.quantile(survey.frequencies, [0, 0.5, 1]), stokes) ** 2 * counts
    vectors = sample.vectors()
    beams = [np.min([pattern(vectors) for pattern in survey.patterns(quantile)], axis=0) for quantile in (0, 0.5, 1)]
    return squared.mean(axis=0), float(np.average((squared * np.square(beams)).sum(axis=1), weights=[1, 4, 1]))


def plan_engine(
    part: Part, strength: np.ndarray, stokes: int, survey: Survey, accuracy: float, beside: float = 0
) -> GridPlan:
    """Plan for the points `part`, to `accuracy` of their visibilities together with others of mean square `beside`."""
    index, counts = raster.representatives(strength)
    sample = part.take(index)
    intrinsic, apparent = apparent_power(sample, counts, stokes, survey)
    allowed = max(accuracy**2 * (apparent + beside), 1e-300)
    tolerance = 0.3 * np.sqrt(allowed / max(intrinsic.sum(), allowed))
    spectra = raster.compress(part, sample, counts, stokes, survey.frequencies, max(tolerance, 2e-7))
    placed = Raster(part, lambda: _finest(survey))
    power = placed.binned(index, intrinsic)
    return GridPlan(
        survey, stokes, placed, spectra, plan_grid(placed.box, survey, len(spectra.skeleton), power, 0.9 * allowed)
    )


def _finest(survey: Survey) -> float:
    """The highest spatial frequency of any fringe times its beams."""
    narrowest = min(beam.fwhm(band.frequencies.max()) for band, beam in zip(survey.bands, survey.beams, strict=True))
    u, v, w = survey.coverage(np.eye(3)).most
    return float(np.hypot(u, v) + _WIDEST * w + _APERTURE / narrowest + 1)
