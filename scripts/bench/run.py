"""Times psc against its peers, and measures its memory, scaling and latency."""

import argparse
import compileall
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import casacore
import kernels
import numpy as np
from harness import ERRORS, HERE, VLA, agreement, column, dense_workload, peer, psc, race, run, simulated, workload
from observations import blocks, growth, listed, refit, whole

from psc_cli.ms.dataset import open_set
from psc_cli.sky.load import read_parts
from psc_cli.solutions.table import read_solutions

POINTS, DENSE = "--sky points-sky.txt", "--sky dense.fits --engine aproject --accuracy 1e-4"
MEERKAT = "--layout meerkat --direction 04:08:20,-65.45.09 --frequency 1284MHz --bandwidth 800MHz --integration 8s"


def show(label: str, ours: float, theirs: float, name: str, *, faster: bool) -> None:
    ratio = f"{theirs / ours:.1f} times its speed" if faster else f"{ours / theirs:.2f} times its time"
    print(f"{label}: {ours:.2f} s; {name} {theirs:.2f} s; {ratio}")


def gains(threads: int, repeats: int) -> None:
    """solve-di against QuartiCal"""
    ms, bin = workload(), peer("quartical")
    run(psc(f"predict {ms} {POINTS} --no-smearing --pointing PSC_TRUE_POINTING"))
    quartical = f"{bin}/goquartical input_ms.path={ms} input_model.recipe=MODEL_DATA input_ms.weight_column=WEIGHT "
    quartical += (
        "input_ms.time_chunk=300s solver.terms=[G] solver.iter_recipe=[25] G.type=diag_complex G.time_interval=60s "
    )
    quartical += f"G.freq_interval=0 output.overwrite=True output.flags=False dask.threads={threads}"
    solve = f"solve-di {ms} --solint 60s"
    costs = race({"psc": psc(solve, threads), "one": psc(solve, 1), "peer": quartical}, repeats)
    run(f"{bin}/python {HERE}/peer.py quartical_gains")
    ours, theirs = read_solutions(Path(ms, "PSC_GAINS")).gains.value, np.load("peer.npy")[:, 0, :, 0][..., [0, -1]]
    agreement("solve-di and QuartiCal", ours * ours[:, :1].conj(), theirs * theirs[:, :1].conj(), 1e-3)
    show("solve-di", costs["psc"].seconds, costs["peer"].seconds, "QuartiCal", faster=True)
    show("  with all threads", costs["psc"].seconds, costs["one"].seconds, "with one", faster=True)


def points(threads: int, repeats: int) -> None:
    """predict and solve-pointing with 1,000 points, against DP3"""
    ms = workload()
    Path("casarc").write_text(f"measures.directory: {Path(casacore.__file__).parent}/data\n")  # DP3's wheel has none
    dp3 = f"env CASARCFILES=casarc {peer('dp3', 'numpy')}/DP3.py msin={ms} msout=. msout.datacolumn=DP3_DATA "
    dp3 += f"steps=[predict] predict.sourcedb=points-sky.txt numthreads={threads}"
    predict, solve = (
        f"predict {ms} {POINTS} --pointing PSC_TRUE_POINTING",
        f"solve-pointing {ms} {POINTS} --solint 5min",
    )
    lines = {"peer": dp3, "one": psc(f"{solve} --no-smearing", 1)}
    for name, line in ("predict", predict), ("solve", solve):
        lines |= {name: psc(f"{line} --no-smearing", threads), f"smeared {name}": psc(f"{line} --smearing", threads)}
    costs = {name: cost.seconds for name, cost in race(lines, repeats).items()}
    run(psc(f"predict {ms} {POINTS} --beam none --no-smearing"))
    agreement("predict and DP3", column(ms, "MODEL_DATA"), column(ms, "DP3_DATA"), 1e-5)
    show("predict", costs["predict"], costs["peer"], "DP3", faster=True)
    show("  with smearing", costs["smeared predict"], costs["predict"], "without", faster=False)
    show("solve-pointing", costs["solve"], costs["peer"], "DP3's prediction", faster=False)
    show("  with smearing", costs["smeared solve"], costs["solve"], "without", faster=False)
    show("  with all threads", costs["solve"], costs["one"], "with one", faster=True)
    alone = race({"one": psc(f"{solve} --no-smearing --timerange <{first_interval(ms)}", threads)}, repeats)["one"]
    print(f"one solution of 5 min and 600 MHz, as a whole process: {alone.seconds:.2f} s")


