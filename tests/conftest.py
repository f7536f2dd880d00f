import logging
from types import SimpleNamespace

import numpy as np
import pytest

from psc_cli import log
from psc_cli.cli.main import execute
from tests import builders, reference


@pytest.fixture(autouse=True)
def _only_expected_warnings(request):
    """A warning of psc's fails the test, unless `pytest.mark.warns` gives a phrase of it."""
    expected = [phrase for mark in request.node.iter_markers("warns") for phrase in mark.args]
    unexpected = []

    def note(record):
        if record.levelno >= logging.WARNING and not any(phrase in record.getMessage() for phrase in expected):
            unexpected.append(record.getMessage())
        return True

    log.addFilter(note)
    yield
    log.removeFilter(note)
    if unexpected:
        pytest.fail("\n".join(f"unexpected warning: {message}" for message in dict.fromkeys(unexpected)), pytrace=False)


@pytest.fixture
def rng():
    return np.random.default_rng(20170922)


@pytest.fixture
def ms(tmp_path):
    """Nine antennas, four integrations, four channels, RR and LL; DATA is zero."""
    return builders.empty_set(tmp_path / "obs.ms")


@pytest.fixture
def observed(ms, rng):
    """That set, holding a sky seen with known offsets and gains."""
    sky, offsets = builders.random_sky(ms, rng), rng.uniform(-30, 30, (9, 2))
    gains, noise = builders.random_gains(rng, 1, 9, 2), 1e-3
    builders.observe(ms, rng, reference.with_gains(ms, sky.seen_by(ms, offsets=offsets[:, None]), gains), noise)
    model = ["--sky", sky.path, "--beam", "airy", "--no-smearing"]
    return SimpleNamespace(ms=ms, sky=sky, offsets=offsets, gains=gains, noise=noise, model=model)


@pytest.fixture
def psc(capsys):
    """Runs a command line in this process."""

    def run(*arguments):
        code = execute([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err)

    yield run
    log.handlers, log.propagate = [], True
    log.setLevel("NOTSET")
