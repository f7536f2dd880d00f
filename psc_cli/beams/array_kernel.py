"""What each dish adds to the beam of its kind: a width of its own, and a phase screen."""

import numpy as np

from psc_cli.kernels.jit import lean_kernel
from psc_cli.kernels.simd import LANES, fill, load, phasor, rint, store


@lean_kernel
def add_width_derivative(
    x: np.ndarray, y: np.ndarray, centres: np.ndarray, narrowing: np.ndarray, antennas: np.ndarray, out: np.ndarray
) -> None:
    """Turn the derivatives of F(x - centre) into those of E = F(s (x - centre)), where s = 1 / (1 + width).

    dE/dcentre = s dF/dcentre, and the last term becomes dE/dwidth = s (x - centre) . dF/dcentre, where x, y and
    `centres` are already multiplied by s, which is `narrowing` (antenna,). For the shapes see `Beam.sample`.
    """
    last = out.shape[3] - 1
    for antenna in antennas:
        scale = fill(narrowing[antenna])
        for channel in range(out.shape[1]):
            for element in range(out.shape[2]):
                cells, centre = out[antenna, channel, element], centres[antenna, channel, element % 2]
                for part in range(out.shape[4]):
                    for k in range(0, x.shape[1], LANES):
                        across, up = load(cells, (1, part, k)) * scale, load(cells, (2, part, k)) * scale
                        dx, dy = load(x, (antenna, k)) - centre[0], load(y, (antenna, k)) - centre[1]
                        store(cells, (1, part, k), across)
                        store(cells, (2, part, k), up)
                        store(cells, (last, part, k), across * dx + up * dy)


@lean_kernel
def sample_screens(gradients: np.ndarray, lm: np.ndarray, out: np.ndarray) -> None:
    """exp(2 pi i gradient . (l, m)), for `gradients` (antenna, channel, 2) in turns and `lm` (2, direction).

    out: float32 (antenna, channel, part, direction).
    """
    for antenna in range(len(out)):
        for channel in range(out.shape[1]):
            gradient = gradients[antenna, channel]
            for k in range(0, lm.shape[1], LANES):
                turns = load(lm, (0, k)) * gradient[0] + load(lm, (1, k)) * gradient[1]
                cosine, sine = phasor(turns - rint(turns))
                store(out, (antenna, channel, 0, k), cosine)
                store(out, (antenna, channel, 1, k), sine)