def first_interval(ms: str) -> str:
    return time.strftime("%H:%M:%S", time.gmtime(column(ms, "TIME", 1)[0] % 86400 + 295))


def africanus(threads: int, repeats: int) -> None:
    """a direct sum in codex-africanus, which has one thread, on the first minute"""
    ms, bin, rows = workload(), peer("codex-africanus"), 6 * 351
    with open_set(ms) as opened:
        (sky,), frequencies, axes = (
            read_parts(Path("points-sky.txt")),
            opened.bands[0].frequencies,
            opened.fields[0].phase_axes,
        )
    flux = sky.flux(frequencies).T[..., None].copy()
    np.savez("slice.npz", flux=flux, uvw=column(ms, "UVW", rows), lm=sky.vectors() @ axes[:2].T, freq=frequencies)
    end = time.strftime("%H:%M:%S", time.gmtime(column(ms, "TIME", 1)[0] % 86400 + 55))
    predict = psc(f"predict {ms} {POINTS} --beam none --no-smearing --timerange <{end}", 1)
    costs = race({"psc": predict, "peer": f"{bin}/python {HERE}/peer.py africanus keep"}, repeats)
    agreement("predict and codex-africanus", column(ms, "MODEL_DATA", rows)[..., 0], np.load("peer.npy")[..., 0], 1e-5)
    show("predict, one minute, no beam", costs["psc"].seconds, costs["peer"].seconds, "codex-africanus", faster=True)


def gridded(threads: int, repeats: int) -> None:
    """A-projection against ducc0"""
    ms, ducc = dense_workload(), f"{peer('ducc0')}/python {HERE}/peer.py ducc {threads}"
    predict, solve = f"predict {ms} {DENSE} --pointing PSC_TRUE_POINTING", f"solve-pointing {ms} {DENSE} --no-smearing"
    lines = {
        "peer": ducc,
        "predict": psc(f"{predict} --no-smearing", threads),
        "smeared": psc(f"{predict} --smearing", threads),
    }
    lines |= {"solve": psc(solve, threads), "one": psc(solve, 1)}
    costs = {name: cost.seconds for name, cost in race(lines, repeats).items()}
    run(f"{ducc} keep")
    run(psc(f"predict {ms} {DENSE} --beam none --no-smearing"))
    agreement("A-projection and ducc0", column(ms, "MODEL_DATA")[..., 0], np.load("peer.npy"), 2e-4)
    show("A-projection predict", costs["predict"], costs["peer"], "ducc0", faster=False)
    show("  with smearing", costs["smeared"], costs["predict"], "without", faster=False)
    show("A-projection solve-pointing", costs["solve"], costs["peer"], "ducc0's prediction", faster=False)
    show("  with all threads", costs["solve"], costs["one"], "with one", faster=True)


def start(threads: int, repeats: int) -> None:
    """start-up and compilation"""
    ms = simulated("tiny.ms", "--duration 20s --channels 4")
    solve = psc(f"solve-pointing {ms} --sky tiny-sky.txt", threads)
    costs = race({"help": f"{sys.executable} -m psc_cli --help", "solve": solve}, repeats)
    with tempfile.TemporaryDirectory() as empty:
        first = run(solve, NUMBA_CACHE_DIR=empty)
    print(f"psc --help: {costs['help'].seconds:.2f} s")
    print(f"solve-pointing on a tiny set: {costs['solve'].seconds:.2f} s; with compiling: {first.seconds:.1f} s")


