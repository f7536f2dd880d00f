"""Signals, closed pipes and full disks."""

import os
import resource
import shutil
import signal
import subprocess
import sys
from types import SimpleNamespace

import pytest

from tests.faults.scenes import MODEL, PSC, contents, fingerprints, run, same, scene

# psc, but one function announces itself and then never returns.
STUCK = """
import ctypes, os, time
from psc_cli.cli.main import main
from psc_cli.ms import columns

def deaf(*_):
    while True:
        try:
            time.sleep(1000)
        except BaseException:
            pass

def stuck(*_):
    os.write(1, b"here\\n")
    {how}

columns.{function} = stuck
main()
"""


@pytest.mark.parametrize(
    ("number", "function", "how"),
    [
        (signal.SIGINT, "mark", "time.sleep(1000)"),
        (signal.SIGTERM, "put", "time.sleep(1000)"),
        (signal.SIGHUP, "mark", "deaf()"),
    ],
    ids=["on the main thread", "waiting for a worker", "exception swallowed"],
)
def test_a_signal_ends_the_run_wherever_it_is(tmp_path, rng, number, function, how):
    ms = scene(tmp_path, rng)
    before = contents(ms)[0]
    command = [sys.executable, "-c", STUCK.format(function=function, how=how), "predict", ms, *MODEL, "-q"]
    settings = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "cwd": ms.parent}
    with subprocess.Popen(command, preexec_fn=lambda: signal.signal(number, signal.SIG_DFL), **settings) as process:
        try:
            assert process.stdout.readline() == b"here\n"
            process.send_signal(number)
            message = process.communicate(timeout=60)[1].decode()
        finally:
            process.kill()
    assert (process.returncode, message) == (
        128 + number,
        f"psc: error: stopped by {number.name}; run the command again\n",
    )
    assert same(contents(ms)[0], before)


def test_a_closed_pipe_is_quiet(observed, psc):
    assert psc("solve-di", observed.ms, *observed.model).code == 0
    reading, writing = os.pipe()
    os.close(reading)
    command = [*PSC, "export", observed.ms, "--table", "PSC_GAINS", "--to", "csv"]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")


def test_too_little_disk_is_noticed_first(observed, psc, monkeypatch):
    before = fingerprints(observed.ms)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=500_000))
    result = psc("predict", observed.ms, "--sky", "a model that is never read")
    assert result.code == 1 and "make room" in result.err
    assert fingerprints(observed.ms) == before


@pytest.mark.parametrize("limit", [1000, 100_000])
def test_a_write_that_fails_midway_changes_nothing(tmp_path, rng, limit):
    ms = scene(tmp_path, rng)
    before = fingerprints(ms)
    limited = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))}
    done = run("predict", ms, *MODEL, "-q", cwd=ms.parent, **limited)
    assert done.returncode == 1 and "check the" in done.stderr and len(done.stderr.splitlines()) == 1
    assert fingerprints(ms) == before
