"""The memory limit, checked against an estimate before anything large is built."""

import os
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from decimal import Decimal
from functools import cache
from pathlib import Path

from aoecheck.support.cgroups import cgroup_limit
from aoecheck.support.decimals import positive_number
from aoecheck.support.errors import InputError

GIGABYTE = 10**9
# Each `ulimit` flag with its resource, and the line of /proc/self/status that counts against it.
_ULIMITS = {"-v": (resource.RLIMIT_AS, "VmSize:"), "-d": (resource.RLIMIT_DATA, "VmData:")}
_LEAST_SHARE_LEFT = 8  # of a ulimit: one part in so many, however much was taken at the start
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
    """The user's limit, or else half of the least that the machine, a cgroup or a ulimit offers."""
    chosen = _chosen.get()
    return min(_ceilings().values()) // 2 if chosen is None else chosen


def _ceilings() -> dict[str, int]:
    """In bytes, by the words for what sets each."""
    ceilings = {"the machine has": os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")}
    if (limit := cgroup_limit()) is not None:
        ceilings["this job's cgroup allows"] = limit
    for flag, (kind, counter) in _ULIMITS.items():
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            left = max(limit - _taken_at_first(counter), limit // _LEAST_SHARE_LEFT)
            ceilings[f"ulimit {flag} leaves"] = left
    return ceilings


@cache
def _taken_at_first(counter: str) -> int:
    """A ulimit counts the libraries' address space, which is far more than their memory."""
    with suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith(counter):
                return int(line.split()[1]) * 1024
    return 0


def limit_text() -> str:
    """The limit, and where it comes from if the user did not choose it."""
    amount = f"{allowed_bytes() / GIGABYTE:.3g} GB"
    if _chosen.get() is not None:
        return amount
    ceilings = _ceilings()
    return f"{amount}, half of what {min(ceilings, key=ceilings.__getitem__)}"


def require_memory(needed_bytes: int, states: int, remedy: str, counted: str = "states") -> None:
    if needed_bytes <= allowed_bytes():
        return
    size = f"{states:,}" if states < 10**15 else f"{Decimal(states):.1e}"
    # A higher limit is no remedy if the memory is not there.
    could_fit = needed_bytes <= min(_ceilings().values())
    lift = ", or lift the limit with `max_memory=GB`" if could_fit else ""
    raise InputError(
        f"Too large: up to {size} {counted} would need about "
        f"{Decimal(needed_bytes) / GIGABYTE:.3g} GB of memory, and the limit (`max_memory`) is "
        f"{limit_text()}. {remedy}{lift}."
    )
