"""Whole processes keep to --memory, or are refused before any work."""

import gc
import logging
import os
import subprocess
import sys

import pytest
from casacore.tables import table, taql

from psc_cli.jobs.apply import apply
from psc_cli.jobs.solve import solve_pointing
from psc_cli.options import PointingSolve, Resources
from psc_cli.running import limits, memory, pool
from tests import builders

LIMIT = 400  # MB
FINE = "--gain-solint int --no-robust"


def peak_megabytes(line, folder):
    """A child's own high-water mark: `ru_maxrss` would include that of the tests' process, which it is forked from."""
    code = (
        "import atexit; from psc_cli.cli.main import main; "
        "atexit.register(lambda: print(*[own.split()[1] for own in open('/proc/self/status') if 'VmHWM' in own])); "
        "main()"
    )
    done = subprocess.run([sys.executable, "-c", code, *line.split(), "-q"], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return int(done.stdout) * 1024 / 1e6


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """64 antennas in 120 gain slots, whose sums are 280 MB."""
    folder = tmp_path_factory.mktemp("memory")
    layout = "--layout meerkat --direction 04:08:20,-65.45.09 --frequency 1284MHz --sources 10 --total-flux 10Jy"
    peak_megabytes(f"simulate a.ms {layout} --duration 120s --integration 8s --spws 8 --channels 1", folder)
    return folder


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/proc/self/status"), reason="needs Linux")
@pytest.mark.parametrize(
    "line",
    [
        f"solve-pointing a.ms --sky a-sky.txt {FINE} --output p",
        f"solve-pointing a.ms --sky a-sky.txt {FINE} --output j --refine dishes --smooth --solint 1min",
        "solve-di a.ms --sky a-sky.txt --solint int --output g",
        "apply a.ms --pointing PSC_TRUE_POINTING",
    ],
    ids=["pointing", "joint", "gains", "apply"],
)
def test_the_peak_is_within_the_limit(folder, line):
    line += f" --memory {LIMIT}MB --threads 2"
    assert peak_megabytes(line, folder) < LIMIT or peak_megabytes(line, folder) < LIMIT  # the first may have compiled


@pytest.mark.skipif(not os.path.exists("/proc/self/status"), reason="needs Linux")
def test_reading_some_channels_does_not_gather_the_column_in_casacores_cache(tmp_path):
    """DATA is 240 MB."""
    path = builders.empty_set(tmp_path / "a.ms", antennas=27, duration="14min", channels=256, correlations=4)
    with table(str(path), readonly=False, ack=False) as opened:
        taql("UPDATE $1 SET DATA = 1", tables=[opened])
    line = f"solve-di a.ms --sky point --spw 0:0~100 --solint 1min --output g --memory {LIMIT}MB --threads 2"
    assert peak_megabytes(line, tmp_path) < LIMIT or peak_megabytes(line, tmp_path) < LIMIT


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("solve-pointing a.ms --sky a-sky.txt --solint int --solbw spw --smooth", "longer --solint"),
        ("image a.ms --size 8000 --cell 1arcsec --out big", "smaller --size"),
        ("selfcal a.ms --size 128 --cell 10arcsec --out big", "imaging and deconvolving"),
        ("predict a.ms --sky long.txt", "smaller model"),
    ],
)
def test_what_cannot_fit_is_refused_with_the_remedy(folder, psc, monkeypatch, line, remedy):
    monkeypatch.chdir(folder)
    header, first, *_ = (folder / "a-sky.txt").read_text().splitlines()
    (folder / "long.txt").write_text("\n".join([header, *[first] * 300_000]))
    result = psc(*line.split(), "--memory", "400MB", "--threads", 1)
    assert result.code == 2 and remedy in result.err and "give --memory" in result.err


def test_too_many_gains_are_refused(folder, psc, monkeypatch):
    monkeypatch.setattr("psc_cli.solve.footprint._GAIN_BYTES", 10_000)
    result = psc("solve-di", folder / "a.ms", "--sky", "point", "--solint", "int", "--memory", "400MB", "--threads", 1)
    assert result.code == 2 and "longer --solint or a wider --solbw" in result.err