def memory(threads: int, repeats: int) -> None:
    """memory and time as the data grow, with 100 points (one run each; needs 8 GB of disk)"""
    sky = f"--sources 100 --total-flux 5Jy {ERRORS}"
    sets = {
        "30 min": simulated("short.ms", f"{VLA} --duration 30min {sky}"),
        "300 min": simulated("long.ms", f"{VLA} --duration 300min --hour-angle 0 {sky}"),
        "64 antennas, 1,024 channels, 64 s": wide(),
        "197 antennas, 64 channels, 64 s": simulated(
            "ska.ms", f"{MEERKAT} --layout ska-mid --duration 64s --channels 64 {sky}"
        ),
    }
    for label, ms in sets.items():
        solve = f"solve-pointing {ms} --sky {Path(ms).stem}-sky.txt --no-smearing"
        jobs = {"solve-pointing": solve}
        if "min" in label:
            jobs |= {"--solint all": f"{solve} --solint all --gain-solint 5min"}
        if label == "30 min":
            jobs |= {"--memory 500MB": f"{solve} --memory 500MB", "apply": f"apply {ms}"}
        for job, line in jobs.items():
            cost = run(psc(line, threads))
            print(f"{label}, {job}: {cost.seconds:.1f} s, {cost.megabytes:.0f} MB")
    print(f"197 antennas: {kernels.normal_share('ska.ms', 'ska-sky.txt'):.0%} of the solve is in the normal equations")


def wide() -> str:
    return simulated(
        "wide.ms", f"{MEERKAT} --duration 64s --channels 1024 --correlations 4 --sources 100 --total-flux 5Jy {ERRORS}"
    )


def follow(threads: int, repeats: int) -> None:
    """real time for MeerKAT: 64 antennas, 8 s, 1,024 channels, 100 sources, a solution for every integration"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    shutil.rmtree("live.ms", ignore_errors=True)
    line = psc(
        "solve-pointing live.ms --sky wide-sky.txt --no-smearing --solint int --follow --idle-timeout 6s", threads
    )
    with subprocess.Popen([sys.executable, HERE / "append.py", wide(), "live.ms", "4"], **pipes) as writer:
        writer.stdout.readline()
        with subprocess.Popen(line.split(), **pipes) as follower:
            time.sleep(2)
            print(file=writer.stdin, flush=True)
            writer.stdin.close()
            emitted = [(time.time(), json.loads(own)["latency_s"]) for own in follower.stdout]
        flushed = [float(own) for own in writer.stdout]
    latency = statistics.median(when - since for (when, _), since in list(zip(emitted, flushed, strict=True))[2:])
    print(
        f"--follow: {latency:.2f} s from the writer's flush to the line, {8 / latency:.1f} times faster than real time"
    )
    shutil.rmtree("live.ms")


def kernel(threads: int, repeats: int) -> None:
    """the inner loops, on one core"""
    kernels.report()


SECTIONS = {own.__name__: own for own in (gains, points, africanus, gridded, start, kernel, memory, follow)}
SECTIONS |= {own.__name__: own for own in (listed, blocks, growth, refit, whole)}


def main() -> None:
    epilog = "sections:\n" + "\n".join(f"  {name:10} {own.__doc__}" for name, own in SECTIONS.items())
    parser = argparse.ArgumentParser(description=__doc__, epilog=epilog, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", help="default: all")
    parser.add_argument("--folder", type=Path, default=Path("psc-benchmark"), help="keeps the peers and the data")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    compileall.compile_dir(HERE.parents[1] / "psc_cli", quiet=1)  # as pip does for the peers, but not for a checkout
    options.folder.mkdir(parents=True, exist_ok=True)
    os.chdir(options.folder)
    sys.stdout.reconfigure(line_buffering=True)
    for name in options.sections or SECTIONS:
        SECTIONS[name](options.threads, options.repeats)


main()
