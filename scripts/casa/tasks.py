"""The half of check-casa that runs in CASA's environment: makes the calls in one JSON file, and answers in another."""

import json
import sys
from pathlib import Path

import casatasks
import casatools
import numpy as np


def offsets(vis, rows):
    """For the first antenna of each row: CASA's pointing direction minus the phase centre, as (xel, el) in arcsec."""
    metadata, frame, main = casatools.msmetadata(), casatools.measures(), casatools.table()
    metadata.open(vis)
    main.open(vis)
    found = []
    for row in rows:
        seen = metadata.pointingdirection(row)
        frame.doframe(frame.epoch("UTC", f"{seen['time']}s"))
        frame.doframe(metadata.antennaposition(seen["antenna1"]["id"]))
        directions = seen["antenna1"]["pointingdirection"], metadata.phasecenter(main.getcell("FIELD_ID", row))
        (az, el), (az0, el0) = (
            (local["m0"]["value"], local["m1"]["value"]) for local in (frame.measure(d, "AZELGEO") for d in directions)
        )
        up = np.sin(el) * np.cos(el0) - np.cos(el) * np.sin(el0) * np.cos(az - az0)
        found.append((np.degrees([np.cos(el) * np.sin(az - az0), up]) * 3600).tolist())
    metadata.close()
    main.close()
    return found


def centre(imagename):
    """The right ascension and declination, in radians, of the centroid of a primary beam above half power."""
    image = casatools.image()
    image.open(imagename)
    excess = (image.getchunk()[:, :, 0, 0] - 0.5).clip(min=0)
    pixel = (np.indices(excess.shape) * excess).sum(axis=(1, 2)) / excess.sum()
    found = image.toworld(pixel.tolist())["numeric"][:2].tolist()
    image.close()
    return found


if __name__ == "__main__":
    own = {"offsets": offsets, "centre": centre, "version": casatasks.version_string}
    answers = []
    for name, arguments in json.loads(Path(sys.argv[1]).read_text()):
        answer = (own.get(name) or getattr(casatasks, name))(**arguments)
        answers.append(answer if name in own else None)
    Path(sys.argv[2]).write_text(json.dumps(answers))
