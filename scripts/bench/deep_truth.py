"""A deep L-band field for the VLA, with the errors that real data have.

This module imports nothing from psc, so the data test psc's conventions and models as well as its solver.
A place on the sky is the complex number l + i m, and one in a dish's frame is cross-elevation + i elevation.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from math import comb

import erfa
import numpy as np
from casacore.tables import table
from scipy.ndimage import map_coordinates
from scipy.special import j1

ARCSEC = np.pi / 180 / 3600
ARCMIN = 60 * ARCSEC
LIGHT_SPEED = 299_792_458.0
REFERENCE = 1.4e9  # Hz, of the fluxes and of the apertures' phases
DIAMETER = 25.0  # m
SQUINT = 72.2, -7.5  # the centre of the R beam in arcsec at 1 GHz; that of the L beam is opposite

RADIUS = 48 * ARCMIN
BRIGHT = (1.1, 8), (0.8, 14), (0.9, 19)  # Jy, and arcmin from the axis; the beam is 30 arcmin wide
FAINTEST, BRIGHTEST, COUNT, SLOPE = 3e-4, 0.2, 550, 0.85  # of the other sources: N(> S) goes as S^-SLOPE

# The rms of each Zernike term of an aperture, by its radial order: a fraction in amplitude, and radians in phase.
# Order 1 would be a pointing offset. psc fits no order above 4.
APERTURE_ERRORS = {2: 0.02, 3: 0.02, 4: 0.02, 5: 0.005, 6: 0.005}
COMA = 0.05  # radians rms, which all the dishes share
FAR_FIELD_EDGE, FAR_FIELD_STEP = 8.0, 0.04  # in u, which is pi DIAMETER sin(angle) / wavelength


@dataclass
class Sky:
    """Round Gaussians. flux: Jy at REFERENCE. spectra: (component, 2), the index and curvature. width: FWHM in rad."""

    places: np.ndarray
    flux: np.ndarray
    spectra: np.ndarray
    width: np.ndarray

    def __add__(self, other: "Sky") -> "Sky":
        return Sky(*(np.concatenate([getattr(self, part.name), getattr(other, part.name)]) for part in fields(self)))

    def take(self, which: np.ndarray) -> "Sky":
        return Sky(*(getattr(self, part.name)[which] for part in fields(self)))

    def flux_at(self, frequency: float) -> np.ndarray:
        ratio = frequency / REFERENCE
        return self.flux * ratio ** (self.spectra[:, 0] + self.spectra[:, 1] * np.log10(ratio))

    def cosines(self) -> np.ndarray:
        """l, m and n - 1, as (3, component)."""
        return np.array([self.places.real, self.places.imag, np.sqrt(1 - abs(self.places) ** 2) - 1])


def alike(places: np.ndarray, flux: float, index: float = -0.7, width: float = 0.0) -> Sky:
    """Components that differ only in their places."""
    count = len(places)
    return Sky(places, np.full(count, flux), np.tile([index, 0.0], (count, 1)), np.full(count, width))


def draw_points(rng: np.random.Generator) -> Sky:
    """Sources at any place between the pixels, with curved spectra. A third are double. The bright ones come first."""
    flux = (FAINTEST * rng.random(COUNT) ** (-1 / SLOPE)).clip(max=BRIGHTEST)
    places = RADIUS * np.sqrt(rng.random(COUNT)) * np.exp(2j * np.pi * rng.random(COUNT))
    flux[:3], distances = np.transpose(BRIGHT)
    places[:3] = distances * ARCMIN * np.exp(2j * np.pi * (rng.random() + np.arange(3) / 3))
    spectra = np.column_stack([rng.normal(-0.7, 0.25, COUNT), rng.normal(0, 0.2, COUNT)])
    double = np.flatnonzero(rng.random(COUNT) < 1 / 3)
    lobes = places[double] + rng.uniform(4, 40, len(double)) * ARCSEC * np.exp(2j * np.pi * rng.random(len(double)))
    second = flux[double] * rng.uniform(0.2, 0.5, len(double))
    flux[double] -= second
    places = np.append(places, lobes)
    return Sky(places, np.append(flux, second), np.vstack([spectra, spectra[double]]), np.zeros(len(places)))


def draw_field(rng: np.random.Generator) -> dict[str, Sky]:
    """The parts of the sky. The faint points and the halo are too faint for the imager to put into its model."""
    points = draw_points(rng)
    # The varying source, the radio galaxy and the halo each lie between two of the three bright sources.
    between = -points.places[:3] / abs(points.places[:3]) * ARCMIN
    along = np.linspace(-1, 1, 30)
    trail = 75 * ARCSEC * (along + 0.4j * along**2) + 8 * ARCSEC * (rng.normal(size=30) + 1j * rng.normal(size=30))
    faint = 20 * ARCMIN * np.sqrt(rng.random(400)) * np.exp(2j * np.pi * rng.random(400))
    return {
        "points": points,
        "sidelobe": alike(np.array([47.5 * ARCMIN * np.exp(0.7j)]), 5.0),
        "varying": alike(10 * between[:1], 0.1, index=0.0),
        "galaxy": alike(12 * between[1] + trail, 0.002, index=-0.9, width=20 * ARCSEC),
        "faint": alike(faint, 40e-6),
        "halo": alike(6 * between[2:], 0.01, index=-1.2, width=4 * ARCMIN),
    }


class Track:
    """The geometry of a Measurement Set that has one field, one spectral window and every baseline at every time."""

    def __init__(self, ms: str) -> None:
        with table(ms, ack=False) as main:
            self.times = np.unique(main.getcol("TIME"))
            self.uvw = main.getcol("UVW").reshape(len(self.times), -1, 3)
            self.first = main.getcol("ANTENNA1", 0, self.uvw.shape[1])
            self.second = main.getcol("ANTENNA2", 0, self.uvw.shape[1])
            self.scans = main.getcol("SCAN_NUMBER")[:: self.uvw.shape[1]]
            self.sigma = main.getcell("SIGMA", 0)[0]
        with table(f"{ms}/SPECTRAL_WINDOW", ack=False) as windows:
            self.frequencies = windows.getcell("CHAN_FREQ", 0)
        with table(f"{ms}/ANTENNA", ack=False) as antennas:
            self.positions = antennas.getcol("POSITION")
        with table(f"{ms}/FIELD", ack=False) as field:
            ra, dec = field.getcell("PHASE_DIR", 0)[0]
        self.east = np.array([-np.sin(ra), np.cos(ra), 0])
        self.centre = erfa.s2c(ra, dec)
        self.north = np.cross(self.centre, self.east)
        self.shape = *self.uvw.shape[:2], len(self.frequencies), 2  # time, baseline, channel, polarisation

    def parallactic_angles(self) -> np.ndarray:
        """The position angle of each dish's zenith (time, antenna)."""
        longitude, latitude, _ = erfa.gc2gd(1, self.positions)
        days = self.times / 86400
        zenith = erfa.s2c(longitude, latitude) @ erfa.c2t06a(2400000.5, days, 2400000.5, days, 0, 0)
        return np.arctan2(zenith @ self.east, zenith @ self.north)

    def antenna_uvw(self) -> np.ndarray:
        """(time, antenna, 3), such that a baseline's UVW is that of its first antenna less that of its second."""
        antennas = np.eye(len(self.positions))
        return np.linalg.pinv(antennas[self.first] - antennas[self.second]) @ self.uvw

    def sky_coordinates(self, places: np.ndarray) -> np.ndarray:
        """Right ascension and declination (2, place) in radians."""
        cosines = np.column_stack([places.real, places.imag, np.sqrt(1 - abs(places) ** 2)])
        return np.array(erfa.c2s(cosines @ [self.east, self.north, self.centre]))


