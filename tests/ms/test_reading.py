import subprocess
import sys

import numpy as np
import pytest
from casacore.tables import makescacoldesc, maketabdesc, table

from psc_cli.ms.dataset import open_set
from psc_cli.ms.disk.tables import open_table
from psc_cli.ms.samples import SampleReader
from tests import builders
from tests.reference import column, put


def read_all(ms):
    with open_set(ms) as opened:
        return SampleReader(opened, "DATA").read(opened.chunk(opened.pieces(1 << 20)[0]), np.arange(2))


@pytest.mark.parametrize("samples", [4, 50, 300, 10**6])
def test_pieces_cover_every_row_once_in_bounded_size(ms, rng, samples):
    for path in ms, builders.reorder(ms, rng.permutation(144)[:130]):
        with open_set(path) as opened:
            rows = [piece.rows for piece in opened.pieces(samples)]
            assert sorted(np.concatenate(rows)) == list(range(opened.table.nrows()))
            assert max(map(len, rows)) * 4 <= 2 * samples


@pytest.mark.parametrize("threads", [2, 3])
def test_no_thread_is_left_without_a_last_piece(tmp_path, threads):
    with open_set(builders.empty_set(tmp_path / "a.ms", duration="30min")) as opened:
        for samples in range(1500, 6000, 97):
            assert len(opened.pieces(samples, threads=threads)) % threads == 0


def test_flags_nans_and_autocorrelations_carry_no_weight(ms):
    data, flag, flag_row, second = (
        np.ones((144, 4, 2), complex),
        column(ms, "FLAG"),
        np.zeros(144, bool),
        column(ms, "ANTENNA2"),
    )
    flag[0, 1, 0], flag_row[1], data[2, 3, 1], second[3] = True, True, np.nan, 0
    for name, values in ("DATA", data), ("FLAG", flag), ("FLAG_ROW", flag_row), ("ANTENNA2", second):
        put(ms, name, values)
    expected = np.ones((144, 2, 4))
    expected[0, 0, 1] = expected[1] = expected[2, 1, 3] = expected[3] = 0
    samples = read_all(ms)
    np.testing.assert_array_equal(samples.weight, expected)
    np.testing.assert_array_equal(samples.data, expected)


@pytest.mark.warns("using equal weights")
@pytest.mark.parametrize(
    ("spectrum", "weight", "expected"), [(3.0, 2.0, 3), (None, 2.0, 2), (0.0, 2.0, 2), (0.0, 0.0, 1)]
)
def test_the_best_usable_weights_are_taken(ms, spectrum, weight, expected):
    put(ms, "WEIGHT", np.full((144, 2), weight))
    builders.add_column(ms, "WEIGHT_SPECTRUM", None if spectrum is None else np.full((144, 4, 2), spectrum), "float")
    assert (read_all(ms).weight == expected).all()


@pytest.mark.parametrize("manager", ["StandardStMan", "IncrementalStMan"])
@pytest.mark.parametrize("rows", [3, 40000])
def test_a_table_that_lost_its_lock_file_keeps_its_rows(tmp_path, manager, rows):
    path = tmp_path / "t"
    description = maketabdesc(makescacoldesc("A", 0, datamanagertype=manager))
    with table(str(path), description, ack=False) as t:
        t.flush()
        empty = (path / "table.dat").read_bytes()
        t.addrows(rows)
        t.putcol("A", np.arange(rows))
    (path / "table.dat").write_bytes(empty)  # as casacore leaves it when only rows were added
    (path / "table.lock").unlink()
    with open_table(path) as t:
        np.testing.assert_array_equal(t.getcol("A"), np.arange(rows))
    assert (path / "table.dat").read_bytes() == empty
    with open_table(path, write=True) as t:
        t.addrows(1)
    assert len(column(path, "A")) == rows + 1


def test_a_writer_keeps_its_lock_while_it_reads_scattered_rows(ms):
    def other(*arguments):
        return subprocess.run([sys.executable, "-m", "psc_cli", *arguments], capture_output=True, text=True)

    with open_set(ms, write=True) as opened:
        with opened.cells(np.array([5, 1, 9])) as (rows, span):
            rows.getcol("UVW", *span)
        writer = other("predict", ms, "--sky", "point", "--lock-timeout", "0.3s")
        assert (writer.returncode, "locked" in writer.stderr) == (75, True)
        assert other("budget", ms).returncode == 0
