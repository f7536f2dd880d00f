"""CASA's selection syntax, resolved against a set's metadata."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from fnmatch import translate

import numpy as np

from psc_cli.errors import PscError, UsageError
from psc_cli.measures.times import mjd_seconds, utc
from psc_cli.measures.units import DAY, LIGHT_SPEED, quantity
from psc_cli.ms.subtables.metadata import Antennas, Band, Metadata
from psc_cli.options import Selection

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
            metres = np.hypot(uvw[:, 0], uvw[:, 1])
            inside = np.zeros(len(uvw), bool)
            for least, most, scaled in self.uv:
                inside |= _within(metres * (band.reference / LIGHT_SPEED if scaled else 1), [(least, most)])
            mask &= inside[:, None]
        return mask


def resolve(selection: Selection, metadata: Metadata, first_time: float, step: float) -> Filter:
    """Parse `selection`. Times without a date fall on the day of `first_time`; integrations are `step` seconds long."""
    fields = find_fields(selection.field, [field.name for field in metadata.fields])
    with _parsing("spw", selection.spw) as text:
        channels = _channels(text or "*", metadata.bands)
    with _parsing("antenna", selection.antenna) as text:
        baselines = _baselines(text, metadata.antennas)
    with _parsing("scan", selection.scan) as text:
        scans = [_whole_range(item) for item in _items(text)]
    with _parsing("timerange", selection.timerange) as text:
        times = [_time_range(item, first_time, step) for item in _items(text)]
    with _parsing("uvrange", selection.uvrange) as text:
        uv = [_uv_range(item) for item in _items(text)]
    return Filter(fields, channels, baselines, scans, times, uv)


def find_fields(selection: str, names: Sequence[str]) -> np.ndarray:
    """A mask of the fields that a selection picks."""
    with _parsing("field", selection) as text:
        return _listed(text or "*", lambda item: _picked(item, [names], "field"))


def find_antenna(name: str, antennas: Antennas) -> np.ndarray:
    """The rows of the one antenna of that name, station or number: more than one if it was moved."""
    matches = np.flatnonzero(_antennas(name, antennas))
    if (count := len({antennas.given_names[row] or row for row in matches})) != 1:
        raise PscError(f"'{name}' matches {count} antennas: name one of {_listing(antennas.names)}")
    return matches


def time_text(time: float) -> str:
    """MJD seconds as `--timerange` takes them."""
    return utc(time).strftime("%Y/%m/%d/%H:%M:%S")


@contextmanager
def _parsing(option: str, text: str) -> Iterator[str]:
    try:
        yield text.strip()
    except (ValueError, KeyError, OverflowError, re.error):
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
        bound = number(text[1:].removeprefix("="))
        gap = margin if text[1:2] != "=" else 0.0
        return (-np.inf, bound - gap) if text[0] == "<" else (bound + gap, np.inf)
    first, _, last = text.partition("~")
    least = number(first)
    most = number(last if "~" in text else first)
    if not least <= most:
        raise ValueError(text)
    return least, most


def _whole_range(text: str) -> tuple[float, float]:
    return (-np.inf, np.inf) if text == "*" else _range(text, int, 1)


def _matching(item: str, labels: Sequence[Sequence[str]]) -> np.ndarray:
    """Which entries a name, a pattern or a /regular expression/ picks, in the first kind of label that it fits."""
    expression = item[1:-1] if re.fullmatch("/.+/", item) else translate(item)
    tries = (
        np.array([item == name or bool(re.fullmatch(expression, name)) for name in group], bool) for group in labels
    )
    return next((mask for mask in tries if mask.any()), np.zeros(len(labels[0]), bool))


def _numbered(item: str, labels: Sequence[Sequence[str]], *, names_first: bool) -> np.ndarray:
    """Which entries a number or a range picks. Each number in it is a row or a name, whichever is tried first."""
    names = labels[0]
    least, most = _whole_range(item)
    rows = _within(np.arange(len(names)), [(least, most)])
    values = np.array([int(name) if name.isdecimal() and name == str(int(name)) else -1 for name in names])
    named = _within(values, [(max(least, 0), most)])
    if item[0] in "<>":
        return rows
    if not names_first:
        return rows if rows.any() else _matching(item, labels)
    if item != item.lstrip("0") and (padded := _matching(item, labels[:1])).any():
        return padded
    matches = named | (rows & ~np.isin(np.arange(len(names)), values))
    return matches if matches.any() else _matching(item, labels)


def _picked(item: str, labels: Sequence[Sequence[str]], kind: str, *, names_first: bool = False) -> np.ndarray:
    """Which entries one item picks. `labels` holds each kind of name in turn."""
    names = labels[0]
    if item.startswith("^"):
        matches = ~_matching(item[1:], labels)
    elif re.fullmatch(r"[<>]=?\d+|\d+(~\d+)?", item):
        matches = _numbered(item, labels, names_first=names_first)
    elif item.count("~") == 1 and set(item.split("~")) <= set(names):
        first, last = sorted(names.index(name) for name in item.split("~"))
        matches = _within(np.arange(len(names)), [(first, last)])
    else:
        matches = _matching(item, labels)
    if not matches.any():
        raise PscError(f"the set has no {kind} '{item}': choose from {_listing(names)}")
    return matches


def _listed(text: str, pick: Callable[[str], np.ndarray]) -> np.ndarray:
    """What the items of a list pick, less what those with a leading ! do."""
    items = _items(text)
    wanted = [pick(item) for item in items if not item.startswith("!")]
    unwanted = [pick(item[1:].strip()) for item in items if item.startswith("!")]
    return (np.any(wanted, axis=0) if wanted else True) & ~np.any(unwanted, axis=0)


def _antennas(text: str, antennas: Antennas) -> np.ndarray:
    labels = antennas.given_names, antennas.names, antennas.stations

    def pick(item: str) -> np.ndarray:
        name, at, station = item.partition("@")
        matches = _picked(name or "*", labels, "antenna", names_first=True)
        return matches & _picked(station, labels[2:], "station") if at else matches

    return _listed(text, pick)


def _pairs(text: str, antennas: Antennas) -> np.ndarray:
    """The baselines (antenna, antenna) of one term: two lists around &, && or &&&, one list, or a range of lengths."""
    if re.fullmatch(r"([<>]|[\d.]+~)[\d.]+k?m", text):
        lengths = np.linalg.norm(antennas.positions[:, None] - antennas.positions, axis=-1)
        return _within(lengths, [_uv_range(text)[:2]])
    if not (match := re.fullmatch(r"([^&]+)(&{0,3})([^&]*)", text)):
        raise ValueError(text)
    left = _antennas(match[1], antennas)
    with_itself = np.eye(len(antennas), dtype=bool)
    right = _antennas(match[3], antennas) if match[3] else left if match[2] else np.ones_like(left)
    pairs = np.outer(left, right) | np.outer(right, left)
    if not match[2]:  # an antenna that the list excludes is on none of its baselines
        excluded = ",".join(item for item in _items(match[1]) if item.startswith("!"))
        allowed = _antennas(excluded or "*", antennas)
        pairs &= np.outer(allowed, allowed)
    return pairs & {"&&&": with_itself, "&&": True}.get(match[2], ~with_itself)


def _baselines(text: str, antennas: Antennas) -> np.ndarray:
    """Terms count from left to right: one adds its baselines, and one with a leading ! takes them away."""
    terms = _items(text, ";")
    chosen = np.full((len(antennas), len(antennas)), not terms or terms[0].startswith("!"))
    for term in terms:
        if term.startswith("!"):  # it covers the whole term, so any further ! at the start of an item says no more
            chosen &= ~_pairs(re.sub(r"(^|[,&])\s*!\s*", r"\1", term), antennas)
        else:
            chosen |= _pairs(term, antennas)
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
            margin = np.where(least == most, band.widths / 2, 0)
            in_range = (band.frequencies >= least - margin) & (band.frequencies <= most + margin)
        else:
            in_range = _within(np.arange(len(mask)), [_whole_range(span or "*")])
        mask[np.flatnonzero(in_range)[:: int(stride or 1)]] = True
    return mask


def _windows(text: str, bands: Sequence[Band]) -> list[Band]:
    """The bands of those numbers, names or frequencies. As in casacore, a window has one frequency."""
    if re.fullmatch(r"\*|[<>]=?\d+|\d+(~\d+)?", text):
        least, most = _whole_range(text)
        return [band for band in bands if least <= band.spw <= most]
    if not text.lower().endswith("hz"):
        named = _picked(text, [[band.name for band in bands]], "spectral window")
        return [band for band, is_named in zip(bands, named, strict=True) if is_named]
    least, most = _frequency_range(text)
    if text[0] in "<>":
        return [band for band in bands if least < band.reference < most]
    middles = {band.id: band.frequencies[[0, -1]].mean() for band in bands}
    if least < most:
        return [band for band in bands if least <= middles[band.id] <= most]
    near = [band for band in bands if abs(middles[band.id] - least) < band.widths.max()]
    return [band for band in near if band.spw == min(band.spw for band in near)]


def _channels(text: str, bands: Sequence[Band]) -> tuple[np.ndarray, ...]:
    masks = tuple(np.zeros(len(band.frequencies), bool) for band in bands)
    for item in _items(text):
        windows, _, channels = item.partition(":")
        matches = _windows(windows, bands)
        picked = {band.id: _channel_mask(channels or "*", band) for band in matches}
        if not any(mask.any() for mask in picked.values()):
            have = _listing([f"{band.spw}:0~{len(band.frequencies) - 1}" for band in bands])
            hint = ""
            if item.lower().endswith("hz") and not channels:
                hint = f"; for the channels at those frequencies, write '*:{item}'"
            raise PscError(f"--spw '{item}' selects no channel: the set has {have}{hint}")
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


def _time_range(text: str, first_time: float, step: float) -> tuple[float, float]:
    """One time, or a range in brackets, takes in the integrations that reach it."""
    if text[:1] + text[-1:] == "[]":
        start, end = _time_range(text[1:-1], first_time, 0)
        return start - step / 2, end + step / 2
    if text[:1] in ("<", ">"):
        return _range(text, lambda end: _time(end, first_time))
    first, sign, last = re.split(r"([~+]|$)", text, maxsplit=1)
    start = _time(first, first_time)
    if not sign:
        return start - step / 2, start + step / 2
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
