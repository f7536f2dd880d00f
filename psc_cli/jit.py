"""The one set of compiler options that every kernel uses."""

import numba

# NaN and infinity keep their meaning: flagged data may hold them.
_FAST = {"contract", "reassoc", "arcp", "nsz"}

kernel = numba.njit(cache=True, nogil=True, fastmath=_FAST, error_model="numpy")
"""Decorator for a function that Python calls."""

helper = numba.njit(nogil=True, fastmath=_FAST, error_model="numpy", forceinline=True, no_cpython_wrapper=True)
"""Decorator for a function that only kernels call; it is compiled into them."""
