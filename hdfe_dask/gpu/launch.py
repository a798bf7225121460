"""Compiles the .cu files and launches their kernels."""

import functools
import importlib
from importlib import resources
from typing import Any

import numpy as np

from hdfe_dask.backend import Array

FILES = ("keys", "rows", "meat", "likelihood", "conditional", "random", "neighbours")
OPTIONS = ("--std=c++17",)
THREADS = 256

_MOST_BLOCKS = 1 << 16


def cupy() -> Any:
    return importlib.import_module("cupy")


def synchronize() -> None:
    """Wait for this thread's work."""
    cupy().cuda.get_current_stream().synchronize()


def source(file: str) -> str:
    """A file's text after the common header. Comments lose their symbols, since not every locale can write them."""
    folder = resources.files("hdfe_dask.gpu")
    text = "\n".join((folder / name).read_text(encoding="utf-8") for name in ("common.cuh", f"{file}.cu"))
    return text.encode("ascii", "replace").decode()


def launch(name: str, blocks: int, *arguments: Any, threads: int = THREADS) -> None:
    """Run ``"file.kernel"``. Whole numbers go as int64 and None as a null pointer.

    A raw kernel sees only addresses, so arrays must come from `typed`, or be made for the call.
    """
    if blocks:
        values = (
            np.uint64(0) if a is None else np.int64(a) if isinstance(a, (int, np.integer)) else a for a in arguments
        )
        _function(cupy(), name)((blocks,), (threads,), tuple(values))


def for_each(name: str, count: int, *arguments: Any) -> None:
    """Run a kernel that strides over ``count`` items."""
    launch(name, min(blocks_for(count, THREADS), _MOST_BLOCKS), *arguments)


def blocks_for(count: int, each: int) -> int:
    return -(-count // each)


def typed(array: Array | None, dtype: Any = np.float64) -> Array:
    """A contiguous array of the type that a kernel expects, copied only if it is not one already."""
    return None if array is None else cupy().ascontiguousarray(array, dtype=dtype)


@functools.cache
def _function(library: Any, name: str) -> Any:
    file, kernel = name.split(".")
    return _module(library, file).get_function(kernel)


@functools.cache
def _module(library: Any, file: str) -> Any:
    """CuPy keeps the compiled code on disk."""
    return library.RawModule(code=source(file), options=OPTIONS)
