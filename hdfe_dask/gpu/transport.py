"""Takes values that hold device arrays apart, to measure them, move them to the host, and bring them back."""

from __future__ import annotations

import copyreg
import importlib
import io
import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from hdfe_dask.backend import Array, Host
from hdfe_dask.gpu.launch import cupy, synchronize, typed


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=5)
        self.found: dict[int, tuple[int, Array]] = {}
        self._kind = cupy().ndarray

    def persistent_id(self, item: Any) -> int | None:
        return self.found.setdefault(id(item), (len(self.found), item))[0] if isinstance(item, self._kind) else None


class _Unpickler(pickle.Unpickler):
    arrays: Sequence[Array]

    def persistent_load(self, place: Any) -> Array:
        return self.arrays[place]


def take_apart(value: Any, reducers: Mapping[type, Any] | None = None) -> tuple[bytes, list[Array]]:
    """A pickle of all but the device arrays, and those arrays. ``reducers`` replace some types' ``__reduce__``."""
    pickler = _Pickler(buffer := io.BytesIO())
    pickler.dispatch_table = {**copyreg.dispatch_table, **(reducers or {})}
    pickler.dump(value)
    return buffer.getvalue(), [array for _, array in pickler.found.values()]


def put_together(header: bytes, arrays: Sequence[Array]) -> Any:
    unpickler = _Unpickler(io.BytesIO(header))
    unpickler.arrays = arrays
    return unpickler.load()


@dataclass(frozen=True)
class Offloaded:
    """A value whose arrays wait on the host, in pinned memory so that they go back at the bus's full speed."""

    header: bytes
    arrays: list[Host]

    @staticmethod
    def of(value: Any) -> Offloaded:
        header, arrays = take_apart(value)
        pinned = [importlib.import_module("cupyx").empty_pinned(array.shape, array.dtype) for array in arrays]
        for array, out in zip(arrays, pinned, strict=True):
            if array.size:
                typed(array, array.dtype).get(out=out)
        return Offloaded(header, pinned)

    def restore(self) -> Any:
        arrays = [cupy().asarray(array) for array in self.arrays]
        synchronize()  # the host's copy may be freed from here on
        return put_together(self.header, arrays)
