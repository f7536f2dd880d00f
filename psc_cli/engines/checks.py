"""Signs that a sky model does not suit a set. Every command that takes a model looks for them."""

import re
from pathlib import Path

import numpy as np

from psc_cli import log
from psc_cli.beams.choose import array_beam
from psc_cli.engines.forward import ForwardModel
from psc_cli.ms.contents import contents
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.options import Model
from psc_cli.sky.origin import Flux, stated_flux
from psc_cli.sky.validity import misfit

_NAMES = {
    "apparent": re.compile(r"(-sources\.txt|-model\.fits(\.gz)?)$|apparent", re.IGNORECASE),
    "intrinsic": re.compile(r"-f?pb\.(txt|fits)|pbcor|intrinsic", re.IGNORECASE),
}


def check_model(forward: ForwardModel, *, names: bool = True) -> list[str]:
    """Log and return the warnings. A solve has the data to go by, and need not judge the fluxes by their `names`."""
    doubted = names and not all(beam.is_flat for beam in forward.beams.values())
    return warned(_overlap(forward), _spectra(forward), misnamed(forward.model) if doubted else None)


def turning_removed(ms: MeasurementSet, column: str, model: Model) -> str | None:
    """The cause and the fix, if the model's beams turn on the sky and those in the column no longer do."""
    if not any(contents(member, column).is_apparent for member in ms.members):
        return None
    beams = [(array_beam(model, ms.metadata, band, ms.active), float(band.frequencies.mean())) for band in ms.bands]
    if all(beam.is_flat or beam.is_round(frequency) for beam, frequency in beams):
        return None
    return (
        f"{column} comes from `apply --mode apparent`, which has already removed the turning of the beam, and it would "
        "be removed twice: start again from the data that `apply` read, or from the output of --mode correct"
    )


def warned(*messages: str | None) -> list[str]:
    """Log those that are not None."""
    for message in filter(None, messages):
        log.warning(message)
    return list(filter(None, messages))


def other_flux(model: Model) -> Flux:
    return "intrinsic" if model.sky_flux == "apparent" else "apparent"


def misnamed(model: Model) -> str | None:
    """A warning, if a file's name or origin suggests the other kind of fluxes."""
    other = other_flux(model)
    stated = stated_flux(model)
    named = [name for name in model.skies if stated == other or _NAMES[other].search(Path(name).name)]
    if not named or stated == model.sky_flux:
        return None
    return f"the name {Path(named[0]).name} suggests {other} fluxes: if they are, give --sky-flux {other}"


def _overlap(forward: ForwardModel) -> str | None:
    """Of fields that have no component in their main lobe."""
    band = min(forward.ms.bands, key=lambda band: band.frequencies.min())
    empty = []
    width = min(forward.beams[band.id].fwhm(band.frequencies.min()), np.radians(30))
    for field in forward.fields.values():
        parts = forward.sky.for_field(field.id, field.phase_axes)
        cosines = [
            part.take(slice(0, None, 1 + len(part) // 20011)).vectors() @ field.pointing_axes[2] for part in parts
        ]
        if (nearest := np.arccos(min(1, np.concatenate(cosines).max()))) > width:
            empty.append((field, np.degrees(nearest)))
    if not empty:
        return None
    field, distance = empty[0]
    others = f" (nor {len(empty) - 1} more)" if len(empty) > 1 else ""
    return (
        f"the sky model does not overlap field {field.name}{others}: its nearest component is {distance:.2f} degrees "
        "from the pointing centre; check --sky, --field and --pointing-centre"
    )


def _spectra(forward: ForwardModel) -> str | None:
    frequencies = forward.ms.selected_frequencies
    low = float(frequencies.min())
    high = float(frequencies.max())
    if not (reason := next(filter(None, (misfit(part, low, high) for part in forward.sky.parts)), None)):
        return None
    return (
        f"the sky model's spectra {reason}, and cannot be trusted from {low / 1e6:.0f} to {high / 1e6:.0f} MHz: "
        "use a model of this band, or select other frequencies with --spw"
    )
