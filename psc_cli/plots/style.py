"""What the figures share: their look, their layout and how they are saved."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from psc_cli.errors import UsageError
from psc_cli.running.files import check_destination, replacing

BLUE = "#0b6fb0"
RED = "#d1432b"
GREEN = "#00896b"
ORANGE = "#e69500"
GREY = "#a8adb3"
INK = "#22262b"
WIDTH = 11.0  # inches
_FORMATS = "png", "pdf", "svg"
_LONGEST_NAME = 20
_STYLE = {
    "text.parse_math": False,  # names from a set may hold dollar signs
    "font.size": 9.5,
    "axes.titlesize": 10.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#70757b",
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e8ea",
    "legend.frameon": False,
    "pdf.fonttype": 42,
}


@contextmanager
def styled() -> Iterator[None]:
    """Draw and save inside this, whatever the user's matplotlibrc says. Ticks are only made when a figure is saved."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def short(name: str) -> str:
    """A name from a set, cut to fit a label."""
    name = "".join(letter if letter.isprintable() else "?" for letter in name)
    return name if len(name) <= _LONGEST_NAME else f"{name[:9]}…{name[-10:]}"


def sheet(height: float, width: float = WIDTH) -> Figure:
    """An empty figure that lays itself out. Sizes are in inches."""
    return Figure(figsize=(width, height), layout="constrained")


def panels(names: Sequence[str], xlabel: str, ylabel: str, *, square: bool = False) -> tuple[Figure, list[Axes]]:
    """A small panel for each name, with room for a legend above. Only the lowest of a column labels its x axis.

    Margins are fixed, because automatic layout takes seconds with this many panels.
    """
    columns = min(len(names), (8 if len(names) > 35 else 7) if square else 6 if len(names) > 30 else 4)
    rows = -(-len(names) // columns)
    tall = min(10.2 / columns + 0.15, 4.5) if square else 1.1
    tall = max(tall, 3.2 / rows)
    height = rows * tall + 1.05
    width = min(WIDTH, columns * tall + 1.5) if square else WIDTH
    figure = Figure(figsize=(width, height))
    margins = {"left": 0.8 / width, "right": 1 - 0.25 / width, "bottom": 0.65 / height, "top": 1 - 0.6 / height}
    grid = figure.add_gridspec(
        rows, columns, hspace=0.28 / (tall - 0.28), wspace=0.1 if square else 0.05 * columns, **margins
    )
    subplots = [figure.add_subplot(grid[divmod(k, columns)]) for k in range(len(names))]
    for k, (panel, name) in enumerate(zip(subplots, names, strict=True)):
        panel.set_title(short(name), loc="left", fontsize=9, fontweight="bold", pad=2, y=1)
        panel.tick_params(labelsize=8, length=2, pad=2, labelbottom=k + columns >= len(names))
        panel.tick_params(labelleft=not square or k % columns == 0)
        panel.yaxis.set_major_locator(MaxNLocator(3 if rows > 1 else 6, steps=[1, 2, 4, 5, 10]))
    figure.supxlabel(xlabel, y=0.1 / height, fontsize=10)
    figure.supylabel(ylabel, x=0.1 / width, fontsize=10)
    return figure, subplots


def note(panel: Axes, text: str) -> None:
    """Say why a panel is empty."""
    panel.text(0.5, 0.5, text, transform=panel.transAxes, ha="center", va="center", color="#70757b")


def name_ticks(axis: Axis, names: Sequence[str]) -> None:
    """Label positions 0, 1, ... with names, leaving some out only if there are hundreds."""
    step = -(-len(names) // 100)
    axis.set_ticks(range(0, len(names), step), [short(name) for name in names[::step]])
    axis.set_tick_params(labelsize=8 if len(names) <= 70 else 6.5, length=2)
    if isinstance(axis, XAxis):
        axis.set_tick_params(labelrotation=90)


def plain_log(axis: Axis) -> None:
    """Label a logarithmic axis with ordinary numbers, once its limits are known."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 2000 else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def label_points(panel: Axes, points: np.ndarray, names: Sequence[str], clearance: float = 4) -> None:
    """Name the first of `points` (n, 2) from `clearance` points away. A name with no free place is left out."""
    figure = panel.get_figure()
    assert isinstance(figure, Figure)
    figure.draw_without_rendering()
    places = panel.transData.transform(points) * 72 / figure.dpi
    frame = np.array(panel.get_window_extent().extents) * 72 / figure.dpi
    taken = np.hstack([places - 2, places + 2])
    for point, place, name in zip(points, places, map(short, names), strict=False):
        size = np.array([5.4 * len(name), 8])
        for side in (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1):
            shift = np.array(side) * (size / 2 + clearance)
            low = place + shift - size / 2
            high = place + shift + size / 2
            clear = not ((low < taken[:, 2:]) & (high > taken[:, :2])).all(axis=1).any()
            if clear and (low > frame[:2]).all() and (high < frame[2:]).all():
                panel.annotate(name, point, shift, textcoords="offset points", ha="center", va="center", fontsize=8)
                taken = np.vstack([taken, [*low, *high]])
                break


def format_of(path: Path) -> str:
    """The format that a figure's name asks for. A path that could not be written is refused."""
    if (kind := path.suffix[1:].lower()) not in _FORMATS:
        raise UsageError(f"cannot tell the format of {path}: end its name in .{', .'.join(_FORMATS)}")
    if path.is_dir():
        raise UsageError(f"{path} is a folder: name a file")
    check_destination(path)
    return kind


def render(figure: Figure, kind: str = "png", dpi: int = 110) -> bytes:
    """A figure as the contents of a file."""
    figure.savefig(buffer := io.BytesIO(), format=kind, dpi=dpi)
    return buffer.getvalue()


def save(path: Path, contents: bytes) -> None:
    """Write a whole file or nothing."""
    with replacing(path) as scratch:
        scratch.write_bytes(contents)
