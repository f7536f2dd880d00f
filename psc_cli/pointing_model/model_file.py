"""Files with a line for each antenna: its name, and its model as katpoint writes it.

That is P1, P2 and so on, apart by spaces or commas and without trailing zeros. Angles are degrees, as D:M:S or as a
decimal number.
"""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from psc_cli.errors import PscError
from psc_cli.measures.units import ARCSEC
from psc_cli.pointing_model.terms import COUNT, SCALE_FACTORS
from psc_cli.running.decoding import read_text
from psc_cli.running.guard import note_input

_IS_ANGLE = [f"P{number}" not in SCALE_FACTORS for number in range(1, COUNT + 1)]


def read_models(path: Path) -> dict[str, np.ndarray]:
    """Each antenna's 22 terms, with the angles in radians. `#` starts a comment."""
    if not path.is_file():
        raise PscError(f"there is no file {path}: check the path of --in-use")
    note_input(path)
    models = {}
    for number, line in enumerate(read_text(path).splitlines(), 1):
        if not (words := line.partition("#")[0].replace(",", " ").split()):
            continue
        name, *values = words
        if name in models:
            raise PscError(f"{path}, line {number}: {name} has a model already; keep one")
        try:
            models[name] = _parse(values)
        except ValueError:
            raise PscError(
                f"{path}, line {number} is not a pointing model: write an antenna's name and up to {COUNT} terms, "
                "as in `m000 0:04:20.6 0 0:01:14.2`"
            ) from None
    if not models:
        raise PscError(f"{path} holds no pointing model: write a line for each antenna")
    return models


def _parse(words: list[str]) -> np.ndarray:
    if len(words) > COUNT:
        raise ValueError
    model = np.zeros(COUNT)
    for place, word in enumerate(words):
        model[place] = math.radians(_degrees(word)) if _IS_ANGLE[place] else float(word)
    if not np.isfinite(model).all():
        raise ValueError
    return model


def _degrees(word: str) -> float:
    parts = word.split(":")
    if len(parts) > 3:
        raise ValueError
    size = sum(abs(float(part)) / 60**place for place, part in enumerate(parts))
    return -size if word.startswith("-") else size


def format_models(models: Mapping[str, np.ndarray]) -> str:
    """The reverse of `read_models`, to a hundredth of an arcsecond."""
    lines = []
    for name, model in models.items():
        words = [_word(value, is_angle) for value, is_angle in zip(model, _IS_ANGLE, strict=True)]
        while len(words) > 1 and words[-1] == "0":
            words.pop()
        lines.append(" ".join([name, *words]))
    return "\n".join(lines) + "\n"


def _word(value: float, is_angle: bool) -> str:
    if not is_angle:
        return f"{value:.9g}" if value else "0"
    minutes, hundredths = divmod(round(abs(value) / ARCSEC * 100), 6000)
    if not (minutes or hundredths):
        return "0"
    sign = "-" if value < 0 else ""
    return f"{sign}{minutes // 60}:{minutes % 60:02d}:{hundredths / 100:05.2f}"
