from dataclasses import replace

import numpy as np
import pytest

from psc_cli.errors import PscError, UsageError
from psc_cli.imaging.fits import write_image
from psc_cli.jobs.apply import apply
from psc_cli.jobs.predict import predict
from psc_cli.jobs.solve import solve_pointing
from psc_cli.ms.dataset import open_set
from psc_cli.options import Model, PointingSolve
from psc_cli.sky.load import read_parts
from psc_cli.sky.pixels import Lattice
from psc_cli.sky.refined_list import refined_list
from psc_cli.sky.refinement import RefinedSource, Refinement
from tests import builders, reference
from tests.reference import ARCSEC, column, rms

NOISE = 1e-3
TRACK = {"antennas": 12, "duration": "160s", "scans": 4, "scan_gap": "2h", "hour_angle": 0, "bandwidth": "500MHz"}


@pytest.fixture
def track(tmp_path):
    return builders.empty_set(tmp_path / "a.ms", **TRACK)


def pulls(ms, true):
    solved, errors, _ = (values.reshape(4, 12, -1) for values in builders.offsets(ms))
    return rms((solved - true) / errors)


@pytest.mark.warns("times the noise, so errors in the models", "stays fixed on the sky")
def test_fluxes_indices_and_the_width_come_back(track, rng):
    places = np.mgrid[-18:19:12, -14:15:14].reshape(2, 12) + rng.uniform(-3, 3, (2, 12))
    sky, true = builders.sky_at(track, *places, rng.uniform(0.05, 0.5, 12)), rng.uniform(-30, 30, (12, 2))
    scale, index = rng.normal(1, 0.05, 12), rng.normal(0, 0.1, 12)
    wide = lambda x, y, f, d: reference.airy(x / 1.02, y / 1.02, f, d)  # noqa: E731
    flux = lambda f: sky.flux(f) * scale * (f / 1.49345e9) ** index  # noqa: E731
    clean = reference.visibilities(track, sky.ra, sky.dec, flux, beam=wide, offsets=true[:, None])
    builders.observe(track, rng, reference.with_gains(track, clean, builders.random_gains(rng, 1, 12, 2)), NOISE)
    solve_pointing(track, sky.model())
    assert rms(builders.offsets(track)[0].reshape(4, 12, 2) - true) > 5

    listed = track.with_name("refined.txt")
    found = solve_pointing(track, sky.model(), PointingSolve(refine="flux,beam"), refined_sky=listed).refinement
    assert rms(builders.offsets(track)[0].reshape(4, 12, 2) - true) < 2
    assert 0.5 < pulls(track, true) < 1.8  # much of the error is common to all solutions, so this scatters widely
    assert abs(found.beam_scale - 1.02) < 4 * found.beam_scale_error < 0.01
    for source in found.sources:
        (k,) = source.members
        assert abs(source.scale - scale[k]) < 4 * source.scale_error
        assert abs(source.index - index[k]) < 4 * source.index_error < 0.5
    apply(track, mode="residual")
    assert rms(column(track, "CORRECTED_DATA").real) < 1.2 * NOISE
    predict(track, sky.model(), pointing="PSC_POINTING")
    again = sky.model(sky=(str(listed),), beam=f"airy:{25 / found.beam_scale}m")
    predict(track, again, pointing="PSC_POINTING", column="AGAIN")
    assert rms(column(track, "AGAIN") - column(track, "MODEL_DATA")) < 1e-5


@pytest.mark.warns("times the noise, so errors in the models")
def test_an_error_that_cannot_be_refined_does_not_run_away(track, rng):
    sky, true = builders.random_sky(track, rng, 12), rng.uniform(-30, 30, (12, 2))
    missing = builders.sky_at(track, [4.0], [-7.0], [0.01], "missing.txt")
    builders.observe(track, rng, sum(own.seen_by(track, offsets=true[:, None]) for own in (sky, missing)), NOISE)
    solve_pointing(track, sky.model(), PointingSolve(refine="flux,beam"))
    assert rms(builders.offsets(track)[0].reshape(4, 12, 2) - true) < 15
    assert pulls(track, true) < 2


