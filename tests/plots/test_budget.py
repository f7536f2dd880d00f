import numpy as np

from psc_cli.beams.choose import array_beam
from psc_cli.ms.dataset import open_set
from psc_cli.options import Model
from psc_cli.plots.budget import budget_figure
from tests.reference import ARCSEC, airy


def test_the_curves_are_the_beams_slopes_and_the_bound_over_the_root_of_time(ms):
    with open_set(ms) as opened:
        beam = array_beam(Model(beam="airy"), opened.metadata, opened.bands[0], opened.active)
    bounds = {"gains known": (4.0, None), "gains free": (None, None)}
    slopes, accuracy = budget_figure([(1e9, beam), (2e9, beam)], bounds, 100, 5).axes
    for line, frequency in zip(slopes.lines, (1e9, 2e9), strict=True):
        arcmin, percent = line.get_data()
        above, below = (airy((arcmin + step) * 60 * ARCSEC, 0, frequency, 25) ** 2 for step in (0.01, -0.01))
        np.testing.assert_allclose(percent, 100 * abs(above - below) / 0.02 / 2, atol=2e-3)
    seconds, arcsec = accuracy.lines[0].get_data()
    np.testing.assert_allclose(arcsec, 40 / np.sqrt(seconds))
