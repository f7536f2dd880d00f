"""From an imager's own model to a clean image: psc beside gains alone and beside peeling. See scripts/deep-field.

It works in the current folder. Each finished stage leaves a file in `done`, and is not run again; delete that file to
repeat the stage and those after it. The last stage, which is psc's own solve, is always run.
"""

import argparse
import csv
import io
import json
import pickle
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from casacore.tables import table
from deep_truth import ARCSEC, SQUINT, Track, draw_field, flux_kept, observe
from harness import column, peer, psc, run
from matplotlib.figure import Figure

from psc_cli.jobs.export import export_text
from psc_cli.sky.formats.lists.bbs_write import format_bbs
from psc_cli.sky.load import read_parts

SCANS, CELL, DIRECTIONS = 24, 4, 8
BEAM = f"--beam airy --squint {SQUINT[0]},{SQUINT[1]} --no-smearing"
SOLVE = f"solve-pointing obs.ms --sky gains-sources.txt --sky-flux apparent {BEAM} --gain-solint int"
NO_BEAM = "--beam none --no-smearing"
OBSERVATION = (
    f"--layout vla-c --duration 120min --scans {SCANS} --scan-gap 15min --hour-angle 0 --integration 1min "
    "--frequency 1.42GHz --bandwidth 640MHz --channels 8 --sefd 420Jy --gain-interval int"
)
CHANNEL_WIDTH = "80MHz"
WSCLEAN = (
    f"wsclean -quiet -size 1536 1536 -scale {CELL}asec -use-wgridder -weight briggs 0 -niter 200000 -mgain 0.8 "
    "-auto-mask 6 -auto-threshold 1 -channels-out 8 -join-channels -fit-spectral-pol 4 -save-source-list "
    "-no-update-model-required"
)
# Each image's name, its title, and the Measurement Set whose CORRECTED_DATA it shows.
METHODS = {"gains": ("Gains alone", "gains.ms"), "peeled": ("Peeling", "peel.ms"), "psc": ("psc", "obs.ms")}


def put(ms: str, name: str, values: np.ndarray) -> None:
    with table(ms, readonly=False, ack=False) as opened:
        opened.putcol(name, values.reshape(-1, *values.shape[-2:]))


def copy(source: str, target: str) -> None:
    shutil.rmtree(target, ignore_errors=True)
    shutil.copytree(source, target)


def simulate(seed: int, threads: int | None = None) -> None:
    """Make raw.ms, ideal.ms and truth.pickle. psc only lays out the empty Measurement Set."""
    rng = np.random.default_rng(seed)
    run(psc(f"simulate raw.ms {OBSERVATION} {NO_BEAM} --sky point:1e-9Jy --overwrite", threads))
    parts = draw_field(rng)
    observed = observe(rng, Track("raw.ms"), parts)
    put("raw.ms", "FLAG", observed.flags)
    put("raw.ms", "DATA", observed.data)
    copy("raw.ms", "ideal.ms")
    put("ideal.ms", "DATA", observed.ideal)
    Path("truth.pickle").write_bytes(pickle.dumps((parts, observed.apparent, observed.offsets)))


def image(name: str, ms: str, threads: int | None, data: str = "CORRECTED_DATA") -> None:
    cores = f"-j {threads}" if threads else ""
    run(f"{WSCLEAN} {cores} -data-column {data} -name {name} {ms}")
    for path in Path().glob(f"{name}-0*.fits"):
        path.unlink()


def first_model(threads: int | None = None) -> None:
    """WSClean's list after two rounds of self-calibrating a gain for each integration and channel."""
    copy("raw.ms", "gains.ms")
    image("gains", "gains.ms", threads, "DATA")
    for _ in range(2):
        run(psc(f"solve-di gains.ms --sky gains-sources.txt {NO_BEAM} --solint int --solbw {CHANNEL_WIDTH}", threads))
        run(psc("apply gains.ms --gains PSC_GAINS", threads))
        image("gains", "gains.ms", threads)


