"""`--refine sky`: a correction to the spectrum of every component of the sky model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from psc_cli.kinds.base import Kind
from psc_cli.measures.series import Legendre
from psc_cli.report.page import Section, model_section
from psc_cli.sky.corrections import Corrections

if TYPE_CHECKING:
    from psc_cli.solutions.types import Solutions
    from psc_cli.solve.job import Solved
    from psc_cli.solve.joint.parameters import Setting, SharedParameters


class ComponentSpectra(Kind):
    """The `Refinement.corrections`, which are too many for JSON and so have a record of their own."""

    name = "sky"
    noun = "corrections to the components"
    refits_components = True

    def prior_meaning(self, part: str) -> str | None:
        meanings = {
            "own flux": "the error of a model component, as a fraction of its flux",
            "neighbours' flux": "a further error, as a fraction of the flux around the component",
            "floor": "the error that even the faintest components have",
        }
        return meanings.get(part)

    def shared_parameters(self, setting: Setting) -> list[SharedParameters]:
        from psc_cli.kinds.beam_shift import BeamShift
        from psc_cli.kinds.sky_amplitudes import SkyAmplitudes  # it imports much of SciPy
        from psc_cli.kinds.turning import Turning

        amplitudes = SkyAmplitudes(setting)
        parameters = [amplitudes, Turning(setting)]
        if setting.solve.smooth:
            parameters.append(BeamShift(setting, amplitudes.absorbed))
        return parameters

    def record(self, solutions: Solutions) -> dict[str, Any] | None:
        corrections = solutions.refinement.corrections if solutions.refinement else None
        if not corrections:
            return None
        return {
            "FREQ_RANGE": np.array([corrections.spectrum.low, corrections.spectrum.high]),
            "PART": corrections.parts.astype(np.int32),
            "MEMBER": corrections.members.astype(np.int32),
            "COEFFICIENTS": np.ascontiguousarray(corrections.coefficients),
            "CHECKSUM": corrections.checksum,
        }

    def with_record(self, solutions: Solutions, record: dict[str, Any]) -> Solutions:
        if solutions.refinement is None:
            return solutions
        spectrum = Legendre(len(record["COEFFICIENTS"]), *record["FREQ_RANGE"].tolist())
        corrections = Corrections(
            spectrum, record["PART"], record["MEMBER"], record["COEFFICIENTS"], record["CHECKSUM"]
        )
        return replace(solutions, refinement=replace(solutions.refinement, corrections=corrections))

    def inspect_phrases(self, solutions: Solutions) -> Iterator[str]:
        if solutions.refined_components:
            yield f"the spectra of {solutions.refined_components} components"

    def solve_lines(self, result: Solved) -> Iterator[str]:
        if result.refined_components:
            yield f"Refined the spectra of {result.refined_components} components."

    def sections(self, solutions: Solutions) -> Iterator[Section]:
        if solutions.refinement and solutions.refinement.corrections:
            yield model_section(f"The spectra of {solutions.refined_components} components were refitted.")


SKY = ComponentSpectra()
