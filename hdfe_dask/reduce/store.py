"""Values kept in memory while they fit, and on disk past that."""

from __future__ import annotations

import itertools
import mmap
import pickle
import threading
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hdfe_dask import scratch
from hdfe_dask.reduce import memory

_ALIGN = 64


class Closed(Exception):
    """Ends a task that outlived its fit."""


@dataclass(frozen=True)
class _Record:
    """A value on disk: its pickle, which is small, and the places of its arrays in a file."""

    path: Path
    header: bytes
    spans: list[tuple[int, int]]


@dataclass(eq=False)
class Slot:
    """One stored value. ``record`` is set once it has moved to disk."""

    value: Any
    size: int = 0
    record: _Record | None = None


class Store:
    """Thread-safe. Arrays are written as they lie in memory and mapped back, with no decoding.

    Args:
        capacity: the bytes that may stay in memory.
        ceiling: the resident size of the process above which values go to disk whatever the count says.
        parent: where the scratch folder is made, once it is needed.
    """

    def __init__(self, capacity: int, ceiling: int, parent: Path) -> None:
        self.spilled = 0
        self._capacity, self._ceiling, self._parent = capacity, ceiling, parent
        self.used = self._freed = 0
        self._in_memory: dict[Slot, None] = {}
        self._on_disk: dict[Slot, None] = {}
        self._files: dict[Path, threading.Lock] = {}
        self._folder: Path | None = None
        self._claim = ExitStack()
        self._numbers = itertools.count()
        self._lock = threading.RLock()
        self._closed = False

    @property
    def slots(self) -> list[Slot]:
        with self._lock:
            return [*self._in_memory, *self._on_disk]

    def put(self, value: Any) -> Slot:
        return self.put_many([(None, value)])[0]

    def put_many(self, entries: list[tuple[str | None, Any]]) -> list[Slot]:
        """Store (file name, value) pairs. Values that name the same file share it, and are freed together."""
        self.check_open()
        slots = [Slot(value, sum(len(buffer) for buffer in _dump(value)[1])) for _, value in entries]
        size = sum(slot.size for slot in slots)
        roomy = size < 4096 or self._below_ceiling()
        with self._lock:
            if roomy and self.used + size <= self._capacity:
                self.used += size
                self._in_memory.update(dict.fromkeys(slots))
                return slots
        for (name, _), slot in zip(entries, slots, strict=True):
            self._spill(slot, name)
        return slots

    def check_open(self) -> None:
        if self._closed:
            raise Closed

    def load(self, slot: Slot) -> Any:
        value, record = slot.value, slot.record  # in this order, since a spill sets the record first
        return value if record is None else _read([record])[0]

    def take(self, slots: list[Slot]) -> list[Any]:
        """Load values and free their slots, mapping each file once."""
        with self._lock:
            on_disk = iter(_read([slot.record for slot in slots if slot.record is not None]))
            values = [slot.value if slot.record is None else next(on_disk) for slot in slots]
        self.free(slots)
        return values

    def free(self, slots: list[Slot]) -> None:
        with self._lock:
            paths = {slot.record.path for slot in slots if slot.record is not None}
            for slot in slots:
                if slot in self._in_memory:
                    del self._in_memory[slot]
                    self.used -= slot.size
                    self._freed += slot.size
                self._on_disk.pop(slot, None)
                slot.value = slot.record = None
            for path in paths:
                self._files.pop(path, None)
            overdue = self._freed > 128 << 20
            if overdue:
                self._freed = 0
        for path in paths:
            try:
                path.unlink(missing_ok=True)
            except PermissionError:
                continue  # Windows keeps a mapped file; it goes with the folder
        if overdue:
            memory.give_back()

    def allow(self, capacity: int) -> None:
        """Set the capacity anew."""
        self._capacity = capacity
        self.shrink(capacity)

    def shrink(self, capacity: int) -> None:
        """Lower the capacity, moving the largest values to disk as needed."""
        with self._lock:
            self._capacity = min(self._capacity, capacity)
            if self.used <= max(self._capacity, 0):
                return
            for slot in sorted(self._in_memory, key=lambda slot: -slot.size):
                if self.used > self._capacity:
                    self._spill(slot, None)
                    del self._in_memory[slot]
                    self.used -= slot.size
        memory.give_back()

    def close(self, wait: Callable[[], None]) -> None:
        """Refuse further values, ``wait`` for the writers to stop, and remove everything."""
        self._closed = True
        try:
            wait()
        finally:
            self.free(list(self._in_memory))
            self._claim.close()

    def _below_ceiling(self) -> bool:
        if memory.resident() <= self._ceiling:
            return True
        memory.give_back()
        excess = memory.resident() - self._ceiling
        if excess > 0:  # the tasks take more than was set aside for them
            self.shrink(self.used - excess)
        return excess <= 0

    def _spill(self, slot: Slot, name: str | None) -> None:
        header, buffers = _dump(slot.value)
        spans = []
        with scratch.disk_errors(self._parent):
            with self._lock:
                if self._folder is None:
                    self._parent.mkdir(parents=True, exist_ok=True)
                    (folder := self._claim.enter_context(scratch.claimed(self._parent, scratch.PREFIX))).mkdir(0o700)
                    self._folder = folder
                path = self._folder / (name or f"value-{next(self._numbers)}")
                writing = self._files.setdefault(path, threading.Lock())
                self.spilled += slot.size
            with writing, path.open("ab") as file:
                for buffer in buffers:
                    file.write(bytes(_ALIGN - file.tell() % _ALIGN))
                    spans.append((file.tell(), len(buffer)))
                    file.write(buffer)
        with self._lock:
            slot.record, slot.value, self._on_disk[slot] = _Record(path, header, spans), None, None


def _dump(value: Any) -> tuple[bytes, list[memoryview]]:
    buffers: list[pickle.PickleBuffer] = []
    header = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return header, [buffer.raw() for buffer in buffers]


def _read(records: list[_Record]) -> list[Any]:
    """The pickles never leave this process; only raw array bytes come from the files."""
    views = {}
    for path in {record.path for record in records if record.spans}:
        with path.open("rb") as file:
            views[path] = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
    return [
        pickle.loads(record.header, buffers=[views[record.path][start : start + size] for start, size in record.spans])
        for record in records
    ]
