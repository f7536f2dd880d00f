"""CASA's selection syntax, resolved against a set's metadata."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from fnmatch import fnmatchcase

import numpy as np

from psc_cli.errors import PscError, UsageError
from psc_cli.ms.metadata import Antennas, Band, Metadata
from psc_cli.options import Selection
from psc_cli.times import DAY, mjd_seconds, utc
from psc_cli.units import LIGHT_SPEED, quantity

_EXAMPLES = {
    "field": "0,2~4,3C*",
    "spw": "0,2~3:5~60;70~80",
    "scan": "1,4~7",
    "timerange": "2024/03/01/10:00:00~11:30:00",
    "uvrange": "100~5000m or >2klambda",
    "antenna": "ea01,ea05, ea01&ea02 or !ea07",
}
_UV_UNITS = {"": (1, False), "m": (1, False), "km": (1e3, False)} | {
    prefix + name: (scale, True) for prefix, scale in (("", 1), ("k", 1e3), ("m", 1e6)) for name in ("lambda", "l")
}


@dataclass(frozen=True)
class Filter:
    """A resolved selection.

    fields: a mask over FIELD_ID. channels: for each DATA_DESC_ID, a mask over its channels.
    baselines: a mask (antenna, antenna). uv: (least, most, in wavelengths rather than metres).
    Scans, times and uv are lists of closed ranges; an empty list admits everything.
    """

    fields: np.ndarray
    channels: tuple[np.ndarray, ...]
    baselines: np.ndarray
    scans: Sequence[tuple[float, float]]
    times: Sequence[tuple[float, float]]
    uv: Sequence[tuple[float, float, bool]]

    def integrations(self, field: np.ndarray, band: np.ndarray, scan: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Which of these integrations are selected."""
        bands = np.array([mask.any() for mask in self.channels])
        return self.fields[field] & bands[band] & _within(scan, self.scans) & _within(time, self.times)

    def samples(self, band: Band, channels: slice, pairs: tuple[np.ndarray, np.ndarray], uvw: np.ndarray) -> np.ndarray:
        """Which samples (row, channel) of selected integrations are selected."""
        mask = self.baselines[pairs][:, None] & self.channels[band.id][channels]
        if self.uv:
            metres = np.hypot(uvw[:, :1], uvw[:, 1:2])
            lengths = {False: metres, True: metres * band.frequencies[channels] / LIGHT_SPEED}
            inside = np.zeros_like(mask)
            for least, most, scaled in self.uv:
                inside |= _within(lengths[scaled], [(least, most)])
            mask &= inside
        return mask


def resolve(selection: Selection, metadata: Metadata, first_time: float) -> Filter:
    """Parse `selection`. Times without a date fall on the day of `first_time`."""
    fields = find_fields(selection.field, [field.name for field in metadata.fields])
    with _parsing("spw", selection.spw) as text:
        channels = _channels(text or "*", metadata.bands)
    with _parsing("antenna", selection.antenna) as text:
        baselines = _baselines(text, metadata.antennas)
    with _parsing("scan", selection.scan) as text:
        scans = [_whole_range(item) for item in _items(text)]
    with _parsing("timerange", selection.timerange) as text:
        times = [_time_range(item, first_time) for item in _items(text)]
    with _parsing("uvrange", selection.uvrange) as text:
        uv = [_uv_range(item) for item in _items(text)]
    return Filter(fields, channels, baselines, scans, times, uv)


def find_fields(selection: str, names: Sequence[str]) -> np.ndarray:
    """A mask of the fields that a selection picks."""
    with _parsing("field", selection) as text:
        return _named(text or "*", [names], "field", numbers_first=True)


def find_antenna(name: str, antennas: Antennas) -> int:
    """The one antenna of that name, station or number."""
    found = np.flatnonzero(_antennas(name, antennas))
    if len(found) != 1:
        raise PscError(f"'{name}' matches {len(found)} antennas: name one of {_listing(antennas.names)}")
    return int(found[0])


def time_text(time: float) -> str:
    """MJD seconds as `--timerange` takes them."""
    return utc(time).strftime("%Y/%m/%d/%H:%M:%S")


@contextmanager
def _parsing(option: str, text: str) -> Iterator[str]:
    try:
        yield text.strip()
    except (ValueError, KeyError, OverflowError):
        raise UsageError(f"cannot read --{option} '{text}': write it like {_EXAMPLES[option]}") from None


def _within(values: np.ndarray, ranges: Sequence[tuple[float, float]]) -> np.ndarray:
    inside = np.full(values.shape, not ranges)
    for least, most in ranges:
        inside |= (values >= least) & (values <= most)
    return inside


def _items(text: str, separator: str = ",") -> list[str]:
    return [item.strip().strip("'\"") for item in text.split(separator)] if text else []


def _listing(names: Sequence[str]) -> str:
    return ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")


def _range(text: str, number: Callable[[str], float], margin: float = 0) -> tuple[float, float]:
    """`a`, `a~b`, `<a` or `>a`; `margin` keeps `a` itself out of the last two."""
    if text[:1] in ("<", ">"):
        bound, gap = number(text[1:].removeprefix("=")), margin * (text[1:2] != "=")
        return (-np.inf, bound - gap) if text[0] == "<" else (bound + gap, np.inf)
    first, _, last = text.partition("~")
    least, most = number(first), number(last if "~" in text else first)
    if not least <= most:
        raise ValueError(text)
    return least, most


def _whole_range(text: str) -> tuple[float, float]:
    return (-np.inf, np.inf) if text == "*" else _range(text, int, 1)


