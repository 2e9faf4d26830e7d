"""Numba's compiler, with the settings on which the bounds rest."""

from collections.abc import Callable
from typing import Any

import numba

# A fused multiply-add rounds once in place of twice. Nothing else may be rearranged.
_SETTINGS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy", "nogil": True}


def compiled(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(cache=True, **_SETTINGS)(function)
    except RuntimeError:  # No folder for the cache can be written.
        return numba.njit(**_SETTINGS)(function)


def inner(function: Callable[..., Any]) -> Any:
    """For what only compiled code calls, which needs no wrappers and no cache of its own."""
    settings = _SETTINGS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**settings)(function)
