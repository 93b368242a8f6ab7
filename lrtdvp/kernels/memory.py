"""Refuse work that cannot fit, before the operating system kills the process."""

import os
import sys
from contextlib import suppress
from pathlib import Path

_NEGLIGIBLE = 2**25  # Bytes below which asking the system takes longer than the allocation.
_USABLE = 0.9  # The rest is for what the estimates leave out, such as temporary arrays.


class MemoryLimitError(MemoryError):
    """Raised in advance, with the amount that would be needed."""


def _kernel_figure(file: str, field: str) -> int:
    lines = Path(file).read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith(field))


def _cgroup_limits() -> list[int]:
    """The limits set by a container or a batch system, on this group and those above it."""
    limits = []
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (Path(group), *Path(group).parents):
                with suppress(OSError, ValueError):
                    file = Path("/sys/fs/cgroup", controllers, *folder.parts[1:], name)
                    limits.append(int(file.read_text()))
    return limits


def available() -> float:
    """Bytes that this process can still take; infinite where the system does not say."""
    room = [float("inf")]
    with suppress(OSError, ValueError, AttributeError):
        room.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    if sys.platform == "linux":
        import resource

        with suppress(OSError, StopIteration):
            room.append(_kernel_figure("/proc/meminfo", "MemAvailable"))
            for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
                limit = resource.getrlimit(kind)[0]
                if limit != resource.RLIM_INFINITY:
                    room.append(limit - _kernel_figure("/proc/self/status", used))
            resident = _kernel_figure("/proc/self/status", "VmRSS")
            room += [limit - resident for limit in _cgroup_limits()]
    return max(0, min(room))


def fits(size: float) -> bool:
    return size < _NEGLIGIBLE or size < _USABLE * available()


def require(size: float, what: str, advice: str) -> None:
    if not fits(size):
        raise MemoryLimitError(
            f"{what} needs about {size / 1e9:.3g} GB of memory, and "
            f"{available() / 1e9:.3g} GB is available. {advice}"
        )