def drift(rng: np.random.Generator, times: np.ndarray, scale: float, *shape: int) -> np.ndarray:
    """Sums of many slow waves (time, ...), of unit variance. They are not the process that --smooth assumes."""
    rates = rng.normal(0, 1 / scale, (30, *shape))
    phases = rng.uniform(0, 2 * np.pi, (30, *shape))
    return np.cos(np.multiply.outer(times - times[0], rates) + phases).sum(axis=1) / np.sqrt(15)


def draw_offsets(rng: np.random.Generator, track: Track) -> np.ndarray:
    """(time, antenna, axis) in arcsec: each dish's fixed offset, its drift, and the drift of the whole array."""
    count = len(track.positions)
    fixed = rng.normal(0, 15, (count, 2))
    return fixed + 10 * drift(rng, track.times, 7200, count, 2) + 8 * drift(rng, track.times, 7200, 1, 2)


def draw_gains(rng: np.random.Generator, track: Track) -> np.ndarray:
    """(time, antenna, channel, polarisation): drifting gains and delays, and a fixed error in each channel."""
    count = len(track.positions)
    amplitudes = 0.03 * drift(rng, track.times, 3600, count, 1, 2)
    phases = 0.15 * drift(rng, track.times, 600, count, 1, 1)
    delays = 0.03e-9 * (rng.normal(size=(count, 1, 2)) + drift(rng, track.times, 3600, count, 1, 1))
    from_middle = (track.frequencies - track.frequencies.mean())[:, None]
    bandpass = rng.normal(0, 0.005, (count, len(track.frequencies), 2, 2)) @ [1, 1j]
    return np.exp(amplitudes + 1j * phases + 2j * np.pi * delays * from_middle + bandpass)


