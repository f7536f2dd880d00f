from dataclasses import fields

import numpy as np
import pytest

from psc_cli.errors import PscError
from psc_cli.sky.bbs import format_bbs
from psc_cli.sky.load import read_parts

LIST = """\
Format = Name, Type, Ra, Dec, I, SpectralIndex, LogarithmicSI, ReferenceFrequency='1e9',MajorAxis,MinorAxis,Orientation
a,POINT,12:00:00,-00.30.00.0,2.0,[-0.5,0.2],true,,,,
b,GAUSSIAN,-01:00:00,45.00.36,-1.0,[0.3,-0.1],false,2e9,36,18,90
"""


def read(tmp_path, text):
    (tmp_path / "sky.txt").write_text(text)
    return read_parts(tmp_path / "sky.txt")[0]


def test_positions_shapes_and_both_kinds_of_spectrum(tmp_path):
    sky = read(tmp_path, LIST)
    np.testing.assert_allclose(np.degrees([sky.ra % (2 * np.pi), sky.dec]), [[180, 345], [-0.5, 45.01]])
    np.testing.assert_allclose(np.degrees(sky.ellipses()), [[0, 0, 0], [0.01, 0.005, 90]])
    np.testing.assert_allclose(sky.flux(np.array([1e10]))[0], [2 * 10 ** (-0.5 + 0.2), -1 + 0.3 * 4 - 0.1 * 16])


def test_a_written_list_reads_back(tmp_path):
    sky = read(tmp_path, LIST)
    again = read(tmp_path, format_bbs(sky))
    np.testing.assert_allclose(again.vectors(), sky.vectors(), atol=1e-12)
    for field in fields(sky)[3:]:
        np.testing.assert_allclose(getattr(again, field.name), getattr(sky, field.name), rtol=1e-8)


@pytest.mark.parametrize(
    "row", ["c,POINT,1:0:0,95.0.0,1", "c,POINT,1:0:0,5.0.0,nan", "c,DISK,1:0:0,5.0.0,1", "c,POINT,1:0:0"]
)
def test_a_bad_row_is_reported_by_line(tmp_path, row):
    with pytest.raises(PscError, match=r"sky\.txt, line 4"):
        read(tmp_path, LIST + row)
