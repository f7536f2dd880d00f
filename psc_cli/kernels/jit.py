"""The one set of compiler options that every kernel uses, and the cache of compiled kernels."""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from psc_cli import log
from psc_cli.errors import LockedError
from psc_cli.running.cache import kernel_folder
from psc_cli.running.locks import exclusive

# NaN and infinity keep their meaning: flagged data may hold them.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "arcp", "nsz"}}
_NO_WRAPPER = {"no_cfunc_wrapper": True}
_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^from psc_cli([\w.]*) import (\([^)]*|.*)", re.MULTILINE)


class _Cache(FunctionCache):
    """Numba's cache, made safe to share between processes. Trouble with it costs only a compilation."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # Numba's own method first loads all of its compiler, SciPy's BLAS included, which takes half a second.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception as error:  # a damaged pickle can raise anything
            log.debug("cannot read the cache in %s: %r", self.cache_path, error)
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            # Two processes that save at once can give different signatures the same file.
            with exclusive(Path(self.cache_path, "index"), timeout=5):
                super().save_overload(signature, compiled)
        except (OSError, LockedError) as error:
            log.debug("cannot write the cache in %s: %r", self.cache_path, error)


@cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """A module's source, and the modules of psc that it imports."""
    source = path.read_bytes()
    imported = []
    for module, names in _IMPORT.findall(source):
        stem = _PACKAGE.joinpath(*module.decode().split("."))
        imported += [stem.with_suffix(".py"), *(stem / f"{name}.py" for name in re.findall(r"\w+", names.decode()))]
    return source, [module for module in imported if module.is_file()]


@cache
def _fingerprint(path: Path) -> str:
    """A hash of a module and all that it imports from psc. Numba alone would miss a change in an inlined helper."""
    modules = [path]
    for module in modules:
        modules += [other for other in dict.fromkeys(_read(module)[1]) if other not in modules]
    return hashlib.sha256(b"".join(_read(module)[0] for module in modules)).hexdigest()[:16]


def _cached(**options: Any) -> Callable[[Callable], Any]:
    def decorate(function: Callable) -> Any:
        compiled = numba.njit(**options)(function)
        usual = numba.config.CACHE_DIR
        if root := kernel_folder():
            try:
                with suppress(OSError, RuntimeError):
                    folder = root / _fingerprint(Path(function.__code__.co_filename))
                    numba.config.CACHE_DIR = str(folder)
                    store = _Cache(function)
                    if Path(store.cache_path).is_relative_to(folder):  # else Numba fell back on a place with no hash
                        compiled._cache = store
            finally:
                numba.config.CACHE_DIR = usual
        return compiled

    return decorate


kernel = _cached(**_OPTIONS, **_NO_WRAPPER)
"""Decorator for a function that Python calls."""

lean_kernel = _cached(_nrt=False, **_OPTIONS, **_NO_WRAPPER)
"""The same for one that makes no arrays. Views then cost nothing, where otherwise each is counted with an atomic."""

helper = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS, **_NO_WRAPPER)
"""Decorator for a function that only kernels call; it is compiled into them."""
