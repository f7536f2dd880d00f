"""The state of a self-calibration between rounds, kept on disk so that it can be resumed."""

import json
import shutil
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from psc_cli import log
from psc_cli.files import replacing
from psc_cli.imaging.imager import Images
from psc_cli.solutions.table import read_solutions, write_solutions
from psc_cli.solutions.types import Solutions


@dataclass(frozen=True)
class Round:
    """What one round solved for, and the image that came of it. One that made things worse is not `kept`."""

    number: int
    solved: str
    noise_jy: float
    dynamic_range: float
    components: int
    kept: bool


@dataclass(frozen=True)
class Progress:
    """The rounds so far, the next stage, and the best round's model (term, y, x), residual and solutions."""

    rounds: list[Round]
    stage: int
    model: np.ndarray
    images: Images
    solutions: Solutions | None

    @property
    def best(self) -> Round:
        return [own for own in self.rounds if own.kept][-1]


class Checkpoint:
    """A hidden folder beside the images. It is valid only for the same `key`."""

    def __init__(self, prefix: str | Path, key: bytes) -> None:
        self.path, self.key = Path(prefix).with_name(f".{Path(prefix).name}.psc-selfcal"), key.hex()

    def save(self, progress: Progress) -> None:
        with replacing(self.path) as scratch:
            scratch.mkdir()
            state = {"key": self.key, "stage": progress.stage, "rounds": list(map(asdict, progress.rounds))}
            (scratch / "state.json").write_text(json.dumps(state))
            np.savez(scratch / "images.npz", model=progress.model, **progress.images._asdict())
            if progress.solutions:
                write_solutions(scratch / "solutions", progress.solutions)

    def load(self) -> Progress | None:
        state = json.loads((self.path / "state.json").read_text()) if self.path.exists() else {}
        if state.get("key") != self.key:
            log.info("there is no unfinished self-calibration with these options and data: starting afresh")
            return None
        log.info("resuming after round %d", len(state["rounds"]) - 1)
        with np.load(self.path / "images.npz") as arrays:
            model, images = arrays["model"], Images(*(arrays[name] for name in Images._fields))
        solutions = read_solutions(self.path / "solutions") if (self.path / "solutions").exists() else None
        return Progress([Round(**own) for own in state["rounds"]], state["stage"], model, images, solutions)

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)
