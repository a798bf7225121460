"""Values kept on a GPU while they fit, then in pinned host memory, then on disk.

Fits go through their shards again and again. A cache that made room for each one that it was asked for would push out
just what is needed next. So only a new value makes room here, and the rest of a scan streams past the resident set.
There are two exceptions. A resident that has been idle through two scans gives way to anything. And a large one gives
way to a small one, which is an index: those are used more often, and share their arrays.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hdfe_dask.gpu.launch import synchronize
from hdfe_dask.gpu.transport import Offloaded, take_apart
from hdfe_dask.reduce.store import Slot, Store

_LARGER = 4

_Arrays = frozenset[tuple[int, int]]
"""The addresses and sizes of a value's arrays, which other values may share."""


class DeviceStore(Store):
    def __init__(self, device_capacity: int, capacity: int, ceiling: int, parent: Path) -> None:
        super().__init__(capacity, ceiling, parent)
        self.device_capacity, self.on_device = device_capacity, 0
        self._names: dict[Slot, str | None] = {}
        self._resident: dict[Slot, _Arrays] = {}  # from the one used longest ago
        self._copies: dict[Slot, Slot] = {}
        self._uses: dict[Slot, tuple[int, int]] = {}  # when each was used the last two times
        self._clock, self._idle_before = itertools.count(1), 0
        self._users: Counter[tuple[int, int]] = Counter()

    @property
    def slots(self) -> list[Slot]:
        with self._lock:
            inner = set(self._copies.values())
            return [*(slot for slot in super().slots if slot not in inner), *self._names]

    def put_many(self, entries: list[tuple[str | None, Any]]) -> list[Slot]:
        self.check_open()
        synchronize()  # another thread may move them from now on
        return [self._put(name, value) for name, value in entries]

    def load(self, slot: Slot) -> Any:
        if not isinstance(value := self.as_it_lies(slot), Offloaded):
            return value
        value = value.restore()
        arrays = _arrays_of(value)
        with self._lock:
            is_away = slot in self._copies and slot not in self._resident
            while (
                is_away and self._needed(arrays) > self.device_capacity and (other := self._victim(_LARGER * slot.size))
            ):
                self._offload(other)
            if is_away and self._needed(arrays) <= self.device_capacity:
                self._admit(slot, value, arrays)
        return value

    def as_it_lies(self, slot: Slot) -> Any:
        """The value, or its `Offloaded` form."""
        with self._lock:
            if slot in self._uses:
                self._idle_before = self._idle_before if slot in self._resident else self._uses[slot][0]
                self._uses[slot] = self._uses[slot][1], next(self._clock)
            if slot in self._resident:
                self._resident[slot] = self._resident.pop(slot)
                return slot.value
            return super().load(self._copies.get(slot, slot))

    def take(self, slots: list[Slot]) -> list[Any]:
        with self._lock:
            values = list(map(self.as_it_lies, slots))
            self.free(slots)
        return [value.restore() if isinstance(value, Offloaded) else value for value in values]

    def free(self, slots: list[Slot]) -> None:
        with self._lock:
            for slot in slots:
                self._dismiss(slot)
                self._names.pop(slot, None)
                self._uses.pop(slot, None)
            super().free([*slots, *(self._copies.pop(slot) for slot in slots if slot in self._copies)])

    def close(self, wait: Callable[[], None]) -> None:
        try:
            super().close(wait)
        finally:
            self.free(list(self._names))

    def _put(self, name: str | None, value: Any) -> Slot:
        if not (arrays := _arrays_of(value)):
            return super().put_many([(name, value)])[0]
        slot = Slot(value, sum(size for _, size in arrays))
        with self._lock:
            self._names[slot], self._uses[slot] = name, (0, next(self._clock))
            while self._resident and slot.size <= self.device_capacity < self._needed(arrays):
                self._offload(self._victim(max(own.size for own in self._resident) // _LARGER) or slot)
            self._admit(slot, value, arrays)
            if self.on_device > self.device_capacity:
                self._offload(slot)
        return slot

    def _victim(self, least: int) -> Slot | None:
        """A resident that is idle, or has ``least`` bytes. One with a copy on the host leaves at no cost."""
        resident = list(self._resident)
        if resident and self._uses[resident[0]][1] < self._idle_before:
            return resident[0]
        large = [own for own in resident if own.size >= least]
        return next((own for own in reversed(large) if own in self._copies), large[0] if large else None)

    def _needed(self, arrays: _Arrays) -> int:
        return self.on_device + sum(own[1] for own in arrays if own not in self._users)

    def _admit(self, slot: Slot, value: Any, arrays: _Arrays) -> None:
        slot.value, self._resident[slot], self.on_device = value, arrays, self._needed(arrays)
        self._users.update(arrays)

    def _offload(self, slot: Slot) -> None:
        if slot in self._resident and slot not in self._copies:
            self._copies[slot] = super().put_many([(self._names[slot], Offloaded.of(slot.value))])[0]
        self._dismiss(slot)

    def _dismiss(self, slot: Slot) -> None:
        if (arrays := self._resident.pop(slot, None)) is not None:
            slot.value = None
            self._users.subtract(arrays)
            for own in (own for own in arrays if not self._users[own]):
                del self._users[own]
                self.on_device -= own[1]


def _arrays_of(value: Any) -> _Arrays:
    return frozenset((array.data.ptr, int(array.nbytes)) for array in take_apart(value)[1])
