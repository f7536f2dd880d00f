"""Refined fluxes in a mosaic, where each group of fields has a flux scale and a position of its own."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from psc_cli.jobs.apply import apply
from psc_cli.jobs.predict import predict
from psc_cli.jobs.solve import solve_pointing
from psc_cli.kinds.sky_amplitudes import SkyAmplitudes
from psc_cli.options import Model, PointingSolve, Resources
from psc_cli.sky.formats.lists.bbs_write import format_bbs
from psc_cli.sky.model import Sources
from psc_cli.solve.groups import field_groups
from tests import builders, reference
from tests.ms.oddities import add_field, put_cell
from tests.reference import ARCSEC, column, rms

NOISE = 1e-3
DISHES = 8
SCANS = 3  # of each field
SOLVE = PointingSolve("scan", gain_solint="int", refine="sky")
ONE = Resources(threads=1)


def ring(rng, centre, count, brightness=1.0):
    """Points on the flanks of the beam about `centre`."""
    turns = np.exp(2j * np.pi * (np.arange(count) + rng.random(count) / 2) / count)
    places = turns * np.radians(rng.uniform(6, 15, count) / 60)
    ra = centre[0] + places.real / np.cos(centre[1])
    return Sources.points(ra, centre[1] + places.imag, brightness * rng.uniform(0.2, 1, count), -0.7, 1.4e9)


def written(path, sources, factors):
    path.write_text(format_bbs(replace(sources, stokes=sources.stokes * np.reshape(factors, (-1, 1)))))
    return str(path)


def observed_mosaic(
    folder,
    rng,
    count=2,
    spacing=10,
    *,
    same=True,
    shared=0.0,
    one_list=False,
    apparent=False,
    factors=None,
    scatter=0.0,
):
    """One set with `count` fields in turn, `spacing` arcmin apart, and a model whose fluxes err by `scatter`.

    same: whether the first two fields' lists have the same sources. shared: the brightness of a further sky for all.
    one_list: whether all fields see all sources. factors: on each field's model.
    """
    scans = SCANS * count
    track = {"duration": f"{2 * scans}min", "integration": "1min", "scan_gap": f"{400 // scans}min", "hour_angle": 0}
    ms = builders.empty_set(folder / "a.ms", antennas=DISHES, channels=2, scans=scans, **track)
    first = column(ms, "PHASE_DIR", "FIELD")[0, 0]
    centres = [first + np.radians([0, k * spacing / 60]) for k in range(count)]
    skies = [ring(rng, centre, 7) for centre in centres]
    if same and count > 1:
        skies[1] = skies[0]
    common = [ring(rng, first, 3, shared)] if shared else []
    fields = np.unique(column(ms, "SCAN_NUMBER"), return_inverse=True)[1] % count
    offsets = rng.normal(0, 15, (scans, DISHES, 2))
    clean = np.zeros(column(ms, "DATA").shape, complex)
    for number in reversed(range(count)):
        for name in "PHASE_DIR", "DELAY_DIR":
            put_cell(ms, "FIELD", name, 0, centres[number][None])
        seen = Sources.joined(skies if one_list else [skies[number], *common])
        l, m, _ = reference.cosines(seen.ra, seen.dec, *centres[number])

        def flux(frequency, seen=seen, l=l, m=m):
            stated = seen.stokes[:, 0] * (frequency / 1.4e9) ** -0.7
            return stated / reference.airy(l, m, frequency, 25) ** 2 if apparent else stated

        dishes = np.repeat(offsets, 2, axis=0)[:, :, None]
        clean[fields == number] = reference.visibilities(ms, seen.ra, seen.dec, flux, offsets=dishes)[fields == number]
    builders.observe(ms, rng, clean, NOISE)
    for number in range(1, count):
        add_field(ms, f"field{number}", centres[number], fields == number)
    paths = [
        written(folder / f"{k}.txt", sky, factor * rng.normal(1, scatter, len(sky)))
        for k, (sky, factor) in enumerate(zip(skies, factors or [1] * count, strict=True))
    ]
    model = Model(tuple(paths), "apparent" if apparent else "intrinsic", beam="airy", smearing=False)
    if not one_list:
        for_all = tuple(written(folder / "all.txt", sky, 1) for sky in common)
        model = replace(model, sky=for_all, field_skies={str(k): path for k, path in enumerate(paths)})
    return SimpleNamespace(ms=ms, model=model, skies=skies, fields=fields, offsets=offsets)


def flux_scales(mosaic):
    """Of each field's corrected data, against its data."""
    apply(mosaic.ms)
    data = column(mosaic.ms, "DATA")
    products = (data.conj() * column(mosaic.ms, "CORRECTED_DATA")).real.sum(axis=(1, 2))
    return np.bincount(mosaic.fields, products) / np.bincount(mosaic.fields, (abs(data) ** 2).sum(axis=(1, 2)))


