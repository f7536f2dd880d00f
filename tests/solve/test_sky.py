"""`--refine sky`, against models like an imager's."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from psc_cli.errors import PscError
from psc_cli.imaging.fits import write_image
from psc_cli.jobs.apply import apply
from psc_cli.jobs.predict import predict
from psc_cli.jobs.solve import solve_pointing
from psc_cli.kinds.sky_amplitudes import SkyAmplitudes
from psc_cli.ms.dataset import open_set
from psc_cli.options import Model, PointingSolve, Resources
from psc_cli.running.memory import Memory
from psc_cli.sky.formats.lists.bbs_write import format_bbs
from psc_cli.sky.load import read_parts
from psc_cli.sky.model import Sources
from psc_cli.sky.pixels import Lattice
from psc_cli.solutions.table import read_solutions
from psc_cli.solve.refitting import BYTES_EACH
from tests import builders, reference
from tests.reference import ARCSEC, column, put, rms

NOISE, SCANS, DISHES = 1e-3, 6, 12
TRACK = {
    "antennas": DISHES,
    "duration": "24min",
    "integration": "2min",
    "scans": SCANS,
    "scan_gap": "80min",
    "hour_angle": 0,
}
SKY = PointingSolve("scan", refine="sky")


@pytest.fixture
def field(tmp_path, rng):
    """Eight sources, and a model of them: each is a cluster of pixels, in which some flux has gone astray."""
    ms = builders.empty_set(tmp_path / "a.ms", bandwidth="400MHz", **TRACK)
    turns = np.exp(2j * np.pi * (np.arange(8) + rng.random(8) / 2) / 8) * rng.uniform(6, 15, 8)
    sky = builders.sky_at(ms, turns.real, turns.imag, rng.uniform(0.1, 1, 8))
    true, gains = rng.normal(0, 20, (SCANS, DISHES, 2)), np.exp(rng.normal(size=(1, DISHES, 2, 2)) @ [0.05, 0.5j])
    gains /= np.exp(np.log(abs(gains)).mean(axis=1, keepdims=True))
    clean = sky.seen_by(ms, offsets=np.repeat(true, 2, axis=0)[:, :, None], squint=(70, 0))
    builders.observe(ms, rng, reference.with_gains(ms, clean, gains), NOISE)
    east, north = np.mgrid[-1:2, -1:2].reshape(2, 1, 9) * 15 * ARCSEC
    flux = sky.jansky[:, None] * ((np.arange(9) == 4) + rng.normal(0, 0.01, (8, 9)))
    places = sky.ra[:, None] + east / np.cos(sky.dec[:, None]), sky.dec[:, None] + north
    listed = Sources.points(*(own.ravel() for own in (*places, flux)), -0.7, 1.4e9)
    listed.spectrum[:] += rng.normal(0, 0.05, (72, 1))
    return SimpleNamespace(ms=ms, sky=sky, true=true, listed=listed)


def written(field, listed, **changes):
    path = field.ms.with_name("model.txt")
    path.write_text(format_bbs(listed))
    return field.sky.model(**{"sky": (str(path),), "squint": "70,0"} | changes)


def mean_power(field, sources):
    """The Airy power beam (channel, source), which is round but for the squint."""
    l, m, _ = reference.cosines(sources.ra, sources.dec, *column(field.ms, "DELAY_DIR", "FIELD")[0, 0])
    return reference.airy(l, m, column(field.ms, "CHAN_FREQ", "SPECTRAL_WINDOW").T, 25) ** 2


def apparent(field, factor=1.0):
    frequencies = column(field.ms, "CHAN_FREQ", "SPECTRAL_WINDOW")[0]
    flux = field.listed.flux(frequencies) * mean_power(field, field.listed) * factor
    terms = np.polynomial.polynomial.polyfit(frequencies / 1.4e9 - 1, flux, 3)
    listed = replace(
        field.listed, stokes=np.outer(terms[0], [1, 0, 0, 0]), spectrum=terms[1:].T, logarithmic=np.zeros(72, bool)
    )
    return written(field, listed, sky_flux="apparent")


def misses(field):
    """The errors about the array's mean in arcsec, and the whole errors over their uncertainties; both in rms."""
    solved, errors, flagged = builders.offsets(field.ms)
    assert not flagged.any()
    error = solved.reshape(field.true.shape) - field.true
    return rms(error - error.mean(axis=1, keepdims=True)), rms(error.ravel() / errors.ravel())


