"""Where psc keeps what it can make again."""

import os
import stat
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path


@cache
def cache_folder() -> Path | None:
    """A writable folder that only this user can change, as it will hold machine code; None if there is none."""
    homes = os.environ.get("XDG_CACHE_HOME", ""), os.path.expanduser("~/.cache")
    for home in filter(os.path.isabs, homes):
        if _claim(Path(home, "psc")):
            return Path(home, "psc")
    with suppress(OSError):
        if _claim(folder := Path(tempfile.gettempdir(), f"psc-cache-{os.geteuid()}")):
            return folder
    return None


@cache
def kernel_folder() -> Path | None:
    """That which the user has chosen for Numba, if it can be written; or else the `cache_folder`."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        with suppress(OSError):
            kernels = Path(chosen, "kernels")
            kernels.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=kernels).close()
            return kernels
    folder = cache_folder()
    return folder and folder / "kernels"


def _claim(folder: Path) -> bool:
    try:
        folder.parent.mkdir(exist_ok=True)
        folder.mkdir(0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return False
    private = stat.S_ISDIR(status.st_mode) and status.st_uid == os.geteuid() and not status.st_mode & 0o022
    return private and os.access(folder, os.W_OK)


def house_libraries() -> None:
    """Without a usable home, give casacore, matplotlib and astropy a place, so that they do not complain."""
    home = os.path.expanduser("~")
    if os.access(home, os.W_OK) or not (folder := cache_folder()):
        return
    if not os.access(home, os.X_OK):
        os.environ["HOME"] = str(folder)
    for variable in "XDG_CONFIG_HOME", "XDG_CACHE_HOME":
        if not os.access(os.environ.get(variable, ""), os.W_OK):
            os.environ[variable] = str(folder.parent if folder.name == "psc" else folder)
