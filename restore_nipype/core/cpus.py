"""How many cores, and how much memory, this process may use."""

import ctypes
import math
import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from restore_nipype.core.mapped import release_mapped_pages

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # in glibc's malloc.h
_LARGE = 2**23  # bytes; more than a volume, and less than a series


class MemoryLimit(NamedTuple):
    """``source`` is what sets it, as a phrase such as "the SLURM job"."""

    gb: float
    source: str


def available_threads() -> int:
    """Return the least of the cores that the system, a SLURM job and a container's CPU quota allow."""
    import loky  # slow to import, and `--help` has no need of it

    cores: int = loky.cpu_count()
    return min(cores, _slurm_cores() or cores)


def available_memory() -> MemoryLimit:
    """Return the least of the memory that the machine has, and that a SLURM job and a container allow."""
    job_mb = _variable("SLURM_MEM_PER_NODE") or _variable("SLURM_MEM_PER_CPU") * (
        _variable("SLURM_CPUS_ON_NODE") or _slurm_cores() or 1
    )
    limits = [
        MemoryLimit(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30, "this machine"),
        MemoryLimit(job_mb / 2**10, "the SLURM job"),
        *(MemoryLimit(_bytes(group) / 2**30, "the control group") for group in _control_groups()),
    ]
    return min(limit for limit in limits if limit.gb > 0)


def address_space_gb() -> float:
    """Return what ``ulimit -v`` and ``ulimit -d`` leave to each process; infinite without them."""
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min(math.inf if limit == resource.RLIM_INFINITY else limit / 2**30 for limit in limits)


def _slurm_cores() -> int:
    """SLURM binds a job to its cores only where the cluster is set up to."""
    return _variable("SLURM_CPUS_PER_TASK") or _variable("SLURM_CPUS_ON_NODE")


def _variable(name: str) -> int:
    value = os.environ.get(name, "").strip()
    return int(value) if value.isdecimal() else 0


def _control_groups() -> Iterator[Path]:
    """Yield the folders of this process's group and of those above it, any of which may hold a limit.

    A container often sees its own group at the top, under a path that is still the host's.
    """
    with suppress(OSError, ValueError):  # as on macOS
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):  # version 2 names none
                group = PurePosixPath(path.lstrip("/"))
                top = _CGROUPS / "memory" if controllers else _CGROUPS
                yield from (top / each for each in (group, *group.parents))


def _bytes(group: Path) -> int:
    """Return a group's limit on memory, and 0 where it has none."""
    for name in ("memory.max", "memory.limit_in_bytes"):
        with suppress(OSError, ValueError):  # no limit is written "max"
            return int((group / name).read_text())
    return 0


def share_one_heap() -> None:
    """Give all threads one heap, and keep large arrays out of it. Else much of the peak lies unused."""
    if hasattr(library := ctypes.CDLL(None), "gnu_get_libc_version"):
        for option, value in (
            (_M_ARENA_MAX, 1),
            (_M_MMAP_THRESHOLD, _LARGE),
            (_M_TRIM_THRESHOLD, 4 * _LARGE),
        ):
            library.mallopt(option, value)


def release_free_memory() -> None:
    """Hand the heap's free pages back before a peak, and mapped files'. Taking them up again costs time."""
    release_mapped_pages(0)
    if hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)
