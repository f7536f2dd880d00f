"""Results that do not depend on resources, and refusals that change nothing."""

import shutil

import click
import numpy as np
import pytest

from psc_cli.cli.main import psc as commands
from psc_cli.ms.dataset import open_set
from psc_cli.running import pool
from tests.faults.scenes import MODEL, contents, fingerprints, history, scene

STEPS = (
    ["predict", "obs.ms", *MODEL],
    ["solve-di", "obs.ms", "--solint", "60s"],
    ["solve-pointing", "obs.ms", *MODEL, "--solint", "2min", "--gain-solint", "40s"],
    ["apply", "obs.ms"],
)


@pytest.mark.warns("flagged gains will cost", "flagged for want of a good gain")
def test_threads_and_chunks_change_only_rounding(tmp_path, rng, psc, monkeypatch):
    original, results = scene(tmp_path, rng, duration="4min"), []
    for threads, samples in (1, 1 << 18), (3, 300):
        monkeypatch.setattr(pool, "_MOST_SAMPLES", samples)  # as a small --memory does on large sets
        monkeypatch.chdir(folder := shutil.copytree(original.parent, tmp_path / str(threads)))
        ms = folder / "obs.ms"
        for count, step in enumerate(STEPS, 1):
            assert psc(*step, "--threads", threads).code == 0
            assert history(ms) == history(original) + count
        results.append([contents(ms / name)[0] for name in ("", "PSC_GAINS", "PSC_POINTING")])
    with open_set(original) as opened:
        assert len(opened.pieces(300)) > 10
    for first, second in zip(*results, strict=True):
        for name, values in first.items():
            if values.dtype.kind in "fc" and np.isfinite(values).any():
                scale = np.abs(values[np.isfinite(values)]).max()
                np.testing.assert_allclose(second[name], values, rtol=0, atol=1e-4 * scale, err_msg=name)
            else:
                np.testing.assert_array_equal(second[name], values, err_msg=name)


@pytest.mark.warns("the offsets are mostly noise", "flagged gains will cost")
@pytest.mark.parametrize("step", STEPS, ids=lambda step: step[0])
def test_a_bad_value_of_any_option_is_refused_before_any_write(tmp_path, rng, psc, monkeypatch, step):
    ms = scene(tmp_path, rng)
    monkeypatch.chdir(ms.parent)
    assert psc(*STEPS[0]).code == psc(*STEPS[2]).code == 0
    before = fingerprints(tmp_path)
    step = [*step, *MODEL] if step[0] == "solve-di" else step
    options = [option for option in commands.commands[step[0]].params if isinstance(option, click.Option)]
    accepted = []
    for option in options:
        for value in () if option.is_flag or option.name == "scheduler" else ("no/such thing", "-1/0"):
            result = psc(*step, f"{option.opts[0]}={value}")
            if result.code not in (1, 2) or "unexpected" in result.err or fingerprints(tmp_path) != before:
                accepted.append((option.opts[0], value, result.code, result.err[-200:]))
                before = fingerprints(tmp_path)
    assert not accepted
