from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time

from psc_cli.ms.dataset import open_set
from tests import builders, reference
from tests.ms.oddities import editing, label, put_cell
from tests.reference import column, put, rms


def sky_angles(ms, towards=(0, 90)):
    """The position angle (time,) of an azimuth and elevation from the field, and its elevation, at antenna 0."""
    site = EarthLocation.from_geocentric(*column(ms, "POSITION", "ANTENNA")[0], unit="m")
    frame = AltAz(obstime=Time(np.unique(column(ms, "TIME")) / 86400, format="mjd"), location=site)
    centre = SkyCoord(*column(ms, "DELAY_DIR", "FIELD")[0, 0] * u.rad)
    mark = SkyCoord(*np.outer(towards, np.ones(frame.shape)) * u.deg, frame=frame).icrs
    return centre.position_angle(mark).rad, centre.transform_to(frame).alt.rad


def angles(ms):
    with open_set(ms) as opened:
        antennas, where = opened.metadata.antennas, (opened.field_times(0), opened.fields[0].pointing_axes)
        return np.array([antennas.dish_angles(*where)[:, 0], antennas.feed_angles(*where, 0)[:, 0]])


def assert_same_angles(ours, theirs):
    np.testing.assert_allclose(np.exp(1j * ours), np.exp(1j * np.array(theirs)), atol=5e-4)


def name_telescope(ms, name):
    put(ms, "TELESCOPE_NAME", [name], "OBSERVATION")


@pytest.mark.parametrize(
    ("mount", "towards", "turns", "mirror"),
    [
        ("alt-az", (0, 90), 1, 0),
        ("EQUATORIAL", (0, 90), 0, 0),
        ("X-Y", (90, 0), 1, 0),
        ("ALT-AZ+NASMYTH-R", (0, 90), 1, 1),
        ("ALT-AZ+NASMYTH-L", (0, 90), 1, -1),
    ],
)
def test_each_mount_turns_dish_and_feeds_its_own_way(ms, mount, towards, turns, mirror):
    put(ms, "MOUNT", [mount] * 9, "ANTENNA")
    put(ms, "RECEPTOR_ANGLE", np.full((9, 2), 0.3), "FEED")
    dish, elevation = sky_angles(ms, towards)
    assert_same_angles(angles(ms), [turns * dish, turns * dish + mirror * elevation + 0.3])


def test_atomic_time_is_brought_back_to_utc(ms):
    expected = angles(ms)
    put(ms, "TIME", column(ms, "TIME") + 37)
    label(ms, "", "TIME", Ref="TAI")
    np.testing.assert_allclose(angles(ms), expected, atol=1e-9)


@pytest.mark.parametrize("mount", ["SPACE-HALCA", "ORBITING", "BIZARRE", ""])
def test_an_unknown_mount_is_refused_only_when_it_matters(psc, ms, mount):
    put_cell(ms, "ANTENNA", "MOUNT", 8, mount)
    for needy in ["--beam=airy"], ["--beam=none", "--parang"]:
        refusal = psc("predict", ms, "--sky=point", *needy)
        assert (refusal.code, f"has the mount '{mount.lower()}'" in refusal.err) == (1, True)
    assert psc("predict", ms, "--sky=point", "--beam=none").code == 0
    assert psc("predict", ms, "--sky=point", "--antenna", f"!{column(ms, 'NAME', 'ANTENNA')[8]}").code == 0


@pytest.mark.parametrize("receptor", [0.0, 0.4, -np.pi / 2])
@pytest.mark.parametrize("feeds", ["RL", "XY"])
def test_parang_equals_an_explicit_rotation(psc, tmp_path, feeds, receptor):
    ms = builders.empty_set(tmp_path / "obs.ms", correlations=4, duration="2h", integration="30min", hour_angle=-3)
    put(ms, "CORR_TYPE", np.arange(4)[None] + (5 if feeds == "RL" else 9), "POLARIZATION")
    put(ms, "POLARIZATION_TYPE", np.array([list(feeds)] * 9), "FEED")
    put(ms, "RECEPTOR_ANGLE", np.tile([receptor, receptor + np.pi / 2], (9, 1)), "FEED")
    sky, (i, q, w, v) = builders.sky_at(ms, [5.0], [8.0], [1.0]), (2.0, 0.5, -0.3, 0.1)
    Path(sky.path).write_text(
        f"Format = Name, Type, Ra, Dec, I, Q, U, V\ns,POINT,{sky.ra[0]:.17g}rad,{sky.dec[0]:.17g}rad,{i},{q},{w},{v}"
    )
    angle = sky_angles(ms)[0] + receptor
    if feeds == "RL":
        brightness = [[i + v, q + 1j * w], [q - 1j * w, i - v]]
        jones = np.exp(-1j * np.outer(angle, [1, -1]))[:, :, None] * np.eye(2)
    else:
        brightness = [[i + q, w + 1j * v], [w - 1j * v, i - q]]
        jones = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]).transpose(2, 0, 1)
    plain = reference.visibilities(ms, sky.ra, sky.dec, lambda _: np.array([brightness]))
    turned = reference.with_gains(ms, plain, jones[:, None].repeat(9, axis=1))
    for options, expected in ([], plain), (["--parang"], turned), (["--parang", "--engine=aproject"], turned):
        assert psc("predict", ms, "--sky", sky.path, "--beam=airy", "--no-smearing", *options).code == 0
        assert rms(column(ms, "MODEL_DATA") - expected) < 5e-4 * rms(expected)


