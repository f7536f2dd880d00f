"""`psc demo`: the paper's experiment, from simulation to corrected data."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from psc_cli import log
from psc_cli.jobs.apply import apply
from psc_cli.jobs.predict import predict
from psc_cli.jobs.report import report
from psc_cli.jobs.simulate import simulate
from psc_cli.jobs.solve import solve_pointing
from psc_cli.measures.units import ARCSEC
from psc_cli.ms.dataset import open_set
from psc_cli.options import Errors, Model, Observation, PointingSolve, Resources
from psc_cli.running import bundled
from psc_cli.solutions.table import TRUE_POINTING, read_solutions

Options = TypeVar("Options", Observation, Errors)

_COMPARED = (
    ("DATA", "MODEL_DATA"),
    ("CORRECTED_DATA", "MODEL_DATA"),
    ("TRUE_MODEL", "MODEL_DATA"),
    ("TRUE_MODEL", "SOLVED_MODEL"),
)


@dataclass(frozen=True)
class Recovered:
    """One antenna's offsets (cross-elevation, elevation) in arcsec, averaged over the observation."""

    antenna: str
    true: list[float]
    solved: list[float]


@dataclass(frozen=True)
class Demonstration:
    """Offsets are rms over every solution and axis.

    Residuals are the rms of the real part of data minus ideal model; `effect` is the same without the noise.
    """

    ms: str
    sky: str
    antennas: list[Recovered]
    true_rms_arcsec: float
    error_rms_arcsec: float
    reported_rms_arcsec: float
    noise_jy: float
    residual_before_jy: float
    residual_after_jy: float
    effect_before_jy: float
    effect_after_jy: float
    report: str


def demo(folder: str | Path = "psc-demo", *, resources: Resources = Resources()) -> Demonstration:
    """Simulate configs/paper.toml in `folder`, solve, apply, compare with the truth, and write a report.

    folder: where the set, its sky and the report go.
    resources: the threads, the memory, and how long to wait for a lock.
    """
    Path(folder).mkdir(parents=True, exist_ok=True)
    path = Path(folder, "paper.ms")
    config = bundled.read_toml(bundled.CONFIGS / "paper.toml")
    settings = {key.replace("-", "_"): value for key, value in config["simulate"].items()}
    log.info("simulating %s (the first run also compiles the kernels)", path)
    sky = {key: settings[key] for key in ("sources", "total_flux")}
    simulated = simulate(
        path, _pick(Observation, settings), _pick(Errors, settings), **sky, overwrite=True, resources=resources
    )
    model = Model(sky=tuple(simulated.sky))
    solve = config["solve-pointing"]
    log.info("solving for pointing")
    solve_pointing(path, model, PointingSolve(solve["solint"], fit_gains=solve["fit-gains"]), resources=resources)
    log.info("applying the solutions")
    apply(path, resources=resources)
    for column, offsets_table in ("MODEL_DATA", None), ("TRUE_MODEL", TRUE_POINTING), ("SOLVED_MODEL", "PSC_POINTING"):
        predict(path, model, column=column, pointing=offsets_table, resources=resources)

    solutions = read_solutions(path / "PSC_POINTING")
    solved = solutions.require_dish("PSC_POINTING")
    true = read_solutions(path / TRUE_POINTING).require_dish(TRUE_POINTING)
    inside = (true.times > solved.slots["start"][:, None]) & (true.times < solved.slots["end"][:, None])
    expected = np.tensordot(inside / inside.sum(axis=1, keepdims=True), true.value[:, :, 0], 1) / ARCSEC
    solved_arcsec = solved.value[:, :, 0] / ARCSEC
    reported = solved.error[:, :, 0] / ARCSEC
    means = zip(solutions.antennas, expected.mean(axis=0).tolist(), solved_arcsec.mean(axis=0).tolist(), strict=True)
    with open_set(path) as ms:
        before, after, effect, left = (_rms((ms.table.getcol(a) - ms.table.getcol(b)).real) for a, b in _COMPARED)
    offsets = _rms(expected), _rms(solved_arcsec - expected), _rms(reported)
    log.info("drawing the report")
    page = report(path, output=Path(folder, "report.html"), resources=resources).output
    return Demonstration(
        str(path),
        simulated.sky[0],
        [Recovered(*row) for row in means],
        *offsets,
        simulated.noise_jy,
        before,
        after,
        effect,
        left,
        page,
    )


def _pick(kind: type[Options], settings: dict[str, Any]) -> Options:
    return kind(**{field.name: settings[field.name] for field in fields(kind) if field.name in settings})


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))