def test_a_long_step_logs_its_progress_without_a_terminal(monkeypatch, caplog):
    monkeypatch.setattr(pool, "_SILENCE", -1)
    with caplog.at_level(logging.INFO, "psc"):
        assert list(pool.progress("ab", 2, "solve")) == ["a", "b"]
    assert "solve: 2 of 2" in caplog.text


@pytest.mark.parametrize(
    ("listed", "limit"),
    [("0::/slurm/job/step", "slurm/job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_a_batch_jobs_own_limit_is_found(tmp_path, listed, limit):
    for name, text in (
        ("proc/self/cgroup", listed),
        (f"sys/fs/cgroup/{limit}", "1000"),
        ("sys/fs/cgroup/memory.max", "max"),
    ):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert limits.available_bytes(tmp_path) == 1000


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"job/cpu.max": "350000 100000", "cpu.max": "max 100000"}, 4),
        ({"cpu/job/cpu.cfs_quota_us": "400000", "cpu/job/cpu.cfs_period_us": "100000"}, 4),
        ({"cpu/job/cpu.cfs_quota_us": "-1", "cpu/job/cpu.cfs_period_us": "100000"}, 128),
    ],
)
def test_a_containers_quota_of_processor_time_limits_the_threads(tmp_path, monkeypatch, files, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(128), raising=False)
    paths = {"proc/self/cgroup": "0::/job/step"} | {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in paths.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert limits.available_cores(tmp_path) == cores


@pytest.mark.parametrize(("threads", "ceiling"), [(1, 5e8), (4, 4e9), (128, 4e9)])
def test_the_plan_fits_under_the_ceiling_of_a_container_or_a_worker(threads, ceiling):
    with pool.open_pool(Resources(threads=threads), ceiling) as planned:
        planned.prefer_long_chunks()
        chunks = threads * planned.samples * pool.BYTES_PER_SAMPLE
        assert memory.PROCESS_BYTES + chunks + planned.memory.free < ceiling


@pytest.fixture
def ledger(monkeypatch):
    """Each `Memory` with what was free at first and the least since. Reference cycles are not collected."""
    seen, change = {}, memory.Memory._change

    def watched(own, size):
        first, least = seen.get(own, (own.free, own.free))
        change(own, size)
        seen[own] = first, min(least, own.free)

    monkeypatch.setattr(memory.Memory, "_change", watched)
    gc.disable()
    yield seen
    gc.enable()


@pytest.mark.warns(
    "the data fit intrinsic fluxes",
    "had not settled",
    "times the noise, so errors in the models",
    "the offsets are mostly noise",
)
def test_grids_give_their_memory_back_when_they_are_dropped(observed, ledger, monkeypatch):
    """However many rounds a fit has, it holds the grids of one."""
    model, most = observed.sky.model(engine="aproject", sky_flux="apparent", accuracy=1e-3), []
    monkeypatch.setattr("psc_cli.solve.refitting.MOST_REFITTED", 5)  # the others are gridded
    for rounds in 3, 7:
        monkeypatch.setattr("psc_cli.solve.joint.fit.MOST_PASSES", rounds)
        monkeypatch.setattr("psc_cli.solve.joint.fit.SETTLED", 1e-3)
        solve_pointing(observed.ms, model, PointingSolve(refine="all", max_flagged=1), resources=Resources(threads=1))
        own, (first, least) = ledger.popitem()
        assert own.free == pytest.approx(first, abs=1e4)
        most.append(first - least)
    assert 1e6 < most[1] < 1.3 * most[0]


def test_several_sets_are_applied_with_the_grids_of_one(observed, ledger):
    paths, most = builders.split(observed.ms, "by time")[0], []
    solve_pointing(paths, observed.sky.model())
    for some in paths[:1], paths:
        ledger.clear()
        apply(some, model_changes={"engine": "aproject"}, resources=Resources(threads=1))
        ((first, least),) = ledger.values()
        most.append(first - least)
    assert 1e5 < most[1] < 1.3 * most[0]
