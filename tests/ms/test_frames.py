from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import FK4, Galactic, SkyCoord

from psc_cli.ms.dataset import open_set
from tests import builders, reference
from tests.ms.oddities import add_field, add_scalars, label, put_cell
from tests.reference import column, put, rms

FRAMES = {"ICRS": "fk5", "B1950": FK4(obstime="B2000"), "B1950_VLA": FK4(obstime="B1979.9"), "GALACTIC": Galactic()}


def restate(ms, frame, turn_uvw=True):
    """Give the field, and perhaps the UVW, in another frame, by astropy's transformations."""
    centre = SkyCoord(*column(ms, "PHASE_DIR", "FIELD")[0, 0] * u.rad, frame="fk5")
    own = centre.transform_to(FRAMES[frame])
    for name in "PHASE_DIR", "DELAY_DIR":
        put_cell(ms, "FIELD", name, 0, np.array([[own.spherical.lon.rad, own.spherical.lat.rad]]))
        label(ms, "FIELD", name, Ref=frame)
    north = centre.position_angle(own.directional_offset_by(0 * u.deg, 5 * u.arcsec).fk5).rad * turn_uvw
    cosine, sine = np.cos(north), np.sin(north)
    put(ms, "UVW", column(ms, "UVW") @ np.array([[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]]))


@pytest.mark.parametrize("turn_uvw", [True, False])
@pytest.mark.parametrize("frame", FRAMES)
def test_the_frame_does_not_change_the_visibilities(psc, ms, rng, frame, turn_uvw):
    sky = builders.random_sky(ms, rng)
    expected = sky.seen_by(ms, squint=(70, 20))
    restate(ms, frame, turn_uvw)
    assert psc("predict", ms, "--sky", sky.path, "--beam=airy", "--squint=70,20", "--no-smearing").code == 0
    assert rms(column(ms, "MODEL_DATA") - expected) < 5e-4 * rms(expected)


@pytest.mark.parametrize("engine", ["direct", "aproject"])
def test_a_gaussian_keeps_its_orientation_in_turned_uvw(psc, ms, engine):
    sky = builders.sky_at(ms, [4.0], [-3.0], [1.0])
    Path(sky.path).write_text(
        "Format = Name, Type, Ra, Dec, I, MajorAxis, MinorAxis, Orientation\n"
        f"g,GAUSSIAN,{sky.ra[0]:.17g}rad,{sky.dec[0]:.17g}rad,1,90,30,25"
    )
    shapes = np.radians([[90 / 3600, 30 / 3600, 25]])
    expected = reference.visibilities(ms, sky.ra, sky.dec, lambda _: np.ones(1), shapes=shapes)
    restate(ms, "GALACTIC")
    assert psc("predict", ms, "--sky", sky.path, "--beam=airy", "--no-smearing", "--engine", engine).code == 0
    assert rms(column(ms, "MODEL_DATA") - expected) < 1e-3 * rms(expected)


@pytest.mark.parametrize("listed", [{}, {"TabRefTypes": ["MARS", "B1950"], "TabRefCodes": np.uint32([7, 3])}])
def test_each_row_may_have_its_own_frame(psc, ms, listed):
    ra, dec = column(ms, "PHASE_DIR", "FIELD")[0, 0]
    restate(ms, "B1950")
    add_field(ms, "planet", [0.0, 0.0], slice(72, None))
    add_scalars(ms, "FIELD", "Dir_Ref", [3, 7] if listed else [4, 34])
    for name in "PHASE_DIR", "DELAY_DIR":
        label(ms, "FIELD", name, VarRefCol="Dir_Ref", **listed)
    with open_set(ms) as opened:
        np.testing.assert_allclose(
            opened.fields[0].pointing_axes[2], SkyCoord(ra * u.rad, dec * u.rad).cartesian.xyz, atol=3e-8
        )
    refusal = psc("predict", ms, "--sky", "point")
    assert (refusal.code, "field 1 (planet) is a moving target (MARS)" in refusal.err) == (1, True)
    assert psc("predict", ms, "--sky", "point", "--field", "0").code == 0


def ephemeris(ms):
    add_scalars(ms, "FIELD", "EPHEMERIS_ID", [0])
    (ms / "FIELD/EPHEM0_Titan_60370.tab").mkdir()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda ms: label(ms, "FIELD", "PHASE_DIR", Ref="AZELGEO"), "moving target, in the frame AZELGEO"),
        (lambda ms: label(ms, "FIELD", "DELAY_DIR", Ref="SUN"), "moving target (SUN)"),
        (lambda ms: label(ms, "FIELD", "PHASE_DIR", Ref="ECLIPTIC"), "in the frame ECLIPTIC"),
        (lambda ms: put_cell(ms, "FIELD", "PHASE_DIR", 0, np.array([[2, 0.8], [1e-7, 0]])), "polynomial"),
        (lambda ms: put_cell(ms, "FIELD", "PHASE_DIR", 0, np.full((1, 2), np.nan)), "not finite"),
        (ephemeris, "ephemeris"),
    ],
)
def test_a_field_with_no_fixed_place_is_refused(psc, ms, change, cause):
    change(ms)
    refusal = psc("predict", ms, "--sky", "point")
    assert (refusal.code, cause in refusal.err) == (1, True)
    assert cause in psc("inspect", ms).out


def test_an_unused_ephemeris_number_is_no_motion(psc, ms):
    add_scalars(ms, "FIELD", "EPHEMERIS_ID", [0])
    assert psc("predict", ms, "--sky", "point").code == 0


@pytest.mark.parametrize("one_for_all", [True, False])
def test_a_mosaic_is_solved_field_by_field(psc, ms, rng, one_for_all):
    centre = column(ms, "PHASE_DIR", "FIELD")[0, 0]
    other, offsets = centre + np.radians([0.1, 0.15]), rng.uniform(-30, 30, (2, 9, 1, 2))
    skies = [builders.sky_at(ms, *rng.uniform(-22, 22, (2, 20)), np.ones(20), f"{k}.txt") for k in range(2)]
    seen = []
    for number, direction in (1, other), (0, centre):
        for name in "PHASE_DIR", "DELAY_DIR":
            put_cell(ms, "FIELD", name, 0, direction[None])
        seen.insert(0, skies[0 if one_for_all else number].seen_by(ms, offsets=offsets[number]))
    builders.observe(ms, rng, np.concatenate([seen[0][:72], seen[1][72:]]), 1e-3)
    add_field(ms, "second", other, slice(72, None))
    each = [f"--field-skies={name}={sky.path}" for name, sky in zip(("0", "second"), skies, strict=True)]
    models = ["--sky", skies[0].path] if one_for_all else each
    assert psc("solve-pointing", ms, *models, "--beam=airy", "--no-smearing").code == 0
    assert np.abs(builders.offsets(ms)[0] - offsets.reshape(-1, 2)).max() < 0.5
    assert psc("apply", ms, "--mode=residual").code == 0
    assert rms(column(ms, "CORRECTED_DATA")) < 1.5e-3