def peel(threads: int | None = None, quartical: Path | None = None) -> float:
    """Gains for each integration and channel, and differential gains (5 min, 160 MHz) to bright sources.

    Gives the seconds that QuartiCal took.
    """
    copy("raw.ms", "peel.ms")
    (listed,) = read_parts(Path("gains-sources.txt"))
    near = listed.vectors() @ listed.vectors().T > np.cos(90 * ARCSEC)
    free = np.ones(len(listed), bool)
    names = [f"DIRECTION{k}" for k in range(DIRECTIONS + 1)]
    for name in names[::-1]:
        chosen = free if name == names[0] else free & near[np.argmax(free * (near @ (free * listed.stokes[:, 0])))]
        Path(f"{name.lower()}.txt").write_text(format_bbs(listed.take(chosen)))
        run(psc(f"predict peel.ms --sky {name.lower()}.txt {NO_BEAM} --column {name}", threads))
        free = free & ~chosen
    program = quartical or peer("quartical") / "goquartical"
    cores = f"dask.threads={threads}" if threads else ""
    cost = run(
        f"{program} input_ms.path=peel.ms input_ms.time_chunk=20 {cores} "
        f"input_model.recipe={':'.join(names)} solver.terms=[G,dE] solver.iter_recipe=[25,25,10,10,10,10,10,10] "
        "G.type=diag_complex G.time_interval=1 G.freq_interval=1 dE.type=diag_complex dE.direction_dependent=True "
        "dE.time_interval=5 dE.freq_interval=2 output.overwrite=True output.flags=False "
        "output.products=[corrected_residual] output.columns=[CORRECTED_DATA]"
    )
    put("peel.ms", "CORRECTED_DATA", sum(column("peel.ms", name) for name in (*names, "CORRECTED_DATA")))
    return cost.seconds


def refit(threads: int | None = None) -> float:
    """Solve and apply on a fresh copy of the data, and give the seconds that it took."""
    copy("raw.ms", "obs.ms")
    lines = f"{SOLVE} --refine all --smooth --summary solve.json", "apply obs.ms --mode apparent"
    return sum(run(psc(line, threads)).seconds for line in lines)


def offset_errors(true: np.ndarray) -> str:
    """How far the solved offsets are from the `true` ones (time, antenna, axis), and how far psc says they are."""
    rows = list(csv.DictReader(io.StringIO(export_text("obs.ms"))))
    true = true.reshape(SCANS, -1, *true.shape[1:]).mean(axis=1)
    solved, stated = (
        np.array([[float(row[f"{axis}{kind}_arcsec"] or "nan") for axis in ("xel", "el")] for row in rows])
        for kind in ("", "_err")
    )
    good = np.array([row["flagged"] == "false" for row in rows])
    missed = np.where(good[:, None], solved - true.reshape(-1, 2), np.nan).reshape(true.shape)
    relative = missed - np.nanmean(missed, axis=1, keepdims=True)
    return (
        f"the offsets are {np.sqrt(np.nanmean(missed**2)):.2f} arcsec off, and "
        f"{np.sqrt(np.nanmean(relative**2)):.2f} about the array's mean; psc states "
        f"{np.sqrt(np.mean(stated[good] ** 2)):.2f}, and flags {np.sum(~good)} of {len(good)}"
    )


def print_flux_kept(names: list[str]) -> None:
    """Print how much of the flux that is not in the model each of those METHODS keeps."""
    parts, apparent, _ = pickle.loads(Path("truth.pickle").read_bytes())
    ideal = column("ideal.ms", "DATA")
    for title, ms in (METHODS[name] for name in names):
        excess = (column(ms, "CORRECTED_DATA") - ideal).mean(axis=2)
        kept = flux_kept(Track(ms), parts, apparent, excess, ~column(ms, "FLAG").any(axis=2))
        faint, halo = (f"{100 * fraction:.1f} +- {100 * error:.1f}%" for fraction, error in kept.values())
        print(f"{title}: the faint points keep {faint} of their flux, and the halo {halo}")


