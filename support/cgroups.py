"""The memory that Linux's control groups leave this process, as in a container or a batch job."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

# By the type of file system: version 2, and version 1. Past `memory.high` a process crawls.
_LIMIT_FILES = {"cgroup2": ("memory.max", "memory.high"), "cgroup": ("memory.limit_in_bytes",)}


@cache
def cgroup_limit(root: Path = Path("/")) -> int | None:
    """In bytes: the least limit of this process's group and of those above it, if there is one."""
    limits = []
    with suppress(OSError, ValueError, IndexError):
        for path in _limit_files(root):
            with suppress(OSError, ValueError):  # A group with no limit has no file, or says "max".
                limits.append(int(path.read_text()))
    return min(limits, default=None)


def _limit_files(root: Path) -> Iterator[Path]:
    groups = _own_groups(root)
    for line in (root / "proc/self/mountinfo").read_text().splitlines():
        mount, _, file_system = line.partition(" - ")
        kind = file_system.split()[0]
        if kind not in groups:
            continue
        mounted_group, mount_point = mount.split()[3:5]
        # A container mounts its own group alone, and may still be told the host's name for it.
        inner = PurePosixPath()
        if groups[kind].is_relative_to(mounted_group):
            inner = groups[kind].relative_to(mounted_group)
        for folder in (inner, *inner.parents):
            for name in _LIMIT_FILES[kind]:
                yield root / mount_point.lstrip("/") / folder / name


def _own_groups(root: Path) -> dict[str, PurePosixPath]:
    """By the type of file system."""
    groups = {}
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            groups["cgroup2"] = PurePosixPath(group)
        elif "memory" in controllers.split(","):
            groups["cgroup"] = PurePosixPath(group)
    return groups
