"""Small images for the tests."""

import numpy as np
from astropy.io import fits

SKY = {"CTYPE1": "RA---SIN", "CRVAL1": 359.7, "CDELT1": -0.05, "CRPIX1": 9.0}
SKY |= {"CTYPE2": "DEC--SIN", "CRVAL2": -52.0, "CDELT2": 0.04, "CRPIX2": 5.5, "BUNIT": "JY/PIXEL"}
SPECTRUM = {"CTYPE3": "FREQ", "CRVAL3": 1e9, "CDELT3": 2e8, "CRPIX3": 1.0}
STOKES = {"CTYPE4": "STOKES", "CRVAL4": 1.0, "CDELT4": 1.0, "CRPIX4": 1.0}


def write(path, data, **cards):
    """A FITS image. A card whose value is None is left out."""
    cards = {key: value for key, value in (SKY | SPECTRUM | STOKES | cards).items() if value is not None}
    fits.writeto(path, np.asarray(data), fits.Header(cards), overwrite=True)
    return path


def point(flux=1.0, x=3, y=7):
    data = np.zeros((1, 1, 12, 16), np.float32)
    data[0, 0, y, x] = flux
    return data


def as_casa(source, path):
    """casacore's own conversion of a FITS image."""
    from casacore.images import image

    image(str(source)).saveas(str(path))
    return path


def painted(parts, frequencies, shape=(12, 16)):
    """The fluxes of some parts as a cube (Stokes, frequency, y, x)."""
    cube = np.zeros((4, len(frequencies), *shape))
    for part in parts:
        cube[part.stokes][:, part.y, part.x] += part.flux(np.array(frequencies), part.stokes)
    return cube
