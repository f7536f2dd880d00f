"""The model of a joint fit at one point: its prediction, its linear response to a change, and the adjoint of that.

Every kind of parameter acts through a `ModelChange`, and reads its gradient from a `ModelGradient`. So the engines
know no kind, and one prediction and one adjoint serve them all.
"""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from psc_cli.beams.terms import WIDTH
from psc_cli.engines.choose import summing_engine
from psc_cli.engines.direct import DirectEngine, PreparedView
from psc_cli.engines.forward import ForwardModel
from psc_cli.engines.protocol import EngineGradient, FluxGradient, ResponseGradient, View
from psc_cli.engines.responses import KEPT_MODES, MODES, merged
from psc_cli.engines.terms import Term, summed
from psc_cli.ms.dataset import Chunk
from psc_cli.options import Model
from psc_cli.sky.corrections import Corrected
from psc_cli.sky.refinement import Refinement
from psc_cli.solve.joint.components import FAINT, Components
from psc_cli.solve.joint.route import Route


@dataclass
class ModelChange:
    """A small change of the model over one chunk. What is None does not change.

    dish: (time, antenna, hand, term), of the dish parameters.
    widening: the fraction by which every beam is wider, while the apparent fluxes stay as they are.
    flux: (channel, component), of the Stokes I of the `Components`, in Jy as the model states them.
    factor: complex (row, correlation, channel), the fraction by which each visibility changes.
    responses: for any family of `engines.responses`, of its coefficients (antenna or 1, channel, hand, field).
    """

    dish: np.ndarray | None = None
    widening: float = 0.0
    flux: np.ndarray | None = None
    factor: np.ndarray | None = None
    responses: dict[str, np.ndarray] = field(default_factory=dict)

    def plus(self, other: "ModelChange") -> "ModelChange":
        responses = dict(self.responses)
        for family, values in other.responses.items():
            responses[family] = responses.get(family, 0) + values
        return ModelChange(
            _added(self.dish, other.dish),
            self.widening + other.widening,
            _added(self.flux, other.flux),
            _added(self.factor, other.factor),
            responses,
        )


