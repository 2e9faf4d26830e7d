"""The memory limit, checked against an estimate before anything large is built."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from decimal import Decimal
from pathlib import Path

from aoecheck.support.decimals import positive_number
from aoecheck.support.errors import InputError

GIGABYTE = 10**9
_chosen: ContextVar[int | None] = ContextVar("max_memory", default=None)


@contextmanager
def memory_limit(gigabytes: float | None) -> Iterator[None]:
    """Apply a user's `max_memory` within the block; None leaves the limit as it is."""
    limit = _chosen.get()
    if gigabytes is not None:
        limit = int(positive_number(gigabytes, "`max_memory`") * GIGABYTE)
    token = _chosen.set(limit)
    try:
        yield
    finally:
        _chosen.reset(token)


def allowed_bytes() -> int:
    """The user's limit, or else half of what the machine or its container has."""
    if (limit := _chosen.get()) is not None:
        return limit
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(OSError, ValueError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total // 2


def require_memory(needed_bytes: int, states: int, remedy: str) -> None:
    if needed_bytes > allowed_bytes():
        size = f"{states:,}" if states < 10**15 else f"{Decimal(states):.1e}"
        raise InputError(
            f"Too large: up to {size} states would need about "
            f"{Decimal(needed_bytes) / GIGABYTE:.3g} GB of memory, and the limit is "
            f"{allowed_bytes() / GIGABYTE:.3g} GB. {remedy}, or lift the limit with "
            "`max_memory=GB`."
        )
