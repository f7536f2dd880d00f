import fcntl
import os
import shlex
import shutil
import subprocess

import pytest

from psc_cli.pointing_model.inputs import read_points
from tests.faults.scenes import PSC, ROOT, contents, history, scene


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"needs {program}")


def program(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return str(path)


@needs("make")
def test_make_redoes_only_what_has_changed(tmp_path, rng):
    ms = scene(tmp_path, rng)

    def make(*settings):
        command = ["make", "-f", ROOT / "scripts/Makefile.example", f"PSC={shlex.join(PSC)}", "MS=scene/obs.ms/"]
        before = history(ms)
        done = subprocess.run([*command, "SOLVE=--beam airy", *settings], cwd=tmp_path, capture_output=True, text=True)
        return done.returncode, history(ms) - before

    assert make() == (0, 2)
    assert "CORRECTED_DATA" in contents(ms)[0]
    assert (tmp_path / "scene/obs.ms.psc/offsets.csv").read_text().startswith("time_mjd_s")
    assert make() == (0, 0)
    assert make("APPLY=--column OTHER") == (0, 1)
    good = (tmp_path / "sky.txt").read_text()
    (tmp_path / "sky.txt").write_text("nonsense")
    assert make() == (2, 0)
    (tmp_path / "sky.txt").write_text(good + "\n")
    assert make() == (0, 2)


def cron(folder, psc, *options, **settings):
    environment = {"PATH": os.defpath, "HOME": os.path.expanduser("~"), "PSC": psc, "SETTLE_MINUTES": "0"} | settings
    command = [ROOT / "scripts/process-incoming", folder, *options]
    done = subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


@needs("flock")
def test_cron_corrects_a_set_once_and_goes_on_past_a_broken_one(tmp_path, rng):
    ms = scene(tmp_path, rng)
    ms = ms.rename(ms.with_name("night 2.ms"))
    (ms.parent / "broken.ms").mkdir()
    (ms.parent / "broken.ms/table.dat").write_text("")
    for name in "night 2", "broken":
        shutil.copy(tmp_path / "sky.txt", ms.parent / f"{name}-sources-pb.txt")
    psc, before = program(tmp_path / "psc", f'exec {shlex.join(PSC)} "$@"'), history(ms)
    code, text = cron(ms.parent, psc, "--beam", "airy", MAX_TRIES="1")
    assert code == 1 and "broken.ms: exit 1; giving up" in text and "night 2" not in text
    assert cron(ms.parent, psc) == (0, "")
    assert history(ms) == before + 2 and "CORRECTED_DATA" in contents(ms)[0]
    assert len(read_points(ms.with_name("night 2.ms.psc") / "offsets.csv")) == len(read_points(ms)) > 0


@pytest.fixture
def incoming(tmp_path):
    (tmp_path / "a.ms").mkdir()
    for name in "a.ms/table.dat", "a-sources-pb.txt", "calls":
        (tmp_path / name).touch()
    return tmp_path


def failing(folder, code):
    return program(folder / "psc", f"echo $1 >> {shlex.quote(str(folder / 'calls'))}; exit {code}")


@needs("flock")
@pytest.mark.parametrize(("code", "calls", "mails"), [(75, 5, 0), (2, 5, 5), (3, 1, 1), (1, 3, 3), (137, 3, 3)])
def test_cron_retries_only_what_may_pass(incoming, code, calls, mails):
    assert sum(bool(cron(incoming, failing(incoming, code))[1]) for _ in range(5)) == mails
    assert (incoming / "calls").read_text().split() == ["solve-pointing"] * calls


@needs("flock")
def test_cron_leaves_copies_and_earlier_runs_alone(incoming):
    psc = failing(incoming, 1)
    for name in "a.ms/table.dat", "a.ms", "a-sources-pb.txt":
        os.utime(incoming / name, (0, 0))  # as rsync leaves them
    assert cron(incoming, psc, SETTLE_MINUTES="10") == (0, "")
    with open(incoming / ".process-incoming.lock") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert cron(incoming, psc) == (0, "")
    (incoming / "a-sources-pb.txt").unlink()
    assert cron(incoming, psc) == (0, "")
    assert not (incoming / "calls").read_text()
