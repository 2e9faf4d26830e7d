"""Numba's compiler, with the settings on which the bounds rest."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from aoecheck.support.machine_code import cached_njit

# A fused multiply-add rounds once in place of twice. Nothing else may be rearranged.
_SETTINGS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy", "nogil": True}
_HELPERS = ("best_rules.py", "compiling.py", "legs.py", "windows.py")


def compiled(function: Callable[..., Any]) -> Any:
    helpers = map(Path(__file__).with_name, _HELPERS)
    return cached_njit(function, helpers, **_SETTINGS)


def inner(function: Callable[..., Any]) -> Any:
    """For what only compiled code calls, which needs no wrappers and no cache of its own."""
    settings = _SETTINGS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**settings)(function)