def flux_scale(field):
    ideal = field.sky.seen_by(field.ms)
    return np.vdot(ideal, column(field.ms, "CORRECTED_DATA")).real / np.vdot(ideal, ideal).real


@pytest.mark.warns("times the noise, so errors in the models")
@pytest.mark.parametrize("kind", ["intrinsic", "apparent"])
def test_an_imagers_model_is_mended_under_real_weights_and_flags(field, rng, kind, caplog):
    ms, noise = field.ms, rng.uniform(0, 2 * NOISE, (792, 1, 1))
    flags = rng.random((792, 4, 2)) < 0.1
    put(ms, "DATA", np.where(flags, np.nan, column(ms, "DATA") + noise * (rng.normal(size=(792, 4, 2, 2)) @ [1, 1j])))
    put(ms, "FLAG", flags)
    put(ms, "WEIGHT", np.repeat(1 / (NOISE**2 + noise[:, 0] ** 2), 2, axis=1))
    solve_pointing(ms, field.sky.model(squint="70,0"), PointingSolve("scan"))
    best, model = misses(field)[0], apparent(field) if kind == "apparent" else written(field, field.listed)
    solve_pointing(ms, model, PointingSolve("scan", max_error="1deg"))
    assert misses(field)[0] > 3 * best
    assert "--refine" in caplog.text
    caplog.clear()
    result = solve_pointing(ms, model, SKY, refined_sky=ms.with_name("refined.txt"))
    relative, honesty = misses(field)
    assert relative < 1.3 * best
    assert honesty < 1.8
    assert 0.7 < relative / builders.own_error(ms) < 1.4
    assert result.refined_components == 72 and result.chi2_after == pytest.approx(1, abs=0.06)
    assert not caplog.text
    predict(ms, model, pointing="PSC_POINTING")
    predict(ms, replace(model, sky=(str(ms.with_name("refined.txt")),)), pointing="PSC_POINTING", column="AGAIN")
    assert rms(column(ms, "AGAIN") - column(ms, "MODEL_DATA")) < 0.02 * NOISE


@pytest.mark.parametrize("refine", ["sky", "flux"])
def test_refinement_keeps_the_flux_scale_of_an_intrinsic_model(field, refine):
    """With false components, a fit gains by making the true ones brighter and the gains smaller."""
    strays = builders.sky_at(field.ms, np.linspace(-9, 9, 30), np.linspace(-3, 4, 30), np.full(30, 0.004), "strays.txt")
    model = field.sky.model(sky=(field.sky.path, strays.path), squint="70,0")
    solve_pointing(field.ms, model, PointingSolve("scan", refine=refine, refine_sources=8, max_error="1deg"))
    apply(field.ms)
    assert flux_scale(field) == pytest.approx(1, abs=0.01)


def test_the_flux_scale_is_that_of_the_model_as_the_array_sees_it(field):
    """The prior alone would keep the many faint sources as they are, and change the one that sets the scale."""
    flux, true = field.sky.jansky.copy(), field.sky.seen_by(field.ms)
    flux[flux.argmax()] *= 1.3
    model = written(field, Sources.points(field.sky.ra, field.sky.dec, flux, -0.7, 1.4e9))
    solve_pointing(field.ms, model, SKY)
    apply(field.ms)
    predict(field.ms, model)
    scale = np.vdot(true, column(field.ms, "MODEL_DATA")).real / np.vdot(true, true).real
    assert scale > 1.05 and flux_scale(field) == pytest.approx(scale, abs=0.01)


@pytest.mark.parametrize(("factor", "expected"), [(0.97, 1), (0.5, 0.5)])
def test_calibrated_data_keep_their_own_scale_under_an_apparent_model(field, factor, expected):
    model = apparent(field, factor)
    solve_pointing(field.ms, model, SKY)
    apply(field.ms)
    assert flux_scale(field) == pytest.approx(expected, rel=0.015)
    predict(field.ms, model, pointing="PSC_POINTING", gains=["PSC_POINTING"])
    assert rms((column(field.ms, "MODEL_DATA") - column(field.ms, "DATA")).real) < 1.05 * NOISE


