"""`--refine apertures`, against the Fourier integral over the disc."""

import numpy as np
import pytest

from psc_cli.beams.aperture_errors import MODES, ApertureErrors
from psc_cli.beams.array import ArrayBeam
from psc_cli.beams.models.analytic import airy
from psc_cli.jobs.apply import apply
from psc_cli.jobs.solve import solve_pointing
from psc_cli.measures.series import Legendre
from psc_cli.options import PointingSolve
from psc_cli.solutions.table import read_solutions
from tests import builders, reference
from tests.kinds import wild
from tests.kinds.wild import DISHES, NOISE
from tests.reference import ARCSEC, column, rms

PLACES = {
    "defocus": (2, 0, 0),
    "astigmatism_sin": (2, 2, 1),
    "coma_cos": (3, 1, 0),
    "trefoil_sin": (3, 3, 1),
    "quadrafoil_cos": (4, 4, 0),
}


@pytest.mark.parametrize("name", PLACES)
def test_an_error_adds_its_far_field_to_a_mispointed_beam_and_to_its_slopes(rng, name):
    amount = 0.03 - 0.04j
    dishes = np.zeros((1, 1, len(MODES)), complex)
    dishes[..., MODES.index(PLACES[name])] = amount * 1j ** PLACES[name][0]
    errors = ApertureErrors(Legendre(1, 1e9, 2e9), np.zeros((2, 1, len(MODES))), dishes)
    beam = ArrayBeam(((airy(25), np.array([0])),), 1, errors=errors)
    x, y = np.radians(rng.uniform(-0.7, 0.7, (2, 1, 48))).astype(np.float32)
    offset = np.array([15, -10]) * ARCSEC
    parts = beam.sample(x, y, beam.pose(np.array([1.4e9]), offset[None, None, None]), derivatives=True)[0, 0, 1]

    def expected(centre):
        return wild.imperfect_beam({name: np.array([amount])})(x - centre[0], y - centre[1], 1.4e9, 25)[0]

    found = parts[:, 0] + 1j * parts[:, 1]
    assert rms(found[0] - expected(offset)) < 1e-5
    for axis, nudge in enumerate(np.eye(2) * ARCSEC):
        slope = (expected(offset + nudge) - expected(offset - nudge)) / (2 * ARCSEC)
        assert rms(found[1 + axis] - slope) < 4e-3 * rms(slope)


def observed(tmp_path, rng, amounts, **settings):
    ms = wild.track(tmp_path / "a.ms", duration="80s", channels=2)
    sky = wild.bright_sky(ms, rng, 30)
    offsets = rng.normal(0, 20, (DISHES, 1, 2))
    clean = sky.seen_by(ms, beam=wild.imperfect_beam(amounts), offsets=offsets, **settings)
    builders.observe(ms, rng, clean, NOISE)
    return ms, sky, offsets[:, 0]


@pytest.mark.warns("times the noise, so errors in the models")
def test_each_dishs_aperture_comes_back_and_coma_does_not_pass_for_an_offset(tmp_path, rng):
    amounts = {name: rng.normal(0, 0.02, (DISHES, 2)) @ [1, 1j] for name in wild.POLYNOMIALS}
    amounts = {name: own - own.mean() for name, own in amounts.items()}
    ms, sky, offsets = observed(tmp_path, rng, amounts)
    solve_pointing(ms, sky.model(), PointingSolve("scan"), name="PLAIN")
    result = solve_pointing(ms, sky.model(), PointingSolve("scan", refine="apertures", smooth=True))
    rows = [row for row in builders.exported(ms, part="apertures") if row["antenna"] != "all"]
    for name in "astigmatism_cos", "astigmatism_sin", "trefoil_sin", "coma_cos":
        own = [row for row in rows if (row["zernike"], row["legendre_order"]) == (name, "0")]
        found = np.array([complex(float(row["amplitude"]), float(row["phase_rad"])) for row in own])
        assert rms(found - amounts[name]) < 0.25 * rms(amounts[name]), name
    solved, errors, _ = builders.offsets(ms)
    truth = np.tile(offsets, (wild.SCANS, 1))
    assert rms(solved - truth) < 0.1 * rms(builders.offsets(ms, "PLAIN")[0] - truth)
    assert 0.3 < rms((solved - truth) / errors) < 1.6
    assert wild.residual(ms) < 1.02
    assert result.validation.is_better
    true_size = 100 * np.sqrt(sum(np.mean(own.real**2) for own in amounts.values()))
    sizes = {prior.part: prior.size for prior in result.priors}
    assert sizes["each dish's amplitude"] == pytest.approx(true_size, rel=0.4)


