"""Numba's compiler, with the settings on which the bounds rest."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

LOADING = "Loading the solver, which is compiled on its first use"
# A fused multiply-add rounds once in place of twice. Nothing else may be rearranged.
_SETTINGS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy", "nogil": True}
_SHARED_SOURCES = ("best_rules.py", "compiling.py", "legs.py", "windows.py")


def compiled(function: Callable[..., Any]) -> Any:
    # Numba's cache only watches the function's own file, so its name must stand for the others.
    sources = b"".join(Path(__file__).with_name(name).read_bytes() for name in _SHARED_SOURCES)
    function.__qualname__ += f"_{zlib.crc32(sources):08x}"
    try:
        return numba.njit(cache=True, **_SETTINGS)(function)
    except RuntimeError:  # No folder for the cache can be written.
        return numba.njit(**_SETTINGS)(function)


def inner(function: Callable[..., Any]) -> Any:
    """For what only compiled code calls, which needs no wrappers and no cache of its own."""
    settings = _SETTINGS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**settings)(function)
