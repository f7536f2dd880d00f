"""Tigger's HTML models. Their values are Python expressions, which are read as numbers or names and never run."""

import html
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np

from psc_cli.errors import PscError
from psc_cli.measures.units import LIGHT_SPEED
from psc_cli.sky.formats.lists.lines import HEAD
from psc_cli.sky.formats.lists.rows import MAX_TERMS, Block, ListRows, check_size, from_natural_logarithms

_MODEL = re.compile(r"""mdltype=["']?SkyModel""", re.IGNORECASE)
_SOURCE = re.compile(r"""<tr\s+mdltype=["']?Source\b""", re.IGNORECASE)
_CAPTION = re.compile(r"<A>[^<]*</A>")
_TAG = re.compile(r"""<(/?)\w+((?:"[^"]*"|[^">])*+)>""")
_ATTRIBUTE = re.compile(r"""(\w+)=(?:"([^"]*)"|([^\s"]+))""")
_NUMPY = re.compile(r"(?:np|numpy)\.(?:float|int)\d*\((.*)\)")
_END = re.compile(r"</body\s*>", re.IGNORECASE)
_FLUXES = {"flux": ["I"], "polarization": [*"IQUV"], "polarizationwithrm": [*"IQUV", "rm", "rm freq0"]}
_BLOCK = 1000


@dataclass
class _Item:
    """An element: a value, or an object whose children are its positional and named arguments."""

    kind: str = ""
    value: str = ""
    positional: list["_Item"] = field(default_factory=list)
    named: dict[str, "_Item"] = field(default_factory=dict)

    def cells(self, names: list[str]) -> dict[str, str]:
        if len(self.positional) != len(names):
            raise ValueError(f"its {self.kind} has {len(self.positional)} values, not {len(names)}")
        return {name: item.value or "?" for name, item in zip(names, self.positional, strict=True)}


def is_tigger_html(text: str) -> bool:
    return bool(_MODEL.search(text, 0, HEAD))


def read_tigger_html(path: Path, text: str) -> Iterator[Block]:
    if not _END.search(text, max(len(text) - HEAD, 0)):
        raise PscError(f"{path} is cut short, for it has no </BODY>: restore it from a copy")
    starts = [match.start() for match in _SOURCE.finditer(text)]
    check_size(path, rows=len(starts))
    records = _records(text, starts)
    while block := list(islice(records, _BLOCK)):
        names = {name for _, cells in block for name in cells}
        columns = {name: [cells.get(name, "") for _, cells in block] for name in names}
        yield _block(ListRows([line for line, _ in block], columns))


def _records(text: str, starts: list[int]) -> Iterator[tuple[int, dict[str, str]]]:
    line = 1
    counted = 0
    for start, stop in zip(starts, [*starts[1:], len(text)], strict=False):
        line = line + text.count("\n", counted, start)
        counted = start
        try:
            yield line, _cells(_parse(text[start:stop]))
        except ValueError as error:
            yield line, {"fault": str(error)}


def _parse(markup: str) -> _Item:
    """The first element."""
    stack: list[_Item] = []
    for closing, inside in _TAG.findall(_CAPTION.sub("", markup)):
        if closing:
            item = stack.pop()
            if not stack:
                return item
            continue
        attributes = {key.lower(): quoted or bare for key, quoted, bare in _ATTRIBUTE.findall(inside)}
        value = html.unescape(attributes.get("mdlval", "")).strip()
        wrapped = _NUMPY.fullmatch(value)
        item = _Item(attributes.get("mdltype", "").lower(), wrapped[1] if wrapped else value)
        if stack and item.kind and "mdlattr" in attributes:
            stack[-1].named[attributes["mdlattr"].lower()] = item
        elif stack and item.kind:
            stack[-1].positional.append(item)
        stack.append(item)
    raise ValueError("the source's tags are not closed")


def _cells(source: _Item) -> dict[str, str]:
    cells = source.cells(["name", "position", "flux"])
    _, position, flux = source.positional
    if flux.kind not in _FLUXES:
        raise ValueError(f"its flux is of an unknown kind, '{flux.kind}'")
    cells |= {"name": re.sub(r"^u?['\"]|['\"]$|\\", "", cells["name"])}
    cells |= position.cells(["ra", "dec"]) | flux.cells(_FLUXES[flux.kind])
    shape, spectrum = (source.named.get(name, _Item("nonetype")) for name in ("shape", "spectrum"))
    if shape.kind == "gaussian":
        cells |= shape.cells(["ex", "ey", "pa"])
    elif shape.kind != "nonetype":
        raise ValueError(f"its shape is '{shape.kind}', where psc knows only points and Gaussians")
    if spectrum.kind == "spectralindex":
        cells |= spectrum.cells(["spi", "freq0"])
        if (index := spectrum.positional[0]).kind in ("list", "tuple"):
            if len(index.positional) > MAX_TERMS:
                raise ValueError(f"its spectrum has more than {MAX_TERMS} terms")
            cells |= {"spi": ""} | index.cells([_term(k) for k in range(len(index.positional))])
    elif spectrum.kind not in ("nonetype", "spectrum"):
        raise ValueError(f"its spectrum is of an unknown kind, '{spectrum.kind}'")
    return cells


def _term(k: int) -> str:
    return f"spi{k + 1}" if k else "spi"


def _block(rows: ListRows) -> Block:
    rows.reject(rows.given("fault"), "{}", rows.text("fault"))
    position = rows.number("ra"), rows.number("dec")
    stokes = [rows.number("I"), *(rows.number(name, 0) for name in "QUV")]
    terms = [rows.number(_term(k), 0) for k in range(MAX_TERMS) if not k or _term(k) in rows]
    spectrum = from_natural_logarithms(np.stack(terms, 1))
    shape = [rows.number(name, 0) for name in ("ex", "ey", "pa")]
    rotation = rows.number("rm", 0)
    rm_reference = rows.number("rm freq0", 0)
    reference = rows.number("freq0", 0)
    reference = np.where(spectrum.any(axis=1) | (rm_reference <= 0), reference, rm_reference)
    both = (reference > 0) & (rm_reference > 0)
    turn = rotation[both] * LIGHT_SPEED**2 * (reference[both] ** -2 - rm_reference[both] ** -2)
    linear = (stokes[1] + 1j * stokes[2])[both] * np.exp(2j * turn)
    stokes[1][both] = linear.real
    stokes[2][both] = linear.imag
    return rows.sources(rows.text("name"), position, stokes, reference, spectrum, shape, rotation=rotation)
