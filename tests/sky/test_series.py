import numpy as np
import pytest

from psc_cli.errors import PscError
from psc_cli.sky.load import describe, load_sky
from tests.sky.images import as_casa, painted, point, write


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    (tmp_path / "run[1]").mkdir()
    monkeypatch.chdir(tmp_path / "run[1]")


def fluxes(names, frequencies, stokes=0):
    return painted(load_sky(names.split()).parts, frequencies)[stokes].sum(axis=(1, 2))


def channels(ending="model.fits", scale=1, **cards):
    for k in range(3):
        write(f"x-{k:04d}-{ending}", point(scale * (k + 1), x=k), CRVAL3=1e9 + 1e8 * k, **cards)
    write(f"x-MFS-{ending}", point(7), **cards)


@pytest.mark.parametrize("ending", ["", ".fits"])
def test_taylor_terms_however_they_are_named(ending):
    for k, flux in enumerate([2, -1, 4]):
        as_casa(write(f"x.model.tt{k}.fits", point(flux, x=k), CRVAL3=2e9), f"x.model.tt{k}")
    first, second = f"x.model.tt0{ending}", f"x.model.tt1{ending}"
    for names in (first, f"{second} {first}", f"x.model.tt?{ending}", "x.model", "x"):
        np.testing.assert_allclose(fluxes(names, [1e9, 2e9, 3e9]), [3.5, 2, 2.5])
    with pytest.raises(PscError, match="two versions of one model"):
        load_sky(["x.model.tt*"])


@pytest.mark.parametrize("terms", [[0, 2], [1]])
def test_a_missing_taylor_term_is_refused(terms):
    for k in terms:
        write(f"x.tt{k}.fits", point())
    with pytest.raises(PscError, match="from tt0 up"):
        load_sky([f"x.tt{terms[0]}.fits"])


@pytest.mark.parametrize(
    "names",
    ["x-0000-model.fits", "x-*-model.fits", "x-MFS-model.fits x-0001-model.fits ../run[1]/x-0000-model.fits"],
)
def test_a_channel_series_counts_once(names):
    channels()
    channels("model-pb.fits", 10)
    np.testing.assert_allclose(fluxes(names, [1e9, 1.05e9, 1.2e9]), [1, 1.5, 3])


def test_other_versions_are_models_of_their_own():
    channels()
    channels("model-pb.fits", 10)
    assert fluxes("x-0000-model-pb.fits", [1.1e9]) == 20
    assert fluxes("x-MFS-model.fits", [1.1e9]) == 7
    with pytest.raises(PscError, match="two versions of one model"):
        load_sky(["x-000?-model*"])


def test_a_series_in_several_stokes_parameters():
    channels("I-model.fits")
    channels("V-model.fits", 0.5, CRVAL4=4.0)
    for names in ("x-0000-I-model.fits", "x-0000-I-model.fits x-0000-V-model.fits", "x-*-model.fits"):
        assert [fluxes(names, [1.1e9], stokes).item() for stokes in range(4)] == [2, 0, 0, 1]


@pytest.mark.parametrize(("weight", "flux"), [(0.0, 2), (5.0, 0)])
def test_only_a_channel_without_data_is_bridged(weight, flux):
    channels()
    write("x-0001-model.fits", point(0), CRVAL3=1.1e9, WSCIMGWG=weight)
    assert fluxes("x-0000-model.fits", [1.1e9]) == flux


@pytest.mark.parametrize(("cards", "reason"), [({}, "not in order of frequency"), ({"CDELT1": -1.0}, "pixel grids")])
def test_what_an_earlier_run_left_is_refused(cards, reason):
    channels()
    write("x-0003-model.fits", point(), CRVAL3=1.15e9, **cards)
    with pytest.raises(PscError, match=reason):
        load_sky(["x-0000-model.fits"])


@pytest.mark.parametrize("name", ["x-0000-model.fits", "x-0*-model.fits"])
def test_the_checksum_covers_the_series_from_any_folder(name, monkeypatch):
    channels()
    before = describe(name)
    monkeypatch.chdir("..")
    assert describe(before["name"]) == before
    write("run[1]/x-0002-model.fits", point(9), CRVAL3=1.2e9)
    assert describe(before["name"]) != before
    with pytest.raises(FileNotFoundError):
        describe(name)


def test_images_and_lists_add_up(tmp_path):
    (tmp_path / "list").write_text("Format = Name, Ra, Dec, I\na, 0, -52, 4\n")
    write("a.fits", point(1))
    write("b.fits", point(2))
    parts = load_sky(["?.fits", str(tmp_path / "list")]).parts
    assert [part.flux(np.array([1e9])).item() for part in parts] == [1, 2, 4]
