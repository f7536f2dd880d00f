"""From the images of one model to its non-zero pixels. Only one image is open at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from psc_cli import log
from psc_cli.errors import PscError
from psc_cli.sky.formats.images.fits import read_fits_image
from psc_cli.sky.formats.images.image import Image
from psc_cli.sky.formats.images.products import check_model, jansky_per_unit
from psc_cli.sky.formats.images.projections import projection, sky_cards
from psc_cli.sky.formats.images.series import taylor_term
from psc_cli.sky.pixels import Pixels
from psc_cli.sky.spectra import Sampled, Taylor

_HANDS = {("RR", "LL"): "V", ("XX", "YY"): "Q"}  # and the Stokes parameter that is half their difference


@dataclass(frozen=True)
class _ImagePlane:
    """The non-zero pixels of one plane: their int32 places in the flattened image, rising, and float32 fluxes."""

    path: Path
    frequency: float
    places: np.ndarray
    fluxes: np.ndarray


def read_images(files: Sequence[Path]) -> tuple[Pixels, ...]:
    """One part for each Stokes parameter that has flux."""
    planes: dict[str, list[_ImagePlane]] = {}
    grid = None
    for path in files:
        try:
            image = _read(path)
            x, y = image.sky_axes()
            cards = sky_cards(image)
            shape = (image.data.shape[-y], image.data.shape[-x])
            if grid is None:
                grid = (cards, shape)
                where = projection(cards)
            elif grid != (cards, shape):
                raise PscError(f"{path} and {files[0]} have different pixel grids: move away what another run left")
            for stokes, plane in _sparse_planes(image):
                planes.setdefault(stokes, []).append(plane)
        except (ValueError, TypeError) as error:
            raise PscError(f"cannot use the image {path}: {error}; correct its header or export it again") from None
    parts = []
    for stokes, stack in _as_stokes(planes, shape).items():
        if any(len(plane.places) for plane in stack):
            stack, weights = _spectrum(stack)
            places, fluxes = _aligned(stack, shape)
            rows = places // np.int32(shape[1])
            part = Pixels(where, places - rows * np.int32(shape[1]), rows, fluxes, weights, "IQUV".index(stokes))
            parts.append(_on_the_sky(part, shape))
    if not any(parts):
        raise PscError(f"{files[0]} has no flux: every pixel is zero or blank; clean deeper, or give another model")
    return tuple(filter(len, parts))


def _read(path: Path) -> Image:
    if not path.is_dir():
        return read_fits_image(path)
    from psc_cli.sky.formats.images.casa import read_casa_image

    return read_casa_image(path)


def _sparse_planes(image: Image) -> Iterator[tuple[str, _ImagePlane]]:
    """Planes that are wholly blank, or that WSClean made from no data, say nothing of the flux and are left out."""
    if np.iscomplexobj(image.data):
        raise ValueError("its pixels are complex")
    scale = jansky_per_unit(image)
    checked = False
    for stokes, frequency, pixels in image.planes():
        values = pixels.astype(np.float32, order="C").ravel()
        lit = np.isfinite(values)
        blank = not lit.any()
        lit &= values != 0
        if lit.all():
            places = np.arange(len(values), dtype=np.int32)
        else:
            places = np.flatnonzero(lit).astype(np.int32)
            values = values[lit]
        if len(places) and not checked:
            check_model(image, pixels)
            checked = True
        if blank or (not len(places) and image.header.get("WSCIMGWG") == 0):
            log.debug("%s has no data in %s at %g Hz", image.path, stokes, frequency)
            continue
        values *= scale
        yield stokes, _ImagePlane(image.path, frequency, places, values)


def _aligned(stack: list[_ImagePlane], shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The places that are lit in any plane, and the fluxes (plane, place) there."""
    if len(stack) == 1:
        return stack[0].places, stack[0].fluxes[None]
    lit = np.zeros(shape[0] * shape[1], bool)
    for plane in stack:
        lit[plane.places] = True
    places = np.flatnonzero(lit).astype(np.int32)
    fluxes = np.zeros((len(stack), len(places)), np.float32)
    for row, plane in zip(fluxes, stack, strict=True):
        row[np.searchsorted(places, plane.places) if len(plane.places) < len(places) else slice(None)] = plane.fluxes
    return places, fluxes


def _as_stokes(planes: dict[str, list[_ImagePlane]], shape: tuple[int, int]) -> dict[str, list[_ImagePlane]]:
    """The planes of I, Q, U and V, in that order. Images of both parallel hands are converted."""
    if set(planes) <= set("IQUV"):
        return {stokes: planes[stokes] for stokes in "IQUV" if stokes in planes}
    for (first, second), difference in _HANDS.items():
        if set(planes) == {first, second} and len(planes[first]) == len(planes[second]):
            converted: dict[str, list[_ImagePlane]] = {"I": [], difference: []}
            for pair in zip(planes[first], planes[second], strict=True):
                places, (one, other) = _aligned(list(pair), shape)
                for stack, fluxes in zip(converted.values(), ((one + other) / 2, (one - other) / 2), strict=True):
                    stack.append(replace(pair[0], places=places[fluxes != 0], fluxes=fluxes[fluxes != 0]))
            return converted
    path = next(iter(planes.values()))[0].path
    raise PscError(f"{path} has the polarisations {', '.join(planes)}: image I, Q, U and V, or both parallel hands")


def _spectrum(stack: list[_ImagePlane]) -> tuple[list[_ImagePlane], Taylor | Sampled]:
    """The planes in the order of their weights, and those weights."""
    first = stack[0]
    terms = [taylor_term(plane.path) for plane in stack]
    if terms[0] is not None and terms != list(range(len(terms))):
        listed = ", ".join(f"tt{term}" for term in terms)
        raise PscError(f"{first.path} comes with the Taylor terms {listed}: supply one plane of each, from tt0 up")
    if len(stack) == 1:
        return stack, Taylor(1, first.frequency if first.frequency > 0 else 1.0)
    for plane in stack[:1] if terms[0] == 0 else stack:
        if not plane.frequency > 0:
            raise PscError(f"{plane.path} does not give the frequency of its planes: give it a FREQ axis in Hz")
    if terms[0] == 0:
        return stack, Taylor(len(stack), first.frequency)
    if stack[1].frequency < first.frequency:
        stack = stack[::-1]
    for lower, upper in pairwise(stack):
        if upper.frequency <= lower.frequency:
            raise PscError(
                f"the planes of {lower.path} ({lower.frequency / 1e6:g} MHz) and {upper.path} "
                f"({upper.frequency / 1e6:g} MHz) are not in order of frequency: move away what another run left"
            )
    return stack, Sampled(tuple(plane.frequency for plane in stack))


def _on_the_sky(part: Pixels, shape: tuple[int, int]) -> Pixels:
    """Without the pixels beyond the horizon, in the corners of an all-sky image."""

    def real(vectors: np.ndarray) -> np.ndarray:
        return np.abs(np.linalg.norm(vectors, axis=-1) - 1) < 1e-12

    corners = np.meshgrid([0, shape[1] - 1], [0, shape[0] - 1])
    return part if real(part.projection.vectors(*corners)).all() else part.take(real(part.vectors()))