def solved(mosaic, refine="sky"):
    """The rms of the offsets' errors over their uncertainties, in a solve that must fit the data and flag nothing."""
    result = solve_pointing(mosaic.ms, mosaic.model, replace(SOLVE, refine=refine), resources=ONE)
    assert result.flagged == result.flagged_gains == 0
    assert result.chi2_after < 1.05
    values, errors, _ = builders.offsets(mosaic.ms)
    return rms((values - mosaic.offsets.reshape(-1, 2)) / errors)


def model_scales(mosaic):
    """Of each field's model as it was given, against its data."""
    predict(mosaic.ms, mosaic.model)
    data = column(mosaic.ms, "DATA")
    products = (data.conj() * column(mosaic.ms, "MODEL_DATA")).real.sum(axis=(1, 2))
    return np.bincount(mosaic.fields, products) / np.bincount(mosaic.fields, (abs(data) ** 2).sum(axis=(1, 2)))


@pytest.fixture
def subspaces(monkeypatch):
    """The parameters of `--refine sky` and their coarse directions, each time that those are made."""
    made = []
    subspace = SkyAmplitudes.subspace

    def recorded(kind, jacobian):
        made.append((kind, subspace(kind, jacobian), jacobian))
        return made[-1][1]

    monkeypatch.setattr(SkyAmplitudes, "subspace", recorded)
    return made


def test_fields_are_grouped_by_the_power_that_they_share():
    powers = np.array([[1, 1, 0, 0, 1e-9], [0, 0, 0, 0, 0], [0, 1, 1, 0, 0], [0, 0, 0, 0, 1], [0, 0, 1, 0, 0]])
    groups = field_groups([2, 3, 5, 7, 8], powers)
    assert [group.fields for group in groups] == [[2, 5, 8], [7]]
    assert [group.components.tolist() for group in groups] == [[0, 1, 2, 3], [4]]


@pytest.mark.parametrize("refine", ["sky", "flux"])
@pytest.mark.parametrize("count", [2, 3])
def test_each_field_takes_the_flux_scale_of_its_own_intrinsic_model(tmp_path, rng, refine, count):
    """The prior alone would keep the mean of a field's fluxes, and not their mean as the array sees them."""
    mosaic = observed_mosaic(tmp_path, rng, count, factors=(1.1, 0.9, 1)[:count], scatter=0.1)
    assert solved(mosaic, refine) < 2
    np.testing.assert_allclose(flux_scales(mosaic), model_scales(mosaic), atol=0.012)


@pytest.mark.parametrize("brightness", [0.003, 0.1, 1])
def test_fields_may_have_a_common_sky_besides_their_own(tmp_path, rng, brightness):
    mosaic = observed_mosaic(tmp_path, rng, shared=brightness, scatter=0.05)
    assert solved(mosaic) < 1.8
    np.testing.assert_allclose(flux_scales(mosaic), 1, atol=0.05)


def test_fields_that_see_different_sources_of_one_list_have_their_own_gauges(tmp_path, rng, subspaces):
    mosaic = observed_mosaic(tmp_path, rng, spacing=300, same=False, one_list=True, scatter=0.05)
    assert solved(mosaic) < 2
    gauges = subspaces[-1][0].prior.gauges.toarray()
    scales = gauges[:, ::3].reshape(2, -1, 2)  # the list's half, amplitude, group
    np.testing.assert_array_equal(scales.any(axis=1), np.eye(2))


