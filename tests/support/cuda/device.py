"""The state of a pretended GPU, and a strict array type that lives on it."""

import ctypes
import functools
import gc
import operator
import threading
import weakref
from collections import Counter
from types import SimpleNamespace

import numpy as np

_current = threading.local()


class OutOfMemoryError(MemoryError):
    pass


class Device:
    """``free`` is what the driver reports, and ``capacity`` what can really be allocated.

    RMM's pool gives a freed array's memory back to the stream that made it, at once
    (rmm/mr/detail/stream_ordered_memory_resource.hpp). ``races`` has the sizes of those that another stream was using.
    """

    def __init__(self):
        self.used, self.lock = 0, threading.RLock()
        self.homes, self.pending = {}, {}
        self.calls, self.launches = set(), Counter()
        self.reset()

    def reset(self):
        if self.used:
            gc.collect()
        self.free = self.capacity = 8 << 30
        self.count, self.descending, self.skipped = 1, False, ("", 0)
        self.clear_counts()

    def clear_counts(self):
        self.uploads, self.downloads, self.streams, self.peak = [], [], set(), self.used
        self.races = []

    def allocate(self, array):
        with self.lock:
            if self.used + array.nbytes > self.capacity:
                raise OutOfMemoryError(f"Out of memory allocating {array.nbytes} bytes")
            self.used += array.nbytes
            self.peak = max(self.peak, self.used)
            self.homes[id(array)] = getattr(_current, "stream", None)
        weakref.finalize(array, self._release, id(array), array.nbytes)

    def using(self, array):
        own, stream = id(array if array.base is None else array.base), getattr(_current, "stream", None)
        if stream is not None and self.homes.get(own) not in (None, stream):
            self.pending.setdefault(stream, set()).add(own)

    def waited(self):
        self.pending.pop(getattr(_current, "stream", None), None)

    def _release(self, key, size):
        with self.lock:
            self.used -= size
            self.homes.pop(key, None)
            self.races += [size for keys in list(self.pending.values()) if key in keys]


DEVICE = Device()


def recorded(path):
    """Note each call under the real library's name, so that it can be bound to the real signature."""

    def decorate(function):
        @functools.wraps(function)
        def call(*arguments, **keywords):
            DEVICE.calls.add((path, len(arguments), tuple(keywords)))
            return function(*arguments, **keywords)

        return call

    return decorate


def inward(value):
    """A device array's contents. A host array or a list of numbers is refused; CuPy might copy it silently."""
    if isinstance(value, ndarray):
        DEVICE.using(value.contents)
        return value.contents
    if isinstance(value, np.ndarray) or (isinstance(value, list) and not all(isinstance(v, ndarray) for v in value)):
        raise TypeError("a host array was mixed with device arrays")
    return type(value)(map(inward, value)) if isinstance(value, (list, tuple)) else value


def outward(value, *inputs):
    """A result as a device array. Scalars stay on the device, as they do in CuPy."""
    array = np.asarray(value)
    if not any(isinstance(given, np.ndarray) and np.may_share_memory(array, given) for given in inputs):
        array = array if array.base is None else array.copy(order="K")
        DEVICE.allocate(array)
    return ndarray.of(array)


def on_device(function):
    def call(*arguments, **keywords):
        inputs = inward(arguments)
        with np.errstate(all="ignore"):
            return outward(function(*inputs, **{key: inward(value) for key, value in keywords.items()}), *inputs)

    return call


def upload(host):
    DEVICE.uploads.append(np.asarray(host).nbytes)
    return outward(np.array(host, order="K"))


def download(array):
    DEVICE.downloads.append(array.nbytes)
    DEVICE.waited()
    return np.array(array.contents, order="C")


class ndarray:
    __array_ufunc__ = __hash__ = None

    def __init__(self, shape, dtype, memptr):
        DEVICE.calls.add(("cupy.ndarray", 3, ()))
        self.contents = np.frombuffer((ctypes.c_char * memptr.size).from_address(memptr.ptr), dtype).reshape(shape)

    @classmethod
    def of(cls, contents):
        array = object.__new__(cls)
        array.contents = contents
        return array

    shape, dtype, size, nbytes = (
        property(operator.attrgetter(f"contents.{name}")) for name in ("shape", "dtype", "size", "nbytes")
    )
    T = property(lambda self: ndarray.of(self.contents.T))
    data = property(lambda self: SimpleNamespace(ptr=self.contents.ctypes.data))

    def __array__(self, *_, **__):
        raise TypeError("a device array was converted to NumPy implicitly")

    def __iter__(self):
        raise TypeError("a device array was iterated over on the host")

    def __len__(self):
        return len(self.contents)

    def __reduce__(self):
        return upload, (download(self),)

    def __getitem__(self, key):
        return outward(self.contents[inward(key)], self.contents)

    def __setitem__(self, key, value):
        self.contents[inward(key)] = inward(value)

    @recorded("cupy.ndarray.get")
    def get(self, *, out):
        assert self.contents.flags.c_contiguous and (out.shape, out.dtype) == (self.shape, self.dtype)
        out[...] = download(self)


def _method(name):
    return on_device(lambda array, *arguments, **keywords: getattr(array, name)(*arguments, **keywords))


for _name in "astype reshape view copy any all sum min max argmin argmax swapaxes".split():
    setattr(ndarray, _name, recorded(f"cupy.ndarray.{_name}")(_method(_name)))
for _name in "add sub mul truediv floordiv mod pow matmul and or xor rshift".split():
    for _form in (f"__{_name}__", f"__r{_name}__", f"__i{_name}__"):
        setattr(ndarray, _form, _method(_form))
for _name in "eq ne lt le gt ge neg invert abs".split():
    setattr(ndarray, f"__{_name}__", _method(f"__{_name}__"))
for _kind in (bool, int, float):
    setattr(ndarray, f"__{_kind.__name__}__", lambda self, kind=_kind: kind(download(self)))
