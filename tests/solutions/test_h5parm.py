import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from casacore.tables import table as open_table
from matplotlib.path import Path as Outline

from psc_cli.errors import PscError
from psc_cli.jobs.apply import apply
from psc_cli.jobs.export import export_h5parm
from psc_cli.jobs.solve import solve_pointing
from psc_cli.measures import geometry
from psc_cli.options import PointingSolve
from psc_cli.solutions.exchange.facets import choose_facets, format_regions, read_regions
from psc_cli.solutions.table import read_solutions, write_solutions
from tests import builders, reference
from tests.reference import ARCSEC, column, put, rms

h5py = pytest.importorskip("h5py")
SCANS, DISHES, STEPS = 4, 27, 8


@pytest.fixture
def field(tmp_path, rng):
    """Solved for offsets, widths and tilts, against a model that lacks the source `hidden`."""
    track = {"duration": "160min", "integration": "5min", "scans": SCANS, "scan_gap": "60min", "hour_angle": 0}
    ms = builders.empty_set(tmp_path / "obs.ms", antennas=DISHES, bandwidth="80MHz", **track)
    turns = 10 * np.exp(2j * np.pi * np.arange(7) / 7) * rng.uniform(0.6, 1.4, 7)
    sky = builders.sky_at(ms, turns.real, turns.imag, np.ones(7))
    hidden = builders.sky_at(ms, [-13.0], [12.0], [0.05], "hidden.txt")
    offsets, tilts = rng.normal(0, 60, (SCANS, DISHES, 2)), rng.normal(0, 0.6, (SCANS, DISHES, 2))
    widths, gains = rng.normal(0, 0.01, DISHES), builders.random_gains(rng, 1, DISHES, 2)

    def seen(own):
        beam = builders.disturbed_beam(ms, own, widths, np.repeat(tilts, STEPS, axis=0))
        return own.seen_by(ms, offsets=np.repeat(offsets, STEPS, axis=0)[:, :, None], beam=beam, squint=(60, -20))

    builders.observe(ms, rng, reference.with_gains(ms, seen(sky) + seen(hidden), gains), 1e-4)
    solve_pointing(ms, sky.model(squint="60,-20"), PointingSolve("scan", refine="dishes,ionosphere"))
    return SimpleNamespace(ms=ms, sky=sky, hidden=hidden, seen=seen, h5=tmp_path / "obs.h5")


def own_facets(field, path):
    """Two, each of which is half of the field. The second has its direction on the hidden source."""
    ra, dec = np.degrees(column(field.ms, "PHASE_DIR", "FIELD")[0, 0])
    halves = [",".join(f"{ra + x},{dec + y}" for x, y in [(0, -2), (side, -2), (side, 2), (0, 2)]) for side in (3, -3)]
    point = ",".join(map(str, np.degrees([field.hidden.ra[0], field.hidden.dec[0]])))
    first = f"polygon({halves[0]})\npoint({ra + 0.1},{dec})"
    path.write_text(f"# DS9\nglobal color=green\nfk5\n{first}\npolygon({halves[1]}) # text=b\npoint({point})\n")
    return path


def voltages(h5, times, frequencies):
    """(time, frequency, antenna, direction, hand), at the nearest of the file's, as an imager takes them."""
    with h5py.File(h5) as file:
        amplitude, phase = file["sol000/amplitude000"], file["sol000/phase000"]
        pairs = zip((times, frequencies), (amplitude["time"][:], amplitude["freq"][:]), strict=True)
        nearest = np.ix_(*(np.abs(wanted[:, None] - held).argmin(axis=1) for wanted, held in pairs))
        return (amplitude["val"][:] * np.exp(1j * phase["val"][:]))[nearest]


@pytest.mark.warns("times the noise, so errors in the models")
def test_the_beams_are_those_that_the_source_was_seen_through(field, tmp_path):
    regions = own_facets(field, tmp_path / "mine.reg")
    os.remove(field.sky.path)
    assert export_h5parm(field.ms, field.h5, facets=regions) == str(regions)
    times, time_index = np.unique(column(field.ms, "TIME"), return_inverse=True)
    beams = voltages(field.h5, times, column(field.ms, "CHAN_FREQ", "SPECTRAL_WINDOW")[0])[:, :, :, 1]
    first, second = (beams[time_index, :, column(field.ms, name)] for name in ("ANTENNA1", "ANTENNA2"))
    predicted = first * second.conj() * field.hidden.seen_by(field.ms, beam=lambda x, *_: np.ones_like(x))
    true, nominal = field.seen(field.hidden), field.hidden.seen_by(field.ms, squint=(60, -20))
    assert rms(predicted - true) < 0.1 * rms(nominal - true)


