"""What the program that made a sky model says about its fluxes."""

import re
from pathlib import Path
from typing import Literal, NamedTuple

from psc_cli import log
from psc_cli.options import Model
from psc_cli.sky.formats.images.fits import is_fits, open_fits
from psc_cli.sky.load import model_files

Flux = Literal["intrinsic", "apparent"]

_HEAD = 4096  # bytes
_WSCLEAN_LIST = re.compile(r"Format = Name, Type, Ra, Dec, I, SpectralIndex,.*\ns\d+c\d+,")
_OWN_LIST = re.compile(r"Name='psc-(intrinsic|apparent)(-smeared)?'")
_OWN_COMMENT = re.compile(r"^# psc: (intrinsic|apparent) fluxes(, smeared already)?", re.MULTILINE)
_WSCLEAN_PLAIN = re.compile(r"-(sources\.txt|model\.fits)")
_WSCLEAN_CORRECTED = re.compile(r"-f?pb\.(txt|fits)")
_CASA_PLAIN = re.compile(r"\.model(\.tt\d+)?(\.fits)?(\.gz)?$")
_CASA_CORRECTED = re.compile("pbcor")


class Origin(NamedTuple):
    """What a file says of itself.

    is_smeared: an imager made it from smeared data, and so has put the smearing into its components.
    is_refined: `--refined-sky` wrote it.
    """

    flux: Flux | None = None
    is_smeared: bool = False
    is_refined: bool = False


def flux_by_origin(model: Model) -> Flux:
    """Apparent if all the model's files say so, and otherwise intrinsic."""
    origins = _origins(model)
    apparent = [path for path, origin in origins.items() if origin.flux == "apparent"]
    if not apparent:
        return "intrinsic"
    if len(apparent) < len(origins):
        log.warning(
            "%s has apparent fluxes and the other sky models may not, so all are taken as intrinsic: "
            "give models of one kind, and say which with --sky-flux",
            apparent[0],
        )
        return "intrinsic"
    log.info("%s is an imager's model without beam correction, so its fluxes are taken as apparent", apparent[0])
    return "apparent"


def smearing_by_origin(model: Model) -> bool:
    """Whether to smear the components: yes, unless an imager has put the smearing into all of them."""
    origins = _origins(model)
    return not origins or not all(origin.is_smeared for origin in origins.values())


def stated_flux(model: Model) -> Flux | None:
    """The kind of fluxes that all the files have by their origin, if there is one."""
    kinds = {origin.flux for origin in _origins(model).values()}
    return kinds.pop() if len(kinds) == 1 else None


def is_refined(model: Model) -> bool:
    """Whether `--refined-sky` wrote all the model's files."""
    origins = _origins(model)
    return bool(origins) and all(origin.is_refined for origin in origins.values())


def origin_mark(model: Model) -> str:
    """The word that lets a list made from this model be read in the same way."""
    return f"psc-{model.sky_flux}" if model.smearing else f"psc-{model.sky_flux}-smeared"


def _origins(model: Model) -> dict[Path, Origin]:
    return {files[0]: _origin(files[0]) for name in model.skies for files in model_files(name)}


def _origin(path: Path) -> Origin:
    if path.is_dir():
        maker = "casa" if (path / "logtable").is_dir() else ""
    elif is_fits(path):
        with open_fits(path) as units:
            maker = str(units[0].header.get("ORIGIN", "")).lower()
    else:
        with open(path, "rb") as file:
            head = file.read(_HEAD).decode(errors="replace")
        if mark := _OWN_LIST.search(head) or _OWN_COMMENT.search(head):
            return Origin("apparent" if mark[1] == "apparent" else "intrinsic", bool(mark[2]), is_refined=True)
        maker = "wsclean" if _WSCLEAN_LIST.match(head) else ""
    names = path.name, path.resolve().name
    if maker.startswith("wsclean"):
        plain = _WSCLEAN_PLAIN
        corrected = _WSCLEAN_CORRECTED
    elif maker.startswith("casa") and any(".model" in name for name in names):  # CASA also writes made-up images
        plain = _CASA_PLAIN
        corrected = _CASA_CORRECTED
    else:
        return Origin()
    if any(map(corrected.search, names)):
        return Origin("intrinsic", True)
    return Origin("apparent" if any(map(plain.search, names)) else None, True)
