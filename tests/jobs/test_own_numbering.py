"""Of several sets that are solved together, each gets a table in its own numbering."""

import numpy as np
from casacore.tables import table

from psc_cli.jobs.apply import apply
from psc_cli.jobs.solve import solve_pointing
from tests import builders, reference
from tests.reference import column, put, rms

NOISE = 1e-3


def observe(ms, rng, sky, offsets, gains):
    seen = sky.seen_by(ms, offsets=offsets[:, None])
    builders.observe(ms, rng, reference.with_gains(ms, seen, gains[None]), NOISE)


def relist_antennas(ms, order):
    """Make row k of ANTENNA the antenna that was in row `order[k]`."""
    with table(f"{ms}/ANTENNA", readonly=False, ack=False) as antennas:
        for name in "NAME", "STATION", "POSITION":
            antennas.putcol(name, np.array(antennas.getcol(name))[order])
    for name in "ANTENNA1", "ANTENNA2":
        put(ms, name, np.argsort(order)[column(ms, name)])


def residual(ms):
    """What the set's own table leaves of its data, in units of the noise."""
    assert apply(ms, mode="residual").flagged == 0
    return rms(column(ms, "CORRECTED_DATA").real) / NOISE


def test_each_table_has_its_sets_window_numbers(tmp_path, rng):
    """Each set calls its only window 0, so the second's is 1 in the joint numbering."""
    paths = [builders.empty_set(tmp_path / f"{centre}.ms", frequency=centre) for centre in ("1300MHz", "1600MHz")]
    sky = builders.random_sky(paths[0], rng)
    offsets = rng.normal(0, 20, (9, 2))
    gains = builders.random_gains(rng, 2, 9, 2)
    for path, true in zip(paths, gains, strict=True):
        observe(path, rng, sky, offsets, true)
    solve_pointing(paths, sky.model())
    for path, true in zip(paths, gains, strict=True):
        assert {row["spw"] for row in builders.exported(path, part="gains")} == {"0"}
        np.testing.assert_allclose(abs(builders.gains(path, "PSC_POINTING")[0]), abs(true).ravel(), rtol=0.01)
        assert residual(path) < 1.3


def test_each_table_has_its_sets_antenna_order(tmp_path, rng):
    """The second order is not its own inverse, as a reversed one would be."""
    paths = [builders.empty_set(tmp_path / f"{centre}.ms", frequency=centre) for centre in ("1300MHz", "1600MHz")]
    sky = builders.random_sky(paths[0], rng)
    offsets = rng.normal(0, 20, (9, 2))
    for path in paths:
        observe(path, rng, sky, offsets, builders.random_gains(rng, 9, 2))
    orders = [np.arange(9), np.roll(np.arange(9), 2)]
    relist_antennas(paths[1], orders[1])
    solve_pointing(paths, sky.model())
    for path, order in zip(paths, orders, strict=True):
        assert [row["antenna"] for row in builders.exported(path)] == column(path, "NAME", "ANTENNA")
        solved, errors, _ = builders.offsets(path)
        assert rms((solved - offsets[order]) / errors) < 2
        assert residual(path) < 1.3
