"""Several sets are solved as the one that they were split from."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from casacore.tables import table

from psc_cli.jobs.solve import solve_pointing
from psc_cli.options import PointingSolve
from psc_cli.solutions import table as tables
from tests import builders, reference
from tests.builders import SPLITS, split
from tests.reference import column, put, rms


@pytest.fixture
def whole(tmp_path, rng):
    ms = builders.empty_set(tmp_path / "whole.ms", spws=2, duration="4h", integration="30min")
    sky, offsets = builders.random_sky(ms, rng), rng.uniform(-30, 30, (9, 2))
    seen = reference.with_gains(ms, sky.seen_by(ms, offsets=offsets[:, None]), builders.random_gains(rng, 1, 9, 2))
    builders.observe(ms, rng, seen, 1e-3)
    model = ["--sky", sky.path, "--beam", "airy", "--no-smearing"]
    return SimpleNamespace(ms=ms, sky=sky, offsets=offsets, options=[*model, "--solint", "all"])


def renumber_antennas(ms):
    """The same array, listed backwards."""
    for name in "NAME", "STATION", "POSITION":
        with table(f"{ms}/ANTENNA", readonly=False, ack=False) as antennas:
            antennas.putcol(name, antennas.getcol(name)[::-1].copy())
    for name in "ANTENNA1", "ANTENNA2":
        put(ms, name, 8 - column(ms, name))


def edit(ms, subtable, name, change):
    with table(f"{ms}/{subtable}", readonly=False, ack=False) as opened:
        opened.putcol(name, change(opened.getcol(name)))


def corrected_apart(whole, paths, rows):
    ours = column(whole.ms, "CORRECTED_DATA")
    return max(rms(column(path, "CORRECTED_DATA") - ours[own]) for path, own in zip(paths, rows, strict=True))


@pytest.mark.parametrize("how", SPLITS)
def test_parts_give_the_offsets_and_data_of_the_whole(psc, whole, how):
    paths, rows = split(whole.ms, how)
    renumber_antennas(paths[1])
    assert psc("solve-pointing", whole.ms, *whole.options).code == psc("apply", whole.ms).code == 0
    solved = psc("solve-pointing", *paths, *whole.options, "--json")
    assert json.loads(solved.out)["tables"] == [str(path / "PSC_POINTING") for path in paths]
    expected, errors, _ = builders.offsets(whole.ms)
    assert rms((expected - whole.offsets) / errors) < 1.5
    assert abs((builders.offsets(paths[0])[0] - expected) / errors).max() < 0.05
    assert abs((builders.offsets(paths[1])[0][::-1] - expected) / errors).max() < 0.05
    assert psc("apply", *paths).code == 0
    assert corrected_apart(whole, paths, rows) < 2e-5


@pytest.mark.warns("the data fit intrinsic fluxes", "times the noise, so errors in the models")
def test_a_set_alone_is_corrected_with_the_shared_sky_and_mean_beam(psc, whole):
    paths, rows = split(whole.ms, "by time")
    options = [*whole.options, "--solint", "2h", "--sky-flux", "apparent", "--squint", "200,0", "--refine", "sky"]
    for sets in [whole.ms], paths:
        assert psc("solve-pointing", *sets, *options).code == 0
        for path in sets:
            assert psc("apply", path, "--mode", "apparent").code == 0
    assert [len(tables.read_solutions(path / "PSC_POINTING").dish.slots) for path in paths] == [1, 1]
    assert corrected_apart(whole, paths, rows) < 5e-5


def test_each_set_is_given_its_own_gains(psc, whole, rng):
    paths, _ = split(whole.ms, "by time")
    own = reference.with_gains(paths[1], column(paths[1], "DATA"), builders.random_gains(rng, 1, 9, 2))
    put(paths[1], "DATA", own)
    for path in paths:
        assert psc("solve-di", path, *whole.options).code == 0
    assert psc("solve-pointing", *paths, *whole.options, "--gains", "PSC_GAINS", "--gain-solint", "2h").code == 0
    found, errors, _ = builders.offsets(paths[1])
    assert rms((found - whole.offsets) / errors) < 1.5
    assert psc("apply", *paths, "--mode", "residual").code == 0
    assert max(rms(column(path, "CORRECTED_DATA")) for path in paths) < 3e-3


def test_an_image_of_the_parts_is_that_of_the_whole(psc, whole, tmp_path):
    paths, _ = split(whole.ms)
    renumber_antennas(paths[1])
    for name, sets in ("one", [whole.ms]), ("two", paths):
        psc("solve-pointing", *sets, *whole.options)
        assert psc("image", *sets, "--size", 64, "--cell", "20arcsec", "--out", tmp_path / name).code == 0
    one, two = (fits.getdata(tmp_path / f"{name}-dirty.fits") for name in ("one", "two"))
    assert rms(one - two) < 1e-3 * rms(one)


def test_tables_can_go_to_a_folder(psc, whole, tmp_path):
    paths, _ = split(whole.ms)
    assert psc("solve-pointing", *paths, *whole.options, "--output", tmp_path / "out").code == 0
    assert not any((path / "PSC_POINTING").exists() for path in paths)
    assert psc("apply", *paths, "--pointing", tmp_path / "out", "--mode", "residual").code == 0
    assert max(rms(column(path, "CORRECTED_DATA")) for path in paths) < 3e-3


def shifted(angle, *names):
    return lambda ms: [edit(ms, "FIELD", name, lambda own: own + angle) for name in names]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda ms: edit(ms, "OBSERVATION", "TELESCOPE_NAME", lambda _: ["ATCA"]), "different telescopes"),
        (lambda ms: edit(ms, "ANTENNA", "NAME", lambda names: [f"x{own}" for own in names]), "no antenna name"),
        (lambda ms: edit(ms, "ANTENNA", "DISH_DIAMETER", lambda own: own / 2), "another diameter"),
        (lambda ms: edit(ms, "ANTENNA", "POSITION", lambda own: -own), "another site"),
        (shifted(0.3, "PHASE_DIR", "DELAY_DIR"), "another part of the sky"),
        (shifted(1e-4, "PHASE_DIR"), "different phase centres"),
        (lambda ms: put(ms, "DATA_DESC_ID", 0 * column(ms, "DATA_DESC_ID")), "count twice"),
    ],
)
def test_sets_that_do_not_belong_together_are_refused(psc, whole, change, cause):
    paths, _ = split(whole.ms)
    change(paths[1])
    result = psc("solve-pointing", *paths, *whole.options)
    assert result.code == 1 and cause in result.err
    assert not any((path / "PSC_POINTING").exists() for path in paths)


def test_a_set_named_twice_is_refused(psc, whole, tmp_path):
    (tmp_path / "link.ms").symlink_to(whole.ms)
    result = psc("solve-pointing", whole.ms, tmp_path / "link.ms", *whole.options)
    assert result.code == 2 and "twice" in result.err


@pytest.mark.parametrize("solved_before", [False, True])
def test_a_kill_between_the_tables_is_noticed_in_every_set(psc, whole, monkeypatch, solved_before):
    paths, _ = split(whole.ms)
    psc("solve-di", *paths, *whole.options)
    if solved_before:
        psc("solve-pointing", *paths, *whole.options)
    write = tables.write_solutions

    def dying(path, *rest):
        if path.parent == paths[1]:
            raise KeyboardInterrupt
        write(path, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(tables, "write_solutions", dying)
        solve_pointing(paths, whole.sky.model(), PointingSolve(solint="all"))
    for path in paths:
        result = psc("apply", path)
        assert result.code == 1 and "some may have the old table" in result.err
    assert solve_pointing(paths, whole.sky.model(), PointingSolve(solint="all"), resume=True).resumed == 1
    assert psc("apply", *paths).code == 0


@pytest.mark.warns("now from different solves")
def test_a_set_that_was_solved_again_alone_is_noticed(psc, whole):
    paths, _ = split(whole.ms)
    psc("solve-pointing", *paths, *whole.options)
    assert "different solves" not in psc("apply", *paths).err
    psc("solve-pointing", paths[1], *whole.options)
    assert "different solves" in psc("apply", *paths).err


def test_nothing_is_written_unless_every_set_can_be(psc, whole):
    paths, _ = split(whole.ms)
    psc("solve-pointing", *paths, *whole.options)
    shutil.rmtree(paths[1] / "PSC_POINTING")
    assert psc("apply", *paths).code == 1
    with table(str(paths[0]), ack=False) as first:
        assert "CORRECTED_DATA" not in first.colnames()


def test_an_image_subtracts_only_a_sky_that_the_sets_share(psc, whole, tmp_path):
    paths, _ = split(whole.ms)
    image = "image", *paths, "--size", 32, "--cell", "20arcsec", "--out", tmp_path / "f", *whole.options[:5]
    for path in (*paths, whole.ms):
        psc("solve-pointing", path, *whole.options, "--refine", "sky")
    assert "each on its own" in psc(*image).err
    assert psc(*image, "--pointing", whole.ms / "PSC_POINTING").code == 0


def test_each_field_of_a_mosaic_keeps_its_sky_in_a_set_that_numbers_it_otherwise(psc, tmp_path, rng):
    paths, options = [builders.empty_set(tmp_path / f"{name}.ms") for name in "ab"], ["--beam", "airy", "--no-smearing"]
    shifted(0.005, "PHASE_DIR", "DELAY_DIR")(paths[1])
    put(paths[1], "TIME", column(paths[1], "TIME") + 600)
    for number, path in enumerate(paths):
        sky = builders.sky_at(path, *rng.uniform(-20, 20, (2, 12)), rng.uniform(0.1, 0.5, 12), f"{path.stem}.txt")
        builders.observe(path, rng, sky.seen_by(path, offsets=rng.normal(0, 30, (9, 1, 2))), 1e-3)
        options += ["--field-skies", f"{number}={sky.path}"]
    assert psc("solve-pointing", *paths, *options, "--refine", "sky").code == 0
    for path in paths:
        assert psc("apply", path, "--mode", "residual").code == 0
        assert rms(column(path, "CORRECTED_DATA").real) < 1.1e-3


def test_gains_from_each_sets_model_column(psc, whole):
    paths, _ = split(whole.ms)
    for path in (*paths, whole.ms):
        psc("predict", path, *whole.options[:5])
    assert psc("solve-di", *paths, "--solbw", "all").code == psc("solve-di", whole.ms, "--solbw", "all").code == 0
    np.testing.assert_allclose(builders.gains(paths[1])[0], builders.gains(whole.ms)[0], atol=1e-5)
