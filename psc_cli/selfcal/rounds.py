"""The state of a self-calibration between rounds."""

from dataclasses import dataclass

import numpy as np

from psc_cli import registry
from psc_cli.beams.aperture_errors import ApertureErrors
from psc_cli.imaging.imager import Images
from psc_cli.measures.series import Legendre
from psc_cli.ms.fingerprint import Fingerprint
from psc_cli.sky.corrections import Corrections
from psc_cli.sky.refinement import RefinedSource, Refinement
from psc_cli.sky.source_errors import BrightSources, SourceErrors
from psc_cli.solutions.types import Layer, Solutions


@dataclass(frozen=True)
class Round:
    """What one round solved for, and the image that came of it. One that made things worse is not `kept`."""

    number: int
    solved: str
    noise_jy: float
    dynamic_range: float
    components: int
    kept: bool


@dataclass(frozen=True)
class Progress:
    """The rounds so far, the next stage, and the best round's model (term, y, x), residual and solutions."""

    rounds: list[Round]
    stage: int
    model: np.ndarray
    images: Images
    solutions: Solutions | None

    @property
    def best(self) -> Round:
        return [one_round for one_round in self.rounds if one_round.kept][-1]


# All that a `Progress` is made of, for the journal.
STATE_TYPES: tuple[type, ...] = Progress, Round, Images, Solutions, Layer, Fingerprint
STATE_TYPES += Refinement, RefinedSource, Corrections, Legendre, ApertureErrors, SourceErrors, BrightSources
STATE_TYPES += tuple(kind.layer_type for kind in registry.load_all() if kind.layer_type)
