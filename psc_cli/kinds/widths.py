"""`--refine dishes` and `--refine beam`: the width of each dish's beam, and one factor on the width of all."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from psc_cli.beams.terms import UNITS, WIDTH, DishTerm, parse_terms
from psc_cli.kinds.base import Kind
from psc_cli.report.page import Plate, model_section, value_with_error
from psc_cli.solutions.types import Learned, Solutions
from psc_cli.solve.joint.model import ModelChange, ModelGradient, width_rates
from psc_cli.solve.joint.parameters import DISH, DishParameters, Place, Point, Setting, SharedParameters, Terms
from psc_cli.solve.joint.prior import Prior

if TYPE_CHECKING:
    from psc_cli.options import PointingSolve
    from psc_cli.report.page import Section
    from psc_cli.report.subject import Subject
    from psc_cli.simulation.truth import Simulation
    from psc_cli.solve.job import Solved

_WIDEST = 0.1  # the prior on a width that nothing is known of
_APPARENT = 0.02  # how far a beam model's width may be off
_FITTED = 0.003  # how much of that a fit may take up while the apparent fluxes are kept
_ROUND_TERMS = 0.01  # how much of a width the other round errors of an aperture may imitate
_TREND = 3.0  # sigma
_TERMS = (DishTerm(WIDTH, UNITS[WIDTH]),)


def _widening(at: Place, widths: np.ndarray) -> ModelChange:
    """A change (time, antenna) of each dish's width term."""
    dish = np.zeros((*widths.shape, 2, len(at.view.beam.terms)))
    dish[..., at.view.beam.terms.index(WIDTH)] = widths[..., None]
    return ModelChange(dish=dish)


def _width_gradient(gradient: ModelGradient, at: Place) -> np.ndarray:
    """The transpose of `_widening`."""
    return gradient.dish[..., at.view.beam.terms.index(WIDTH)].sum(axis=-1)


