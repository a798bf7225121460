"""Scratch files that outlive neither their use nor, for long, a process that is killed.

Each has a lock file beside it, which its process holds. The system frees the lock however the process ends, so a later
run can tell what was abandoned from what another run is still using.
"""

from __future__ import annotations

import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

import locket

from hdfe_dask.errors import DeviceError

PREFIX = "hdfe-"


def folder() -> Path:
    """Where scratch files go."""
    import dask

    return Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


def free_bytes() -> int:
    """On the disk of the scratch folder, which need not exist yet."""
    for place in (folder(), *folder().parents):
        with suppress(OSError):
            return shutil.disk_usage(place).free
    return 0


@contextmanager
def claimed(parent: Path, prefix: str) -> Iterator[Path]:
    """A new name in ``parent``. Whatever has that name at the end is removed."""
    path = parent / f"{prefix}{uuid.uuid4().hex[:12]}"
    with ExitStack() as stack:
        stack.callback(_remove, _lock(path))
        with suppress(OSError):  # some network disks have no locks
            stack.enter_context(locket.lock_file(str(_lock(path))))
        stack.callback(_remove, path)
        yield path


def sweep(parent: Path, prefix: str, rescue: Callable[[Path], None] = lambda path: None) -> None:
    """Remove what was `claimed` by processes that are gone, once ``rescue`` has seen it."""
    pattern, names = re.compile(rf"{re.escape(prefix)}[0-9a-f]{{12}}\.lock"), []
    with suppress(OSError):
        names = list(filter(pattern.fullmatch, os.listdir(parent)))  # noqa: PTH208
    for lock in (parent / name for name in names):
        with suppress(OSError, locket.LockError):
            if lock.is_symlink() or lock.stat().st_size or lock.stat().st_uid != getattr(os, "geteuid", lambda: 0)():
                continue
            with locket.lock_file(str(lock), timeout=0):
                rescue(lock.with_suffix(""))
                _remove(lock.with_suffix(""))
            _remove(lock)


def nameless_file() -> IO[bytes]:
    """One that the system removes when it is closed."""
    with disk_errors():
        folder().mkdir(parents=True, exist_ok=True)
        return tempfile.TemporaryFile(dir=folder(), buffering=0)


@contextmanager
def disk_errors(parent: Path | None = None) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DeviceError(
            f"Cannot write to the scratch folder in {parent or folder()}: {error.strerror or error}. Free some space "
            "there, raise memory_limit, or point Dask's temporary-directory (the variable DASK_TEMPORARY_DIRECTORY) at "
            "a larger disk."
        ) from error


def _lock(path: Path) -> Path:
    return path.with_name(f"{path.name}.lock")


def _remove(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink(missing_ok=True)
