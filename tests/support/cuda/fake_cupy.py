"""As much of CuPy and RMM as the library uses, on the pretended GPU. Anything else is absent."""

from types import SimpleNamespace

import numpy as np
import scipy.sparse
import scipy.special

from hdfe_dask.formula import expression as terms
from hdfe_dask.formula.nodes import INEXACT
from hdfe_dask.likelihood import jets
from tests.support.cuda import emulator
from tests.support.cuda.device import DEVICE, _current, download, inward, ndarray, on_device, outward, recorded, upload

CREATORS = "zeros ones full arange".split()
FUNCTIONS = (
    "take concatenate stack where cumsum searchsorted argsort sort unique flatnonzero count_nonzero triu isfinite "
    "isnan bitwise_and bitwise_or positive fmod".split()
) + list(terms.FUNCTIONS)


def _empty(shape, dtype=float):
    """Filled with rubbish, so that a kernel that leaves an entry unwritten is caught."""
    return outward(np.full(shape, np.nan if np.dtype(dtype).kind == "f" else 77, dtype))


def _asarray(given):
    return given if isinstance(given, ndarray) else upload(given)


def _of_arrays(function):
    def call(first, *others, **keywords):
        assert any(isinstance(given, (ndarray, list)) for given in (first, *others)), "CuPy needs a device array"
        return on_device(function)(first, *others, **keywords)

    return call


def _off_by_a_bit(function):
    """CUDA's library is within an ulp or two of the true value, not equal to it (CUDA Programming Guide, Mathematical
    Functions). So 1000 may have a logarithm just below 3."""

    def call(*arguments):
        found = function(*arguments)
        return np.where(np.isfinite(found) & (np.abs(found) != 1), np.nextafter(found, 0), found)

    return call


def _floor_divide(left, right):
    """As in cupy/_core/include/cupy/carray.cuh. The remainder is built on it."""
    return np.floor(left / right)


def _remainder(left, right):
    return left - _floor_divide(left, right) * right


class RawModule:
    @recorded("cupy.RawModule.__init__")
    def __init__(self, *, code, options):
        self.program = emulator.program(code)

    @recorded("cupy.RawModule.get_function")
    def get_function(self, name):
        def launch(grid, block, arguments):
            assert isinstance(arguments, tuple)
            marker, line = DEVICE.skipped
            DEVICE.launches[name] += 1
            DEVICE.streams.add(getattr(_current, "stream", None))
            self.program.launch(
                name, *grid, *block, inward(arguments), DEVICE.descending, line * (marker == self.program.code)
            )

        return launch


class Stream:
    @recorded("cupy.cuda.Stream.__init__")
    def __init__(self, *, non_blocking):
        assert not non_blocking, "cuDF runs on the default stream, and must be waited for"
        self.outer = []

    def __enter__(self):
        self.outer.append(getattr(_current, "stream", None))
        _current.stream = self

    def __exit__(self, *_):
        _current.stream = self.outer.pop()

    @recorded("cupy.cuda.Stream.synchronize")
    def synchronize(self):
        DEVICE.waited()


class Sparse:
    """Products with dense arrays come back column-major, as cuSPARSE gives them."""

    def __init__(self, matrix):
        self.shape = matrix.shape
        self._take(scipy.sparse.csr_array(matrix))

    def _take(self, matrix):
        parts = matrix.data, matrix.indices.astype("i4"), matrix.indptr.astype("i4")
        self.nnz, (self.data, self.indices, self.indptr) = matrix.nnz, (outward(part.copy()) for part in parts)

    def matrix(self):
        return scipy.sparse.csr_array(inward((self.data, self.indices, self.indptr)), self.shape)

    T = property(
        lambda self: SimpleNamespace(
            tocsr=recorded("cupyx.scipy.sparse.csc_matrix.tocsr")(lambda: Sparse(self.matrix().T))
        )
    )

    @recorded("cupyx.scipy.sparse.csr_matrix.copy")
    def copy(self):
        return Sparse(self.matrix())

    @recorded("cupyx.scipy.sparse.csr_matrix.diagonal")
    def diagonal(self):
        return outward(self.matrix().diagonal())

    @recorded("cupyx.scipy.sparse.csr_matrix.toarray")
    def toarray(self):
        return outward(self.matrix().toarray())

    @recorded("cupyx.scipy.sparse.csr_matrix.sort_indices")
    def sort_indices(self):
        self._take(self.matrix().sorted_indices())

    @recorded("cupyx.scipy.sparse.csr_matrix.eliminate_zeros")
    def eliminate_zeros(self):
        (matrix := self.matrix().copy()).eliminate_zeros()
        self._take(matrix)

    @recorded("cupyx.scipy.sparse.csr_matrix.__add__")
    def __add__(self, other):
        """Unlike SciPy's sum, that of cuSPARSE keeps entries that cancel."""
        one, two = self.matrix().tocoo(), other.matrix().tocoo()
        entries = np.r_[one.data, two.data], (np.r_[one.row, two.row], np.r_[one.col, two.col])
        return Sparse(scipy.sparse.coo_array(entries, self.shape).tocsr())

    @recorded("cupyx.scipy.sparse.csr_matrix.get")
    def get(self):
        return scipy.sparse.csr_matrix(tuple(map(download, (self.data, self.indices, self.indptr))), self.shape)

    @recorded("cupyx.scipy.sparse.csr_matrix.__matmul__")
    def __matmul__(self, other):
        if isinstance(other, Sparse):
            return Sparse(self.matrix() @ other.matrix())
        return outward(np.asfortranarray(self.matrix() @ inward(other)))