@pytest.mark.slow
@pytest.mark.warns("times the noise, so errors in the models")
@pytest.mark.skipif(not shutil.which("wsclean"), reason="needs WSClean")
@pytest.mark.parametrize("facets", ["chosen", "own"])
def test_wsclean_images_a_source_that_the_model_lacks_more_cleanly(field, tmp_path, facets):
    given = {"facets": own_facets(field, tmp_path / "mine.reg")} if facets == "own" else {}
    regions = export_h5parm(field.ms, field.h5, **given)
    apply(field.ms, mode="residual")  # so that only the hidden source is left
    with h5py.File(shutil.copy(field.h5, tmp_path / "wrong.h5"), "r+") as file:
        file["sol000/phase000/val"][:] *= -1

    def artefacts(name, *options):
        """The rms residual around the source, over its peak."""
        line = f"wsclean -quiet -size 256 256 -scale 8asec -niter 300 -mgain 0.8 -no-update-model-required -name {name}"
        mask = "-fits-mask", "mask.fits"
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        line = [*line.split(), *map(str, options), *(mask if name != "plain" else ("-niter", "0")), "obs.ms"]
        subprocess.run(line, cwd=tmp_path, env=environment, check=True, capture_output=True)
        image, header = fits.getdata(tmp_path / f"{name}-image.fits", header=True)
        place = np.degrees([field.hidden.ra[0], field.hidden.dec[0]])
        x, y = np.rint(WCS(header, fix=False).celestial.world_to_pixel_values(*place)).astype(int)
        if name == "plain":
            image[:] = 0
            image[0, 0, y - 2 : y + 3, x - 2 : x + 3] = 1
            return fits.writeto(tmp_path / "mask.fits", image, header)
        residual = fits.getdata(tmp_path / f"{name}-residual.fits")[0, 0]
        return rms(residual[y - 25 : y + 25, x - 25 : x + 25]) / image[0, 0, y, x]

    artefacts("plain")
    faceted = "-facet-regions", regions, "-apply-facet-solutions"
    without = artefacts("without")
    right, wrong = (artefacts(name, *faceted, f"{name}.h5", "amplitude000,phase000") for name in ("obs", "wrong"))
    assert right < 0.75 * without and wrong > 1.15 * without


@pytest.mark.warns("times the noise, so errors in the models")
def test_the_layout_is_what_readers_expect(field, psc):
    done = psc("export", field.ms, "--to", "h5parm", "--output", field.h5, "--facets", 9, "--json")
    facets = read_regions(field.h5.with_suffix(".reg"))
    assert json.loads(done.out)["regions"] == str(field.h5.with_suffix(".reg")) and len(facets) == 9
    with h5py.File(field.h5) as file:
        assert list(file) == ["sol000"]
        sources, antennas = file["sol000/source"][:], file["sol000/antenna"][:]
        np.testing.assert_allclose(geometry.unit_vectors(*sources["dir"].T), [f.direction for f in facets], atol=1e-6)
        assert antennas["name"].astype(str).tolist() == list(column(field.ms, "NAME", "ANTENNA"))
        for kind in "amplitude", "phase":
            table = file[f"sol000/{kind}000"]
            assert table.attrs["TITLE"] == kind.encode() and table["val"].attrs["AXES"] == b"time,freq,ant,dir,pol"
            assert table["val"].shape == tuple(len(table[axis]) for axis in ("time", "freq", "ant", "dir", "pol"))
            assert (table["weight"][:] == 1).all() and (table["dir"][:] == sources["name"]).all()
            assert np.isin(table["time"][:], column(field.ms, "TIME")).all() and (np.diff(table["time"][:]) > 0).all()


def test_only_its_own_region_file_is_replaced(observed, psc, tmp_path):
    psc("solve-pointing", observed.ms, *observed.model)
    line, regions = ["export", observed.ms, "--to", "h5parm", "--output", tmp_path / "a.h5"], tmp_path / "a.reg"
    assert psc(*line).code == psc(*line, "--facets", 3).code == 0 and len(read_regions(regions)) == 3
    regions.write_text("fk5\ncircle(1,2,3)")
    assert "is in the way" in psc(*line).err and regions.read_text() == "fk5\ncircle(1,2,3)"


