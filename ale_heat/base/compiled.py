"""Numba, set up the same way for every kernel."""

from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered for SIMD, but NaN and infinity must survive: they signal failure.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "nogil": True}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder to keep the cache in: compile in each process
        return numba.njit(**_OPTIONS)(function)
