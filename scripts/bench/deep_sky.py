"""The point sources of the deep field as psc's own source list, for the benchmarks that let psc simulate them."""

from dataclasses import replace

import numpy as np
from deep_truth import REFERENCE, draw_points

from psc_cli.measures import geometry
from psc_cli.sky.model import Sources


def draw_sky(rng: np.random.Generator, axes: np.ndarray) -> Sources:
    """`draw_points` about the centre of a field with these `axes`."""
    sky = draw_points(rng)
    vectors = np.column_stack([sky.places.real, sky.places.imag, np.sqrt(1 - abs(sky.places) ** 2)]) @ axes
    points = Sources.points(*geometry.angles(vectors), sky.flux, reference=REFERENCE)
    return replace(points, spectrum=sky.spectra)
