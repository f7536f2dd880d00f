"""Bare environments, and the cache of kernels."""

import logging
import os
import shutil
import subprocess
import sys
import tempfile
import warnings

import pytest

from psc_cli.errors import PscError
from psc_cli.jobs import predict
from psc_cli.running.cache import cache_folder
from tests.faults.scenes import ROOT, run


def test_quiet_without_a_home(observed, tmp_path):
    environment = {"HOME": "/dev/null/home", "TMPDIR": str(tmp_path)}
    environment["NUMBA_CACHE_DIR"] = os.environ.get("NUMBA_CACHE_DIR") or str(cache_folder())  # saves compiling
    for command in ["solve-pointing", observed.ms, *observed.model], ["apply", observed.ms]:
        done = run(*command, "-q", env=environment, stdin=subprocess.DEVNULL, start_new_session=True)
        assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


@pytest.mark.parametrize("fails", [False, True])
def test_quiet_holds_back_libraries_unless_the_run_fails(psc, monkeypatch, fails):
    def noisy(*_, **__):
        print("chatter")
        print(warnings.formatwarning("chatter", UserWarning, "library.py", 1), file=sys.stderr)
        logging.lastResort.handle(logging.makeLogRecord({"msg": "chatter"}))
        if fails:
            raise PscError("no")
        return predict.Prediction("MODEL_DATA", 1, 1, "none")

    monkeypatch.setattr(predict, "predict", noisy)
    result = psc("predict", "obs.ms", "--sky", "point", "-q")
    assert (result.code, result.out, result.err.count("chatter")) == (fails, "", 3 * fails)


def test_the_fallback_cache_is_private_or_absent(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", "/dev/null/home")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    folder = cache_folder.__wrapped__()
    assert folder.parent == tmp_path and folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)
    assert cache_folder.__wrapped__() is None
    folder.rmdir()
    folder.symlink_to(tmp_path)
    assert cache_folder.__wrapped__() is None


def test_the_cache_follows_helpers_and_survives_races_and_damage(tmp_path):
    package = tmp_path / "psc_cli"
    shutil.copytree(ROOT / "psc_cli", package)
    inner = "from psc_cli.kernels.jit import helper\n@helper\ndef factor(): return {}"
    (package / "inner.py").write_text(inner.format(2))
    (package / "outer.py").write_text(
        "from psc_cli.inner import factor\nfrom psc_cli.kernels.jit import kernel\n"
        "@kernel\ndef scale(x): return factor() * x"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def together(*values):
        code = "from psc_cli.outer import scale; print(*map(scale, [{}]), 'cached', len(scale.stats.cache_hits))"
        settings = {"cwd": tmp_path, "env": environment, "stdout": subprocess.PIPE, "text": True}
        processes = [subprocess.Popen([sys.executable, "-Bc", code.format(value)], **settings) for value in values]
        return [process.communicate()[0].strip() for process in processes]

    assert together("1", "1.5") == ["2 cached 0", "3.0 cached 0"]
    assert together("1, 1.5") == ["2 3.0 cached 2"]
    for entry in (tmp_path / "cache").rglob("*.nbi"):
        entry.write_bytes(b"")
    assert together("1") == ["2 cached 0"]
    (package / "inner.py").write_text(inner.format(5))
    assert together("1") == ["5 cached 0"]
    environment |= {"NUMBA_CACHE_DIR": "/dev/null/cache", "XDG_CACHE_HOME": str(tmp_path)}
    assert together("1") + together("1") == ["5 cached 0", "5 cached 1"]
