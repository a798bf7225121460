"""Values kept on a GPU while they fit, then in pinned host memory, then on disk."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

from hdfe_dask.gpu.transport import Offloaded, take_apart
from hdfe_dask.reduce.store import Slot, Store


class DeviceStore(Store):
    def __init__(self, device_capacity: int, capacity: int, ceiling: int, parent: Path) -> None:
        super().__init__(capacity, ceiling, parent)
        self._device_room = device_capacity
        self._on_device: dict[Slot, int] = {}

    @property
    def slots(self) -> list[Slot]:
        with self._lock:
            return [*super().slots, *self._on_device]

    def put_many(self, entries: list[tuple[str | None, Any]]) -> list[Slot]:
        self.check_open()
        slots: list[Slot | None] = []
        leaving = []
        for name, value in entries:
            header, arrays = take_apart(value)
            size = sum(array.nbytes for array in arrays)
            with self._lock:
                slot = Slot(value, size) if arrays and size <= self._device_room else None
                if slot is not None:
                    self._device_room -= size
                    self._on_device[slot] = size
            if slot is None:
                leaving.append((name, Offloaded.of(header, arrays) if arrays else value))
            slots.append(slot)
        on_host = iter(super().put_many(leaving))
        return [slot or next(on_host) for slot in slots]

    def load(self, slot: Slot) -> Any:
        return _restored(super().load(slot))

    def take(self, slots: list[Slot]) -> list[Any]:
        return list(map(_restored, super().take(slots)))

    def free(self, slots: list[Slot]) -> None:
        with self._lock:
            self._device_room += sum(self._on_device.pop(slot, 0) for slot in slots)
        super().free(slots)

    def close(self, wait: Callable[[], None]) -> None:
        try:
            super().close(wait)
        finally:
            self.free(list(self._on_device))


def _restored(value: Any) -> Any:
    return value.restore() if isinstance(value, Offloaded) else value
