from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest

from psc_cli.running import journal
from psc_cli.running.journal import Journal, read_header


class Pair(NamedTuple):
    first: object
    second: object


@dataclass(frozen=True)
class Box:
    inside: object


def opened(tmp_path, key=b"key", resume=True):
    return Journal(tmp_path / "out", key, (Pair, Box), resume)


def interrupted(tmp_path, *results):
    with pytest.raises(KeyboardInterrupt), opened(tmp_path) as own:
        for result in results:
            own.keep_only(result)
        raise KeyboardInterrupt


def test_a_result_comes_back_with_its_types(tmp_path):
    slots = np.array([(1, 2.5)], [("field", "i4"), ("start", "f8")])
    plain = {
        "text": "a\nb",
        "list": [None, True, 1, 0.1, float("inf")],
        "tuple": ("array", None),
        "scalar": np.float32(3),
    }
    interrupted(tmp_path, Box(0), Box(Pair(plain, [slots, np.eye(2, dtype=np.complex64), np.zeros(())])))
    with opened(tmp_path) as own:
        found = own.recorded()
        assert own.recorded() is None
    assert repr(found) == repr(Box(Pair(plain, [slots, np.eye(2, dtype=np.complex64), np.zeros(())])))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("settings", [{"key": b"other"}, {"resume": False}])
def test_another_run_starts_afresh(tmp_path, settings):
    interrupted(tmp_path, Box(1))
    with opened(tmp_path, **settings) as own:
        assert own.recorded() is None


def test_a_death_while_a_result_is_replaced_leaves_the_earlier_one(tmp_path, monkeypatch):
    interrupted(tmp_path, Box(1))
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError), opened(tmp_path) as own:
        patch.setattr(journal, "_encode", lambda *_: 1 / 0)
        own.keep_only(Box(2))
    with opened(tmp_path) as own:
        assert own.recorded() == Box(1)
    assert not list(tmp_path.iterdir())


@pytest.mark.warns("another run is solving")
def test_two_runs_do_not_share_a_journal(tmp_path):
    with pytest.raises(KeyboardInterrupt), opened(tmp_path, resume=False) as first:
        assert list(first.map(lambda items: items, [np.ones(1)])) == [1]
        with opened(tmp_path, b"two", resume=False) as second:
            assert list(second.map(lambda items: items, [np.zeros(1)] * 2)) == [0, 0]
        raise KeyboardInterrupt
    with opened(tmp_path) as resumed:
        assert list(resumed.map(lambda items: [], [None])) == [1]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("header", [Box(1.5), Box(2.5)])
def test_results_are_read_only_under_their_header(tmp_path, header):
    output = tmp_path / "out"
    assert read_header(output, b"key", [Box]) is None
    with pytest.raises(KeyboardInterrupt), Journal(output, b"key", [Box], False, Box(1.5)) as first:
        first.keep_only(Box("result"))
        raise KeyboardInterrupt
    assert read_header(output, b"key", [Box]) == Box(1.5)
    assert read_header(output, b"other", [Box]) is None
    with Journal(output, b"key", [Box], True, header) as second:
        found = (second.recorded(), second.resumed)
    assert found == ((Box("result"), 1) if header == Box(1.5) else (None, 0))


def test_another_encoding_is_not_read(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(journal, "_FORMAT", b"")
        interrupted(tmp_path, Box(1))
    with opened(tmp_path) as own:
        assert own.recorded() is None