def _coo(parts, *, shape):
    convert = recorded("cupyx.scipy.sparse.coo_matrix.tocsr")(
        lambda: Sparse(scipy.sparse.coo_array(inward(parts), shape).tocsr())
    )
    return SimpleNamespace(tocsr=convert)


class CudaMemoryResource:
    pass


class PoolMemoryResource:
    @recorded("rmm.mr.PoolMemoryResource.__init__")
    def __init__(self, upstream, *, initial_pool_size):
        self.size = initial_pool_size

    @recorded("rmm.mr.PoolMemoryResource.pool_size")
    def pool_size(self):
        return self.size


def contents():
    """By module and dotted name, all that the pretended packages hold."""
    state = {"resource": CudaMemoryResource()}
    functions = {
        "cupy": {
            **{name: on_device(getattr(np, name)) for name in CREATORS},
            **{name: _of_arrays(getattr(np, name)) for name in FUNCTIONS},
            **{name: _of_arrays(_off_by_a_bit(getattr(np, name))) for name in INEXACT},
            **{
                "floor_divide": _of_arrays(_floor_divide),
                "remainder": _of_arrays(_remainder),
                "mod": _of_arrays(_remainder),
            },
            "empty": _empty,
            "linalg.eigh": lambda matrix: tuple(
                outward(np.asfortranarray(own)) for own in np.linalg.eigh(inward(matrix))
            ),
            "asarray": _asarray,
            "asnumpy": download,
            "ascontiguousarray": _of_arrays(np.ascontiguousarray),
            "linalg.qr": _of_arrays(np.linalg.qr),
            "cuda.get_current_stream": lambda: Stream(non_blocking=False),
            "cuda.set_allocator": lambda allocator: state.update(allocator=allocator),
            "cuda.UnownedMemory": lambda ptr, size, owner: SimpleNamespace(ptr=ptr, size=size),
            "cuda.MemoryPointer": lambda memory, offset: memory,
            "cuda.runtime.getDeviceCount": lambda: DEVICE.count,
            "cuda.runtime.getDevice": lambda: 0,
            "cuda.runtime.getDeviceProperties": lambda device: {"name": b"Emulated"},
            "cuda.runtime.memGetInfo": lambda: (DEVICE.free, DEVICE.free),
        },
        "cupyx": {"empty_pinned": np.empty},
        "cupyx.scipy.special": {name: _of_arrays(getattr(scipy.special, name)) for name in jets.SPECIAL},
        "cupyx.scipy.sparse": {
            "coo_matrix": _coo,
            "csr_matrix": lambda parts, *, shape: Sparse(scipy.sparse.csr_array(inward(parts), shape)),
        },
        "rmm": {},
        "rmm.mr": {
            "get_current_device_resource": lambda: state["resource"],
            "set_current_device_resource": lambda resource: state.update(resource=resource),
        },
        "rmm.allocators.cupy": {"rmm_cupy_allocator": lambda size: None},
    }
    found = {
        module: {name: recorded(f"{module}.{name}")(function) for name, function in names.items()}
        for module, names in functions.items()
    }
    found["cupy"] |= {"ndarray": ndarray, "RawModule": RawModule, "cuda.Stream": Stream, "state": state}
    found["rmm.mr"] |= {"CudaMemoryResource": CudaMemoryResource, "PoolMemoryResource": PoolMemoryResource}
    return found
