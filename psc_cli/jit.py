"""The one set of compiler options that every kernel uses."""

import numba

# NaN and infinity keep their meaning: flagged data may hold them.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "arcp", "nsz"}}
_NO_WRAPPER = {"no_cfunc_wrapper": True}

kernel = numba.njit(cache=True, **_OPTIONS, **_NO_WRAPPER)
"""Decorator for a function that Python calls."""

lean_kernel = numba.njit(cache=True, _nrt=False, **_OPTIONS, **_NO_WRAPPER)
"""The same for one that makes no arrays. Views then cost nothing, where otherwise each is counted with an atomic."""

helper = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS, **_NO_WRAPPER)
"""Decorator for a function that only kernels call; it is compiled into them."""
