"""The model is settled once, and everything after that takes it as it is."""

import pickle
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from psc_cli.engines import together
from psc_cli.engines.forward import ForwardModel
from psc_cli.engines.settling import settle
from psc_cli.jobs.solve import solve_pointing
from psc_cli.ms.dataset import open_set
from psc_cli.ms.working import working_on
from psc_cli.options import Model, PointingSolve, Resources, Selection, SettledModel
from psc_cli.running.pool import open_pool
from psc_cli.solutions.records import model_record, read_record
from psc_cli.solutions.table import read_solutions
from psc_cli.solutions.types import Solutions
from tests import builders


def test_nothing_is_left_open_and_the_paths_are_absolute(observed, monkeypatch):
    monkeypatch.chdir(observed.ms.parent)
    with open_set(observed.ms) as ms:
        settled = settle(Model(("sky.txt", "point")), ms)
        assert settle(settled, ms) == settled
    expected = {"sky_flux": "intrinsic", "smearing": True, "smearing_shares": (0, 0), "derotated": False}
    assert settled == SettledModel((observed.sky.path, "point"), **expected)
    with pytest.raises(ValueError, match="smearing"):
        replace(settled, smearing=None)


def test_the_user_comes_before_the_table_and_the_table_before_the_files(observed):
    path = Path(observed.sky.path)
    path.write_text("# psc: apparent fluxes, smeared already\n" + path.read_text())
    given = Model((str(path),))
    other_sky = Model((builders.sky_at(observed.ms, [1.0], [1.0], [1.0], "other.txt").path,))
    with open_set(observed.ms) as ms:
        by_origin = settle(given, ms)
        assert (by_origin.sky_flux, by_origin.smearing) == ("apparent", False)
        solved = replace(by_origin, smearing=True, smearing_shares=(0.25, 1.0), refitted=7)
        record = read_record(Solutions((), "RL", (), provenance={"model": model_record(solved)}))
        assert settle(given, ms, record) == solved
        assert settle({}, ms, record) == solved
        assert settle(replace(given, smearing=False), ms, record) == replace(solved, smearing=False)
        assert settle({"smearing": False}, ms, record) == replace(solved, smearing=False)
        other = settle(other_sky, ms, record)
    assert (other.sky_flux, other.smearing_shares) == ("intrinsic", (0.25, 1.0))


@pytest.mark.parametrize("name", ["format1", "format2", "format3"])
def test_older_tables_have_no_limit_on_what_is_refitted(name):
    table = read_solutions(Path(__file__).parents[1] / "solutions" / name / "PSC_POINTING")
    assert read_record(table).refitted is None
    assert "refitted" not in table.provenance["model"]


def test_a_forward_model_takes_a_settled_one_as_it_is(observed):
    with working_on(observed.ms, Selection(), Resources(), write=False) as (ms, pool):
        settled = settle(observed.sky.model(), ms)
        assert ForwardModel(ms, settled, pool).model is settled
        assert ForwardModel(ms, observed.sky.model(), pool).model == settled


def test_fields_with_one_pointing_centre_keep_their_own_skies(ms):
    with open_set(ms) as opened:
        fields = [opened.fields[0], replace(opened.fields[0], id=1)]
    centres = [field.pointing_axes[2].tolist() for field in fields]
    model = Model(together={"centres": centres, "angles": [[0.0], [0.0]], "field_skies": {"1": [1]}})
    assert together.seen_by(model, "1", fields) == [1]


@pytest.mark.parametrize(("memory", "expected"), [(None, 50_000), ("1.7GB", 50_000), ("572MB", 10_000)])
def test_the_limit_on_what_is_refitted_follows_the_memory_and_not_the_threads(observed, memory, expected):
    for threads in 1, 6:
        solve_pointing(observed.ms, observed.sky.model(), resources=Resources(threads, memory))
        assert read_solutions(observed.ms / "PSC_POINTING").provenance["model"]["refitted"] == expected


@pytest.mark.parametrize("worker", [Resources(threads=1, memory="324MB"), Resources(threads=2)])
def test_a_worker_with_other_resources_gives_the_clients_result(observed, monkeypatch, tmp_path, worker):
    @contextmanager
    def on_one_worker(opener, _):
        """Stands in for a cluster. The worker has its own folder and pool, and only what can be pickled."""
        with monkeypatch.context() as patch, ExitStack() as inputs, open_pool(worker) as pool:
            patch.chdir(tmp_path.parent)
            function = pickle.loads(pickle.dumps(opener))(inputs, pool)
            yield lambda tasks: map(function, tasks)

    monkeypatch.setattr("psc_cli.ms.working.on_cluster", on_one_worker)
    monkeypatch.setattr("psc_cli.solve.refitting.BYTES_EACH", 1e6)
    monkeypatch.chdir(tmp_path)
    arguments = (observed.ms, observed.sky.model(sky=("sky.txt",)), PointingSolve("20s", refine="sky"))
    client = Resources(threads=1, memory="340MB")
    here = solve_pointing(*arguments, name="HERE", resources=client)
    there = solve_pointing(*arguments, name="THERE", resources=replace(client, scheduler="stand-in"))
    assert here.refined_components == there.refined_components == 10
    expected = builders.offsets(observed.ms, "HERE")[0]
    np.testing.assert_allclose(builders.offsets(observed.ms, "THERE")[0], expected, atol=1e-3)
