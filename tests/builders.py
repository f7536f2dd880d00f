"""Small sets and skies for tests."""

import csv
import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from casacore.tables import makearrcoldesc, maketabdesc, table

from psc_cli.jobs.export import export_text
from psc_cli.options import Model, Observation
from psc_cli.simulation.empty_set import create_set
from tests import reference
from tests.reference import column, put

SMALL = {"layout": "vla-d", "antennas": 9, "duration": "40s", "channels": 4, "bandwidth": "200MHz"}


def empty_set(path, **settings):
    create_set(Path(path), Observation(**SMALL | settings))
    return Path(path)


@dataclass
class Sky:
    """Points with a spectral index of -0.7."""

    path: str
    ra: np.ndarray
    dec: np.ndarray
    jansky: np.ndarray

    def flux(self, frequency):
        return self.jansky * (frequency / 1.4e9) ** -0.7

    def model(self, **changes):
        return Model(**{"sky": (self.path,), "beam": "airy", "smearing": False} | changes)

    def seen_by(self, ms, **settings):
        return reference.visibilities(ms, self.ra, self.dec, self.flux, **settings)


def sky_at(ms, east, north, jansky, name="sky.txt"):
    """Points about `east` and `north` arcmin from the pointing centre, written beside the set."""
    ra0, dec0 = column(ms, "DELAY_DIR", "FIELD")[0, 0]
    ra, dec = ra0 + np.radians(east) / 60 / np.cos(dec0), dec0 + np.radians(north) / 60
    lines = ["Format = Name, Type, Ra, Dec, I, SpectralIndex, ReferenceFrequency='1.4e9'"]
    lines += [f"s{k},POINT,{ra[k]:.17g}rad,{dec[k]:.17g}rad,{flux:.17g},[-0.7]" for k, flux in enumerate(jansky)]
    (ms.parent / name).write_text("\n".join(lines))
    return Sky(str(ms.parent / name), ra, dec, np.array(jansky, float))


def random_sky(ms, rng, count=20, radius=22.0):
    return sky_at(ms, *rng.uniform(-radius, radius, (2, count)), rng.uniform(0.05, 0.5, count))


def disturbed_beam(ms, sky, widths=0.0, tilts=(0.0, 0.0)):
    """Airy beams, wider by a share (antenna,), under phase gradients (..., antenna, 2) in rad a degree at 1 GHz."""
    degrees = np.degrees(reference.cosines(sky.ra, sky.dec, *column(ms, "DELAY_DIR", "FIELD")[0, 0])[:2])
    wider, phases = 1 + np.reshape(widths, (-1, 1)), np.asarray(tilts) @ degrees
    return lambda x, y, f, d: reference.airy(x / wider, y / wider, f, d) * np.exp(1e9j * phases / f)


def wander(ms, rng, scale, *shape):
    """A Matern process of unit variance (time, ...), with that time scale in seconds."""
    times = np.unique(column(ms, "TIME"))
    lag = np.sqrt(3) * abs(times[:, None] - times) / scale
    root = np.linalg.cholesky((1 + lag) * np.exp(-lag) + 1e-10 * np.eye(len(times)))
    return np.tensordot(root, rng.normal(size=(len(times), *shape)), 1)


def observe(ms, rng, model, noise):
    """Fill DATA with `model` plus noise of that size in each part."""
    put(ms, "DATA", model + noise * (rng.normal(size=model.shape) + 1j * rng.normal(size=model.shape)))
    put(ms, "WEIGHT", np.full(model[:, 0].shape, (noise or 1) ** -2.0))


def add_column(ms, name, values, kind="complex"):
    with table(str(ms), readonly=False, ack=False) as t:
        t.addcols(maketabdesc(makearrcoldesc(name, 0, ndim=2, valuetype=kind)))
        if values is not None:
            t.putcol(name, values)