@pytest.mark.warns("times the noise, so errors in the models")
def test_the_uncertainties_include_the_new_freedom(ms, rng):
    sky = builders.random_sky(ms, rng, 6)
    builders.observe(ms, rng, sky.seen_by(ms), NOISE)
    solve_pointing(ms, sky.model(), name="FIXED")
    builders.observe(ms, rng, replace(sky, jansky=sky.jansky * rng.normal(1, 0.05, 6)).seen_by(ms), NOISE)
    solve_pointing(ms, sky.model(), PointingSolve(refine="flux", max_flagged=1))
    # A flux gradient can stand in for the array's mean offset.
    assert (builders.offsets(ms)[1] > 1.1 * builders.offsets(ms, "FIXED")[1]).all()


def test_neighbouring_pixels_are_one_source_with_a_projection(track, rng):
    image, step = np.zeros((256, 256)), np.array([-10, 10]) * ARCSEC
    places = 128 + 90 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1], [0.4, 0.4], [-0.3, 0.5]])
    for x, y in places.astype(int):
        image[y : y + 2, x : x + 2] = 0.1
    with open_set(track) as opened:
        lattice = Lattice(opened.fields[0].phase_axes, -step * 128, step)
        write_image(track.with_name("true.fits"), image, lattice, opened, "JY/PIXEL")
        image[:, 200:] *= 1.1
        write_image(track.with_name("wrong.fits"), image, lattice, opened, "JY/PIXEL")
    predict(track, Model((str(track.with_name("true.fits")),), smearing=False, engine="direct"))
    builders.observe(track, rng, column(track, "MODEL_DATA"), NOISE)
    model = Model((str(track.with_name("wrong.fits")),), smearing=False, engine="aproject")
    sources = solve_pointing(track, model, PointingSolve(refine="flux", fit_gains=False)).refinement.sources
    assert [len(source.members) for source in sources] == [4] * 6
    np.testing.assert_allclose(sorted(source.scale for source in sources), [1 / 1.1] + [1] * 5, atol=0.003)
    assert 0.7 < pulls(track, 0) < 1.3


def test_an_ordinary_spectrum_is_written_with_its_refinement(tmp_path):
    (tmp_path / "sky.txt").write_text(
        "Format = Name, Ra, Dec, I, V, SpectralIndex, LogarithmicSI, ReferenceFrequency\n"
        "a, 1:0:0, 2.0.0, 2, 0.1, [-1, 0.5], false, 1.4e9\nb, 1:1:0, 2.0.0, 1, 0, [-1], false, 1.2e9\n"
    )
    parts, frequencies = read_parts(tmp_path / "sky.txt"), np.linspace(1e9, 2e9, 7)
    listed = refined_list(parts, Refinement(1.5e9, [RefinedSource("a", 0, [0], 2, 1.1, None, -0.2)]), 1e9, 2e9)
    factor = np.stack([1.1 * (frequencies / 1.5e9) ** -0.2, np.ones(7)], axis=1)
    for stokes in 0, 3:
        np.testing.assert_allclose(
            listed.flux(frequencies, stokes), parts[0].flux(frequencies, stokes) * factor, rtol=1e-5
        )


@pytest.mark.parametrize(
    ("refine", "changes"), [("stars", {}), ("sky", {"sky": ("point",)}), ("flux", {"sky": ("point",)})]
)
def test_what_cannot_be_refined_is_refused(observed, refine, changes):
    with pytest.raises(UsageError, match="--refine"):
        solve_pointing(observed.ms, observed.sky.model(**changes), PointingSolve(refine=refine))


def test_a_refinement_is_refused_for_components_in_another_order(track):
    (part,) = read_parts(builders.sky_at(track, [5.0, -5], [3.0, 8], [1.0, 2.0]).path)
    refinement = Refinement(1.5e9, [RefinedSource(str(part.labels()[1]), 0, [1], 2.0)])
    refinement.check([part])
    for other in [part.take(np.array([1, 0]))], [part.take(np.array([0]))], []:
        with pytest.raises(PscError, match="not in its place"):
            refinement.check(other)
