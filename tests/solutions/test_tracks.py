"""Solved directions, in POINTING and for DDFacet."""

import csv
import shutil
from dataclasses import replace

import numpy as np
import pytest
from casacore.tables import table

from psc_cli.errors import PscError
from psc_cli.jobs.export import export_ddfacet, export_pointing, restore_pointing
from psc_cli.measures.units import ARCSEC
from psc_cli.ms.dataset import open_set
from psc_cli.solutions.binding import blank_solutions
from psc_cli.solutions.table import write_solutions
from psc_cli.solutions.types import SLOT, Layer
from tests import builders, reference
from tests.reference import column, put


@pytest.fixture
def ms(tmp_path):
    """Three hours through transit, in which the dishes turn by more than 90 degrees."""
    return builders.empty_set(tmp_path / "obs.ms", duration="3h", integration="30min", hour_angle=0.0)


def solved(ms, offsets, error=1.0, flag=False, **provenance):
    """Write offsets (window, antenna, hand, 2), in arcsec, that hold throughout."""
    times, windows = column(ms, "TIME"), range(len(offsets))
    slots = np.array([(0, -1, times.min(), times.max(), 1.4e9 + 1e8 * k, 1.5e9 + 1e8 * k) for k in windows], SLOT)
    errors, flags = np.broadcast_to(error, offsets.shape) * ARCSEC, np.broadcast_to(flag, offsets.shape[:3])
    with open_set(ms) as opened:
        blank = blank_solutions(opened, **provenance)
    write_solutions(ms / "PSC_POINTING", replace(blank, dish=Layer(slots, offsets * ARCSEC, errors, flags)))


def written(ms):
    """POINTING's directions about the field's centre in astropy's AltAz: (time, antenna, 2) in arcsec."""
    times, directions = np.unique(column(ms, "TIME", "POINTING")), column(ms, "DIRECTION", "POINTING")[:, 0]
    centre, positions = column(ms, "DELAY_DIR", "FIELD")[0, 0], column(ms, "POSITION", "ANTENNA")
    x, y = reference.dish_coordinates(*directions.T, centre, times, positions)
    own = np.searchsorted(times, column(ms, "TIME", "POINTING")), column(ms, "ANTENNA_ID", "POINTING")
    return np.stack([x, y], axis=-1)[(*own, np.arange(len(directions)))].reshape(len(times), -1, 2) / ARCSEC


def files(path):
    return {entry.name: entry.read_bytes() for entry in path.iterdir() if entry.name != "table.lock"}


@pytest.mark.warns("have no good solution")
def test_directions_turn_with_the_dish(psc, ms, rng):
    offsets = rng.uniform(-60, 60, (1, 9, 1, 2))
    solved(ms, offsets, flag=(np.arange(9) == 4)[:, None])
    result = psc("export", ms, "--to", "pointing")
    assert "6 of 54 directions" in result.err
    offsets[0, 4] = 0
    assert np.abs(written(ms) - offsets[0, :, 0]).max() < 0.05
    assert np.ptp(column(ms, "DIRECTION", "POINTING")[::9, 0, 1]) > 10 * ARCSEC
    assert set(column(ms, "INTERVAL", "POINTING")) == {1800}
    assert column(ms, "MESSAGE", "HISTORY")[-1] == "export wrote POINTING from PSC_POINTING"


@pytest.mark.warns("have no good solution")
def test_hands_and_frequencies_reduce_to_one_offset(ms, rng):
    offsets, flag = rng.uniform(-60, 60, (2, 9, 2, 2)), np.zeros((2, 9, 2), bool)
    flag[0, 1, 0] = flag[:, 2, 1] = True
    solved(ms, offsets, np.array([1.0, 2.0])[:, None, None, None], flag)
    export_pointing(ms)
    low, high = offsets.mean(axis=2)
    expected = 0.8 * low + 0.2 * high
    expected[1], expected[2] = high[1], 0
    assert np.abs(written(ms) - expected).max() < 0.05


def test_the_pointing_centre_of_the_solve_counts(ms):
    solved(ms, np.zeros((1, 9, 1, 2)), model={"pointing_centre": "08:00:00,+45.00.00"})
    export_pointing(ms)
    assert np.abs(np.degrees(column(ms, "DIRECTION", "POINTING")) - [120, 45]).max() < 1e-9


