"""Data that were rephased, smoothed or derotated, against the same done to a finely sampled explicit sum."""

import shutil

import numpy as np
import pytest
from katbeam import JimBeam

from psc_cli.jobs.predict import predict
from psc_cli.ms.dataset import open_set
from psc_cli.ms.hanning import hanning_spacings
from psc_cli.options import Model
from tests import builders, reference
from tests.ms import oddities
from tests.reference import ARCSEC, C, column, put, rms

B_ARRAY = {
    "layout": "vla-b",
    "antennas": 8,
    "duration": "180s",
    "integration": "60s",
    "channels": 12,
    "bandwidth": "24MHz",
}
FINE = 6


def axes(ra, dec):
    out, east = (
        np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]),
        [-np.sin(ra), np.cos(ra), 0],
    )
    return np.array([east, np.cross(out, east), out])


def rephased(ms, values, arcmin=12):
    """Move the set's phase centre north, and return the values as they then are."""
    old = column(ms, "PHASE_DIR", "FIELD")[0, 0]
    new, uvw = old + np.radians([0, arcmin / 60]), column(ms, "UVW")
    put(ms, "UVW", turned := uvw @ axes(*old) @ axes(*new).T)
    put(ms, "PHASE_DIR", new[None, None], "FIELD")
    turns = np.outer(uvw[:, 2] - turned[:, 2], column(ms, "CHAN_FREQ", "SPECTRAL_WINDOW")[0]) / C
    return values * np.exp(2j * np.pi * turns)[..., None]


def hanning(values):
    return (np.roll(values, 1, axis=1) + 2 * values + np.roll(values, -1, axis=1)) / 4


