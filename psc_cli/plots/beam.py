"""The picture of a beam."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from psc_cli.plots.style import format_of, render, save, sheet

_FLOOR = -40  # dB


def _decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(power, 1e-12))


def _map(panel: Axes, axis: np.ndarray, values: np.ndarray, title: str, label: str, **style: object) -> None:
    edge = axis[-1] + (axis[1] - axis[0]) / 2
    image = panel.imshow(values, origin="lower", extent=(-edge, edge, -edge, edge))
    image.set(**style)
    panel.figure.colorbar(image, label=label, shrink=0.85)
    panel.set(title=title, xlabel="cross-elevation (arcmin)", ylabel="elevation (arcmin)")


def plot_beam(path: Path, title: str, hands: tuple[str, str], axis: np.ndarray, jones: np.ndarray) -> None:
    """Draw voltages (element, y, x), in the order 00, 11, 01, 10, on a square grid whose `axis` is in arcmin."""
    kind = format_of(path)
    power = np.abs(jones) ** 2
    middle = len(axis) // 2
    figure = sheet(9)
    figure.suptitle(title, parse_math=False)
    mean, cuts, difference, last = figure.subplots(2, 2).flat

    _map(mean, axis, _decibels(power[:2].mean(axis=0)), "Power, mean of the hands", "dB", clim=(_FLOOR, 0))
    mean.contour(axis, axis, power[:2].mean(axis=0), [0.5], colors="black", linewidths=0.8)
    for hand, name in enumerate(hands):
        cuts.plot(axis, _decibels(power[hand, middle]), f"C{hand}-", label=f"{name}, cross-elevation")
        cuts.plot(axis, _decibels(power[hand, :, middle]), f"C{hand}--", label=f"{name}, elevation")
    cuts.set(title="Cuts through the axis", xlabel="arcmin", ylabel="power (dB)", ylim=(_FLOOR, 2))
    cuts.legend(loc="lower center", fontsize="small")
    cuts.grid(alpha=0.3)

    excess = 100 * (power[0] - power[1])
    limit = max(np.abs(excess).max(), 0.1)
    _map(
        difference, axis, excess, "Power, {} minus {}".format(*hands), "% of peak", cmap="RdBu_r", clim=(-limit, limit)
    )
    if len(jones) == 4:
        _map(last, axis, 100 * np.abs(jones[2]), "Leakage of {1} into {0}".format(*hands), "% of peak voltage")
    else:
        phase = np.angle(jones[0], deg=True)
        _map(last, axis, phase, f"Phase of {hands[0]}", "degrees", cmap="twilight_shifted", clim=(-180, 180))
    save(path, render(figure, kind, dpi=100))
