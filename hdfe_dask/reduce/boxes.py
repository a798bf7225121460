"""Wrappers that tell a cluster's workers how large held values are, where they lie, and how to move them.

Dask would count a dataclass of arrays as a few bytes, and dask-cuda would not know that it is on the device.
"""

import functools
import importlib
import pickle
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.sizeof import sizeof
from distributed.protocol import dask_deserialize, dask_serialize
from distributed.protocol.cuda import cuda_deserialize, cuda_serialize

from hdfe_dask.backend import Backend
from hdfe_dask.gpu.launch import cupy, typed
from hdfe_dask.gpu.transport import put_together, take_apart


@dataclass(frozen=True)
class Box:
    value: Any


@dataclass(frozen=True)
class DeviceBox(Box):
    def __post_init__(self) -> None:
        _register_with_dask_cuda()


def box(backend: Backend, value: Any) -> Box:
    return DeviceBox(value) if backend.name == "cuda" and take_apart(value)[1] else Box(value)


@functools.cache
def _register_with_dask_cuda() -> None:
    try:
        dispatch = importlib.import_module("dask_cuda.is_device_object").is_device_object
    except ImportError:
        return  # a plain worker with a GPU spills by size alone
    dispatch.register(DeviceBox, lambda _: True)


def _host_bytes(held: Box) -> int:
    buffers: list[pickle.PickleBuffer] = []
    header = pickle.dumps(held.value, protocol=5, buffer_callback=buffers.append)
    return len(header) + sum(buffer.raw().nbytes for buffer in buffers)


def _device_bytes(held: DeviceBox) -> int:
    header, arrays = take_apart(held.value)
    return len(header) + sum(int(array.nbytes) for array in arrays)


def _to_device_frames(held: DeviceBox) -> tuple[dict[str, Any], list[Any]]:
    """For transports that send device memory, such as UCX."""
    header, arrays = take_apart(held.value)
    frames = [typed(array, array.dtype).reshape(-1).view("uint8") for array in arrays if array.size]
    return {"pickle": header, "arrays": [(array.dtype.str, array.shape) for array in arrays]}, frames


def _to_host_frames(held: DeviceBox) -> tuple[dict[str, Any], list[Any]]:
    header, frames = _to_device_frames(held)
    return header, [memoryview(cupy().asnumpy(frame)) for frame in frames]


def _from_frames(header: dict[str, Any], frames: list[Any]) -> DeviceBox:
    xp, rest = cupy(), iter(frames)
    arrays = [
        xp.asarray(next(rest)).view(dtype).reshape(tuple(shape)) if all(shape) else xp.empty(tuple(shape), dtype)
        for dtype, shape in header["arrays"]
    ]
    xp.cuda.get_current_stream().synchronize()
    return DeviceBox(put_together(header["pickle"], arrays))


def _from_host_frames(header: dict[str, Any], frames: list[Any]) -> DeviceBox:
    return _from_frames(header, [np.frombuffer(frame, np.uint8) for frame in frames])


sizeof.register(Box, _host_bytes)
sizeof.register(DeviceBox, _device_bytes)
dask_serialize.register(DeviceBox, _to_host_frames)
dask_deserialize.register(DeviceBox, _from_host_frames)
cuda_serialize.register(DeviceBox, _to_device_frames)
cuda_deserialize.register(DeviceBox, _from_frames)
