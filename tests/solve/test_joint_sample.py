"""The few times and channels that stand for all the data in a joint fit's normal matrix."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.polynomial.legendre import legvander
from scipy.linalg import eigvalsh

from psc_cli.jobs.solve import solve_pointing
from psc_cli.options import PointingSolve
from psc_cli.solve.joint.jacobian import Jacobian
from tests import builders
from tests.kinds import wild
from tests.kinds.wild import DISHES, NOISE
from tests.solve.spies import instances

CHANNELS = 128
SPECTRAL_TERMS = 8


def solved(tmp_path, rng, monkeypatch, scans, groups_at_a_time, refine, channels=CHANNELS, spws=1):
    """The pieces of the last sample, and the set."""
    baselines = DISHES * (DISHES - 1) // 2
    monkeypatch.setattr("psc_cli.solve.joint.sample.SAMPLE_SIZE", scans * 2 * baselines * groups_at_a_time)
    jacobians = instances(monkeypatch, Jacobian)
    track = {"scans": scans, "duration": f"{20 * scans}s", "scan_gap": f"{400 / scans}min"}
    ms = wild.track(tmp_path / "a.ms", channels=channels, spws=spws, **track)
    sky = wild.bright_sky(ms, rng, 8)
    builders.observe(ms, rng, sky.seen_by(ms, offsets=rng.normal(0, 20, (1, DISHES, 1, 2))), NOISE)
    solve_pointing(ms, sky.model(), PointingSolve("scan", refine=refine))
    return SimpleNamespace(ms=ms, pieces=jacobians[-1].pieces)


@pytest.mark.parametrize(("scans", "groups_at_a_time"), [(4, 8), (8, 4)])
def test_the_beams_chromatic_errors_settle_on_a_sample_of_few_channels(
    tmp_path, rng, monkeypatch, caplog, scans, groups_at_a_time
):
    """If each channel is sampled at one time only, a ripple of the beam's centre seems to cancel one of the fluxes."""
    monkeypatch.setattr("psc_cli.solve.joint.fit.MOST_PASSES", 5)
    found = solved(tmp_path, rng, monkeypatch, scans, groups_at_a_time, "sky,apertures")
    assert "had not settled" not in caplog.text
    assert wild.residual(found.ms) < 1.02


@pytest.mark.parametrize(("spws", "channels", "scans", "refine"), [(16, 4, 4, "sky"), (3, 13, 8, "sky,apertures")])
def test_spectra_settle_though_each_window_has_its_own_gains(
    tmp_path, rng, monkeypatch, caplog, spws, channels, scans, refine
):
    """With too few channels in a window, its gains seem to take up any change that all the spectra share."""
    monkeypatch.setattr("psc_cli.solve.joint.fit.MOST_PASSES", 7)
    found = solved(tmp_path, rng, monkeypatch, scans, 4, refine, channels, spws)
    assert "had not settled" not in caplog.text
    assert wild.residual(found.ms) < 1.02


def test_each_half_of_an_observation_samples_every_spectrum_fairly(tmp_path, rng, monkeypatch):
    """Gauss-Newton diverges along any direction in which the sample has under half of the true curvature."""
    pieces = solved(tmp_path, rng, monkeypatch, 8, 4, "sky").pieces
    assert {len(piece.at.chunk.channels) for piece in pieces} == {4}
    spectra = legvander(np.linspace(-1, 1, CHANNELS), SPECTRAL_TERMS - 1)
    for half in pieces[: len(pieces) // 2], pieces[len(pieces) // 2 :]:
        sampled = spectra[np.concatenate([piece.at.chunk.channels for piece in half])]
        ratios = eigvalsh(sampled.T @ sampled / len(sampled), spectra.T @ spectra / CHANNELS)
        assert ratios.min() > 2 / 3
        assert ratios.max() < 3 / 2