def draw_flags(rng: np.random.Generator, track: Track) -> np.ndarray:
    """Scattered samples, two dishes for three scans each, and one channel of the short baselines in some scans."""
    flags = np.repeat(rng.random((*track.shape[:3], 1)) < 0.03, 2, axis=3)
    scans = np.unique(track.scans)
    for antenna in rng.choice(len(track.positions), 2, replace=False):
        lost = np.isin(track.scans, rng.choice(scans[:-2]) + np.arange(3))
        flags[np.ix_(lost, (track.first == antenna) | (track.second == antenna))] = True
    disturbed = np.isin(track.scans, rng.choice(scans, len(scans) // 3, replace=False))
    flags[disturbed[:, None] & (np.linalg.norm(track.uvw, axis=2) < 800), -3] = True
    return flags


def zernike(order: int, turns: int, pupil: np.ndarray) -> np.ndarray:
    """The polynomial of unit rms at the complex points `pupil`. It has the sine of the angle if `turns` is negative."""
    half = (order - abs(turns)) // 2
    radial = sum(
        (-1) ** k * comb(order - k, k) * comb(order - 2 * k, half - k) * abs(pupil) ** (order - 2 * k)
        for k in range(half + 1)
    )
    around = np.sin if turns < 0 else np.cos
    return np.sqrt((order + 1) * (2 if turns else 1)) * radial * around(turns * np.angle(pupil))


def draw_apertures(rng: np.random.Generator, track: Track) -> Iterator[np.ndarray]:
    """For each channel, what the apertures' errors add to the voltage beams: (antenna, x, y) on a grid in u.

    The field across an aperture is exp(amplitude error + i phase error), and its phase grows with frequency.
    """
    axis = np.linspace(-1, 1, 96)
    pupil = axis[:, None] + 1j * axis
    inside = abs(pupil) <= 1
    errors = np.zeros((len(track.positions), *pupil.shape), complex) + 1j * COMA * zernike(3, -1, pupil)
    for order, size in APERTURE_ERRORS.items():
        for turns in range(-order, order + 1, 2):
            shared = rng.normal(0, size, 2)
            amounts = (shared + rng.normal(0, size, (len(errors), 2))) @ [1, 1j]
            errors += amounts[:, None, None] * zernike(order, turns, pupil)
    errors[:, ~inside] = 0
    transform = np.exp(1j * np.outer(np.arange(-FAR_FIELD_EDGE, FAR_FIELD_EDGE, FAR_FIELD_STEP), axis))
    for frequency in track.frequencies:
        change = np.expm1(errors.real + 1j * errors.imag * frequency / REFERENCE)
        yield transform @ change @ transform.T / inside.sum()


def in_u(angles: np.ndarray, frequency: float) -> np.ndarray:
    return np.pi * DIAMETER * frequency / LIGHT_SPEED * angles


def airy(u: np.ndarray) -> np.ndarray:
    """The voltage beam of a perfect dish."""
    radius = np.maximum(abs(u), 1e-9)
    return 2 * j1(radius) / radius


def voltage_beams(places: np.ndarray, frequency: float, far_fields: np.ndarray) -> np.ndarray:
    """(polarisation, antenna, component), at `places` (antenna, component) from where each dish points."""
    squint = complex(*SQUINT) * ARCSEC * 1e9 / frequency
    u = in_u(np.array([places - squint, places + squint]), frequency)
    beams = airy(u).astype(complex)
    pixels = (np.array([u.real, u.imag]) + FAR_FIELD_EDGE) / FAR_FIELD_STEP
    for antenna, far_field in enumerate(far_fields):
        beams[:, antenna] += map_coordinates(far_field, pixels[:, :, antenna], order=1)
    return beams


def taper(uvw: np.ndarray, width: np.ndarray, frequency: float) -> np.ndarray:
    """The visibility of round Gaussians of unit flux, as (baseline, width)."""
    lengths = np.hypot(uvw[:, 0], uvw[:, 1]) * frequency / LIGHT_SPEED
    return np.exp(-((np.pi * np.outer(lengths, width)) ** 2) / (4 * np.log(2)))


def correlate(track: Track, time: int, frequency: float, sky: Sky, flux: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The visibilities (baseline, polarisation), from the responses `seen` (polarisation, antenna, component)."""
    total = np.zeros((track.shape[1], len(seen)), complex)
    for width in np.unique(sky.width):
        chosen = sky.width == width
        products = (seen[..., chosen] * flux[chosen]) @ seen[..., chosen].conj().swapaxes(1, 2)
        total += products[:, track.first, track.second].T * taper(track.uvw[time], width, frequency)
    return total


@dataclass
class Observed:
    """data, ideal, flags: as `Track.shape`. offsets: (time, antenna, axis) in arcsec.

    apparent: (channel, component), the fluxes through the mean power beam, for the parts of the sky in their order.
    """

    data: np.ndarray
    ideal: np.ndarray
    flags: np.ndarray
    offsets: np.ndarray
    apparent: np.ndarray


def observe(rng: np.random.Generator, track: Track, parts: dict[str, Sky]) -> Observed:
    """The data, and ideal data with the same noise and flags.

    In the ideal data, every dish has the array's mean beam at all times, the gains are 1, and no source varies.
    """
    sky = join(parts)
    offsets = draw_offsets(rng, track)
    gains = draw_gains(rng, track)
    flags = draw_flags(rng, track)
    light_curve = drift(rng, track.times, 3600)
    variation = np.ones((len(track.times), len(sky.flux)))
    variation[:, owners(parts) == "varying"] += 0.1 * ((light_curve - light_curve.mean()) / light_curve.std())[:, None]

    turns = np.exp(-1j * track.parallactic_angles())
    in_dishes = -turns[..., None] * sky.places.conj() - (offsets @ [1, 1j])[..., None] * ARCSEC
    paths = track.antenna_uvw() @ sky.cosines()
    data = np.zeros(track.shape, complex)
    ideal = np.zeros(track.shape, complex)
    apparent = np.zeros((len(track.frequencies), len(sky.flux)))
    for channel, far_fields in enumerate(draw_apertures(rng, track)):
        frequency = track.frequencies[channel]
        flux = sky.flux_at(frequency)
        fringes = np.exp(2j * np.pi * frequency / LIGHT_SPEED * paths)
        for time, places in enumerate(in_dishes):
            beams = voltage_beams(places, frequency, far_fields)
            seen = gains[time, :, channel].T[..., None] * beams * fringes[time]
            data[time, :, channel] = correlate(track, time, frequency, sky, flux * variation[time], seen)
            apparent[channel] += flux * np.mean(abs(beams.mean(axis=1)) ** 2, axis=0) / len(track.times)
        for time, fringe in enumerate(fringes):
            ideal[time, :, channel] = correlate(track, time, frequency, sky, apparent[channel], fringe[None])

    # The gains multiply the receivers' noise too, so that perfect calibration would leave the noise of the ideal data.
    noise = rng.normal(0, track.sigma, (*track.shape, 2)) @ [1, 1j]
    data += noise * gains[:, track.first] * gains[:, track.second].conj()
    data[flags] = 100.0  # interference, for any program that forgets the flags
    return Observed(data, ideal + noise, flags, offsets, apparent)


def join(parts: dict[str, Sky]) -> Sky:
    first, *others = parts.values()
    return sum(others, first)


def owners(parts: dict[str, Sky]) -> np.ndarray:
    """The name of each component's part."""
    return np.repeat(list(parts), [len(part.flux) for part in parts.values()])


def flux_kept(
    track: Track, parts: dict[str, Sky], apparent: np.ndarray, excess: np.ndarray, good: np.ndarray
) -> dict[str, tuple[float, float]]:
    """The fraction of their flux that the faint points and the halo keep, each with its standard error.

    excess: (row, channel), corrected minus ideal data in Stokes I. good: the same shape, and False where flagged.

    The excess is projected on the known visibilities of each. An error of 1% in a bright source would swamp that, so
    the fluxes and positions of the brightest components are fitted with it, in each channel. The standard error
    comes from the scatter between the scans.
    """
    sky = join(parts)
    names = owners(parts)
    hidden = "faint", "halo"
    modelled = ~np.isin(names, hidden)
    brightest = np.argsort(-apparent.mean(axis=0) * modelled)[:60]
    uvw = track.uvw.reshape(-1, 3)
    paths = (uvw @ sky.cosines()).astype(np.float32)
    signals = np.zeros((*excess.shape, len(hidden)), complex)
    cleaned = np.zeros_like(excess)
    for channel, frequency in enumerate(track.frequencies):
        phases = np.float32(2 * np.pi * frequency / LIGHT_SPEED) * paths
        each = (np.cos(phases) + 1j * np.sin(phases)) * apparent[channel].astype(np.float32)
        each[:, sky.width > 0] *= taper(uvw, sky.width[sky.width > 0], frequency)
        each[~good[:, channel]] = 0
        strong = np.column_stack([each[:, brightest], each[:, modelled].sum(axis=1)])
        nuisance = np.column_stack([strong, 1j * uvw[:, :1] * strong, 1j * uvw[:, 1:2] * strong])
        nuisance /= np.linalg.norm(nuisance, axis=0)
        wanted = [each[:, names == name].sum(axis=1) for name in hidden]
        columns = np.column_stack([*wanted, np.where(good[:, channel], excess[:, channel], 0)])
        adjoint = nuisance.conj().T
        columns -= nuisance @ np.linalg.lstsq((adjoint @ nuisance).real, (adjoint @ columns).real)[0]
        signals[:, channel] = columns[:, :-1]
        cleaned[:, channel] = columns[:, -1]

    scan_of_row = np.repeat(np.unique(track.scans, return_inverse=True)[1], track.shape[1])
    kept = {}
    for name, signal in zip(hidden, np.moveaxis(signals, 2, 0), strict=True):
        overlaps = np.bincount(scan_of_row, (signal.conj() * cleaned).real.sum(axis=1))
        powers = np.bincount(scan_of_row, (abs(signal) ** 2).sum(axis=1))
        change = overlaps.sum() / powers.sum()
        kept[name] = 1 + change, np.linalg.norm(overlaps - change * powers) / powers.sum()
    return kept
