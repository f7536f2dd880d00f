"""The groups of options that jobs share. Quantities are strings with units, as on the command line."""

from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Selection:
    """Which data to use, in CASA's syntax. An empty string selects everything."""

    field: str = ""
    spw: str = ""
    scan: str = ""
    timerange: str = ""
    uvrange: str = ""
    antenna: str = ""


@dataclass(frozen=True)
class Model:
    """The sky and the instrument that visibilities are predicted from.

    `antenna_beams` maps a pattern of antenna names (`m0*`) to a beam that replaces `beam` for those antennas.
    `squint` is `XEL,EL` in arcsec at 1 GHz, `none`, or None for the beam model's own.
    `pointing_centre` is `RA,DEC` (J2000), or None for FIELD.DELAY_DIR.
    """

    sky: tuple[str, ...] = ()
    sky_flux: Literal["intrinsic", "apparent"] = "intrinsic"
    beam: str = "auto"
    antenna_beams: dict[str, str] = field(default_factory=dict)
    squint: str | None = None
    pointing_centre: str | None = None
    smearing: bool = True
    engine: Literal["auto", "direct", "aproject"] = "auto"
    accuracy: float = 1e-4


@dataclass(frozen=True)
class Resources:
    """What a job may use. `threads` of None means every core available to the process."""

    threads: int | None = None
    memory: str | None = None
    lock_timeout: str = "60s"


@dataclass(frozen=True)
class GainSolve:
    """How `solve-di` fits its gains."""

    mode: Literal["diagonal", "phase", "full"] = "diagonal"
    solint: str = "1min"
    solbw: str = "spw"
    robust: bool = True
    refant: str | None = None
    min_snr: float = 3.0
    max_flagged: float = 0.5


@dataclass(frozen=True)
class PointingSolve:
    """How `solve-pointing` fits its offsets.

    `gain_solint` of None means `solint`. Offsets less certain than `max_error` are flagged; None means a tenth of the
    beam's width at half power.
    """

    solint: str = "5min"
    solbw: str = "all"
    fit_gains: bool = True
    gain_solint: str | None = None
    gain_solbw: str = "spw"
    per_pol: bool = False
    tie_antennas: bool = False
    robust: bool = True
    refant: str | None = None
    min_snr: float = 3.0
    max_error: str | None = None
    max_flagged: float = 0.5
