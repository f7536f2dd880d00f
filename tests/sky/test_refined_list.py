import os
import shutil
import subprocess

import numpy as np
import pytest
from astropy.io import fits

from psc_cli.jobs.predict import predict
from psc_cli.jobs.solve import solve_pointing
from psc_cli.options import Model, PointingSolve
from psc_cli.sky.origin import flux_by_origin, smearing_by_origin
from tests import builders
from tests.reference import column, rms

WSCLEANS = "Type, Ra, Dec, I, SpectralIndex, LogarithmicSI, ReferenceFrequency, MajorAxis, MinorAxis, Orientation"


@pytest.fixture
def refined(tmp_path, rng):
    """Near the pole, a catalogue of Gaussians whose orientations are from their own north, with fluxes 5% off."""
    ms = builders.empty_set(tmp_path / "obs.ms", direction="30deg,88deg", duration="2min", bandwidth="40MHz")
    places = np.column_stack([rng.uniform(24, 36, 8), rng.uniform(87.8, 88.2, 8)])
    models = []
    for name, fluxes in ("true.csv", np.ones(8)), ("given.csv", rng.normal(1, 0.05, 8)):
        rows = [f"s{k},{ra},{dec},{fluxes[k]},-0.7,1.5e9,60,20,{40 * k}" for k, (ra, dec) in enumerate(places)]
        header = "name,ra,dec,flux_Jy,spectral_index,ref_freq,major_axis,minor_axis,pa"
        (tmp_path / name).write_text("\n".join([header, *rows]))
        models.append(Model((str(tmp_path / name),), "apparent", beam="airy", smearing=False))
    predict(ms, models[0])
    builders.observe(ms, rng, column(ms, "MODEL_DATA"), 1e-3)
    solve_pointing(ms, models[1], PointingSolve("1min", refine="sky", smooth=True), refined_sky=tmp_path / "new.txt")
    return ms, models[1], tmp_path / "new.txt"


def test_the_list_has_true_fluxes_and_predicts_what_the_table_does(refined):
    ms, given, path = refined
    header, *rows = path.read_text().splitlines()
    assert header.partition(", ")[2] == WSCLEANS
    np.testing.assert_allclose([float(row.split(",")[4]) for row in rows], 1, atol=0.03)
    listed = Model((str(path),), beam="airy")
    assert (flux_by_origin(listed), smearing_by_origin(listed)) == ("apparent", False)
    predict(ms, given, pointing="PSC_POINTING", column="TABLE")
    predict(ms, listed, pointing="PSC_POINTING", column="LIST")
    # WSClean's Gaussians lie in the image's plane, so their size on a baseline does not depend on w.
    assert rms(column(ms, "LIST") - column(ms, "TABLE")) < 2e-3 * rms(column(ms, "TABLE"))


@pytest.mark.skipif(not shutil.which("wsclean"), reason="needs WSClean")
def test_wsclean_restores_the_list(refined, tmp_path):
    def wsclean(line):
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        subprocess.run(["wsclean", *line.split()], cwd=tmp_path, env=environment, check=True, capture_output=True)

    wsclean("-size 256 256 -scale 10asec -make-psf -beam-size 100 obs.ms")
    wsclean("-restore-list wsclean-image.fits new.txt restored.fits")
    added = fits.getdata(tmp_path / "restored.fits") - fits.getdata(tmp_path / "wsclean-image.fits")
    pixels_in_a_beam = np.pi / (4 * np.log(2)) * 10**2
    assert added.sum() / pixels_in_a_beam == pytest.approx(8, rel=0.05)