def compare(titles: dict[str, str]) -> None:
    """Print each image's noise and its deepest negative, and draw the surroundings of one bright source."""
    parts, _, _ = pickle.loads(Path("truth.pickle").read_bytes())
    bright = np.degrees(Track("raw.ms").sky_coordinates(parts["points"].places[:3]))
    figure = Figure((2.6 * len(titles) + 0.8, 2.9), layout="constrained")
    for (name, title), panel in zip(titles.items(), figure.subplots(1, len(titles)), strict=True):
        restored, header = fits.getdata(f"{name}-MFS-image.fits", header=True)
        restored = restored[0, 0] * 1e6
        residual = fits.getdata(f"{name}-MFS-residual.fits")[0, 0] * 1e6
        xs, ys = WCS(header, fix=False).celestial.world_to_pixel_values(*bright)
        y, x = np.indices(restored.shape)
        near = np.min([np.hypot(x - x0, y - y0) for x0, y0 in zip(xs, ys, strict=True)], axis=0) < 180 / CELL
        print(
            f"{title}: residual rms {residual.std():.1f} uJy/beam; within 3 arcmin of the three bright sources "
            f"{residual[near].std():.1f}, and the deepest negative {restored[near].min():.0f}"
        )
        cutout = restored[(slice(int(ys[1]) - 90, int(ys[1]) + 91), slice(int(xs[1]) - 90, int(xs[1]) + 91))]
        shown = panel.imshow(cutout, origin="lower", cmap="gray_r", vmin=-60, vmax=180)
        panel.set(title=title, xticks=[], yticks=[])
    figure.colorbar(shown, label="µJy/beam")
    figure.savefig("deep-field.png", dpi=100)


def run_stages(stages: dict[str, Callable[[], float | None]], seed: int) -> dict[str, float | None]:
    """Run the first stage that is not done with this seed, and all after it. Gives what each stage gave."""
    Path("done").mkdir(exist_ok=True)
    marks = [Path("done", f"{name}.json") for name in stages]
    for index, (name, stage) in enumerate(stages.items()):
        if marks[index].exists() and json.loads(marks[index].read_text())["seed"] == seed:
            continue
        for later in marks[index:]:
            later.unlink(missing_ok=True)
        print(f"Running the stage '{name}'", flush=True)
        marks[index].write_text(json.dumps({"seed": seed, "result": stage()}))
    return {mark.stem: json.loads(mark.read_text())["result"] for mark in marks}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seed", type=int, nargs="?", default=1)
    parser.add_argument("--threads", type=int, help="the most cores to use (default: all)")
    parser.add_argument("--quartical", type=Path, help="a goquartical to run (default: install one)")
    parser.add_argument("--without-psc", action="store_true", help="leave out psc's own solve")
    options = parser.parse_args()
    threads = options.threads
    stages = {
        "simulation": partial(simulate, options.seed, threads),
        "ideal-image": partial(image, "ideal", "ideal.ms", threads, "DATA"),
        "gains": partial(first_model, threads),
        "peeling": partial(peel, threads, options.quartical),
        "peeled-image": partial(image, "peeled", "peel.ms", threads),
    }
    print(f"QuartiCal: {run_stages(stages, options.seed)['peeling']:.0f} s", flush=True)
    names = ["gains", "peeled"]
    if not options.without_psc:
        seconds = refit(threads)
        _, _, offsets = pickle.loads(Path("truth.pickle").read_bytes())
        print(f"psc: {seconds:.0f} s; {offset_errors(offsets)}", flush=True)
        image("psc", "obs.ms", threads)
        names.append("psc")
    compare({name: METHODS[name][0] for name in names} | {"ideal": "No errors"})
    print_flux_kept(names)


if __name__ == "__main__":
    main()
