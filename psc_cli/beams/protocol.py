"""What the engines need from the voltage beam of one kind of dish."""

from typing import NamedTuple, Protocol

import numpy as np


class Request(NamedTuple):
    """Where to evaluate a beam. Angles are radians in the dish's frame (x cross-elevation, y elevation).

    antennas: the indices, along the first axis of the arrays here and of the output, that this beam serves.
    x, y: float32 (antenna, direction); the number of directions is a multiple of `simd.LANES`.
    centres: float32 (antenna, channel, hand, 2): where each hand's beam is centred, its squint included.
    frequencies: (channel,) in Hz.
    stretch: the factor by which the beam is widened about each centre.
    """

    antennas: np.ndarray
    x: np.ndarray
    y: np.ndarray
    centres: np.ndarray
    frequencies: np.ndarray
    stretch: float


class Beam(Protocol):
    """A voltage beam, normalised to about 1 at its centre.

    elements: how many Jones elements it needs, in the order 00, 11, 01, 10: 1 if the hands have one shape (they may
    still be squinted), 2 if they differ, 4 with leakage.
    """

    @property
    def name(self) -> str: ...

    @property
    def elements(self) -> int: ...

    @property
    def is_complex(self) -> bool: ...

    def fwhm(self, frequencies: np.ndarray) -> np.ndarray:
        """The power beam's full width at half maximum (channel,)."""

    def squint(self, frequencies: np.ndarray) -> np.ndarray:
        """The model's own centre of each hand (channel, hand, 2)."""

    def sample(self, request: Request, out: np.ndarray) -> None:
        """Fill float32 `out` (antenna, channel, element, term, part, direction) for `request.antennas`.

        The terms are the value alone, or the value and its derivatives with respect to the centre's x and y. The
        parts are real and, if there are two, imaginary. Element `ab` is centred on hand `a`. `out` may have more
        elements, terms or parts than this beam needs: fill both 00 and 11 then, and leave the rest.
        """
