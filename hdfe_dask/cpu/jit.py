"""How kernels are compiled: for stated types, without the GIL, at their first call, and once for each machine."""

import atexit
import functools
import os
import re
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from dask.system import CPU_COUNT
from numba import types
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}  # fused multiply-adds, and nothing unsafe
_MAKERS = frozenset(["empty", "zeros", "ones", "full", "array", "arange", "copy"])
_SCALARS = {
    "f8": types.float64,
    "f4": types.float32,
    "i8": types.int64,
    "i4": types.int32,
    "i2": types.int16,
    "i1": types.int8,
    "u8": types.uint64,
    "u2": types.uint16,
    "u1": types.uint8,
    "b1": types.boolean,
}


USUAL = ("forming", "schur", "likelihood", "rows", "graph", "coded", "keys", "sweeper")
"""The modules of most fits' kernels. A first fit starts on the last two by itself, and comes to the others later."""


class Variant:
    """A function for one signature."""

    def __init__(self, function: Any, signature: str, number: int) -> None:
        self.module, self.is_single = function.__module__.rpartition(".")[2], number > 0 and "f4" in signature
        self._options = _options(function)
        self._types, self._compiled = tuple(map(_parse, signature.split())), None
        # Numba names a function's cache after it, and two processes that add to one cache can mix up its entries.
        self._function = FunctionType(function.__code__, function.__globals__)
        self._function.__qualname__ = f"{function.__qualname__}_{number}"

    def compiled(self) -> Any:
        if self._compiled is None:
            with _compiling:
                self._compiled = self._compiled or self._compile()
        return self._compiled

    def _compile(self) -> Any:
        try:
            with event.install_listener("numba:compile", _Missed(self.module in USUAL and not self.is_single)):
                return numba.njit([self._types], nogil=True, cache=True, **self._options)(self._function)
        except (RuntimeError, OSError):  # neither the package's folder nor the user's cache can be written
            return numba.njit([self._types], nogil=True, **self._options)(self._function)


VARIANTS: list[Variant] = []
_compiling = threading.Lock()


def kernel(*signatures: str) -> Callable[[F], F]:
    """A function with a signature such as ``"f8[2] i8 !f8[1]"``, or with several that differ in the sizes of numbers.

    The number in brackets is an array's rank, and ``!`` marks an array that is written to. The others are typed
    read-only, so that one compilation serves Arrow's buffers and NumPy's alike. ``*4`` is a tuple of four integers.
    """
    words = list(zip(*map(str.split, signatures), strict=True))
    places = [at for at, own in enumerate(words) if len(set(own)) > 1]
    sizes = [tuple(int(re.findall(r"\d+", own.split()[at])[0]) for at in places) for own in signatures]

    def build(function: F) -> F:
        VARIANTS.extend(own := [Variant(function, signature, at) for at, signature in enumerate(signatures)])
        by_size = dict(zip(sizes, own, strict=True))

        @functools.wraps(function)
        def call(*given: Any) -> Any:
            size = tuple(len(given[at]) if isinstance(given[at], tuple) else given[at].itemsize for at in places)
            return by_size[size].compiled()(*given)

        return cast(F, call)

    return build


class _Missed(event.Listener):  # type: ignore[misc]
    """A usual kernel that is not in the cache means that others are not either."""

    def __init__(self, is_usual: bool) -> None:
        self._is_usual = is_usual

    def on_start(self, _: Any) -> None:
        if self._is_usual:
            _compile_ahead()

    def on_end(self, _: Any) -> None:
        pass


@functools.cache
def _compile_ahead() -> None:
    """Numba compiles on one core, so a second process fills the cache meanwhile. It does not outlive this one."""
    if os.environ.get("HDFE_COMPILE_AHEAD") == "0" or CPU_COUNT < 2 or hasattr(sys, "frozen"):
        return
    command, quiet = [sys.executable, "-P", "-m", "hdfe_dask.cpu.precompile", "--usual"], subprocess.DEVNULL
    with suppress(OSError, TypeError):
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
        helper = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet, env=environment)
        threading.Thread(target=helper.wait, daemon=True).start()
        atexit.register(helper.terminate)


def inline(function: F) -> F:
    """A piece of a kernel. A caller in another file keeps its cache when the piece changes."""
    return cast(F, numba.njit(inline="always", **_OPTIONS)(function))


def piece(function: F) -> F:
    """Like `inline`, for a piece that is large or seldom run: it is compiled once, and called."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_options(function))(function))


def _options(function: Any) -> dict[str, Any]:
    """A function that makes no arrays counts no references to them, which spares atomic operations and compiling."""
    is_light = _MAKERS.isdisjoint(function.__code__.co_names) and "NDArray" not in str(
        function.__annotations__["return"]
    )
    return _OPTIONS | {"no_cfunc_wrapper": True, "_nrt": not is_light}


def _parse(word: str) -> Any:
    if word.startswith("*"):
        return types.UniTuple(types.int64, int(word[1:]))
    written, scalar, rank = re.findall(r"(!?)(\w\d)(?:\[(\d)\])?", word)[0]
    return types.Array(_SCALARS[scalar], int(rank), "C", readonly=not written) if rank else _SCALARS[scalar]
