"""A slow float64 measurement equation that shares no code with psc.

Sources are placed in each dish's frame by astropy's AltAz frame, not by a parallactic angle.
"""

import numpy as np
from astropy import units as u
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers
from casacore.tables import table
from scipy.special import j1

iers.conf.auto_download = False
iers.conf.auto_max_age = None

C = 299792458.0
ARCSEC = np.pi / 648000
HANDS = {5: (0, 0), 6: (0, 1), 7: (1, 0), 8: (1, 1), 9: (0, 0), 10: (0, 1), 11: (1, 0), 12: (1, 1)}


def column(ms, name, subtable=""):
    with table(f"{ms}/{subtable}", ack=False) as t:
        return t.getcol(name)


def put(ms, name, values, subtable=""):
    with table(f"{ms}/{subtable}", readonly=False, ack=False) as t:
        t.putcol(name, values)


def rms(values):
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def airy(x, y, frequency, diameter):
    argument = np.pi * diameter * frequency / C * np.hypot(x, y) + 1e-12
    return 2 * j1(argument) / argument


def cosines(ra, dec, ra0, dec0):
    l = np.cos(dec) * np.sin(ra - ra0)
    m = np.sin(dec) * np.cos(dec0) - np.cos(dec) * np.sin(dec0) * np.cos(ra - ra0)
    return l, m, np.sqrt(1 - l * l - m * m)


def dish_coordinates(ra, dec, centre, times, positions):
    """x and y (time, antenna, source): towards increasing azimuth, and upwards."""
    site = EarthLocation.from_geocentric(*positions.T[:, None, :, None], unit="m")
    frame = AltAz(obstime=Time(times[:, None, None] / 86400, format="mjd"), location=site)
    seen = SkyCoord(np.append(ra, centre[0]) * u.rad, np.append(dec, centre[1]) * u.rad).transform_to(frame)
    azimuth, elevation = seen.az.rad, seen.alt.rad
    x, y, _ = cosines(azimuth[..., :-1], elevation[..., :-1], azimuth[..., -1:], elevation[..., -1:])
    # Aberration stretches the field by up to 1e-4, which psc's convention leaves out.
    stretch = np.hypot(*cosines(ra, dec, *centre)[:2]) / np.maximum(np.hypot(x, y), 1e-15)
    return x * stretch, y * stretch


def visibilities(ms, ra, dec, flux, *, beam=airy, offsets=0.0, squint=(0, 0), shapes=None, uvw=None, detune=0.0):
    """Cells for a set of one field, as a list by row if its spectral windows differ in size.

    flux(frequency) gives Stokes I (source,), or the brightness matrices (source, 2, 2).
    beam(x, y, frequency, diameter) gives a voltage, or Jones matrices (..., 2, 2).
    offsets, in arcsec, broadcast to (time, antenna, hand, 2). shapes (source, 3) is major, minor and angle, in rad.
    """
    times, time_index = np.unique(column(ms, "TIME"), return_inverse=True)
    first, second, band = (column(ms, name) for name in ("ANTENNA1", "ANTENNA2", "DATA_DESC_ID"))
    uvw = column(ms, "UVW") if uvw is None else uvw
    diameters = column(ms, "DISH_DIAMETER", "ANTENNA")
    l, m, n = cosines(ra, dec, *column(ms, "PHASE_DIR", "FIELD")[0, 0])
    x, y = dish_coordinates(ra, dec, column(ms, "DELAY_DIR", "FIELD")[0, 0], times, column(ms, "POSITION", "ANTENNA"))
    offsets = np.broadcast_to(offsets, (len(times), len(diameters), 2, 2)) * ARCSEC
    a, b = np.array([HANDS[code] for code in column(ms, "CORR_TYPE", "POLARIZATION")[0]]).T
    cells = [None] * len(band)
    for number in np.unique(band):
        rows, channels = np.flatnonzero(band == number), []
        with table(f"{ms}/SPECTRAL_WINDOW", ack=False) as windows:
            frequencies = windows.getcell("CHAN_FREQ", int(number))
        for frequency in frequencies:
            jones = np.zeros((*x.shape, 2, 2), complex)
            for hand, sign in enumerate((1, -1)):
                centre = offsets[:, :, hand] + sign * np.array(squint) * ARCSEC * 1e9 / frequency
                voltage = beam(x - centre[..., :1], y - centre[..., 1:], frequency, diameters[:, None])
                jones[..., hand, :] = (
                    voltage[..., hand, :] if voltage.ndim == 5 else voltage[..., None] * np.eye(2)[hand]
                )
            waves = uvw[rows] * (frequency + detune) / C
            fringe = np.exp(2j * np.pi * waves @ np.array([l, m, n - 1]))
            if shapes is not None:
                major, minor, angle = shapes.T
                along = waves[:, :1] * np.sin(angle) + waves[:, 1:2] * np.cos(angle)
                across = waves[:, :1] * np.cos(angle) - waves[:, 1:2] * np.sin(angle)
                fringe *= np.exp(-(np.pi**2) / (4 * np.log(2)) * ((major * along) ** 2 + (minor * across) ** 2))
            sky = flux(frequency)
            sky = sky if sky.ndim == 3 else sky[:, None, None] * np.eye(2)
            left, right = (jones[time_index[rows], ends[rows]] for ends in (first, second))
            channels.append(np.einsum("rs,rsac,scd,rsbd->rab", fringe, left, sky, right.conj(), optimize=True)[:, a, b])
        for row, cell in zip(rows, np.stack(channels, axis=1), strict=True):
            cells[row] = cell
    return np.array(cells) if len({cell.shape for cell in cells}) == 1 else cells


def with_gains(ms, model, jones):
    """J_p V J_q^H, for gains (time, antenna, 2) or matrices (time, antenna, 2, 2); time may have length 1."""
    jones = jones if jones.ndim == 4 else jones[..., None] * np.eye(2)
    time = np.unique(column(ms, "TIME"), return_inverse=True)[1] % len(jones)
    a, b = np.array([HANDS[code] for code in column(ms, "CORR_TYPE", "POLARIZATION")[0]]).T
    matrices = np.zeros((*model.shape[:2], 2, 2), complex)
    matrices[..., a, b] = model
    left, right = (jones[time, column(ms, name)] for name in ("ANTENNA1", "ANTENNA2"))
    return np.einsum("rac,rfcd,rbd->rfab", left, matrices, right.conj())[..., a, b]