@pytest.mark.warns("those beams are nominal")
def test_a_thinned_grid_keeps_the_edges_of_solutions_and_flagged_offsets_are_nominal(tmp_path, rng, caplog):
    ms = builders.empty_set(tmp_path / "a.ms", duration="5min", channels=24, bandwidth="48MHz")
    sky = builders.random_sky(ms, rng)
    builders.observe(ms, rng, sky.seen_by(ms), 1e-3)
    solve_pointing(ms, sky.model(), PointingSolve("100s", solbw="24MHz"))
    table = read_solutions(ms / "PSC_POINTING")
    table.dish.value[:] = rng.normal(0, 200 * ARCSEC, table.dish.value.shape)
    table.dish.flag[:, 3] = True
    write_solutions(ms / "PSC_POINTING", table)
    export_h5parm(ms, tmp_path / "a.h5", facets=1)
    assert "6 of 54 offsets are flagged" in caplog.text
    times, index = np.unique(column(ms, "TIME"), return_inverse=True)
    beams = voltages(tmp_path / "a.h5", times, column(ms, "CHAN_FREQ", "SPECTRAL_WINDOW")[0])[:, :, :, 0]
    ra, dec = geometry.angles(read_regions(tmp_path / "a.reg")[0].direction[None])
    seen = [
        reference.visibilities(ms, ra, dec, lambda _: np.ones(1), offsets=np.repeat(own, 10, axis=0))
        for own in (table.dish.value * ~table.dish.flag[..., None] / ARCSEC).reshape(3, 2, 9, 1, 2).swapaxes(0, 1)
    ]
    product = beams[index, :, column(ms, "ANTENNA1")] * beams[index, :, column(ms, "ANTENNA2")].conj()
    np.testing.assert_allclose(product, np.abs(np.hstack([seen[0][:, :12], seen[1][:, 12:]])), atol=0.01)
    with h5py.File(tmp_path / "a.h5") as file:
        assert np.prod(file["sol000/phase000/val"].shape[:2]) < 30 * 24 / 6


@pytest.mark.parametrize("seed", range(5))
def test_chosen_facets_tile_the_sky_and_lie_on_the_bright_sources(tmp_path, seed):
    rng, count = np.random.default_rng(seed), [1, 2, 7, 25, 60][seed]
    axes = geometry.tangent_axes([0.0, 6.28, 3.0, 0.001, 1.0][seed], [0.3, -1.0, 1.56, 0.0, -1.57][seed])
    lm = rng.uniform(-0.01, 0.01, (40, 2)) * [1, seed != 2]
    sources = np.column_stack([lm, np.sqrt(1 - (lm**2).sum(axis=1))]) @ axes
    (tmp_path / "a.reg").write_text(format_regions(choose_facets(sources, sources, axes[2:], 0.01, count)))
    facets = read_regions(tmp_path / "a.reg")
    points, directions = rng.uniform(-0.03, 0.03, (300, 2)), np.array([own.direction for own in facets]) @ axes[:2].T
    inside = np.array([Outline(own.corners @ axes[:2].T).contains_points(points) for own in facets])
    assert len(facets) == count and (inside.sum(axis=0) == 1).all()
    assert (inside.argmax(axis=0) == np.linalg.norm(directions[:, None] - points, axis=-1).argmin(axis=0)).all()
    np.testing.assert_allclose(directions[0], lm[0], atol=1e-8)


def test_a_polygon_without_a_point_has_its_centroid(tmp_path):
    (tmp_path / "a.reg").write_text("fk5; Polygon(359.9 0 0 0 0.05 0 0.1 0 0.1 0.3 359.9 0.3)")
    (facet,) = read_regions(tmp_path / "a.reg")
    np.testing.assert_allclose(facet.direction, geometry.unit_vectors(0, np.radians(0.15)), atol=1e-7)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("fk5\ncircle(1,2,3)", "has no polygon"),
        ("image\npolygon(1,2,3,4,5,6)", "line 1: these are image coordinates"),
        ("polygon(8:13:59,45:44:30,1,2,3,4)", "decimal degrees"),
        ("polygon(1,2,3,4,5)", "decimal degrees"),
        ("polygon(1,2,3,4,5,91)", "decimal degrees"),
        ("point(1,2)\npolygon(1,2,3,4,5,6)", "line 1: a facet is a polygon"),
    ],
)
def test_a_bad_region_file_is_explained(tmp_path, text, words):
    (tmp_path / "a.reg").write_text(text)
    with pytest.raises(PscError, match=words):
        read_regions(tmp_path / "a.reg")