def test_each_field_stays_where_its_model_has_it(tmp_path, rng, monkeypatch):
    """One model is 0.45 arcsec north and the other as far south. Their pixels would suit the true place better."""
    monkeypatch.setattr("psc_cli.kinds.sky_groups._POSITION", 1e-6)  # data so good would overrule the usual prior
    mosaic = observed_mosaic(tmp_path, rng)
    for sign, sky, path in zip((1, -1), mosaic.skies, mosaic.model.field_skies.values(), strict=True):
        pixels = Sources.joined([replace(sky, dec=sky.dec + step * 15 * ARCSEC) for step in (-1, 0, 1)])
        written(Path(path), pixels, np.repeat([-0.015 * sign, 1, 0.015 * sign], len(sky)))
    data = column(mosaic.ms, "DATA")
    turns = column(mosaic.ms, "UVW")[:, 1, None, None] * 2 * np.pi / 0.2 * ARCSEC
    powers = np.bincount(mosaic.fields, (abs(data * turns) ** 2).sum(axis=(1, 2)))
    shifts = {}
    for refine in "", "sky":
        solve_pointing(mosaic.ms, mosaic.model, replace(SOLVE, refine=refine, max_error="1deg"), resources=ONE)
        apply(mosaic.ms)
        moved = (column(mosaic.ms, "CORRECTED_DATA") * data.conj()).imag * turns
        shifts[refine] = np.bincount(mosaic.fields, moved.sum(axis=(1, 2))) / powers
    assert shifts[""][0] > 0.2 and shifts[""][1] < -0.2
    np.testing.assert_allclose(shifts["sky"], shifts[""], rtol=0.2)


@pytest.mark.parametrize("refine", ["sky", "flux"])
@pytest.mark.parametrize(("factors", "expected"), [((0.97, 0.99), (1, 1)), ((0.97, 0.5), (1, 0.5))])
def test_each_calibrated_field_keeps_its_own_scale_under_an_apparent_model(tmp_path, rng, refine, factors, expected):
    mosaic = observed_mosaic(tmp_path, rng, apparent=True, factors=factors)
    solved(mosaic, refine)
    np.testing.assert_allclose(flux_scales(mosaic), expected, rtol=0.004)
    apply(mosaic.ms, mode="residual")
    assert rms(column(mosaic.ms, "CORRECTED_DATA").real) < 1.05 * NOISE


@pytest.mark.parametrize(("windows", "scale_modes", "position_modes"), [(1, 1, 2), (3, 3, 6), (5, 5, 8)])
def test_delays_hold_the_position_in_twice_as_many_modes(
    tmp_path, rng, subspaces, windows, scale_modes, position_modes
):
    ms = builders.empty_set(tmp_path / "a.ms", spws=windows, channels=15 // windows)
    east, north = rng.uniform(-12, 12, (2, 5, 1)) + np.array([[0, 0.3, 0], [0, 0, 0.3]])[:, None]
    sky = builders.sky_at(ms, east.ravel(), north.ravel(), rng.uniform(0.1, 0.5, 15))
    builders.observe(ms, rng, sky.seen_by(ms), NOISE)
    solve_pointing(ms, sky.model(), replace(SOLVE, refine="sky,delays", max_error="1deg"), resources=ONE)
    kind, subspace, jacobian = subspaces[-1]
    gauges = kind.prior.gauges.toarray()
    assert gauges.shape[1] == scale_modes + 2 * position_modes
    vectors = subspace.vectors.toarray()
    assert vectors.shape[1] == (5 + 1) * (5 + 2 * position_modes) + 2  # five sources and the rest; two gradients
    piece = jacobian.pieces[-1]
    changes = np.stack([piece.apply(kind.change(vector, piece.at)) for vector in vectors.T], axis=-1)
    base, places, factors = subspace.columns(piece)
    misses = np.linalg.norm((base[..., places] * factors - changes).reshape(-1, len(vectors.T)), axis=0)
    assert (misses <= 1e-3 * np.linalg.norm(changes.reshape(-1, len(vectors.T)), axis=0)).all()
