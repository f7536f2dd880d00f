"""Offsets as DDFacet's table of pointing solutions.

The columns are not what their names say. DDFacet hands them to Montblanc, whose beam look-up (e_beam_op_cpu.h) turns a
source's (l, m) about the phase centre by the parallactic angle, into psc's (-x, y), and then adds them. A beam centred
on (x, y) therefore needs RA_ERR = x and DEC_ERR = -y.
"""

import csv
import io
from collections.abc import Sequence

import numpy as np

from psc_cli import log
from psc_cli.errors import PscError
from psc_cli.measures import geometry
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.solutions.exchange.tracks import Track


def as_ddfacet(ms: MeasurementSet, tracks: Sequence[Track], feeds: str) -> str:
    """One line for each antenna, hand and integration."""
    antennas = ms.metadata.antennas
    if feeds == "I":
        raise PscError("DDFacet takes pointing solutions only for circular or linear correlations, not Stokes I")
    names = [antennas.names[antenna] for antenna in ms.active]
    if all(name.isdigit() for name in names) or any("#" in name for name in names):
        log.warning("DDFacet ignores antennas whose names are numbers, empty or repeated: rename them in the set")
    times = []
    errors = []
    for track in tracks:
        axes = track.field.phase_axes
        l, m = np.moveaxis(track.directions @ axes[:2].T, -1, 0)
        # Montblanc turns every beam, whatever its mount.
        x, y = geometry.dish_frame(
            l, m, geometry.position_angles(track.times, geometry.zeniths(antennas.positions), axes)
        )
        times.append(track.times)
        errors.append(np.degrees(np.stack([x, -y], axis=-1))[:, ms.active])
    if sum(map(len, times)) == 1:  # its interpolation needs two times
        times = [times[0], times[0] + 1]
        errors = errors * 2
    stamps = np.concatenate(times)
    values = np.concatenate(errors).round(10) + 0.0
    text = io.StringIO()
    writer = csv.writer(text, delimiter=" ", lineterminator="\n")
    writer.writerow(["#ANT", "POL", "TIME", "RA_ERR(deg)", "DEC_ERR(deg)"])
    for k in np.argsort(stamps, kind="stable"):
        for name, (first, second) in zip(names, values[k].tolist(), strict=True):
            writer.writerows([name, 2 * hand, f"{stamps[k]:.6f}", f"{first:.10f}", f"{second:.10f}"] for hand in feeds)
    return text.getvalue()