def test_freedom_that_is_not_needed_costs_nothing(field):
    model = field.sky.model(squint="70,0")
    solve_pointing(field.ms, model, PointingSolve("scan"), name="FIXED")
    result = solve_pointing(field.ms, model, PointingSolve("scan", refine="all"))
    fixed, bound, _ = builders.offsets(field.ms, "FIXED")
    free = builders.offsets(field.ms)[0]
    wrong = np.reshape([fixed, free], (2, *field.true.shape)) - field.true
    wrong -= wrong.mean(axis=2, keepdims=True)
    assert rms(wrong[1]) < 1.1 * rms(wrong[0])
    # The stated errors also allow for aperture errors and gains that are too small for six inner dishes to show.
    assert builders.own_error(field.ms) / builders.own_error(field.ms, "FIXED") < 1.3
    assert rms((free - fixed) / bound) < 0.6
    learned = {(prior.kind, prior.part): prior.size for prior in result.priors}
    assert (
        learned["sky", "own flux"] < 0.1
        and learned["dishes", "width"] < 0.05
        and learned["ionosphere", "scatter"] < 0.002
    )


def test_a_drift_inside_the_intervals_is_not_taken_for_a_gradient_of_the_fluxes(field, rng):
    true = np.repeat(field.true, 2, axis=0) + np.tile([-0.5, 0.5], SCANS)[:, None, None] * [0.0, 0.5]
    builders.observe(field.ms, rng, field.sky.seen_by(field.ms, offsets=true[:, :, None], squint=(70, 0)), NOISE / 10)
    result = solve_pointing(field.ms, apparent(field), replace(SKY, gain_solint="int"))
    assert misses(field)[1] < 2
    assert max(result.common_error_arcsec) < 10


@pytest.mark.warns("times the noise, so errors in the models")
@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("kind", ["intrinsic", "apparent"])
def test_the_mean_offset_is_honest_if_the_squint_is_a_little_wrong(field, kind, smooth):
    """Only the squint tells that offset from a gradient of the fluxes."""
    model = apparent(field) if kind == "apparent" else written(field, field.listed)
    solve_pointing(field.ms, replace(model, squint="66,3"), replace(SKY, smooth=smooth, max_error="1deg"))
    assert misses(field)[1] < 2


@pytest.mark.parametrize("engine", ["direct", "aproject"])
def test_the_pixels_of_an_image_are_refined_with_smearing(field, rng, engine):
    ms, image, step = field.ms, np.zeros((128, 128)), np.array([-15, 15]) * ARCSEC
    for x, y in (64 + 45 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1], [0.5, 0.4], [-0.3, 0.5]])).astype(int):
        image[y : y + 3, x : x + 3] = rng.uniform(0, 0.1, (3, 3))
    with open_set(ms) as opened:
        for name, values in ("true", image), ("wrong", image * rng.normal(1, 0.1, image.shape)):
            write_image(
                ms.with_name(f"{name}.fits"),
                values,
                Lattice(opened.fields[0].phase_axes, -step * 64, step),
                opened,
                "JY/PIXEL",
            )
    predict(ms, Model((str(ms.with_name("true.fits")),), beam="airy", engine="direct"))
    builders.observe(ms, rng, column(ms, "MODEL_DATA"), NOISE)
    field.true = 0 * field.true
    result = solve_pointing(ms, Model((str(ms.with_name("wrong.fits")),), beam="airy", engine=engine), SKY)
    assert result.refined_components == 54 and result.chi2_after == pytest.approx(1, abs=0.05)
    assert misses(field)[1] < 1.8


@pytest.mark.warns("times the noise, so errors in the models")
def test_the_brightest_are_refined_if_memory_allows_no_more(field, monkeypatch, caplog):
    monkeypatch.setattr("psc_cli.solve.refitting.BYTES_EACH", 5e5)
    caplog.set_level("INFO", "psc")
    solve_pointing(field.ms, written(field, field.listed), SKY, resources=Resources(threads=1, memory="340MB"))
    members = read_solutions(field.ms / "PSC_POINTING").refinement.corrections.members
    assert len(members) == 20 and set(range(4, 72, 9)) <= set(members)
    assert "--memory" in caplog.text


def test_corrections_are_refused_for_components_in_another_order(field):
    model = written(field, field.listed)
    solve_pointing(field.ms, model, SKY)
    refinement, (part,) = (
        read_solutions(field.ms / "PSC_POINTING").refinement,
        read_parts(field.ms.with_name("model.txt")),
    )
    refinement.check([part])
    for other in [part.take(np.roll(np.arange(72), 1))], [part.take(slice(70))], []:
        with pytest.raises(PscError, match="not in their places"):
            refinement.check(other)