def test_the_whole_arrays_error_is_removed_as_it_turns_and_the_apparent_fluxes_stay(tmp_path, rng):
    amounts = {"astigmatism_cos": np.full(DISHES, 0.03), "trefoil_sin": np.full(DISHES, 0.04j)}
    ms, sky, _ = observed(tmp_path, rng, amounts)
    solve_pointing(ms, sky.model(), PointingSolve("scan", refine="apertures,sky", smooth=True))
    assert wild.residual(ms) < 1.02
    apply(ms, mode="apparent")
    fringes = wild.Fringes(ms, sky.ra, sky.dec)
    corrected = column(ms, "CORRECTED_DATA")[..., 0]
    ideal = sky.seen_by(ms, beam=wild.imperfect_beam(amounts))[..., 0]
    ratios = (fringes.fluxes(corrected) / fringes.fluxes(ideal))[:3]
    assert np.ptp(ratios) < 0.012


def test_a_squint_that_the_model_lacks_moves_neither_the_offsets_nor_the_width(tmp_path, rng):
    ms, sky, offsets = observed(tmp_path, rng, {}, squint=(20, -10))
    result = solve_pointing(ms, sky.model(squint="60,-30"), PointingSolve("scan", refine="sky,dishes,apertures"))
    solved, errors, _ = builders.offsets(ms)
    assert rms((solved - np.tile(offsets, (wild.SCANS, 1))) / errors) < 2
    assert abs(result.refinement.beam_scale - 1) < 0.01
    assert wild.residual(ms) < 1.05


def test_a_source_in_a_sidelobe_of_an_apparent_model_is_seen_through_the_beam(tmp_path, rng):
    """There the power is below 1%, and an offset changes it by tens of percent."""
    ms = wild.track(tmp_path / "a.ms", bandwidth="40MHz")
    sky = builders.sky_at(ms, [4, -12, 9, -6, 0], [3, 8, -14, -9, 37], [1, 0.7, 0.8, 0.5, 30])
    builders.observe(ms, rng, sky.seen_by(ms, offsets=rng.normal(0, 30, (DISHES, 1, 2))), NOISE)
    l, m, _ = reference.cosines(sky.ra, sky.dec, *column(ms, "DELAY_DIR", "FIELD")[0, 0])
    power = reference.airy(l, m, 1.5e9, 25) ** 2
    assert power[-1] < 0.009
    apparent = builders.sky_at(ms, [4, -12, 9, -6, 0], [3, 8, -14, -9, 37], sky.jansky * power, "apparent.txt")
    solve_pointing(ms, apparent.model(sky_flux="apparent"), PointingSolve("scan", refine="sky,apertures"))
    assert wild.residual(ms) < 1.05


@pytest.mark.warns("--refine apertures has no effect", "dominates", "the offsets are mostly noise")
def test_they_are_left_out_if_most_of_the_sky_cannot_be_followed(ms, rng, caplog):
    caplog.set_level("INFO", "psc")
    sky = builders.random_sky(ms, rng, 5)
    builders.observe(ms, rng, sky.seen_by(ms) + 10, NOISE)
    solve_pointing(ms, sky.model(sky=(sky.path, "point:10Jy")), PointingSolve("scan", refine="sky,apertures"))
    assert read_solutions(ms / "PSC_POINTING").refinement.apertures is None
    assert "apertures are not fitted" in caplog.text


def test_a_size_is_reported_only_if_the_data_detect_the_error(tmp_path, rng):
    ms, sky, _ = observed(tmp_path, rng, {})
    result = solve_pointing(ms, sky.model(), PointingSolve("scan", refine="sky,apertures,sources", smooth=True))
    assert wild.learned(result, "apertures") + wild.learned(result, "sources") == []


def test_what_the_model_lacks_of_the_sources_sizes_is_not_blamed_on_the_outer_dishes(tmp_path, rng):
    """The dishes are perfect, and the sources are a fifth of the resolution wide where the model has points."""
    track = {"duration": "40min", "integration": "5min", "scans": 8, "scan_gap": "50min", "hour_angle": 0}
    ms = builders.empty_set(tmp_path / "a.ms", antennas=27, **track)
    sky = builders.random_sky(ms, rng, 8, 16)
    shapes = np.outer(rng.uniform(3, 9, 8) * reference.ARCSEC, [1, 1, 0])
    builders.observe(ms, rng, sky.seen_by(ms, shapes=shapes), 2e-3)
    solved = solve_pointing(ms, sky.model(), PointingSolve("scan", refine="sky,dishes,apertures", smooth=True))
    assert max(abs(row.mean) / row.error for row in solved.shapes) < 3.5
    assert max([prior.size for prior in solved.priors if prior.part == "each dish's amplitude"], default=0) < 0.3