def averaged(values, times, channels):
    return (
        values.reshape(-1, times, 28, values.shape[1] // channels, channels, 2)
        .mean(axis=(1, 4))
        .reshape(-1, values.shape[1] // channels, 2)
    )


@pytest.fixture(scope="module")
def correlated(tmp_path_factory):
    """A set, its sky, and its smeared visibilities. Sampling in `FINE` parts leaves errors of about 1%."""
    folder, rng = tmp_path_factory.mktemp("sets"), np.random.default_rng(5)
    ms = builders.empty_set(folder / "a.ms", **B_ARRAY)
    fine = builders.empty_set(folder / "fine.ms", **B_ARRAY | {"integration": "10s", "channels": 12 * FINE})
    put(ms, "UVW", column(fine, "UVW").reshape(3, FINE, 28, 3).mean(axis=1).reshape(-1, 3))
    sky = builders.random_sky(ms, rng, 12, 14)
    return ms, sky, averaged(sky.seen_by(fine), FINE, FINE)


@pytest.fixture
def own(correlated, tmp_path):
    return shutil.copytree(correlated[0], tmp_path / "a.ms"), *correlated[1:]


@pytest.mark.parametrize("engine", ["direct", "aproject"])
@pytest.mark.parametrize("steps", ["shift", "hanning", "hanning shift"])
def test_smearing_follows_what_was_done(own, engine, steps):
    ms, sky, values = own
    if "hanning" in steps:
        values = hanning(values)
        oddities.record(ms, "hanningsmooth")
    values = rephased(ms, values) if "shift" in steps else values
    predict(ms, sky.model(smearing=True, engine=engine))
    assert rms((column(ms, "MODEL_DATA") - values)[:, 1:-1]) < 0.01 * rms(values)
    predict(ms, sky.model(smearing=True, engine="direct"), column="EXACT")
    assert rms(column(ms, "MODEL_DATA") - column(ms, "EXACT")) < 2e-4 * rms(values)
    predict(ms, sky.model(smearing=True, smearing_shares=(0, 0)), column="ABOUT_THE_NEW_CENTRE")
    assert (rms(column(ms, "ABOUT_THE_NEW_CENTRE") - column(ms, "EXACT")) > 0.05 * rms(values)) == ("shift" in steps)


@pytest.mark.parametrize(
    ("smoothing", "factor", "spacing"), [(False, 1, 0), (True, 1, 1), (True, 2, 0.5), (True, 32, 0)]
)
def test_the_noise_shows_hanning_smoothing(tmp_path, rng, smoothing, factor, spacing):
    ms = builders.empty_set(tmp_path / "a.ms", duration="120s", channels=32, bandwidth="32MHz")
    noise = rng.normal(size=(432, 32 * factor, 2, 2)) @ [1, 1j]
    noise = (hanning(noise) if smoothing else noise).reshape(432, 32, factor, 2).mean(axis=2)
    put(ms, "DATA", builders.random_sky(ms, rng).seen_by(ms) + 0.05 * noise)
    if (smoothing, factor) != (True, 1):  # the one case that needs no record; the first is a false one
        oddities.record(ms, "hanningsmooth")
    with open_set(ms) as opened:
        assert hanning_spacings(opened) == {0: spacing}


@pytest.mark.parametrize("megahertz", [60, 120, 240, 480, 700])
def test_a_sky_without_noise_is_not_taken_for_smoothing(tmp_path, rng, megahertz):
    ms = builders.empty_set(tmp_path / "a.ms", layout="vla-c", duration="80s", channels=16, bandwidth=f"{megahertz}MHz")
    put(ms, "DATA", builders.random_sky(ms, rng).seen_by(ms))
    with open_set(ms) as opened:
        assert hanning_spacings(opened) == {0: 0}


def test_records_decide_where_the_noise_cannot(ms):
    oddities.record(ms, "mstransform", hanning=True)
    oddities.record(ms, "split", width=2)
    oddities.record(ms, "DP3", average__freqstep=2)
    with open_set(ms) as opened:
        assert hanning_spacings(opened) == {0: 0.25}


@pytest.mark.warns("the offsets are mostly noise")
@pytest.mark.parametrize("case", ["as correlated", "shifted first", "no smearing", "all centres moved"])
def test_the_data_choose_the_smearing(own, rng, psc, case):
    ms, sky, values = own
    centre = "{}rad,{}rad".format(*column(ms, "DELAY_DIR", "FIELD")[0, 0])
    values, options = rephased(ms, sky.seen_by(ms) if case == "no smearing" else values), []
    if case == "shifted first":
        predict(ms, sky.model(smearing=True, smearing_shares=(1, 0)))
        values = column(ms, "MODEL_DATA")
    if case == "all centres moved":
        put(ms, "DELAY_DIR", column(ms, "PHASE_DIR", "FIELD"), "FIELD")
        options = ["--pointing-centre", centre]
    builders.observe(ms, rng, values, 0.02)
    done = psc("solve-pointing", ms, "--sky", sky.path, "--beam", "airy", *options)
    assert ("the data fit better" in done.err) == (case != "as correlated")
    assert psc("apply", ms, "--mode", "residual").code == 0
    assert rms(column(ms, "CORRECTED_DATA")) < 1.05 * 0.02 * 2**0.5


def katbeam(sign):
    model = JimBeam("MKAT-AA-L-JIM-2020")

    def beam(x, y, frequency, diameter):
        hands = [own(np.degrees(x), sign * np.degrees(y), frequency / 1e6) for own in (model.HH, model.VV)]
        return np.stack(hands, axis=-1)[..., None] * np.eye(2)

    return beam


@pytest.fixture
def meerkat(tmp_path, rng):
    ms = builders.empty_set(
        tmp_path / "m.ms",
        layout="meerkat",
        direction="60deg,-60deg",
        hour_angle=2.0,
        correlations=4,
        channels=6,
        bandwidth="300MHz",
    )
    return ms, builders.random_sky(ms, rng, 30, 40)


@pytest.mark.warns("each mix both feeds")
@pytest.mark.parametrize(("turned", "recorded"), [(True, True), (True, False), (False, True)])
def test_linear_feeds_that_were_turned_to_the_sky(meerkat, rng, psc, turned, recorded):
    (ms, sky), offsets = meerkat, rng.normal(0, 40, (9, 2))
    centre, times = column(ms, "DELAY_DIR", "FIELD")[0, 0], np.unique(column(ms, "TIME"))
    x, y = reference.dish_coordinates(centre[:1], centre[1:] + 1e-4, centre, times, column(ms, "POSITION", "ANTENNA"))
    angle = np.arctan2(x, y)[..., 0] * turned
    back = np.stack([np.cos(angle), -np.sin(angle), np.sin(angle), np.cos(angle)], -1).reshape(4, 9, 2, 2)
    values = reference.with_gains(ms, sky.seen_by(ms, beam=katbeam(-1), offsets=offsets[:, None]), back)
    builders.observe(ms, rng, values, 1e-3)
    if recorded:
        oddities.record(ms, "applycal", parang=True)
        oddities.record(ms, "split", datacolumn="corrected")
    done = psc("solve-pointing", ms, "--sky", sky.path, "--no-smearing", "--per-pol")
    assert ("mix both feeds" in done.err) == turned and ("the data fit better" in done.err) == (turned != recorded)
    found, errors, _ = builders.offsets(ms)
    assert rms((found - offsets.repeat(2 - turned, 0)) / errors) < 1.5
    assert psc("apply", ms, "--mode", "residual").code == 0
    assert rms(column(ms, "CORRECTED_DATA")[..., ::3]) < 1.5e-3
    if turned and recorded:
        predict(ms, Model(sky=(sky.path,), smearing=False), pointing="PSC_POINTING")
        assert rms(column(ms, "MODEL_DATA") - values) < 1e-3


@pytest.mark.warns("upside down", "mostly in the difference between the two polarisations")
@pytest.mark.parametrize(
    ("sign", "beam", "advice"), [(-1, "auto", ""), (1, "auto", "meerkat:up"), (-1, "meerkat:L,up", "meerkat:l")]
)
def test_the_data_check_which_way_meerkats_y_runs(meerkat, rng, psc, sign, beam, advice):
    ms, sky = meerkat
    builders.observe(ms, rng, sky.seen_by(ms, beam=katbeam(sign)), 2e-3)
    said = psc("solve-pointing", ms, "--sky", sky.path, "--no-smearing", "--beam", beam).err
    assert f"give --beam {advice}\n" in said if advice else "upside down" not in said


@pytest.mark.warns("has no spectral indices")
def test_a_gaussian_is_turned_from_its_own_north(tmp_path, rng):
    ms = builders.empty_set(tmp_path / "a.ms", layout="meerkat", direction="63deg,-80deg", channels=1)
    steps = np.linspace(-5, 5, 41)
    along, across = (own.ravel() for own in np.meshgrid(steps, steps))
    flux, size = np.exp(-(along**2 + across**2) / 2), ARCSEC / np.sqrt(8 * np.log(2))
    north = (30 * along + 6j * across) * size * np.exp(1j * np.radians(40))
    points = np.stack([north.imag, north.real, np.sqrt(1 - abs(north) ** 2)], 1) @ axes(*np.radians([67, -80]))
    lmn = points @ axes(*np.radians([63, -80])).T - [0, 0, 1]
    exact = np.exp(2j * np.pi * 1.5e9 / C * column(ms, "UVW") @ lmn.T) @ flux / flux.sum()
    bbs = "Format = Name, Type, Ra, Dec, I, MajorAxis, MinorAxis, Orientation, OrientationIsAbsolute\n"
    bbs += "g,GAUSSIAN,67,-80,1,30,6,40,"
    for text, own in (
        ("ra,dec,flux_jy,major [arcsec],minor [arcsec],pa\n67,-80,1,30,6,40", True),
        ("#format: name ra_d dec_d i emaj_s emin_s pa_d\ng 67 -80 1 30 6 40", True),
        (bbs + "true", True),
        (bbs, False),
    ):
        (tmp_path / "g.txt").write_text(text)
        predict(ms, Model(sky=(str(tmp_path / "g.txt"),), beam="none", smearing=False))
        assert (rms(column(ms, "MODEL_DATA")[:, 0, 0] - exact) < 1e-3 * rms(exact)) == own
