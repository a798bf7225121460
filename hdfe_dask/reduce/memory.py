"""How much memory this process has and uses."""

import ctypes
import functools
import os
import sys
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa

_CGROUP_FILES = [
    ("memory.max", "memory.current", "memory.stat", "inactive_file"),
    ("memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes", "memory/memory.stat", "total_inactive_file"),
]
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_WATCH_SECONDS = 0.2
_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
_process = functools.cache(psutil.Process)


def resident() -> int:
    return int(_process(os.getpid()).memory_info().rss)


def free(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int:
    """Bytes that this process could still take: the least left by the machine and by each enclosing cgroup."""
    room = [int(psutil.virtual_memory().available)]
    lines = membership.read_text().splitlines() if membership.exists() else []
    groups = {Path(line.split(":", 2)[2].lstrip("/")) for line in lines} | {Path()}
    for group in {level for own in groups for level in (own, *own.parents)}:
        for *names, cache in _CGROUP_FILES:
            try:
                limit, used, stat = ((root / Path(name).parent / group / Path(name).name).read_text() for name in names)
                reclaimable = dict(line.split() for line in stat.splitlines()).get(cache, 0)
                room.append(int(limit) - int(used) + int(reclaimable))
            except (OSError, ValueError):
                continue  # no such cgroup, or no limit on it
    return max(min(room), 0)


def give_back() -> None:
    """Return freed pages to the system; the allocators keep them otherwise, and they count as resident."""
    pa.default_memory_pool().release_unused()
    if _trim is not None:
        _trim(0)


@functools.cache
def reuse_small_blocks() -> None:
    """Otherwise glibc returns each tile's arrays to the system, and maps them anew for the next.

    It keeps blocks of up to the size of the largest that it has seen freed, unless told not to, as Dask's workers are.
    """
    if _trim is not None and "MALLOC_TRIM_THRESHOLD_" in os.environ:
        set_option = ctypes.CDLL(None).mallopt
        set_option(_TRIM_THRESHOLD, 64 << 20)
        set_option(_MMAP_THRESHOLD, 32 << 20)
    np.empty(30 << 20, np.uint8)


def trim_above(size: int) -> None:
    """From now on, `give_back` whenever this process holds more.

    Dask spills on a thread of its own, also while it has paused a worker's tasks, and what that frees stays with the
    allocator. The worker would spill all that it has, stay paused, or be killed, with half of its memory unused.
    """

    def watch() -> None:
        while True:
            time.sleep(_WATCH_SECONDS)
            if resident() > size:
                give_back()

    threading.Thread(target=watch, name="hdfe-trim", daemon=True).start()