def _false_widths(widths: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """(antenna,): how wrong each may be, if the widths clearly follow the antennas' `distances` from the middle.

    A real dish's width has nothing to do with its place. But if the model's sources are a little too large or too
    small, the long baselines see them too faint or too bright, and the outer dishes' widths take that up.
    """
    used = np.isfinite(distances)
    places = np.where(used, distances - distances[used].mean(), 0)
    trend = places * (places @ widths) / max(places @ places, 1e-300)
    scatter = np.sum((widths - widths[used].mean() - trend)[used] ** 2) / max(used.sum() - 2, 1)
    if trend @ trend <= _TREND**2 * scatter:
        return np.zeros(len(widths))
    return np.maximum(np.abs(trend), np.sqrt(np.mean(trend[used] ** 2)))


class DishWidths(DishParameters):
    """Each dish's beam is wider by a fraction of its own.

    Their mean is held at zero: it is `BeamScale`, and trades against a radial gradient of the fluxes.
    """

    name = "dishes"
    meaning = "the differences between the beams' widths"
    longest_step = _WIDEST
    dish_terms = (WIDTH,)

    def __init__(self, setting: Setting) -> None:
        forward = setting.components.forward
        self.size = setting.layout.antennas
        self._term = forward.terms.index(WIDTH)
        self._distances = setting.distances
        self.prior = Prior.simple(np.zeros(self.size, int), [_WIDEST])

    def terms(self, at: Place) -> Terms:
        return Terms(DISH, np.array([self._term]), np.ones((1, 1, 1)), np.ones(1))

    def place(self, values: np.ndarray, errors: np.ndarray, point: Point) -> Point:
        dish = point.dish.copy()
        dish[:, self._term] = values
        dish_error = point.dish_error.copy()
        dish_error[:, self._term] = np.hypot(errors, _false_widths(values, self._distances))
        return replace(point, dish=dish, dish_error=dish_error)

    def change(self, step: np.ndarray, at: Place) -> ModelChange:
        return _widening(at, step[None])

    def gradient(self, gradient: ModelGradient, at: Place) -> np.ndarray:
        return _width_gradient(gradient, at).sum(axis=0)

    def start(self, earlier: Solutions) -> np.ndarray:
        if earlier.dish is None or WIDTH not in earlier.terms:
            return super().start(earlier)
        return np.median(earlier.dish.value[:, :, 0, earlier.terms.index(WIDTH)], axis=0)

    def learned(self) -> list[Learned]:
        return [Learned(self.name, "width", 100 * float(self.prior.sizes[0, 0]), "%")]


class BeamScale(SharedParameters):
    """Every beam is wider by this fraction. A single number cannot teach its prior, which stays wide."""

    name = "beam"
    size = 1
    longest_step = _WIDEST

    def __init__(self) -> None:
        self.prior = Prior.fixed(1, _WIDEST)

    def place(self, values: np.ndarray, errors: np.ndarray, point: Point) -> Point:
        scaled = replace(point.refinement, beam_scale=1 + float(values[0]), beam_scale_error=float(errors[0]))
        return replace(point, refinement=scaled)

    def change(self, step: np.ndarray, at: Place) -> ModelChange:
        return _widening(at, width_rates(at.view) * step[0] / (1 + at.values[self.name][0]))

    def gradient(self, gradient: ModelGradient, at: Place) -> np.ndarray:
        return np.sum(_width_gradient(gradient, at) * width_rates(at.view)) / (1 + at.values[self.name])

    def start(self, earlier: Solutions) -> np.ndarray:
        return np.array([earlier.refinement.beam_scale - 1 if earlier.refinement else 0.0])


class ApparentBeamScale(BeamScale):
    """The same with the apparent fluxes kept, so that the intrinsic ones follow the wider mean beam.

    The sky looks as it did, so only the beams' slopes tell the width, and the prior must be firmer. Free intrinsic
    fluxes would do the same, but along a curved valley that the fit cannot follow. The slopes go as 1 / width^2, so the
    width also trades against the size of all the offsets. The fit keeps to a narrow prior lest it wander along that
    valley, and the error bars allow for the rest.

    If the apertures have other errors too, this stands in for all the round ones that the dishes share.
    """

    def __init__(self, setting: Setting) -> None:
        self.prior = Prior.fixed(1, _FITTED, unfitted_variance=_APPARENT**2)
        self.is_nuisance = "apertures" in setting.refined
        self.is_damped = self.is_nuisance

    def place(self, values: np.ndarray, errors: np.ndarray, point: Point) -> Point:
        return super().place(
            values,
            np.hypot(errors, _ROUND_TERMS) if self.is_nuisance else errors,
            replace(point, refinement=replace(point.refinement, keeps_apparent=True, nominal_floor=True)),
        )

    def change(self, step: np.ndarray, at: Place) -> ModelChange:
        return ModelChange(widening=step[0] / (1 + at.values[self.name][0]))

    def gradient(self, gradient: ModelGradient, at: Place) -> np.ndarray:
        return gradient.widening / (1 + at.values[self.name])

    def evidence_gradient(self, measured_offsets: float) -> float:
        """That of -ln det(H + P) / 2, where each offset's H goes as 1 / width^4.

        Without it, a learned prior would narrow the beam so as to explain the data by smaller offsets.
        """
        return 2 * measured_offsets


class EachWidth(Kind):
    """The fraction by which each dish's beam is wider than the array's mean, constant in time."""

    name = "dishes"
    noun = "beam widths"
    terms = _TERMS

    def prior_meaning(self, part: str) -> str | None:
        meanings = {
            "width": "the differences between the widths of the dishes' beams",
        }
        return meanings.get(part)

    def is_redundant(self, named: set[str], solve: PointingSolve) -> bool:
        """`solve-shape` can fit each dish's width in each interval."""
        return WIDTH in parse_terms(solve.terms)

    def shared_parameters(self, setting: Setting) -> list[SharedParameters]:
        """Their mean comes too. Intrinsic fluxes that are refitted cannot measure it, unless the user names `beam`."""
        if "beam" in setting.refined:
            return [DishWidths(setting)]
        if setting.refined & {"sky", "flux"}:
            return [ApparentBeamScale(setting), DishWidths(setting)]
        return [*BEAM.shared_parameters(setting), DishWidths(setting)]

    def plates(self, subject: Subject) -> Iterator[Plate]:
        from psc_cli.plots.shape import aperture_terms

        if subject.tracks and WIDTH in subject.solutions.refined_terms:
            text = "The fraction by which each dish's beam is wider than the array's mean."
            yield Plate("widths", "Beam widths", text, aperture_terms(subject.tracks, [WIDTH], subject.true_terms))

    def simulate(self, truth: Solutions, simulation: Simulation) -> Solutions:
        widths = simulation.errors.width_scatter * simulation.deviates[:, [truth.terms.index(WIDTH)]]
        return truth.with_terms(self.term_names, widths)


class CommonWidth(Kind):
    """One factor on the width of every beam: `Refinement.beam_scale`."""

    name = "beam"
    noun = "factors on the beam's width"
    terms = _TERMS

    def shared_parameters(self, setting: Setting) -> list[SharedParameters]:
        is_apparent = setting.components.forward.model.sky_flux == "apparent"
        return [ApparentBeamScale(setting) if is_apparent else BeamScale()]

    def inspect_phrases(self, solutions: Solutions) -> Iterator[str]:
        if solutions.refinement and solutions.refinement.beam_scale != 1:
            yield f"beam width x {solutions.refinement.beam_scale:.4f}"

    def solve_lines(self, result: Solved) -> Iterator[str]:
        scales = result.refinement
        if scales and scales.beam_scale_error:
            yield f"The beam is {scales.beam_scale:.4f} +- {scales.beam_scale_error:.4f} times the model's width."

    def sections(self, solutions: Solutions) -> Iterator[Section]:
        if scales := solutions.refinement:
            factor = value_with_error(scales.beam_scale, scales.beam_scale_error)
            yield model_section(f"Factor on the beam's width: {factor}.")


DISHES = EachWidth()
BEAM = CommonWidth()
