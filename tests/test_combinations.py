"""Features drawn at random and used together. Whatever is drawn, the same things must hold."""

from types import SimpleNamespace

import numpy as np
import pytest
from casacore.tables import table

from psc_cli import registry
from psc_cli.jobs.apply import apply
from psc_cli.jobs.export import export_h5parm
from psc_cli.jobs.predict import predict
from psc_cli.jobs.solve import solve_pointing
from psc_cli.options import PointingSolve
from tests import builders, reference
from tests.reference import column, put, rms

DISHES, NOISE = 12, 2e-3


def draw(rng):
    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    some = ",".join(rng.choice(registry.names(), 2, replace=False))
    return SimpleNamespace(
        solve=PointingSolve(
            "scan",
            solbw=one_of("all", "all", "spw"),
            gain_solint=one_of(None, "int"),
            per_pol=one_of(False, False, True),
            refine=one_of("", "all", some, some),
            smooth=one_of(False, True),
        ),
        split=one_of(None, "by window", "by time"),
        has_two_fields=one_of(False, False, True),
        is_linear=one_of(False, True),
        flagged=one_of(None, "window", "antenna"),
        mode=one_of("correct", "apparent", "residual"),
    )


def observe(folder, rng, case):
    """Four scans and two windows, with offsets that are constant and gains that are not."""
    track = {"duration": "8min", "integration": "1min", "scans": 4, "scan_gap": "80min", "hour_angle": 0}
    ms = builders.empty_set(folder / "obs.ms", antennas=DISHES, spws=2, **track)
    if case.is_linear:
        put(ms, "CORR_TYPE", np.array([[9, 12]]), "POLARIZATION")
    sky = builders.random_sky(ms, rng, 12, 16)
    offsets = rng.normal(0, 25, (DISHES, 2))
    gains = np.repeat(np.exp(1j * rng.normal(0, 0.5, (4, DISHES, 2))), 2, axis=0)
    true = sky.seen_by(ms, offsets=offsets[:, None])
    builders.observe(ms, rng, reference.with_gains(ms, true, gains), NOISE)
    flags = column(ms, "FLAG")
    if case.flagged == "window":
        flags[(column(ms, "DATA_DESC_ID") == 1) & (column(ms, "SCAN_NUMBER") == 2)] = True
    elif case.flagged == "antenna":
        flags[(column(ms, "ANTENNA1") == 3) | (column(ms, "ANTENNA2") == 3)] = True
    put(ms, "FLAG", flags)
    ideal = sky.seen_by(ms)
    if case.has_two_fields:
        with table(str(ms / "FIELD"), readonly=False, ack=False) as fields:
            fields.copyrows(fields)
            fields.putcell("NAME", 1, "other")
        put(ms, "FIELD_ID", column(ms, "SCAN_NUMBER") % 2)
    paths, rows = builders.split(ms, case.split) if case.split else ([ms], [np.arange(len(true))])
    return SimpleNamespace(paths=paths, rows=rows, sky=sky, offsets=offsets, ideal=ideal)


def unflagged(path, values):
    return values[~column(path, "FLAG")]


@pytest.mark.parametrize("seed", range(16))
def test_whatever_is_combined(tmp_path, seed):
    """Any warning fails a test that does not expect it, so there is no false one."""
    rng = np.random.default_rng(seed)
    case = draw(rng)
    field = observe(tmp_path, rng, case)
    model = field.sky.model()
    refits = {"all", "sky", "flux"} & set(case.solve.refine.split(","))
    listed = tmp_path / "refined.txt" if refits else None
    solved = solve_pointing(field.paths, model, case.solve, refined_sky=listed)
    assert solved.chi2_after == pytest.approx(1, abs=0.1) and solved.chi2_before > solved.chi2_after, case

    names = list(column(field.paths[0], "NAME", "ANTENNA"))
    means = [row for row in solved.antennas if row.mean]
    misses = [(row.mean - field.offsets[names.index(row.antenna)]) / row.mean_error for row in means]
    assert len(means) >= DISHES - 1 and rms(np.array(misses)) < 1.6, case
    for path in field.paths:
        value, error, flag = builders.offsets(path)
        true = field.offsets[[names.index(row["antenna"]) for row in builders.exported(path)]]
        assert rms(((value - true) / error)[~flag]) < 1.6, case

    apply(field.paths, mode=case.mode)
    for path, rows in zip(field.paths, field.rows, strict=True):
        left = column(path, "CORRECTED_DATA") - (0 if case.mode == "residual" else field.ideal[rows])
        assert rms(unflagged(path, left)) < 1.25 * np.sqrt(2) * NOISE, case

    if listed:
        path = field.paths[-1]
        predict(path, model, pointing="PSC_POINTING", column="TABLE")
        predict(path, field.sky.model(sky=(str(listed),)), pointing="PSC_POINTING", column="LIST")
        assert rms(column(path, "LIST") - column(path, "TABLE")) < 1e-4 * rms(column(path, "TABLE")), case
    check_the_h5parm(field, tmp_path, case)


def check_the_h5parm(field, folder, case):
    """Its beams towards a new source give the visibilities that the table predicts of that source."""
    h5py = pytest.importorskip("h5py")
    probe = builders.sky_at(field.paths[0], [9.0], [-7.0], [1.0], "probe.txt")
    ra, dec = np.degrees([probe.ra[0], probe.dec[0]])
    corners = f"{ra - 1},{dec - 1},{ra + 1},{dec - 1},{ra},{dec + 1}"
    (folder / "one.reg").write_text(f"fk5\npolygon({corners})\npoint({ra},{dec})")
    export_h5parm(field.paths, folder / "all.h5", facets=folder / "one.reg")
    with h5py.File(folder / "all.h5") as file:
        amplitude = file["sol000/amplitude000"]
        times, frequencies = amplitude["time"][:], amplitude["freq"][:]
        voltages = (amplitude["val"][:] * np.exp(1j * file["sol000/phase000/val"][:]))[:, :, :, 0]
    for path in field.paths:
        predict(path, probe.model(), pointing="PSC_POINTING", column="BEAMED")
        predict(path, probe.model(beam="none"), column="BARE")
        channels = column(path, "CHAN_FREQ", "SPECTRAL_WINDOW")[column(path, "DATA_DESC_ID")]
        time = np.abs(column(path, "TIME")[:, None, None] - times).argmin(axis=-1)
        channel = np.abs(channels[..., None] - frequencies).argmin(axis=-1)
        first, second = (voltages[time, channel, column(path, end)[:, None]] for end in ("ANTENNA1", "ANTENNA2"))
        left = first * second.conj() * column(path, "BARE") - column(path, "BEAMED")
        assert rms(unflagged(path, left)) < 2e-3, case
