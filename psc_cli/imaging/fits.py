"""Writing images."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from psc_cli import __version__
from psc_cli.measures import geometry
from psc_cli.measures.units import DAY
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.running.files import replacing
from psc_cli.sky.pixels import Lattice


def write_image(
    path: Path, image: np.ndarray, lattice: Lattice, ms: MeasurementSet, unit: str, **cards: float | str
) -> None:
    """Write Stokes I (y, x) over the selected band. `cards` add to the header, or override it."""
    ra, dec = np.degrees(geometry.angles(lattice.axes[2]))
    low, high = ms.edges
    pixel = 1 - lattice.origin / lattice.step
    step = np.degrees(lattice.step)
    axes = [("RA---SIN", pixel[0], ra, step[0], "deg"), ("DEC--SIN", pixel[1], dec, step[1], "deg")]
    axes += [("FREQ", 1, (low + high) / 2, high - low, "Hz"), ("STOKES", 1, 1, 1, "")]
    hdu = fits.PrimaryHDU(np.asarray(image, np.float32)[None, None])
    for number, axis in enumerate(axes, 1):
        hdu.header.update(
            zip((f"{key}{number}" for key in ("CTYPE", "CRPIX", "CRVAL", "CDELT", "CUNIT")), axis, strict=True)
        )
    names = {"TELESCOP": ms.metadata.telescope, "OBJECT": ms.fields[0].name}
    hdu.header.update({key: "".join(c if " " <= c <= "~" else "?" for c in name)[:68] for key, name in names.items()})
    hdu.header.update(BUNIT=unit, RADESYS="FK5", EQUINOX=2000.0, LONPOLE=180.0, ORIGIN=f"psc {__version__}")
    hdu.header.update({"SPECSYS": "TOPOCENT", "MJD-OBS": ms.runs["time"].min() / DAY} | cards)
    with replacing(path) as scratch:
        hdu.writeto(scratch)
