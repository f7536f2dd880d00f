"""The groups of options that jobs share. Quantities are strings with units, as on the command line."""

from dataclasses import dataclass, field
from typing import Any, Literal

from psc_cli.measures.units import quantity

DEFAULT_MODEL_TERMS = "P1,P3,P4,P5,P6,P7,P8"  # of a pointing model: those with a mechanical cause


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
    `field_skies` maps a selection of fields to a sky model that only they see, besides any in `sky`.
    `squint` is `XEL,EL` in arcsec at 1 GHz, `none`, or None for the beam model's own.
    `pointing_centre` is `RA,DEC` (J2000), or None for FIELD.DELAY_DIR.
    `parang` turns Stokes Q and U into the frame of the feeds, for data that are not corrected for parallactic angle.
    `skip_bad_rows` leaves out a list's malformed rows with a warning, where they would refuse it.
    `smearing_shares` are the correlator's own shares of the bandwidth and of the time smearing, in data that were
    rephased: 1 / n^2 if they were then averaged n times.
    `derotated` says that the data have been turned into the frame of the sky, as by `applycal(parang=True)`.
    Where `sky_flux`, `smearing` or either of the last two is None, the files' origin, the set or its data decide.
    `together` is what several sets that were solved as one have in common; psc fills it in, and docs/tables.md has it.
    """

    sky: tuple[str, ...] = ()
    sky_flux: Literal["intrinsic", "apparent"] | None = None
    beam: str = "auto"
    antenna_beams: dict[str, str] = field(default_factory=dict)
    squint: str | None = None
    pointing_centre: str | None = None
    smearing: bool | None = None
    engine: Literal["auto", "direct", "aproject"] = "auto"
    accuracy: float = 1e-4
    field_skies: dict[str, str] = field(default_factory=dict)
    parang: bool = False
    skip_bad_rows: bool = False
    smearing_shares: tuple[float, float] | None = None
    derotated: bool | None = None
    together: dict[str, Any] | None = None

    @property
    def skies(self) -> tuple[str, ...]:
        """Every sky model, whichever fields see it."""
        return *self.sky, *self.field_skies.values()

    @property
    def has_sky(self) -> bool:
        return bool(self.skies)


@dataclass(frozen=True, kw_only=True)
class SettledModel(Model):
    """A model with nothing left open, whose files have absolute names. `engines.settling.settle` makes it.

    The journal, the workers and the table all get this one object, so that none of them decides anything again.
    `refitted` is how many of the brightest components `--refine sky` may refit, or None for no limit.
    `refit_bytes` is the memory that a joint fit plans its blocks and its sample for.
    """

    sky_flux: Literal["intrinsic", "apparent"] = field()
    smearing: bool = field()
    smearing_shares: tuple[float, float] = field()
    derotated: bool = field()
    refitted: int | None = None
    refit_bytes: int | None = None

    def __post_init__(self) -> None:
        for name in ("sky_flux", "smearing", "smearing_shares", "derotated"):
            if getattr(self, name) is None:
                raise ValueError(f"a settled model cannot leave {name} open")


@dataclass(frozen=True)
class Resources:
    """What a job may use. `threads` of None means every core available to the process.

    With a Dask `scheduler`, `threads` and `memory` hold for each worker process.
    """

    threads: int | None = None
    memory: str | None = None
    lock_timeout: str = "60s"
    scheduler: str | None = None

    @property
    def lock_seconds(self) -> float:
        return quantity(self.lock_timeout, "duration", zero=True)


@dataclass(frozen=True)
class GainSolve:
    """How `solve-di` fits its gains.

    solint: a duration such as `1min`, or `int`, `scan` or `all`. solbw: a bandwidth such as `64MHz`, or `spw` or `all`.
    robust: give outliers less weight. refant: the name of the antenna whose phase is zero; None for a central one.
    min_snr: gains below this signal-to-noise ratio are flagged.
    max_flagged: the quality gate fails if a larger fraction of the solutions is flagged.
    """

    gain_type: Literal["diagonal", "phase", "full"] = "diagonal"
    solint: str = "1min"
    solbw: str = "spw"
    robust: bool = True
    refant: str | None = None
    min_snr: float = 3.0
    max_flagged: float = 0.5


@dataclass(frozen=True)
class PointingSolve:
    """How `solve-pointing` fits its offsets.

    `solint` and `solbw` are the offsets' intervals, and `gain_solint` and `gain_solbw` the gains'. They are written as
    in `GainSolve`, which also has `robust`, `refant`, `min_snr` and `max_flagged`.
    `gain_solint` of None means `solint`.
    `per_pol` gives each polarisation an offset of its own, and `tie_antennas` gives the whole array one.
    Offsets less certain than the angle `max_error` are flagged; None means a tenth of the beam's width at half power.
    `refine` lists any of the kinds in `psc_cli.registry`, or `all`, with commas between them.
    `refine_sources` is the most sources that `flux` takes. `smooth` ties the intervals together in time.
    `terms` lists aperture terms to solve for as well, as `solve-shape` does.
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
    refine: str = ""
    refine_sources: int = 100
    terms: str = ""
    smooth: bool = False

    def gains_alone(self, gain_type: Literal["diagonal", "phase"] = "diagonal") -> GainSolve:
        """The solve for these gains, with the dishes held nominal."""
        solint = self.gain_solint or self.solint
        return GainSolve(gain_type, solint, self.gain_solbw, self.robust, self.refant, self.min_snr)


