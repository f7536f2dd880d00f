"""Jobs as real observations bring them: an imager's model, many gain blocks, and long tracks."""

import json
import os
import subprocess
from dataclasses import replace
from pathlib import Path

import deep_field
import numpy as np
from deep_sky import draw_sky
from harness import psc, race, run, simulated

from psc_cli.measures import geometry
from psc_cli.measures.units import ARCSEC
from psc_cli.ms.dataset import open_set
from psc_cli.sky.formats.lists.bbs_write import format_bbs
from psc_cli.sky.load import read_parts
from psc_cli.sky.model import Sources
from psc_cli.solutions.table import read_solutions

MEERKAT = "--layout meerkat --direction 04:08:20,-55.00.00 --frequency 1284MHz --bandwidth 800MHz --integration 8s"
GAINS = "--gain-amplitude 0.05 --gain-phase 40deg"


def cleaned_list(name: str, count: int) -> str:
    """A deep field as an imager lists it: `count` components, most of them faint ones beside the sources."""
    if not Path(name).exists():
        rng = np.random.default_rng(0)
        with open_set(simulated("axes.ms", f"{MEERKAT} --duration 8s --channels 1")) as ms:
            sky = draw_sky(rng, ms.fields[0].phase_axes)
        shares = np.sqrt(sky.stokes[:, 0])
        extra = sky.take(rng.choice(len(sky), count - len(sky), p=shares / shares.sum()))
        vectors = np.vstack([sky.vectors(), extra.vectors() + rng.normal(0, 6 * ARCSEC, (len(extra), 3))])
        flux = np.append(sky.stokes[:, 0], extra.stokes[:, 0] * rng.normal(0, 0.4 / np.sqrt(len(extra)), len(extra)))
        points = Sources.points(
            *geometry.angles(vectors / np.linalg.norm(vectors, axis=1)[:, None]), flux, reference=1.4e9
        )
        Path(name).write_text(format_bbs(replace(points, spectrum=np.vstack([sky.spectrum, extra.spectrum]))))
    return name


def listed(threads: int, repeats: int) -> None:
    """MeerKAT against a list of 2,100 components"""
    # That release had MeerKAT's squints upside down.
    sky = f"--sky {cleaned_list('list2100.txt', 2100)} --smearing --squint none"
    ms = simulated(
        "list.ms", f"{MEERKAT} --duration 256s --channels 256 --correlations 4 {sky} {GAINS} --gain-interval 32s"
    )
    solve = f"solve-pointing {ms} {sky} --gain-solint 32s --gain-solbw 128MHz"
    lines = {own: psc(f"{solve} --solint {own} --output {own}", threads) for own in ("128s", "2min")}
    even, uneven = (cost.seconds for cost in race(lines, repeats).values())
    print(f"2,100 components: {even:.1f} s")
    print(f"  with gains that change inside their intervals: {uneven:.1f} s, {uneven / even:.2f} times that")


def blocks(threads: int, repeats: int) -> None:
    """a gain for each integration and channel, on a bright calibrator with closure errors; and their memory"""
    sky = "--sky point:15Jy --sky faint-sky.txt --no-smearing"
    vla = "--layout vla-c --duration 500s --spws 2 --channels 7 --bandwidth 42MHz"
    simulated("faint.ms", f"{vla} --sources 20 --total-flux 0.6Jy")
    solve = f"solve-pointing {simulated('bright.ms', f'{vla} {sky} {GAINS} --closure-errors 0.05')} {sky} --per-pol"
    solve += " --solint all --max-flagged 1"
    costs = race(
        {"few": psc(solve, threads), "many": psc(f"{solve} --gain-solint int --gain-solbw 3MHz", threads)}, repeats
    )
    few, many = costs["few"].seconds, costs["many"].seconds
    print(f"1,400 gain blocks: {many:.1f} s; with the default gains {few:.1f} s; {many / few:.1f} times that")
    ms = simulated("slots.ms", f"{MEERKAT} --duration 5min --spws 8 --channels 1 --sources 10 --total-flux 10Jy")
    cost = run(psc(f"solve-pointing {ms} --sky slots-sky.txt --gain-solint int --memory 400MB", threads))
    print(f"600 blocks of 64 antennas with --memory 400MB: {cost.seconds:.1f} s, {cost.megabytes:.0f} MB")


