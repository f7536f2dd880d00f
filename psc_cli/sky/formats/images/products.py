"""Telling a model image from an imager's other products, whose pixels are not fluxes."""

import re

import numpy as np

from psc_cli.errors import PscError
from psc_cli.measures.units import spellings
from psc_cli.sky.formats.images.image import Image

_UNIT = re.compile(r"(?:([MU]?)(?:JY|JANSKYS?)(?:/(PIX|PIXEL|BEAM)| (PIX|PIXEL|BEAM)-1)?)?")
_NAME = re.compile(r"[-.]([a-z]+)(?:-f?pb|\.tt\d+|\.pbcor)*(?:\.fits)?(?:\.gz)?$")
_PRODUCTS = {
    "image": "a restored image",
    "dirty": "a dirty image",
    "residual": "a residual image",
    "psf": "a point spread function",
    "pb": "a primary beam",
    "mask": "a mask",
    "alpha": "a map of spectral index",
}
_ROUNDING = 1e-7  # of the peak: multi-scale cleaning leaves less than this in the empty parts of a model
_NEGATIVE = 0.1  # noise and sidelobes make about half of the pixels negative; cleaning makes few
_SAMPLED_ROWS = 256


def jansky_per_unit(image: Image) -> float:
    """The flux of a pixel whose value is 1."""
    unit = _UNIT.fullmatch(image.text("BUNIT"))
    if not unit or str(image.header.get("BUNIT")).startswith("MJy"):
        raise PscError(f"{image.path} is in '{image.header['BUNIT']}', but a model is in Jy/pixel: convert it")
    return spellings("flux density")[f"{(unit[1] or '').lower()}jy"]


def check_model(image: Image, plane: np.ndarray) -> None:
    """Refuse an image that a beam has smoothed, judging by one plane (y, x) that has flux.

    Jy/pixel is believed. Jy/beam settles nothing, because WSClean labels its models so, and gives them a beam too.
    """
    unit = image.text("BUNIT")
    if unit and "BEAM" not in unit:
        return
    named = match[1] if (match := _NAME.search(image.path.name.lower())) else ""
    plane = np.nan_to_num(plane, posinf=0, neginf=0)
    y, x = np.unravel_index(np.abs(plane).argmax(), plane.shape)
    peak = abs(float(plane[y, x]))
    rows = plane[:: len(plane) // _SAMPLED_ROWS + 1]
    signs = np.where(np.abs(rows) > _ROUNDING * peak, np.sign(rows), 0)
    smooth = np.mean(signs[:, 1:] * signs[:, :-1]) > 0.2 if rows.shape[1] > 1 else False
    if min(np.mean(signs < 0), np.mean(signs > 0)) > _NEGATIVE and (unit or smooth):
        reason = "noise or sidelobes fill it"
    elif np.abs(plane[max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2]).sum() < 1.2 * peak:
        return  # no beam is as narrow as one pixel
    elif named in _PRODUCTS:
        reason = "it is named as one, and its peak is wider than a pixel"
    elif _has_beam(image) and not (image.from_wsclean and (named == "model" or np.mean(signs == 0) > 0.1)):
        reason = "it has a restoring beam, and its peak is wider than a pixel"
    else:
        return
    product = _PRODUCTS.get(named, "a restored, dirty or residual image")
    raise PscError(
        f"{image.path} is {product}, not a model: it is {'in Jy/beam' if unit else 'without a unit'} and {reason}. "
        "Give the imager's model (-model.fits or .model); if these pixels are fluxes, set the unit to Jy/pixel"
    )


def _has_beam(image: Image) -> bool:
    return bool(image.header.get("BMAJ") or image.header.get("CASAMBM")) or "BMAJ" in image.text("HISTORY")
