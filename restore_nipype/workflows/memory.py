"""Keeping a study within the memory that it may use. At the limit, libraries crash or hang without a word."""

from collections.abc import Iterable
from pathlib import Path

from restore_nipype.core.cpus import address_space_gb, available_memory
from restore_nipype.core.errors import InputError
from restore_nipype.interfaces.framework.memory import Memory
from restore_nipype.workflows.nodes import joined_shape

# Address space that is reserved and never filled: by the libraries, and by each thread's stack and heap.
_RESERVED_GB, _RESERVED_BY_THREAD_GB = 0.5, 0.075


def check_memory(series: list[Path], stages: Iterable[Memory], n_threads: int) -> None:
    """Refuse a scan whose hungriest stage would not fit."""
    shape = joined_shape(series)
    needed, limit = max(stage.gb(shape) for stage in stages), available_memory()
    if needed > limit.gb:
        raise InputError(
            f"{series[0]}: it needs about {needed:.2f} GB of memory, but {limit.source} allows "
            f"{limit.gb:.2f}. Ask for more, or crop the image."
        )
    needed += _RESERVED_GB + _RESERVED_BY_THREAD_GB * n_threads
    if needed > address_space_gb():
        raise InputError(
            f"{series[0]}: it needs about {needed:.2f} GB of virtual memory with {n_threads} threads, but "
            f"ulimit allows {address_space_gb():.2f}. Raise that limit, or lower --nprocs."
        )