def test_what_cannot_be_exported_is_refused(observed, psc, tmp_path, monkeypatch):
    def refused(code, words, *options):
        done = psc("export", observed.ms, "--to", "h5parm", *options)
        assert (done.code, words in done.err) == (code, True), done.err
        assert not list(tmp_path.glob("*.h5")) and not (tmp_path / "a.reg").exists()

    output = "--output", tmp_path / "a.h5"
    assert (
        psc("solve-di", observed.ms, *observed.model).code == psc("solve-pointing", observed.ms, *observed.model).code
    )
    refused(2, "name it with --output")
    refused(2, "out of range", *output, "--facets", 0)
    refused(2, "two results", "--output", tmp_path / "a.reg")
    refused(1, "no region file", *output, "--facets", "absent.reg")
    refused(1, "holds no pointing offsets", *output, "--table", "PSC_GAINS")
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "h5py", None)
        refused(1, "`h5parm` extra", *output)
    os.remove(observed.sky.path)
    refused(1, "is gone: put it back, or give --facets", *output)
    table = read_solutions(observed.ms / "PSC_POINTING")
    write_solutions(tmp_path / "flagged", replace(table, dish=replace(table.dish, flag=~table.dish.flag)))
    refused(1, "no unflagged offsets", *output, "--table", tmp_path / "flagged")
    put(observed.ms, "NAME", [f"ea{min(k, 7)}" for k in range(9)], "ANTENNA")
    write_solutions(tmp_path / "named", replace(table, antennas=tuple(f"ea{k}" for k in range(9))))
    refused(1, "empty or repeated", *output, "--table", tmp_path / "named")


def test_a_folder_and_a_table_without_a_beam_are_refused(observed, tmp_path):
    solve_pointing(observed.ms, observed.sky.model())
    with pytest.raises(PscError, match="is a folder"):
        export_h5parm(observed.ms, tmp_path)
    table = read_solutions(observed.ms / "PSC_POINTING")
    del table.provenance["model"]
    write_solutions(tmp_path / "bare", table)
    with pytest.raises(PscError, match="records no beam"):
        export_h5parm(observed.ms, tmp_path / "a.h5", str(tmp_path / "bare"))


@pytest.mark.warns(
    "does not overlap field",
    "flagged gains will cost",
    "times the noise, so errors in the models",
    "the offsets are mostly noise",
)
@pytest.mark.parametrize(
    ("degrees", "splits", "words"), [(30, "TIME", "too far apart"), (0.01, "ANTENNA1", "fields share times")]
)
def test_fields_that_one_file_cannot_serve_are_refused(ms, rng, tmp_path, degrees, splits, words):
    sky = builders.random_sky(ms, rng)
    builders.observe(ms, rng, sky.seen_by(ms), 1e-3)
    with open_table(str(ms / "FIELD"), readonly=False, ack=False) as fields:
        fields.copyrows(fields)
        fields.putcell("NAME", 1, "other")
        for name in "PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR":
            fields.putcell(name, 1, fields.getcell(name, 0) - np.radians([0, degrees]))
    put(ms, "FIELD_ID", (column(ms, splits) > column(ms, splits).mean()).astype(np.int32))
    solve_pointing(ms, sky.model(), PointingSolve(max_flagged=1))
    table = read_solutions(ms / "PSC_POINTING")
    table.dish.flag[:] = False
    write_solutions(tmp_path / "both", table)
    with pytest.raises(PscError, match=words):
        export_h5parm(ms, tmp_path / "a.h5", str(tmp_path / "both"))


@pytest.mark.warns("times the noise, so errors in the models", "the offsets are mostly noise")
@pytest.mark.parametrize("case", ["wider", "derotated"])
def test_the_beam_is_as_it_was_solved(ms, rng, tmp_path, case):
    """One width for all the dishes; or linear feeds that were turned back, whose XX and YY share the two squints."""
    ring, is_wider = np.linspace(9, 18, 12) * np.exp(2.4j * np.arange(12)), case == "wider"
    sky = builders.sky_at(ms, ring.real, ring.imag, np.ones(12))
    seen = {"beam": builders.disturbed_beam(ms, sky, 0.05 * is_wider), "squint": (0, 0) if is_wider else (90, 0)}
    put(ms, "CORR_TYPE", np.array([[9, 12]]), "POLARIZATION")
    builders.observe(ms, rng, sky.seen_by(ms, **seen), 1e-4)
    model = sky.model() if is_wider else sky.model(squint="90,0", derotated=True)
    solve_pointing(ms, model, PointingSolve(refine="beam" * is_wider, fit_gains=False))
    export_h5parm(ms, tmp_path / "a.h5", facets=1)
    ra, dec = geometry.angles(read_regions(tmp_path / "a.reg")[0].direction[None])
    times, frequencies = column(ms, "TIME")[:1], column(ms, "CHAN_FREQ", "SPECTRAL_WINDOW")[0]
    beams = voltages(tmp_path / "a.h5", times, frequencies)[0, :, :, 0].real
    x, y, _ = reference.cosines(ra, dec, *column(ms, "DELAY_DIR", "FIELD")[0, 0])
    expected = reference.airy(x, y, frequencies / (1 + 0.05 * is_wider), 25)
    np.testing.assert_allclose(beams, np.broadcast_to(expected[:, None, None], beams.shape), atol=5e-3)


