import json
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from psc_cli.jobs.apply import apply
from psc_cli.jobs.solve import solve_pointing
from psc_cli.options import PointingSolve
from tests import builders, reference

APPEND = Path(__file__).parents[2] / "scripts/bench/append.py"
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}


@pytest.fixture
def live(tmp_path, rng):
    """Two scans of five integrations, solved in batch, and a writer that is ready to copy them into an empty set."""
    ms, growing = builders.empty_set(tmp_path / "whole.ms", duration="100s", scans=2, spws=2), tmp_path / "live.ms"
    sky = builders.random_sky(ms, rng)
    model = sky.seen_by(ms, offsets=rng.normal(0, 20, (9, 1, 2)) + rng.normal(0, 3, (10, 9, 1, 2)))
    builders.observe(ms, rng, reference.with_gains(ms, model, builders.random_gains(rng, 1, 9, 2)), 0.01)
    solve_pointing(ms, sky.model(), PointingSolve("20s"), output=tmp_path / "batch")
    line = [sys.executable, "-m", "psc_cli", "solve-pointing", growing, "--follow", "--solint", "20s"]
    line += ["--sky", sky.path, "--beam", "airy", "--no-smearing"]
    with subprocess.Popen([sys.executable, APPEND, ms, growing, "0.3"], **PIPES) as writer:
        assert writer.stdout.readline() == "ready\n"
        yield SimpleNamespace(ms=growing, writer=writer, line=line, batch=builders.offsets(ms, str(tmp_path / "batch")))


def test_following_gives_the_batch_result_and_stops_when_idle(live):
    with subprocess.Popen([*live.line, "--idle-timeout", "3s"], **PIPES) as follower:
        live.writer.communicate("\n", timeout=60)
        lines = [json.loads(line) for line in follower.communicate(timeout=200)[0].splitlines()]
    assert follower.returncode == 0
    assert [line["interval_s"] for line in lines] == [20, 20, 10] * 2
    emitted = np.array([[own["xel_arcsec"], own["el_arcsec"]] for line in lines for own in line["offsets"]])
    np.testing.assert_array_equal(emitted, builders.offsets(live.ms)[0])
    assert (abs(emitted - live.batch[0]) < 0.1 * live.batch[1]).all()
    assert list(reference.column(live.ms, "APPLICATION", "HISTORY")) == ["psc"]


def test_lines_come_while_the_writer_holds_the_set_and_a_signal_ends_it_cleanly(live):
    with subprocess.Popen([*live.line, "--idle-timeout", "40s"], **PIPES, stderr=subprocess.PIPE) as follower:
        print(file=live.writer.stdin, flush=True)
        lines = [json.loads(follower.stdout.readline()) for _ in range(5)]
        follower.send_signal(signal.SIGTERM)
        rest, log = follower.communicate(timeout=30)
    assert (follower.returncode, rest) == (0, "")
    assert "still holds the set" in log
    live.writer.communicate(timeout=30)
    assert len(builders.exported(live.ms)) == 9 * len(lines)
    assert apply(live.ms).tables == ["PSC_POINTING"]