def growth(threads: int, repeats: int) -> None:
    """time and memory at ten times the length, and ten times the components (one run each)"""
    for minutes, count in (10, 2100), (100, 2100), (10, 21000):
        sky = f"--sky {cleaned_list(f'list{count}.txt', count)}"
        ms = simulated(
            f"{minutes}min{count}.ms", f"{MEERKAT} --antennas 32 --channels 16 --duration {minutes}min {sky} {GAINS}"
        )
        cost = run(psc(f"solve-pointing {ms} {sky} --solint 2min --gain-solint int --memory 600MB", threads))
        print(f"{minutes} min, {count:,} components: {cost.seconds:.1f} s, {cost.megabytes:.0f} MB")


def refit(threads: int, repeats: int) -> None:
    """--refine all --smooth and apply on a deep field, against QuartiCal's peeling (one run each; needs wsclean)"""
    Path("deep").mkdir(exist_ok=True)
    os.chdir("deep")
    if not Path("peers").exists():
        Path("../peers").mkdir(exist_ok=True)
        Path("peers").symlink_to("../peers")
    if not Path("gains-sources.txt").exists():
        deep_field.simulate(1)
        deep_field.first_model()
    peeling, ours = deep_field.peel(), deep_field.refit(threads)
    print(f"refit and apply: {ours:.0f} s; QuartiCal {peeling:.0f} s; {ours / peeling:.1f} times its time")
    os.chdir("..")


def whole(threads: int, repeats: int) -> None:
    """--refine all --smooth and apply at MeerKAT's own resolution, and on ten times the data (one run each; 7 GB)"""
    listed = cleaned_list("list2100.txt", 2100)
    (sky,) = read_parts(Path(listed))
    errors = np.random.default_rng(1).normal(1, 0.01, (len(sky), 1))
    Path("true2100.txt").write_text(format_bbs(replace(sky, stokes=sky.stokes * errors)))
    band = "--frequency 1350MHz --bandwidth 107MHz --channels 128 --correlations 4"
    for seconds in 64, 640:
        track = f"--duration {4 * seconds}s --scans 4 --scan-gap 2h --hour-angle 0"
        faults = f"--sefd 430Jy --offset 45arcsec {GAINS} --gain-interval 32s"
        ms = simulated(f"whole{seconds}.ms", f"{MEERKAT} {band} {track} {faults} --sky true2100.txt --smearing")
        model = f"--sky {listed} --smearing --gain-solint 32s --solint {min(seconds, 320)}s"
        budget = json.loads(subprocess.check_output(psc(f"budget {ms} {model} --sefd 430Jy --json", threads).split()))
        solve = run(psc(f"solve-pointing {ms} {model} --refine all --smooth", threads))
        applied = run(psc(f"apply {ms} --mode apparent", threads))
        print(f"4 scans of {seconds} s: {solve.processor_seconds:.0f} s of processor time, {solve.megabytes:.0f} MB")
        print(
            f"  apply: {applied.processor_seconds:.0f} s; together {solve.seconds + applied.seconds:.0f} s of wall time"
        )
        expected = budget["refit"]
        print(f"  budget expects {expected['processor_seconds']:.0f} s and {expected['memory_bytes'] / 1e6:.0f} MB")
        missed, stated = offset_errors(ms)
        print(f"  the offsets are {missed:.2f} arcsec off in rms, with a stated uncertainty of {stated:.2f}")


def offset_errors(ms: str) -> tuple[float, float]:
    """The rms error of the solved offsets against the truth at their middles, and their rms uncertainty, in arcsec."""
    solved, true = (read_solutions(Path(ms, name)).dish for name in ("PSC_POINTING", "PSC_TRUE_POINTING"))
    nearest = np.abs(solved.times[:, None] - true.times).argmin(axis=1)
    missed = solved.value[..., :2] - true.value[nearest][..., :2]
    return np.sqrt(np.mean(missed**2)) / ARCSEC, np.sqrt(np.mean(solved.error[..., :2] ** 2)) / ARCSEC
