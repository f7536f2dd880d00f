import gzip
import json

import numpy as np
import pytest

from psc_cli.errors import PscError
from psc_cli.sky.formats.lists import lines, rows
from psc_cli.sky.load import read_parts

HEADER = "Format = Name, Type, Ra, Dec, I, SpectralIndex, ReferenceFrequency\n"
GOOD = "a,POINT,1:0:0,5.0.0,1,[-0.7],1e9\n"


@pytest.mark.warns("; skipped", "malformed row")
@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("b,POINT,1:0:0,5.0.0,1,[-0.7,False],1e9", "'False'"),
        ("b,POINT,1:0:0,5.0.0,1,[-0.7", "bracket"),
        ("b,POINT,1:0:0,5.0.0,1,[-0.7]", "reference frequency"),
        ("b,POINT,1:0:0,5.0.0,1,5,[-0.7],1e9", "more cells"),
        ("b,POINT,1:70:0,5.0.0,1", "not an angle"),
        ("b,POINT,25:0:0,5.0.0,1", "beyond 24 hours"),
        ("b,SHAPELET,1:0:0,5.0.0,1", "SHAPELET"),
    ],
)
def test_a_bad_row_refuses_the_list_or_is_skipped_aloud(tmp_path, psc, monkeypatch, row, cause):
    monkeypatch.setattr(lines, "_BLOCK", 50)
    path = tmp_path / "sky.txt"
    path.write_text(HEADER + GOOD * 5 + "\n# note\n" + row + "\n" + GOOD)
    with pytest.raises(PscError, match=rf"sky\.txt, line 9: .*{cause}.*--skip-bad-rows"):
        read_parts(path)
    done = psc("inspect", path, "--skip-bad-rows", "--json")
    assert done.code == 0 and json.loads(done.out)["components"] == 6
    assert "line 9" in done.err and "skipped 1 malformed row" in done.err


@pytest.mark.warns("has no spectral indices")
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (HEADER.encode(), "no components"),
        (b"some notes\n", "no sky model that psc knows"),
        ((HEADER + "\xe9" + GOOD).encode("latin-1"), "line 2: this is not UTF-8"),
        ((HEADER + GOOD).encode() + bytes(20), "line 3: this is binary"),
        (gzip.compress((HEADER + GOOD).encode()), "unpack it"),
        ((GOOD + HEADER + GOOD).encode(), "line 1: it comes before"),
        (b"Format = Name, Ra, Dec\na,0,0\n", "line 1: the format names no column I"),
        (b"ra;dec;flux_jy\n1,5;2,5;1\n", "line 2: .*decimal point"),
    ],
)
def test_what_is_no_list_is_refused_by_cause(tmp_path, content, cause):
    (tmp_path / "sky").write_bytes(content)
    with pytest.raises(PscError, match=cause):
        read_parts(tmp_path / "sky")


def test_lists_past_the_limits_are_refused(tmp_path, monkeypatch):
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(rows.MAX_BYTES + 1)
    with pytest.raises(PscError, match="GB"):
        read_parts(tmp_path / "huge")
    monkeypatch.setattr(rows, "MAX_ROWS", 3)
    (tmp_path / "long").write_text(HEADER + GOOD * 3)
    np.testing.assert_array_equal(read_parts(tmp_path / "long")[0].stokes[:, 0], [1, 1, 1])
    (tmp_path / "long").write_text(HEADER + GOOD * 4)
    with pytest.raises(PscError, match="has 4 rows"):
        read_parts(tmp_path / "long")


@pytest.mark.warns("ignoring unknown columns")
def test_a_misspelt_column_is_not_dropped_in_silence(tmp_path, psc):
    (tmp_path / "sky").write_text(HEADER.replace("SpectralIndex", "SpectralIdx") + GOOD)
    assert "unknown columns: SpectralIdx" in psc("inspect", tmp_path / "sky").err
