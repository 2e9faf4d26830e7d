"""Numba's compiler, with its cache on disk. Numba is slow to load, so import this late."""

import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from aoecheck.support.progress import progress

LOADING = "Loading compiled code; its first use compiles it, in about 15 s"


def cached_njit(function: Callable[..., Any], helpers: Iterable[Path] = (), **settings: Any) -> Any:
    """`helpers` are the files of the compiled functions that it calls."""
    # Numba's cache only watches the function's own file, so its name must stand for the others.
    sources = b"".join(path.read_bytes() for path in helpers)
    function.__qualname__ += f"_{zlib.crc32(sources):08x}"
    try:
        return numba.njit(function, cache=True, **settings)
    except RuntimeError:  # No folder for the cache can be written.
        return numba.njit(function, **settings)


class _LoadingNotice(event.Listener):
    """A function is compiled at its first call, which would look like work that has stalled."""

    def on_start(self, _: event.Event) -> None:
        progress(LOADING)

    def on_end(self, _: event.Event) -> None:
        pass


# Each thread that waits for the compiler takes this lock, and not only the one that runs it.
event.register("numba:compiler_lock", _LoadingNotice())