def test_a_field_that_was_not_solved_is_nominal(ms):
    with table(f"{ms}/FIELD", readonly=False, ack=False) as t:
        t.copyrows(t)
        for name in "PHASE_DIR", "DELAY_DIR":
            t.putcell(name, 1, np.array([[2.0, 0.7]]))
    put(ms, "FIELD_ID", np.unique(column(ms, "TIME"), return_inverse=True)[1] % 2)
    solved(ms, np.full((1, 9, 1, 2), 30.0))
    export_pointing(ms)
    assert np.abs(written(ms)[::2] - 30).max() < 0.05
    assert np.abs(column(ms, "DIRECTION", "POINTING").reshape(6, 9, 2)[1::2] - [2.0, 0.7]).max() < 1e-12


def test_the_original_survives_two_exports_and_a_move(psc, ms):
    with table(f"{ms}/POINTING", readonly=False, ack=False) as t:
        t.addrows(3)
        t.putcol("TIME", np.arange(3.0))
    original = files(ms / "POINTING")
    for size in 10.0, 20.0:
        solved(ms, np.full((1, 9, 1, 2), size))
        export_pointing(ms)
    assert np.abs(written(ms) - 20).max() < 0.05
    moved = ms.rename(ms.with_name("moved.ms"))
    assert psc("export", moved, "--to", "pointing", "--restore").code == 0
    assert files(moved / "POINTING") == original
    with pytest.raises(PscError, match="nothing to restore"):
        restore_pointing(moved)


def test_a_set_without_pointing_gets_one_and_loses_it_again(ms):
    with table(str(ms), readonly=False, ack=False) as t:
        t.removekeyword("POINTING")
    shutil.rmtree(ms / "POINTING")
    solved(ms, np.ones((1, 9, 1, 2)))
    export_pointing(ms)
    export_pointing(ms)
    with table(f"{ms}::POINTING", ack=False) as t:
        assert t.nrows() == 54
    restore_pointing(ms)
    with table(str(ms), ack=False) as t:
        assert "POINTING" not in t.keywordnames()
    assert not (ms / "POINTING").exists()


def test_refusals_leave_pointing_alone(ms):
    original = files(ms / "POINTING")
    solved(ms, np.ones((1, 9, 1, 2)), flag=True)
    with pytest.raises(PscError, match="no unflagged offsets"):
        export_pointing(ms)
    solved(ms, np.ones((1, 9, 1, 2)))
    with table(f"{ms}/FIELD", readonly=False, ack=False) as t:
        t.putcolkeyword("DELAY_DIR", "MEASINFO", {"type": "direction", "Ref": "B1950"})
    with pytest.raises(PscError, match="B1950"):
        export_pointing(ms)
    assert files(ms / "POINTING") == original


@pytest.mark.parametrize("mount", ["ALT-AZ", "EQUATORIAL"])
def test_ddfacet_would_centre_its_beam_on_the_solved_direction(ms, rng, mount):
    put(ms, "MOUNT", [mount] * 9, "ANTENNA")
    solved(ms, rng.uniform(-60, 60, (1, 9, 1, 2)))
    export_pointing(ms)
    header, *rows = csv.reader(export_ddfacet(ms).splitlines(), delimiter=" ")
    assert header == ["#ANT", "POL", "TIME", "RA_ERR(deg)", "DEC_ERR(deg)"]
    assert [row[:2] for row in rows[:18]] == [[n, h] for n in column(ms, "NAME", "ANTENNA") for h in ("RR", "LL")]
    time, *errors = np.array([row[2:] for row in rows[::2]], float).T
    np.testing.assert_array_equal(time, column(ms, "TIME", "POINTING"))
    centre = column(ms, "PHASE_DIR", "FIELD")[0, 0]
    north = centre[:1], centre[1:] + 1e-4
    q = np.arctan2(*reference.dish_coordinates(*north, centre, np.unique(time), column(ms, "POSITION", "ANTENNA")))
    l, m, _ = reference.cosines(*column(ms, "DIRECTION", "POINTING")[:, 0].T, *centre)
    # Where Montblanc looks that direction up in the beam.
    cosine, sine = np.cos(q.ravel()), np.sin(q.ravel())
    place = np.array([l * cosine - m * sine, l * sine + m * cosine]) + np.radians(errors)
    assert np.abs(place).max() < 0.05 * ARCSEC


@pytest.mark.parametrize(
    "options", ["--to casa", "--to pointing --output x", "--restore", "--no-prior", "--to ddfacet --part gains"]
)
def test_options_that_do_not_fit_the_format(psc, ms, options):
    assert psc("export", ms, *options.split()).code == 2