def _named(text: str, labels: Sequence[Sequence[str]], kind: str, *, numbers_first: bool) -> np.ndarray:
    """Which entries a list of names, patterns, numbers and ranges picks. `labels` holds each kind of name in turn."""
    names, chosen = labels[0], np.zeros(len(labels[0]), bool)
    for item in _items(text):
        tries = [np.array([item == label or fnmatchcase(label, item) for label in group], bool) for group in labels]
        if re.fullmatch(r"[<>]=?\d+|\d+(~\d+)?", item):
            numbered = _within(np.arange(len(names)), [_whole_range(item)])
            tries.insert(0 if numbers_first else len(tries), numbered)
        elif item.count("~") == 1 and set(item.split("~")) <= set(names):
            first, last = sorted(names.index(name) for name in item.split("~"))
            tries.append(_within(np.arange(len(names)), [(first, last)]))
        found = next((mask for mask in tries if mask.any()), None)
        if found is None:
            raise PscError(f"the set has no {kind} '{item}': choose from {_listing(names)}")
        chosen |= found
    return chosen


def _antennas(text: str, antennas: Antennas) -> np.ndarray:
    return _named(text, [antennas.names, antennas.stations], "antenna", numbers_first=False)


def _baselines(text: str, antennas: Antennas) -> np.ndarray:
    items = _items(text, ";")
    own = np.eye(len(antennas), dtype=bool)
    chosen = np.full(own.shape, all(item.startswith("!") for item in items))
    for item in items:
        negated = item.startswith("!")
        match = re.fullmatch(r"([^&]+)(&{0,3})([^&]*)", item.replace("!", ""))
        if not match:
            raise ValueError(item)
        left = _antennas(match[1], antennas)
        right = _antennas(match[3], antennas) if match[3] else left if match[2] else np.ones_like(left)
        pairs = np.outer(left, right) | np.outer(right, left)
        if match[2] == "&&&":
            pairs &= own
        elif match[2] == "&" or not (match[2] or negated):
            pairs &= ~own
        chosen = chosen & ~pairs if negated else chosen | pairs
    return chosen


def _frequency_range(text: str) -> tuple[float, float]:
    unit = re.sub(r".*[\d.\s]", "", text)
    return _range(text, lambda end: quantity(end if end[-1:].isalpha() else end + unit, "frequency", zero=True))


def _channel_mask(text: str, band: Band) -> np.ndarray:
    mask = np.zeros(len(band.frequencies), bool)
    for item in _items(text, ";"):
        span, _, stride = item.partition("^")
        if span.lower().endswith("hz"):
            least, most = _frequency_range(span)
            margin = band.widths / 2 * (least == most)
            found = (band.frequencies >= least - margin) & (band.frequencies <= most + margin)
        else:
            found = _within(np.arange(len(mask)), [_whole_range(span or "*")])
        mask[np.flatnonzero(found)[:: int(stride or 1)]] = True
    return mask


def _channels(text: str, bands: Sequence[Band]) -> tuple[np.ndarray, ...]:
    masks = tuple(np.zeros(len(band.frequencies), bool) for band in bands)
    for item in _items(text):
        windows, _, channels = item.partition(":")
        if windows.lower().endswith("hz"):
            least, most = _frequency_range(windows)
            found = [band for band in bands if band.edges()[0] < most and band.edges()[1] > least]
        else:
            least, most = _whole_range(windows)
            found = [band for band in bands if least <= band.spw <= most]
        picked = {band.id: _channel_mask(channels or "*", band) for band in found}
        if not any(mask.any() for mask in picked.values()):
            have = _listing([f"{band.spw}:0~{len(band.frequencies) - 1}" for band in bands])
            raise PscError(f"--spw '{item}' selects no channel: the set has {have}")
        for number, mask in picked.items():
            masks[number][mask] = True
    return masks


def _clock(text: str) -> float:
    fields = text.split(":")
    if not 2 <= len(fields) <= 3:
        raise ValueError(text)
    return sum(float(field) * scale for field, scale in zip(fields, (3600, 60, 1), strict=False))


def _time(text: str, day: float) -> float:
    """MJD seconds of `[YYYY/MM/DD/]hh:mm[:ss]`, or its ISO form; `day` is any time on the default day."""
    date = re.match(r"\s*(\d{4})[/-](\d\d?)[/-](\d\d?)(?:[/T ]|$)", text)
    if not date:
        return day // DAY * DAY + _clock(text)
    midnight = mjd_seconds(datetime(int(date[1]), int(date[2]), int(date[3])))
    return midnight + _clock(text[date.end() :] or "0:0")


def _time_range(text: str, first_time: float) -> tuple[float, float]:
    if text[:1] in ("<", ">"):
        return _range(text, lambda end: _time(end, first_time))
    first, sign, last = re.split(r"([~+]|$)", text, maxsplit=1)
    start = _time(first, first_time)
    if not sign:
        return start - 0.5, start + 0.5
    end = start + _clock(last) if sign == "+" else _time(last, start)
    if end < start and re.match(r"\s*\d\d?:", last):
        end += DAY  # across midnight
    if end < start:
        raise ValueError(text)
    return start, end


def _uv_range(text: str) -> tuple[float, float, bool]:
    scale, in_wavelengths = _UV_UNITS[re.sub(r".*[\d.\s]", "", text).lower()]

    def length(end: str) -> float:
        unit = re.sub(r".*[\d.\s]", "", end)
        own_scale, own_kind = _UV_UNITS[unit.lower()] if unit else (scale, in_wavelengths)
        if own_kind != in_wavelengths:
            raise ValueError(text)
        return float(end.removesuffix(unit)) * own_scale

    return *_range(text, length), in_wavelengths
