"""The sky over the beam, and each source's share of the pointing signal."""

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure

from psc_cli.engines.forward import ForwardModel
from psc_cli.engines.signal import beam_slopes, strongest_sources
from psc_cli.errors import PscError
from psc_cli.measures import geometry
from psc_cli.measures.units import ARCMIN
from psc_cli.ms.subtables.metadata import Field
from psc_cli.plots.style import BLUE, INK, label_points, plain_log, sheet, short

_MOST_DRAWN = 2000
_PIXELS = 161


def sky_over_beam(forward: ForwardModel, field: Field) -> Figure:
    """At the field's middle integration, with the beam of the middle band."""
    ms = forward.ms
    angle = forward.ms.middle_angle(field)
    band = ms.bands[len(ms.bands) // 2]
    beam = forward.beams[band.id]
    frequency = float(band.frequencies.mean())
    slopes = beam_slopes(forward, field, angle)
    if not sum(part.power.sum() for part in slopes) > 0:
        raise PscError("no source of the model lies on a slope of the beam")
    fraction, flux = (np.concatenate([getattr(part, name) for part in slopes]) for name in ("power", "flux"))
    drawn = np.argsort(fraction)[-_MOST_DRAWN:]
    fraction = 100 * fraction[drawn] / fraction.sum()
    flux = np.abs(flux[drawn])
    places = np.concatenate([part.part.vectors() for part in slopes])[drawn] @ field.pointing_axes[:2].T / ARCMIN
    best = [source for source in strongest_sources(slopes, field, 15) if source.share > 0]
    named = np.array([(source.east_arcmin, source.north_arcmin) for source in best[:8]])
    reach = max(1.3 * beam.fwhm(frequency) / ARCMIN, 1.1 * np.abs(places[fraction >= min(1, fraction.max())]).max())

    figure = sheet(5.8)
    sky, bars = figure.subplots(1, 2, width_ratios=(2.1, 1))
    axis = np.linspace(-reach, reach, _PIXELS)
    l, m = (values.ravel() * ARCMIN for values in np.meshgrid(axis, axis))
    voltages = beam.voltages(*geometry.dish_frame(l, m, angle), np.array([frequency]))[0, :, 0]
    power = (np.abs(voltages) ** 2).mean(axis=0).reshape(_PIXELS, _PIXELS)
    greys = LinearSegmentedColormap.from_list("beam", ["white", "#aab4bf"])
    sky.imshow(power**0.4, greys, origin="lower", extent=(-reach, reach, -reach, reach), interpolation="bilinear")
    sky.contour(axis, axis, power, [0.1, 0.5], colors=INK, linewidths=0.6, linestyles=["dotted", "dashed"])
    sizes = 4 + 130 * np.sqrt(flux / flux.max())
    scale = LogNorm(fraction.max() / 1e3, fraction.max())
    style = {"cmap": "YlOrRd", "norm": scale, "edgecolors": INK, "linewidths": 0.3}
    dots = sky.scatter(*places.T, sizes, fraction.clip(scale.vmin), zorder=3, **style)
    plain_log(figure.colorbar(dots, label="share of the signal (%)", shrink=0.85).ax.yaxis)
    sky.set(xlim=(reach, -reach), ylim=(-reach, reach), xlabel="east (arcmin)", ylabel="north (arcmin)")
    sky.set_title(f"{short(field.name)}: beam at {frequency / 1e6:.0f} MHz")

    drawn_bars = bars.barh(range(len(best)), [100 * source.share for source in best], 0.7, color=BLUE)
    bars.bar_label(drawn_bars, [f"{source.flux_jy:.3g} Jy" for source in best], padding=3, fontsize=8)
    bars.set_yticks(range(len(best)), [short(source.name) for source in best])
    bars.set(xlabel="share of the signal (%)", ylim=(14.6, -0.6), xlim=(0, 135 * best[0].share))
    label_points(sky, named, [source.name for source in best[:8]], clearance=7)
    return figure