@dataclass(frozen=True)
class Imaging:
    """A square image about the phase centre. `weight` is `natural`, `uniform` or `briggs[:ROBUSTNESS]`."""

    size: int = 1024
    cell: str = "4arcsec"
    weight: str = "natural"


@dataclass(frozen=True)
class Loop:
    """How `selfcal` images and when it stops: at most `rounds` solves, each followed by a deconvolution."""

    rounds: int = 15
    sub_bands: int = 4
    spectral_terms: int = 3
    multiscale: bool = False
    gains_only: bool = False


@dataclass(frozen=True)
class Observation:
    """An observation that has not been made: what `simulate` writes, and what `budget` assumes without a set.

    `layout` names a bundled array or a layout file; `antennas` keeps that many, spread through its list.
    `hour_angle` is that of the middle of the observation, in hours. `frequency` is the middle of the band.
    """

    layout: str = "vla-c"
    antennas: int | None = None
    direction: str = "08:13:59.0,+45.44.30"
    hour_angle: float = -2.0
    duration: str = "10min"
    scans: int = 1
    scan_gap: str = "1h"
    integration: str = "10s"
    frequency: str = "1.5GHz"
    bandwidth: str = "320MHz"
    channels: int = 32
    spws: int = 1
    correlations: int = 2


@dataclass(frozen=True)
class Errors:
    """What spoils a simulated observation.

    Each axis of each dish has a fixed offset within +-`offset`, plus a sine wave of amplitude `drift`.
    Gains are drawn anew every `gain_interval`, with Gaussian scatter `gain_amplitude` (a fraction) and `gain_phase`.
    Each aperture term in `terms` is fixed, with a scatter of `deformation` radians of phase (a tenth of that in width).
    The beams' widths scatter by the share `width_scatter`, and each baseline's amplitude and phase by `closure_errors`.
    `ionosphere` is the rms phase gradient between antennas 2 km apart, in radians a degree at 1 GHz, on each axis.
    `delays` is their scatter in nanoseconds, drawn anew with the gains. The rest are fractions, or radians of phase:
    `bandpass_errors` in each channel, `aperture_errors` in each Zernike term, and `source_errors` and `polarisation`
    towards the brightest sources.
    """

    sefd: str = "358Jy"
    offset: str = "20arcsec"
    drift: str = "5arcsec"
    gain_amplitude: float = 0.0
    gain_phase: str = "0deg"
    gain_interval: str = "scan"
    seed: int = 1
    terms: str = ""
    deformation: float = 0.15
    width_scatter: float = 0.0
    ionosphere: float = 0.0
    closure_errors: float = 0.0
    delays: float = 0.0
    bandpass_errors: float = 0.0
    aperture_errors: float = 0.0
    source_errors: float = 0.0
    polarisation: float = 0.0


@dataclass(frozen=True)
class Sensitivity:
    """A dish's noise: `sefd`, or a system temperature in kelvin and an aperture efficiency. None means the preset's."""

    sefd: str | None = None
    tsys: float | None = None
    efficiency: float | None = None
