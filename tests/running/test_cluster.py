import json
import shutil
import socket
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest

from psc_cli.errors import PscError
from psc_cli.jobs.apply import apply
from psc_cli.jobs.predict import predict
from psc_cli.jobs.solve import solve_di, solve_pointing
from psc_cli.options import PointingSolve, Resources
from psc_cli.running import cluster
from psc_cli.running.journal import Journal
from tests import builders
from tests.reference import column, rms

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    """A scheduler and two worker processes on the loopback address, in a folder of their own.

    The scheduler cannot import psc.
    """
    folder = tmp_path_factory.mktemp("dask")
    (folder / "bare").mkdir()
    (folder / "bare/psc_cli.py").write_text("raise ModuleNotFoundError('psc is not installed', name='psc_cli')")

    def start(program, *options):
        line = [
            sys.executable,
            "-m",
            f"distributed.cli.dask_{program}",
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            *options,
        ]
        line += ["--dashboard-address", "127.0.0.1:0", "--scheduler-file", folder / "scheduler.json"]
        home = folder / "bare" if program == "scheduler" else folder
        processes.append(subprocess.Popen(line, cwd=home, stderr=subprocess.DEVNULL))

    processes = []
    try:
        start("scheduler", "--port", "0")
        for _ in range(2):
            start("worker", "--nthreads", "1", "--no-nanny")
        with distributed.Client(
            scheduler_file=str(folder / "scheduler.json"), timeout=60, set_as_default=False
        ) as client:
            client.wait_for_workers(2, timeout=60)
            address = json.loads((folder / "scheduler.json").read_text())["address"]
            yield SimpleNamespace(resources=Resources(scheduler=address), workers=processes[1:], client=client)
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.parametrize("refine", ["flux,beam", "all,baselines"])
def test_every_job_gives_the_local_result(dask, observed, monkeypatch, refine):
    monkeypatch.chdir(observed.ms.parent)
    ms, model = observed.ms, observed.sky.model(sky=("sky.txt",))
    for suffix, resources in ("HERE", Resources()), ("THERE", dask.resources):
        solve_di("obs.ms", model, name=f"G_{suffix}", resources=resources)
        solve = PointingSolve("20s", refine=refine, smooth=refine != "flux,beam")
        solve_pointing("obs.ms", model, solve, gains=[f"G_{suffix}"], name=f"P_{suffix}", resources=resources)
        predict("obs.ms", model, pointing=f"P_{suffix}", column=f"M_{suffix}", resources=resources)
        apply("obs.ms", pointing=f"P_{suffix}", column=f"C_{suffix}", resources=resources)
    np.testing.assert_allclose(builders.gains(ms, "G_THERE")[0], builders.gains(ms, "G_HERE")[0], atol=1e-9)
    np.testing.assert_allclose(builders.offsets(ms, "P_THERE")[0], builders.offsets(ms, "P_HERE")[0], atol=1e-4)
    for name in "MC":
        np.testing.assert_allclose(column(ms, f"{name}_THERE"), column(ms, f"{name}_HERE"), atol=1e-6)


def test_a_worker_may_die_in_the_middle_of_a_solve(dask, tmp_path, rng, monkeypatch):
    ms = builders.empty_set(tmp_path / "a.ms", duration="400s")
    sky = builders.random_sky(ms, rng)
    builders.observe(ms, rng, sky.seen_by(ms, offsets=rng.normal(0, 20, (9, 1, 2))), 1e-3)
    solve_pointing(ms, sky.model(), PointingSolve("int"), name="HERE")
    append, records = Journal._append, []

    def killing(journal, record):
        append(journal, record)
        records.append(record)
        if len(records) == 6:
            dask.workers[0].kill()
            time.sleep(0.2)

    monkeypatch.setattr(Journal, "_append", killing)
    solve_pointing(ms, sky.model(), PointingSolve("int"), resources=dask.resources)
    assert len(dask.client.nthreads()) == 1
    np.testing.assert_allclose(builders.offsets(ms)[0], builders.offsets(ms, "HERE")[0], atol=1e-6)


def test_a_set_that_is_replaced_after_its_client_was_killed_is_read_afresh(dask, observed, tmp_path, rng):
    ms, model = observed.ms, observed.sky.model()
    client = (
        "import os, sys; from psc_cli.cli.main import main\n"
        "from psc_cli.running.cluster import _Job\n"
        "_Job._result = lambda job, future: (future.result(), os.kill(os.getpid(), 9)); main()"
    )
    line = ["solve-pointing", ms, *observed.model, "--solint", "int", "--scheduler", dask.resources.scheduler]
    assert subprocess.run([sys.executable, "-c", client, *line], check=False).returncode == -9
    shutil.rmtree(ms)
    builders.empty_set(ms)
    offsets = rng.uniform(-30, 30, (9, 2))
    builders.observe(ms, rng, observed.sky.seen_by(ms, offsets=offsets[:, None]), 1e-4)
    solve_pointing(ms, model, PointingSolve("int"), resources=dask.resources)
    assert rms(builders.offsets(ms)[0].reshape(-1, 9, 2) - offsets) < 1


@pytest.mark.warns("Dask has paused a worker")
def test_paused_workers_are_not_waited_for_in_silence(dask, observed, monkeypatch, caplog):
    def pause_above(fraction, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = fraction

    monkeypatch.setattr(cluster, "_NO_WORKERS", 3)
    dask.client.run(pause_above, 1e-6)
    try:
        time.sleep(0.5)
        with pytest.raises(PscError, match=r"paused .* --memory-limit"):
            predict(observed.ms, observed.sky.model(), resources=dask.resources)
    finally:
        dask.client.run(pause_above, 0.8)
    assert "waiting for up to" in caplog.text


def test_an_absent_scheduler_is_reported_before_any_write(observed, monkeypatch, tmp_path):
    monkeypatch.setattr(cluster, "_PATIENCE", 0.5)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # bound but not listening
        with pytest.raises(PscError, match="cannot reach the scheduler"):
            predict(
                observed.ms, observed.sky.model(), resources=Resources(scheduler=f"127.0.0.1:{ours.getsockname()[1]}")
            )
    with pytest.raises(RuntimeError):
        column(observed.ms, "MODEL_DATA")


def test_several_sets_give_the_local_result(dask, observed):
    paths, solve = builders.split(observed.ms, "by time")[0], PointingSolve("20s", refine="all", smooth=True)
    for suffix, resources in ("HERE", Resources()), ("THERE", dask.resources):
        solve_pointing(paths, observed.sky.model(), solve, name=f"P_{suffix}", resources=resources)
        apply(paths, pointing=f"P_{suffix}", column=f"C_{suffix}", resources=resources)
    for path in paths:
        np.testing.assert_allclose(column(path, "C_THERE"), column(path, "C_HERE"), atol=1e-6)