@pytest.mark.parametrize("kind", ["intrinsic", "apparent"])
def test_mode_apparent_leaves_one_mean_beam(field, kind):
    ms, sky = field.ms, field.sky
    solve_pointing(ms, apparent(field) if kind == "apparent" else sky.model(squint="70,0"), SKY)
    x, y = reference.dish_coordinates(
        sky.ra,
        sky.dec,
        column(ms, "DELAY_DIR", "FIELD")[0, 0],
        np.unique(column(ms, "TIME")),
        column(ms, "POSITION", "ANTENNA")[:1],
    )

    def flux(f):
        hands = [reference.airy(x - sign * 70 * ARCSEC * 1e9 / f, y, f, 25) ** 2 for sign in (1, -1)]
        return sky.flux(f) * np.mean(hands, axis=(0, 1, 2))

    ideal = reference.visibilities(ms, sky.ra, sky.dec, flux, beam=lambda x, *_: np.ones_like(x))
    left = {}
    for mode in "correct", "apparent":
        apply(ms, mode=mode)
        hands = column(ms, "CORRECTED_DATA")
        left[mode] = rms((hands[..., 0] - hands[..., 1]).real) / np.sqrt(2)
    assert left["correct"] > 10 * NOISE and left["apparent"] < 1.1 * NOISE
    assert rms(hands - ideal) < (0.01 * rms(ideal) if kind == "apparent" else 1.2 * np.sqrt(2) * NOISE)


@pytest.mark.warns("times the noise, so errors in the models")
def test_the_field_stays_where_the_model_has_it(field, monkeypatch):
    """The model is 0.4 arcsec out. Its pixels would suit the true place better, and the gains could follow."""
    monkeypatch.setattr("psc_cli.kinds.sky_groups._POSITION", 1e-6)  # data so good would overrule the usual prior
    north = np.tile([-1, 0, 1], 24)
    flux = np.repeat(field.sky.jansky, 9) * (
        np.tile(np.arange(9) == 4, 8) + 0.015 * north * np.tile(np.arange(9) // 3 == 1, 8)
    )
    listed = replace(field.listed, stokes=np.outer(flux, [1, 0, 0, 0]))
    model, v = written(field, listed), column(field.ms, "UVW")[:, 1, None, None] * 2 * np.pi / 0.2 * ARCSEC
    ideal, shifts = field.sky.seen_by(field.ms), []
    for solve in PointingSolve("scan", max_error="1deg", gain_solint="int"), replace(SKY, gain_solint="int"):
        solve_pointing(field.ms, model, solve)
        apply(field.ms)
        shifts.append(
            ((column(field.ms, "CORRECTED_DATA") * ideal.conj()).imag * v).sum() / (abs(ideal * v) ** 2).sum()
        )
    assert shifts[0] > 0.3 and shifts[1] == pytest.approx(shifts[0], rel=0.2)


def test_the_components_memory_is_held_against_the_grids(field, monkeypatch):
    held = []
    hold = Memory.hold

    def recorded(memory, owner, size):
        if isinstance(owner, SkyAmplitudes):
            held.append(size)
        return hold(memory, owner, size)

    monkeypatch.setattr(Memory, "hold", recorded)
    solve_pointing(field.ms, written(field, field.listed), SKY, resources=Resources(memory="2GB"))
    components, blocks = held
    assert components == 72 * BYTES_EACH
    assert blocks >= 8 * 8 * 9**2  # eight blocks of nine neighbours


def test_the_distortions_that_tilts_imitate_are_fitted_exactly(field, monkeypatch):
    """Tilts in proportion to the antennas' positions move each source as its neighbouring pixels can."""
    model, solve = written(field, field.listed), replace(SKY, refine="sky,ionosphere")
    sizes, directions = [], SkyAmplitudes.subspace

    def counted(*arguments):
        found = directions(*arguments)
        sizes.append(found.vectors[:, -4:].toarray())
        return found

    monkeypatch.setattr(SkyAmplitudes, "subspace", counted)
    solve_pointing(field.ms, model, solve)
    with open_set(field.ms) as opened:
        east, north = opened.fields[0].pointing_axes[:2] @ field.listed.vectors().T
    flux = sizes[-1].reshape(8, 9, -1, 4)[:, :, 0]  # source, pixel, direction
    where = np.array([east, north]).reshape(2, 8, 9)
    centres = where.mean(axis=2)
    moves = np.einsum("asp,spd->dsa", where - centres[..., None], flux) / field.sky.jansky[:, None]
    for number, (along, across) in enumerate([(0, 0), (0, 1), (1, 0), (1, 1)]):
        assert abs(np.corrcoef(moves[number, :, along], centres[across])[0, 1]) > 0.9