def _added(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    if first is None or second is None:
        return second if first is None else first
    return first + second


class ModelGradient(NamedTuple):
    """The gradient of L = Re sum conj(weighted residual) V over one chunk, for each part of a `ModelChange`.

    The members in `flux` are numbers among the `Components`. A change of factor f changes L by Re sum conj(f) factor.
    """

    dish: np.ndarray
    widening: float
    flux: list[FluxGradient]
    factor: np.ndarray
    responses: list[ResponseGradient]


class DirectViews:
    """A chunk as the direct engine sees it, with the beams and without. Many sums over it may share this."""

    def __init__(self, chunk: Chunk, view: View) -> None:
        self.chunk = chunk
        self.view = view
        self._prepared: dict[bool, PreparedView] = {}

    def prepared(self, beamed: bool) -> PreparedView:
        if beamed not in self._prepared:
            self._prepared[beamed] = PreparedView(self.view if beamed else self.view.unbeamed())
        return self._prepared[beamed]


class ComponentSum:
    """The `chosen` components, with the fluxes of a refined `forward` model. Threads may share it.

    `model` says which engine may sum them, and how accurately. `changed` and its adjoint need the direct one.
    """

    def __init__(self, forward: ForwardModel, components: Components, chosen: np.ndarray, model: Model) -> None:
        self._forward = forward
        self._components = components
        self._chosen = chosen
        self._model = model
        self._routes: dict[int, dict[int, list[Route]]] = {}
        self._building = threading.Lock()

    def routes(self, chunk: Chunk) -> list[Route]:
        with self._building:
            if chunk.field.id not in self._routes:
                self._routes[chunk.field.id] = self._build(chunk.field.id)
            return self._routes[chunk.field.id][chunk.band.id]

    def _build(self, number: int) -> dict[int, list[Route]]:
        forward = self._forward
        field = forward.fields[number]
        chosen = self._chosen[self._components.seen(number)[self._chosen]]
        by_band: dict[int, list[Route]] = {}
        for bands in forward.receivers():
            routes = []
            for part, numbers in self._components.pieces(chosen, forward.refinement):
                units = forward.sides(field, bands, [Corrected.unit(part)])
                for side, unit in zip(forward.sides(field, bands, [part]), units, strict=True):
                    engine = summing_engine(side.part, forward.survey(field, bands, beamed=side.beamed), self._model)
                    routes.append(Route(side, unit, numbers[side.members], engine))
            by_band |= {band.id: routes for band in bands}
        return by_band

    def predict(self, chunk: Chunk, view: View) -> np.ndarray:
        """(row, correlation, term, channel); see `Engine.add`."""
        return summed([Term(route.engine, route.side.beamed) for route in self.routes(chunk)], view)

    def keep_responses(self, views: DirectViews) -> None:
        """Make `changed` and its adjoint faster, at the cost of memory."""
        for route in self.routes(views.chunk):
            assert isinstance(route.engine, DirectEngine)
            route.engine.keep_responses(views.prepared(route.side.beamed))

    def changed(self, views: DirectViews, flux: np.ndarray) -> np.ndarray:
        """The visibilities (row, correlation, channel) of stated fluxes (channel, any of all the `Components`)."""
        return self._with_fluxes(views, lambda route: flux[:, route.numbers] * route.conversion(views.view.frequencies))

    def widened(self, views: DirectViews) -> np.ndarray:
        """Likewise, of the change of the fluxes that goes with a unit `ModelChange.widening`."""
        return self._with_fluxes(views, lambda route: route.widening(views.view.frequencies))

    def _with_fluxes(self, views: DirectViews, fluxes: Callable[[Route], np.ndarray]) -> np.ndarray:
        view = views.view
        out = np.zeros((len(views.chunk.rows), len(view.correlations), 1, len(view.frequencies)), np.complex64)
        for route in self.routes(views.chunk):
            assert isinstance(route.engine, DirectEngine)
            flux = fluxes(route)
            if flux.any():
                route.engine.add_fluxes(views.prepared(route.side.beamed), flux, out)
        return out[:, :, 0]

    def flux_gradient(self, views: DirectViews, weighted: np.ndarray) -> list[FluxGradient]:
        """The adjoint of `changed`."""
        gradients = []
        for route in self.routes(views.chunk):
            assert isinstance(route.engine, DirectEngine)
            pieces = route.engine.flux_gradient(views.prepared(route.side.beamed), weighted)
            gradients += [_stated(route, piece) for piece in pieces]
        return gradients

    def gradient(self, chunk: Chunk, view: View, weighted: np.ndarray) -> ModelGradient:
        """All of a `ModelGradient` but its `factor`."""
        dish = np.zeros((len(view.angles), view.beam.count, 2, len(view.beam.terms)))
        widening = 0.0
        flux = []
        responses = []
        for route in self.routes(chunk):
            gradient = route.engine.gradient(route.view(view), weighted)
            dish += gradient.dish
            responses += gradient.responses
            if view.beam.errors and route.side.beamed:
                responses += _kept_modes(route, gradient)
            for piece in gradient.flux:
                flux.append(_stated(route, piece))
                if self._forward.refinement.keeps_apparent:
                    widening += np.sum(piece.values * route.widening(piece.frequencies, piece.members), dtype=float)
        if self._forward.refinement.keeps_apparent:
            widening += (dish[..., view.beam.terms.index(WIDTH)] * width_rates(view)[..., None]).sum()
        return ModelGradient(dish, float(widening), flux, np.zeros(0), merged(responses))


def _kept_modes(route: Route, gradient: EngineGradient) -> Iterator[ResponseGradient]:
    """The gradient for the KEPT_MODES: that for all antennas' MODES, and that for the fluxes that make up for them."""
    for response in gradient.responses:
        if response.family == MODES:
            yield response._replace(family=KEPT_MODES, values=response.values.sum(axis=0, keepdims=True))
    for frequencies, members, values in gradient.flux:
        by_log = values * route.fluxes(frequencies, members)
        by_mode = (route.keeping(frequencies, members) @ by_log[..., None])[..., 0]
        yield ResponseGradient(KEPT_MODES, 0, frequencies, np.stack([by_mode / 2, by_mode / 2], axis=1)[None])


def _stated(route: Route, piece: FluxGradient) -> FluxGradient:
    """An engine's gradient, as that for the stated fluxes of the `Components`."""
    values = piece.values * route.conversion(piece.frequencies, piece.members)
    return FluxGradient(piece.frequencies, route.numbers[piece.members], values)


def width_rates(view: View) -> np.ndarray:
    """The change of each dish's own width term (time, antenna) that widens its beam by a unit fraction."""
    rates = np.ones((len(view.angles), view.beam.count))
    if view.dish is not None:
        rates += view.dish[:, :, 0, 0, view.beam.terms.index(WIDTH)]
    return rates


class JointModel:
    """A `forward` model with the `refinement` of one point, as its `Components` and the rest.

    A faint rest goes without derivatives. Since it then need not follow the fit closely, `predict` leaves it out, and
    `predict_rest` gives it. An `earlier` model lends the rest's engines, if they still hold.
    """

    def __init__(self, components: Components, refinement: Refinement, earlier: "JointModel | None" = None) -> None:
        self.components = components
        self.forward = components.forward.refined(refinement)
        self.bright = ComponentSum(self.forward, components, np.arange(len(components)), self.forward.model)
        rough = replace(self.forward.model, accuracy=FAINT)
        self._informative = ComponentSum(self.forward, components, components.informative, rough)
        rest = earlier._rest if earlier else components.forward.with_sky(components.rest, components.rest_accuracy())
        self._rest: ForwardModel = rest.refined(replace(refinement, sources=[], rest_scale=1.0, corrections=None))
        self._rest.floor = self.forward.floor

    @property
    def follows_rest(self) -> bool:
        return self.components.has_rest and not self.components.has_faint_rest

    def exact(self, chosen: np.ndarray) -> ComponentSum:
        """Some of the components in the direct engine."""
        return ComponentSum(self.forward, self.components, chosen, replace(self.forward.model, engine="direct"))

    def prepared(self, field: int) -> None:
        """Build any grids now."""
        if self.follows_rest:
            self._rest.prepared(field)

    def predict_rest(self, chunk: Chunk, view: View) -> np.ndarray:
        """(row, correlation, term, channel), before `Refinement.rest_scale`."""
        return summed(self._rest.terms_of(chunk), view)

    def add_rest(self, chunk: Chunk, view: View, out: np.ndarray) -> None:
        """Add the rest to a prediction of the components, unless it is faint."""
        if self.follows_rest:
            out += np.float32(self.forward.refinement.rest_scale) * self.predict_rest(chunk, view)

    def predict(self, chunk: Chunk, view: View) -> np.ndarray:
        """(row, correlation, term, channel)."""
        out = self.bright.predict(chunk, view)
        self.add_rest(chunk, view, out)
        return out

    def gradient(self, chunk: Chunk, view: View, predicted: np.ndarray, weighted: np.ndarray) -> ModelGradient:
        """The adjoint, for a `weighted` residual. That and the visibilities are (row, correlation, channel)."""
        gradient = self.bright.gradient(chunk, view, weighted)
        dish = gradient.dish + self._rest_gradient(chunk, view, weighted)
        return gradient._replace(dish=dish, factor=predicted.conj() * weighted)

    def dish_gradient(self, chunk: Chunk, view: View, weighted: np.ndarray) -> np.ndarray:
        """`ModelGradient.dish` alone, and only to about a fraction FAINT of its square."""
        return self._informative.gradient(chunk, view, weighted).dish + self._rest_gradient(chunk, view, weighted)

    def _rest_gradient(self, chunk: Chunk, view: View, weighted: np.ndarray) -> np.ndarray | float:
        if not self.follows_rest:
            return 0.0
        gradients = [
            term.engine.gradient(view if term.beamed else view.unbeamed(), weighted).dish
            for term in self._rest.terms_of(chunk)
        ]
        return self.forward.refinement.rest_scale * sum(gradients)