def test_parang_refuses_feeds_that_do_not_turn_together(psc, ms):
    put_cell(ms, "ANTENNA", "MOUNT", 2, "equatorial")
    refusal = psc("predict", ms, "--sky=point", "--parang")
    assert (refusal.code, "differ by more than 5 degrees" in refusal.err) == (1, True)


@pytest.fixture
def askap(ms):
    """Beam 1, which lies 0.02 rad east and 0.03 south of the footprint's middle; the other beam is at the middle."""
    name_telescope(ms, "ASKAP")
    put(ms, "MOUNT", ["equatorial"] * 9, "ANTENNA")
    put(ms, "FEED1", np.ones(144, int))
    put(ms, "RECEPTOR_ANGLE", np.tile([np.pi / 2, np.pi], (9, 1)), "FEED")
    put(ms, "POLARIZATION_TYPE", np.array([["X", "Y"]] * 9), "FEED")
    with editing(ms, "FEED") as t:
        t.copyrows(t)
        t.putcol("FEED_ID", np.ones(9, int), 9, 9)
        t.putcol("BEAM_OFFSET", np.tile([-0.02, -0.03], (9, 2, 1)), 9, 9)
    return ms


def test_askap_is_phased_and_pointed_at_its_beam(askap):
    middle = SkyCoord(*column(askap, "PHASE_DIR", "FIELD")[0, 0] * u.rad)
    beam = middle.directional_offset_by(0 * u.deg, -0.03 * u.rad).directional_offset_by(90 * u.deg, 0.02 * u.rad)
    with open_set(askap) as opened:
        for axes in opened.fields[0].phase_axes, opened.fields[0].pointing_axes:
            np.testing.assert_allclose(axes[2], beam.cartesian.xyz, atol=1e-12)
    assert_same_angles(angles(askap), np.outer([0, -np.pi / 4], np.ones(4)))


def test_askap_beams_that_are_mixed_or_do_not_track_are_refused(psc, askap):
    put(askap, "MOUNT", ["alt-az"] * 9, "ANTENNA")
    assert "roll axis" in psc("predict", askap, "--sky=point").err
    put(askap, "FEED1", np.arange(144) % 2)
    assert "2 ASKAP beams" in psc("predict", askap, "--sky=point").err


@pytest.mark.warns("no beam for an aperture array")
@pytest.mark.parametrize(
    "change",
    [
        lambda ms: name_telescope(ms, "LOFAR"),
        lambda ms: name_telescope(ms, "SKA1-Low"),
        lambda ms: put(ms, "MOUNT", ["PHASED"] * 9, "ANTENNA"),
        lambda ms: editing(ms, "FEED").copy(f"{ms}/PHASED_ARRAY", deep=True).close(),
    ],
)
def test_an_aperture_array_gets_no_dish_beam(psc, ms, change):
    change(ms)
    sky = builders.sky_at(ms, [20.0], [0.0], [2.0])
    assert "aperture array" in psc("predict", ms, "--sky", sky.path, "--no-smearing").err
    np.testing.assert_allclose(np.abs(column(ms, "MODEL_DATA")).mean(), sky.flux(1.5e9), rtol=2e-3)
    put(ms, "DATA", 4 * column(ms, "MODEL_DATA"))
    assert psc("solve-di", ms, "--sky", sky.path, "--no-smearing").code == 0
    np.testing.assert_allclose(builders.gains(ms)[0], 2, atol=1e-4)
    for command in ["solve-pointing", "--sky=absent.txt", "--gains=ABSENT", "--beam=none"], ["budget"]:
        refusal = psc(command[0], ms, *command[1:])
        assert (refusal.code, "is an aperture array" in refusal.err) == (1, True)
