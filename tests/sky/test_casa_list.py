import numpy as np
import pytest
from casacore import tables

from psc_cli.errors import PscError
from psc_cli.sky.load import read_parts

POINT = {
    "Label": "core",
    "Flux": np.array([2000, 100, 200, 50], complex),
    "Flux_Unit": "mJy",
    "Flux_Polarisation": "Stokes",
    "Shape": "Point",
    "Shape_Parameters": np.array([1e-4, 5e-5, 0.3]),
    "Reference_Direction": np.array([-2.0, 0.5]),
    "Direction_Frame": "J2000",
    "Spectrum_Shape": "Constant",
    "Spectral_Parameters": np.array([-0.7]),
    "Reference_Frequency": 1e9,
}


def written(path, *changes):
    columns = [
        tables.makearrcoldesc(name, cell[0].item()) if np.ndim(cell) else tables.makescacoldesc(name, cell)
        for name, cell in POINT.items()
    ]
    with tables.table(str(path), tables.maketabdesc(columns), nrow=len(changes), ack=False) as table:
        table.putinfo({"type": "Component List", "subType": "", "readme": ""})
        for row, own in enumerate(changes):
            for name, cell in (POINT | own).items():
                table.putcell(name, row, cell)
    return path


def test_shapes_spectra_and_units(tmp_path):
    curved = {"Spectrum_Shape": "Power Logarithmic Polynomial", "Spectral_Parameters": np.array([-0.7, 0.2])}
    (sky,) = read_parts(written(tmp_path / "a", {}, {"Shape": "Gaussian", "Spectrum_Shape": "Spectral Index"}, curved))
    scale = np.array([1, 2**-0.7, 2 ** (-0.7 + 0.2 * np.log(2))])
    for stokes, flux in enumerate([2, 0.1, 0.2, 0.05]):
        np.testing.assert_allclose(sky.flux(np.array([2e9]), stokes)[0], flux * scale)
    np.testing.assert_array_equal(sky.shape, [[0, 0, 0], [1e-4, 5e-5, 0.3], [0, 0, 0]])
    np.testing.assert_array_equal([sky.ra, sky.dec], [[-2] * 3, [0.5] * 3])


@pytest.mark.warns("; skipped", "malformed row")
@pytest.mark.parametrize(
    ("name", "cell"),
    [("Shape", "Disk"), ("Spectrum_Shape", "Tabular Spectrum"), ("Direction_Frame", "B1950"), ("Flux_Unit", "K")],
)
def test_other_components_are_refused_by_row(tmp_path, name, cell):
    path = written(tmp_path / "a", {}, {name: cell})
    with pytest.raises(PscError, match=f"row 2: {name} is '{cell}'"):
        read_parts(path)
    assert len(read_parts(path, skip_bad_rows=True)[0]) == 1
