"""Right ascensions and declinations as people write them."""

import math
import re

_SEXAGESIMAL = re.compile(r"([-+]?)\s*(\d+)\s*([:.hd ])\s*(\d+)\s*[:.m' ]\s*(\d+\.?\d*|\.\d+)\s*[s\"]?")


def right_ascension(text: str) -> float:
    """Radians from `12:30:49.4`, `12h30m49.4s`, `187.42.21`, `187.7deg` or `3.27rad`; a bare number is degrees."""
    return _angle(text, hours=":h ")


def declination(text: str) -> float:
    """Radians from `-12.23.28.0`, `-12:23:28`, `-12d23m28s`, `-12.39deg` or `-0.216rad`; a bare number is degrees."""
    value = _angle(text, hours="h")
    if abs(value) > math.pi / 2 + 1e-12:
        raise ValueError(f"declination '{text}' is beyond a pole")
    return value


def _angle(text: str, hours: str) -> float:
    word = text.strip().lower()
    if match := _SEXAGESIMAL.fullmatch(word):
        sign, whole, mark, minutes, seconds = match.groups()
        if int(minutes) > 60 or float(seconds) > 60:
            raise ValueError(f"'{text}' has more than 60 minutes or seconds")
        degrees = (int(whole) + int(minutes) / 60 + float(seconds) / 3600) * (15 if mark in hours else 1)
        return math.radians(-degrees if sign == "-" else degrees)
    try:
        value = float(word[:-3]) if word.endswith("rad") else math.radians(float(word.removesuffix("deg")))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"'{text}' is not an angle")
    return value


def direction(text: str) -> tuple[float, float]:
    """`RA,DEC` in radians."""
    ra, comma, dec = text.partition(",")
    if not comma:
        raise ValueError("a comma must part right ascension and declination")
    return right_ascension(ra), declination(dec)
