"""A small field with the errors of real data, made by explicit float64 sums that share no code with psc."""

from dataclasses import dataclass

import numpy as np

from psc_cli.jobs.apply import apply
from tests import builders, reference
from tests.reference import column, put, rms

NOISE = 1e-3
DISHES = 12
SCANS = 8
POLYNOMIALS = {  # of unit rms over the disc, in the aperture's x (cross-elevation) and y
    "defocus": lambda x, y: np.sqrt(3) * (2 * (x * x + y * y) - 1),
    "astigmatism_cos": lambda x, y: np.sqrt(6) * (x * x - y * y),
    "astigmatism_sin": lambda x, y: np.sqrt(6) * 2 * x * y,
    "coma_cos": lambda x, y: np.sqrt(8) * (3 * (x * x + y * y) - 2) * x,
    "trefoil_sin": lambda x, y: np.sqrt(8) * (3 * x * x - y * y) * y,
    "quadrafoil_cos": lambda x, y: np.sqrt(10) * ((x * x - y * y) ** 2 - 4 * x * x * y * y),
}


def track(path, **settings):
    """Twelve dishes that turn by about 150 degrees, in eight scans of two integrations."""
    track = {"antennas": DISHES, "duration": "160s", "scans": SCANS, "scan_gap": "50min", "hour_angle": 0}
    return builders.empty_set(path, **track | settings)


def bright_sky(ms, rng, count=18):
    """Three sources that dominate, and fainter ones all over the main lobe."""
    east, north = rng.uniform(-18, 18, (2, count))
    east[:3], north[:3] = (4, -12, 9), (3, 8, -14)
    return builders.sky_at(ms, east, north, np.append([1.0, 0.7, 0.8], rng.uniform(0.03, 0.15, count - 3)))


def far_field(polynomial, x, y, frequency, diameter):
    """The mean over the disc of polynomial exp(i u . position), by Gaussian quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    radius = np.sqrt((nodes[:, None] + 1) / 2)
    angle = np.arange(20) * np.pi / 10
    across = (radius * np.cos(angle)).ravel()
    up = (radius * np.sin(angle)).ravel()
    scale = np.pi * np.asarray(diameter)[..., None] * frequency / reference.C
    waves = np.exp(1j * scale * (x[..., None] * across + y[..., None] * up))
    return waves @ (polynomial(across, up) * np.repeat(weights, 20) / 40)


def imperfect_beam(amounts):
    """An Airy beam with complex `amounts` (antenna,) of some POLYNOMIALS across each aperture, by name."""

    def beam(x, y, frequency, diameter):
        errors = (
            own[:, None] * far_field(POLYNOMIALS[name], x, y, frequency, diameter) for name, own in amounts.items()
        )
        return reference.airy(x, y, frequency, diameter) + sum(errors)

    return beam


def frequencies(ms):
    return column(ms, "CHAN_FREQ", "SPECTRAL_WINDOW")[0]


def with_channel_gains(ms, model, gains):
    """For complex `gains` that broadcast to (time, antenna, channel, hand), and parallel hands alone."""
    times, time = np.unique(column(ms, "TIME"), return_inverse=True)
    gains = np.broadcast_to(gains, (len(times), len(column(ms, "NAME", "ANTENNA")), model.shape[1], 2))
    return model * gains[time, column(ms, "ANTENNA1")] * gains[time, column(ms, "ANTENNA2")].conj()


def residual(ms):
    """What `apply` leaves, over the noise."""
    apply(ms, mode="residual", column="RESIDUAL")
    kept = ~column(ms, "FLAG")
    return rms(column(ms, "RESIDUAL")[kept].real) / NOISE


def learned(result, kind):
    return [prior.size for prior in result.priors if prior.kind == kind]


@dataclass
class Fringes:
    """Measures the fluxes of points at `ra` and `dec`, by least squares."""

    ms: object
    ra: np.ndarray
    dec: np.ndarray

    def fluxes(self, values):
        """From (row, channel), for a spectral index of -0.7."""
        l, m, n = reference.cosines(self.ra, self.dec, *column(self.ms, "PHASE_DIR", "FIELD")[0, 0])
        delays = column(self.ms, "UVW") @ [l, m, n - 1] / reference.C
        hertz = frequencies(self.ms)[:, None]
        design = (np.exp(2j * np.pi * delays[:, None] * hertz) * (hertz / 1.4e9) ** -0.7).reshape(-1, len(l))
        stacked = np.vstack([design.real, design.imag])
        return np.linalg.lstsq(stacked, np.append(values.real, values.imag), rcond=None)[0]


def flag_channels(ms, channels):
    flags = column(ms, "FLAG")
    flags[:, channels] = True
    put(ms, "FLAG", flags)
