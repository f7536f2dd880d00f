"""Running and timing whole processes, and making the benchmark's data."""

import os
import shlex
import statistics
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from casacore.tables import table

from psc_cli.imaging.fits import write_image
from psc_cli.measures.units import ARCSEC
from psc_cli.ms.dataset import open_set
from psc_cli.sky.pixels import Lattice

HERE = Path(__file__).resolve().parent
ONE_BLAS_THREAD = {"OPENBLAS_NUM_THREADS": "1"}  # DP3 insists on it, and no program here gains from more
VLA = "--layout vla-c --channels 150 --bandwidth 600MHz --correlations 4"
ERRORS = "--gain-amplitude 0.05 --gain-phase 40deg --gain-interval 5min --no-smearing"
# A process starts with its parent's peak size as its own, so each gets a small parent.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
code = subprocess.call(sys.argv[1:], stdout=sys.stderr)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e6, usage.ru_utime + usage.ru_stime)
sys.exit(code)
"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    processor_seconds: float


def run(line: str, **environment: str) -> Cost:
    """The wall time, peak resident memory and processor time of one process."""
    command = [sys.executable, "-S", "-c", _MEASURE, *shlex.split(line)]
    done = subprocess.run(command, capture_output=True, env=os.environ | ONE_BLAS_THREAD | environment, check=False)
    if done.returncode:
        sys.exit(f"{line}\nfailed:\n{done.stderr.decode(errors='replace')[-2000:]}")
    return Cost(*map(float, done.stdout.split()))


def race(lines: dict[str, str], repeats: int) -> dict[str, Cost]:
    """Medians, after one run of each to warm the caches. The lines take turns, so that drifts hit them alike."""
    rounds = [{name: run(line) for name, line in lines.items()} for _ in range(repeats + 1)][1:]
    return {name: Cost(*map(statistics.median, zip(*(own[name] for own in rounds), strict=True))) for name in lines}


def psc(arguments: str, threads: int | None = None) -> str:
    return f"{sys.executable} -m psc_cli {arguments} -q" + (f" --threads {threads}" if threads else "")


def peer(*packages: str) -> Path:
    """The `bin` folder of an environment with these packages."""
    folder = Path("peers", packages[0]).absolute()
    if not (folder / "installed").exists():
        run(f"{sys.executable} -m venv {folder}")
        run(f"{folder}/bin/python -m pip install --quiet {' '.join(packages)}")
        (folder / "installed").touch()
    return folder / "bin"


def simulated(name: str, options: str) -> str:
    """A set that is made once."""
    if not Path(name).exists():
        run(psc(f"simulate {name} {options} --overwrite"))
    return name


def workload() -> str:
    """The VLA in C configuration for 30 min at 10 s, with 1,000 points in points-sky.txt."""
    return simulated("points.ms", f"{VLA} --duration 30min --sources 1000 --total-flux 10Jy {ERRORS}")


def dense_workload() -> str:
    """The same observation of dense.fits, 2048 x 2048 pixels of 3 arcsec, none of them zero."""
    if not Path("dense.npz").exists():
        image, step = np.random.default_rng(0).normal(0, 1e-3, (2048, 2048)), np.array([-3, 3]) * ARCSEC
        with open_set(workload()) as ms:
            write_image(Path("dense.fits"), image, Lattice(ms.fields[0].phase_axes, -1024 * step, step), ms, "JY/PIXEL")
            np.savez(
                "dense.npz", image=image.astype(np.float32), uvw=column(workload(), "UVW"), freq=ms.bands[0].frequencies
            )
    return simulated("dense.ms", f"{VLA} --duration 30min --sky dense.fits {ERRORS}")


def column(ms: str, name: str, rows: int = -1) -> np.ndarray:
    with table(ms, ack=False) as opened:
        return opened.getcol(name, 0, rows)


def agreement(what: str, ours: np.ndarray, theirs: np.ndarray, limit: float) -> None:
    difference = np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
    print(f"  {what}: outputs differ by {difference:.1e} rms")
    if not difference < limit:
        sys.exit(f"that is more than {limit:g}, so the times would mean nothing")
