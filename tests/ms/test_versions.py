"""casacore's private files are touched only in the versions that psc knows."""

import logging

import casacore
import pytest

from psc_cli.ms.disk import lockfile, rowcount, staging
from psc_cli.ms.disk.tables import open_table
from tests.reference import column


def patch(path, after, version):
    content = path.read_bytes()
    at = content.index(after) + len(after)
    path.write_bytes(content[:at] + version + content[at + 4 :])


def test_a_newer_lock_file_is_not_written_into(ms):
    assert lockfile.is_understood((ms / "table.lock").read_bytes()) and lockfile.is_understood(b"")
    patch(ms / "table.lock", b"sync", b"\0\0\0\x09")
    before = (ms / "table.lock").read_bytes()
    with lockfile.write_lock(ms, 0) as lock:
        lockfile._request(lock.descriptor, True)
        assert not staging.is_understood(ms, lock)
    assert (ms / "table.lock").read_bytes() == before


@pytest.mark.warns("has lost its table.lock")
@pytest.mark.parametrize(
    ("file", "name", "version"), [("table.f0", b"StandardStMan", b"\4\0\0\0"), ("table.dat", b"Table", b"\0\0\0\4")]
)
def test_newer_storage_is_neither_staged_nor_recounted(ms, caplog, file, name, version):
    (ms / "ANTENNA/table.lock").unlink()
    assert rowcount.has_known_versions(ms / "ANTENNA") and rowcount.lost_row_count(ms / "ANTENNA") == 9
    patch(ms / "ANTENNA" / file, name, version)
    with caplog.at_level(logging.WARNING):
        assert not rowcount.has_known_versions(ms / "ANTENNA") and rowcount.lost_row_count(ms / "ANTENNA") is None
    assert "may open without its last rows" in caplog.text


@pytest.mark.warns("in a newer format")
def test_a_newer_casacore_writes_in_place(ms, psc, monkeypatch):
    monkeypatch.setattr(casacore, "__version__", "4.0.0")
    with open_table(ms, write=True) as table:
        assert not isinstance(table, staging.StagedTable)
    done = psc("predict", ms, "--sky", "point:2", "--beam", "none")
    assert "written in place" in done.err and abs(column(ms, "MODEL_DATA") - 2).max() < 1e-5