def reorder(ms, rows, name="reordered.ms"):
    """A copy with only those rows, in that order."""
    with table(str(ms), ack=False) as t, t.selectrows(rows) as some:
        some.copy(str(ms.parent / name), deep=True, valuecopy=True).close()
    return ms.parent / name


def narrow_second_window(ms, channels):
    """Leave spectral window 1 of an empty set with only its first `channels`."""
    with table(f"{ms}/SPECTRAL_WINDOW", readonly=False, ack=False) as t:
        for name in "CHAN_FREQ", "CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION":
            t.putcell(name, 1, t.getcell(name, 1)[:channels])
        t.putcell("NUM_CHAN", 1, channels)
    with table(str(ms), readonly=False, ack=False) as t:
        cells = [
            t.getcell("FLAG", row)[: channels if band else None] for row, band in enumerate(t.getcol("DATA_DESC_ID"))
        ]
        t.removecols(["DATA", "FLAG"])
        for name, kind, dtype in ("DATA", "complex", complex), ("FLAG", "boolean", bool):
            t.addcols(maketabdesc(makearrcoldesc(name, 0, ndim=2, valuetype=kind)))
            for row, cell in enumerate(cells):
                t.putcell(name, row, cell.astype(dtype))


def cells(ms, name):
    """A column of unequal cells, flattened."""
    with table(str(ms), ack=False) as t:
        return np.concatenate([t.getcell(name, row).ravel() for row in range(t.nrows())])


def put_cells(ms, name, values):
    with table(str(ms), readonly=False, ack=False) as t:
        for row, cell in enumerate(values):
            t.putcell(name, row, cell)


def exported(ms, name="PSC_POINTING", part=None):
    return list(csv.DictReader(io.StringIO(export_text(ms, name, "csv", part))))


def offsets(ms, name="PSC_POINTING"):
    """Offsets and errors (solution, 2) in arcsec, and flags, as exported."""
    rows = exported(ms, name)
    values, errors = (
        np.array([[float(row[f"{axis}{kind}_arcsec"] or "inf") for axis in ("xel", "el")] for row in rows])
        for kind in ("", "_err")
    )
    return values, errors, np.array([row["flagged"] == "true" for row in rows])


def own_error(ms, name="PSC_POINTING"):
    """The rms of the errors in arcsec, without the part that all antennas share."""
    common = [[float(row[f"{axis}_common_err_arcsec"]) for axis in ("xel", "el")] for row in exported(ms, name)]
    return np.sqrt(np.mean(offsets(ms, name)[1] ** 2 - np.square(common)))


def gains(ms, name="PSC_GAINS"):
    """Complex gains, signal-to-noise ratios and flags, in the order exported."""
    rows = exported(ms, name, "gains")
    amplitude, phase, snr = (
        np.array([float(row[key] or "inf") for row in rows]) for key in ("amplitude", "phase_deg", "snr")
    )
    return amplitude * np.exp(1j * np.radians(phase)), snr, np.array([row["flagged"] == "true" for row in rows])


def random_gains(rng, *shape):
    return rng.uniform(0.7, 1.4, shape) * np.exp(2j * np.pi * rng.random(shape))


SPLITS = {
    "by window": ("DATA_DESC_ID == 0", "DATA_DESC_ID == 1"),
    "by time": ("TIME < {middle}", "TIME > {middle}"),
    "by baseline": ("ANTENNA1 < 2", "ANTENNA1 >= 2"),
}


def split(ms, how="by window"):
    """The parts, and the rows of the whole that each has."""
    paths, rows = [Path(ms).with_name(name) for name in ("first.ms", "second.ms")], []
    with table(str(ms), ack=False) as opened:
        for path, query in zip(paths, SPLITS[how], strict=True):
            with opened.query(query.format(middle=column(ms, "TIME").mean())) as part:
                part.copy(str(path), deep=True, valuecopy=True).close()
                rows.append(part.rownumbers())
    return paths, rows