@pytest.mark.skipif(not shutil.which("wsclean"), reason="needs WSClean")
@pytest.mark.parametrize(("ra", "point"), [(250, None), (0.05, None), (180.05, None), (250, -360)])
def test_wsclean_gives_each_facet_its_own_beam_at_any_right_ascension(tmp_path, rng, ra, point):
    track = {"duration": "10min", "integration": "1min", "scans": 5, "scan_gap": "1h", "hour_angle": 0, "channels": 1}
    ms = builders.empty_set(tmp_path / "obs.ms", antennas=14, direction=f"{ra}deg,30deg", bandwidth="1MHz", **track)
    sky = builders.sky_at(ms, [-14.0, 0, 14], [0, 4.0, 0], np.ones(3))
    builders.observe(ms, rng, sky.seen_by(ms), 1e-3)
    solve_pointing(ms, sky.model(), PointingSolve("all", fit_gains=False))
    lines = ["fk5"]
    for x, y in zip(np.degrees(sky.ra), np.degrees(sky.dec), strict=True):
        corners = [f"{(x + 0.13 * a) % 360},{y + 0.1 * b}" for a, b in [(-1, -1), (1, -1), (1, 1), (-1, 1)]]
        lines.append(f"polygon({','.join(corners)})")
        if point is not None:
            lines.append(f"point({x + point},{y})")
    (tmp_path / "a.reg").write_text("\n".join(lines) + "\n")
    export_h5parm(ms, tmp_path / "a.h5", facets=tmp_path / "a.reg")
    line = "wsclean -size 256 256 -scale 12asec -use-wgridder -no-small-inversion -facet-regions a.reg"
    line += " -apply-facet-solutions a.h5 amplitude000,phase000 obs.ms"
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    subprocess.run(line.split(), cwd=tmp_path, env=environment, check=True, capture_output=True)
    image, header = fits.getdata(tmp_path / "wsclean-image-pb.fits", header=True)
    pixels = WCS(header, fix=False).celestial.world_to_pixel_values(np.degrees(sky.ra), np.degrees(sky.dec))
    x, y = np.rint(pixels).astype(int)
    np.testing.assert_allclose(image[0, 0, y, x], sky.flux(1.5e9), rtol=0.15)


@pytest.mark.warns("solved together")
def test_one_of_several_sets_is_not_given_facets_of_its_own_in_silence(tmp_path, rng, psc):
    ms = builders.empty_set(tmp_path / "a.ms", spws=2)
    sky = builders.random_sky(ms, rng)
    builders.observe(ms, rng, sky.seen_by(ms), 1e-3)
    paths, _ = builders.split(ms)
    solve_pointing(paths, sky.model())
    options = "--to", "h5parm", "--output", tmp_path / "a.h5"
    assert "the same --facets file" in psc("export", paths[0], *options).err
    together = psc("export", *paths, *options)
    assert together.code == 0 and "warning" not in together.err and "-diagonal-visibilities" in together.err
    assert "takes one Measurement Set" in psc("export", *paths).err


@pytest.mark.warns("run downwards")
def test_channels_that_crash_wsclean_are_warned_of(ms, rng, tmp_path, caplog):
    put(ms, "CHAN_FREQ", column(ms, "CHAN_FREQ", "SPECTRAL_WINDOW")[:, ::-1].copy(), "SPECTRAL_WINDOW")
    sky = builders.random_sky(ms, rng)
    builders.observe(ms, rng, sky.seen_by(ms), 1e-3)
    solve_pointing(ms, sky.model())
    export_h5parm(ms, tmp_path / "a.h5", facets=1)
    assert "channels of these data run downwards" in caplog.text
