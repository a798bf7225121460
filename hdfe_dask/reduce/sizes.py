"""Tells a cluster's workers how large held values are, so that they spill and place them well."""

import pickle
from dataclasses import dataclass
from typing import Any

from dask.sizeof import sizeof


@dataclass(frozen=True)
class Sized:
    """A held value on a cluster. Dask would otherwise count a dataclass of arrays as a few bytes."""

    value: Any


def _array_bytes(sized: Sized) -> int:
    buffers: list[pickle.PickleBuffer] = []
    header = pickle.dumps(sized.value, protocol=5, buffer_callback=buffers.append)
    return len(header) + sum(buffer.raw().nbytes for buffer in buffers)


sizeof.register(Sized, _array_bytes)
