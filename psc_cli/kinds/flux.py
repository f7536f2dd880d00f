"""`--refine flux`: a factor on the flux of each bright source, and a change in its spectral index."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from psc_cli.engines.signal import group_sources
from psc_cli.errors import UsageError
from psc_cli.kinds.base import Kind
from psc_cli.kinds.turning import Turning
from psc_cli.report.page import Section, Table, model_section, value_with_error
from psc_cli.sky.refinement import RefinedSource, name_of
from psc_cli.solutions.types import Learned, Solutions
from psc_cli.solve.groups import FieldGroup, apparent_powers, field_groups
from psc_cli.solve.joint.jacobian import FactoredColumns
from psc_cli.solve.joint.model import ModelChange, ModelGradient
from psc_cli.solve.joint.parameters import Place, Point, Setting, SharedParameters
from psc_cli.solve.joint.prior import Prior
from psc_cli.solve.joint.subspace import StructuredParameters, Subspace, every_direction

if TYPE_CHECKING:
    from psc_cli.options import PointingSolve
    from psc_cli.solve.job import Solved
    from psc_cli.solve.joint.jacobian import Jacobian, JacobianPiece

_NAMED_SOURCES = 3  # at the end of a solve
_WIDEST = [0.2, 0.3]  # in scale and in index
_WIDE_BAND = 1.15  # the ratio of frequencies from which spectral indices are solved
_MOST_INDICES = 30
_SCALE = 1e-4  # how far the flux scale may stray


class SourceScales(StructuredParameters):
    """The parameters are each source's scale less 1, then that of all the rest if there is any, and then the indices.

    Free gains cannot tell the flux scale, so the mean of the scales, weighted by apparent power, is held at 1. In a
    mosaic, so is that of each of the `field_groups`.
    """

    name = "flux"
    longest_step = 0.5

    def __init__(self, setting: Setting) -> None:
        self._components = components = setting.components
        self._fit_gains = setting.solve.fit_gains
        forward = components.forward
        frequencies = forward.ms.selected_frequencies
        self._reference = float(np.exp(np.log(frequencies).mean()))
        self._sources: list[RefinedSource] = []
        self._owners = np.full(len(components), -1)  # each component's source
        for number, members, _ in group_sources(forward, setting.solve.refine_sources):
            members = members[components.numbers(number, members) >= 0]
            if len(members):
                part = forward.sky.parts[number]
                flux = float(part.take(members).flux(np.array([self._reference])).sum())
                self._owners[components.numbers(number, members)] = len(self._sources)
                self._sources.append(RefinedSource(name_of(part, members.tolist()), number, members.tolist(), flux))
        if not self._sources:
            raise UsageError("--refine flux needs a sky model from a file, with flux in Stokes I: give one with --sky")
        self._has_rest = forward.components > int(np.count_nonzero(self._owners >= 0))
        self._scales = len(self._sources) + self._has_rest
        self._indices = 0
        if frequencies.max() > _WIDE_BAND * frequencies.min():
            self._indices = min(len(self._sources), _MOST_INDICES)
        self.size = self._scales + self._indices
        self.prior = Prior.simple(np.repeat([0, 1], [self._scales, self._indices]), _WIDEST)
        self._power_fractions = np.zeros((1, self.size))  # of each group
        self._scale_groups = np.zeros(self._scales, int)  # the rest counts with the first

    def _unpacked(self, values: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        """The values for each source's scale, for that of the rest, and for each source's index."""
        count = len(self._sources)
        rest = float(values[count]) if self._has_rest else 0.0
        return values[:count], rest, np.pad(values[self._scales :], (0, count - self._indices))

    def place(self, values: np.ndarray, errors: np.ndarray, point: Point) -> Point:
        scales, rest, indices = self._unpacked(values)
        # The model's own flux scale is as uncertain as the mean of its sources is.
        group_errors = np.sqrt(self._power_fractions**2 @ self.prior.variances)
        scale_errors = np.hypot(errors[: self._scales], group_errors[self._scale_groups])
        sources = [
            replace(
                source,
                scale=1 + float(scales[k]),
                scale_error=float(scale_errors[k]),
                index=float(indices[k]),
                index_error=float(errors[self._scales + k]) if k < self._indices else None,
            )
            for k, source in enumerate(self._sources)
        ]
        refinement = replace(
            point.refinement,
            reference_hz=self._reference,
            sources=sources,
            rest_scale=1 + rest,
            rest_scale_error=float(scale_errors[-1]) if self._has_rest else None,
        )
        return replace(point, refinement=refinement)

    def _spectra(self, frequencies: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each component's flux (frequency, component) for a scale of 1, or zero; and ln(frequency / reference)."""
        logs = np.log(frequencies / self._reference)[:, None]
        flux = self._components.flux(frequencies) * np.exp(logs * self._unpacked(values)[2][self._owners])
        return np.where(self._owners >= 0, flux, 0), logs

    def change(self, step: np.ndarray, at: Place) -> ModelChange:
        """A change of the rest is one of all the visibilities, with the sources taken back out."""
        values = at.values[self.name]
        scales, rest, _ = self._unpacked(values)
        scale_steps, rest_step, index_steps = self._unpacked(step)
        factor = rest_step / (1 + rest)
        spectra, logs = self._spectra(at.view.frequencies, values)
        by_source = scale_steps + (1 + scales) * (logs * index_steps - factor)
        return ModelChange(flux=spectra * by_source[:, self._owners], factor=np.array(factor, np.complex64))

    def gradient(self, gradient: ModelGradient, at: Place) -> np.ndarray:
        values = at.values[self.name]
        scales, rest, _ = self._unpacked(values)
        by_scale = np.zeros(len(scales))
        by_index = np.zeros(len(scales))
        for frequencies, members, flux_gradient in gradient.flux:
            spectra, logs = self._spectra(frequencies, values)
            products = flux_gradient * spectra[:, members]
            owners = np.maximum(self._owners[members], 0)
            by_scale += np.bincount(owners, products.sum(axis=0), len(scales))
            by_index += np.bincount(owners, (products * logs).sum(axis=0), len(scales)) * (1 + scales)
        by_rest = (gradient.factor.real.sum(dtype=float) - by_scale @ (1 + scales)) / (1 + rest)
        return np.concatenate([by_scale, [by_rest] if self._has_rest else [], by_index[: self._indices]])

    def _groups(self, fields: list[int]) -> list[FieldGroup]:
        """The groups of those fields, each with the numbers of its sources."""
        components = self._components
        owned = np.flatnonzero(self._owners >= 0)
        powers = apparent_powers(components.forward, fields, components.parts[owned], components.members[owned])
        by_source = [np.bincount(self._owners[owned], np.sqrt(row), len(self._sources)) ** 2 for row in powers]
        return field_groups(fields, np.reshape(by_source, (len(fields), len(self._sources))))

    def _set_gauges(self, jacobian: Jacobian) -> None:
        """Hold the flux scale of each group."""
        fractions: list[np.ndarray] = []
        self._scale_groups[:] = 0
        for group in self._groups(sorted({piece.at.interval.field for piece in jacobian.pieces})):
            power = jacobian.projection(self, lambda piece: piece.predicted, group.fields)
            if power[: self._scales].sum() > 0:
                self._scale_groups[group.components] = len(fractions)
                fractions.append(power / power[: self._scales].sum())
        self._power_fractions = np.array(fractions or [np.zeros(self.size)])
        self.prior.gauges = self._power_fractions.T / _SCALE

    def subspace(self, jacobian: Jacobian) -> Subspace:
        """Each source is summed on its own, and once for both of its parameters."""
        if self._fit_gains:
            self._set_gauges(jacobian)
        values = jacobian.state.values[self.name]
        scales, rest, _ = self._unpacked(values)
        sums = [jacobian.model.exact(np.flatnonzero(self._owners == k)) for k in range(len(scales))]

        def columns(piece: JacobianPiece) -> FactoredColumns:
            spectra, logs = self._spectra(piece.at.view.frequencies, values)
            sources = np.stack([source_sum.changed(piece.views, spectra) for source_sum in sums], axis=-1)
            by_rest = (piece.predicted - sources @ (1 + scales))[..., None] / (1 + rest)
            by_index = sources[..., : self._indices] * ((1 + scales[: self._indices]) * logs)
            parts = sources, by_rest[..., : self._scales - len(scales)], by_index
            return FactoredColumns.plain(np.concatenate(parts, axis=-1))

        return every_direction(self)._replace(columns=columns)

    def learned(self) -> list[Learned]:
        scale, index = self.prior.sizes[0].tolist()
        sizes = [Learned(self.name, "scale", 100 * scale, "%")]
        if self._indices:
            sizes.append(Learned(self.name, "index", index, ""))
        return sizes


class SourceFluxes(Kind):
    """The `Refinement.sources`, brightest first."""

    name = "flux"
    noun = "refined fluxes"

    def prior_meaning(self, part: str) -> str | None:
        meanings = {
            "scale": "the errors of the bright sources' fluxes in the model",
            "index": "the errors of their spectral indices",
        }
        return meanings.get(part)

    def is_redundant(self, named: set[str], solve: PointingSolve) -> bool:
        return "sky" in named

    def shared_parameters(self, setting: Setting) -> list[SharedParameters]:
        return [SourceScales(setting), Turning(setting)]

    def inspect_phrases(self, solutions: Solutions) -> Iterator[str]:
        if solutions.refinement and solutions.refinement.sources:
            yield f"{len(solutions.refinement.sources)} fluxes"

    def solve_lines(self, result: Solved) -> Iterator[str]:
        if result.refinement and (sources := result.refinement.sources):
            brightest = ", ".join(
                f"{source.name} x {source.scale:.3f} +- {source.scale_error:.3f}" for source in sources[:_NAMED_SOURCES]
            )
            yield f"Refined the flux of {len(sources)} sources; the brightest: {brightest}."

    def sections(self, solutions: Solutions) -> Iterator[Section]:
        refinement = solutions.refinement
        if not (refinement and refinement.sources):
            return
        header = ["source", "components", "flux (Jy)", "factor on flux", "change in spectral index"]
        rows = [
            [
                source.name,
                str(len(source.members)),
                f"{source.flux_jy:.4g}",
                value_with_error(source.scale, source.scale_error),
                value_with_error(source.index, source.index_error),
            ]
            for source in refinement.sources
        ]
        yield model_section(f"Fluxes are the model's at {refinement.reference_hz / 1e6:.6g} MHz.", Table(header, rows))


FLUX = SourceFluxes()
