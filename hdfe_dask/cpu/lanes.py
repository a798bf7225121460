"""Eight float64 columns of a row as one SIMD value.

Rows are short and their width is known only at run time, so LLVM's loop vectoriser spends most of
its time in checks and remainders. With these intrinsics a row of 11 columns is two vector
operations, and sums over rows stay in registers. A row's last lanes are reached by a branch on their
count, which always goes the same way. Masks serve only to load read-only arrays, where the processor has them: masked
stores took three times as long on AMD processors, because they do not forward to later loads. Indices are not checked.
"""

from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH = 8
AHEAD = 24
"""How many rows ahead to prefetch: enough to cover a miss to main memory."""

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, width: int = WIDTH) -> None:
        self.width = width
        super().__init__(name=f"Lanes{width}")


class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


register_model(_Lanes)(_Model)
_LANES = _Lanes()


def _broadcast(builder: Any, scalar: Any, width: int = WIDTH) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, width), None)
    first = builder.insert_element(empty, scalar, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, width), None))


def _place(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any]:
    """The address of ``array[row, column]``, and how many columns there are from it on."""
    builder.function.attributes.add("optsize")  # loops over a group or the effects are too short to gain by unrolling
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    row, column = (context.cast(builder, arguments[i], signature.args[i], types.int64) for i in (1, 2))
    width = builder.extract_value(array.shape, 1)
    return builder.gep(array.data, [builder.add(builder.mul(row, width), column)]), builder.sub(width, column)


def _masked_load(context: Any, builder: Any, dtype: Any, address: Any, left: Any) -> Any:
    kind = ir.VectorType(context.get_data_type(dtype), WIDTH)
    mask = builder.icmp_signed("<", ir.VectorType(_INT64, WIDTH)(list(range(WIDTH))), _broadcast(builder, left))
    given = [builder.bitcast(address, kind.as_pointer()), _INT32(4), mask, ir.Constant(kind, None)]
    name, form = f"llvm.masked.load.v{WIDTH}f{dtype.bitwidth}.p0", ir.FunctionType(kind, [own.type for own in given])
    value = builder.call(cgutils.get_or_insert_function(builder.module, form, name), given)
    return value if kind == _VECTOR else builder.fpext(value, _VECTOR)


def _by_count(context: Any, builder: Any, signature: Any, arguments: Any) -> Iterator[tuple[int, Any]]:
    """Branch on how many columns ``array[row, column : column + WIDTH]`` has; yield each count and the address."""
    address, left = _place(context, builder, signature, arguments)

    def branch(low: int, high: int) -> Iterator[tuple[int, Any]]:
        if low == high:
            yield (
                low,
                builder.bitcast(
                    address, ir.VectorType(context.get_data_type(signature.args[0].dtype), low).as_pointer()
                ),
            )
            return
        middle = WIDTH if high == WIDTH else (low + high + 1) // 2
        with builder.if_else(builder.icmp_signed(">=", left, _INT64(middle))) as (more, fewer):
            with more:
                yield from branch(middle, high)
            with fewer:
                yield from branch(low, middle - 1)

    return branch(1, WIDTH)


def _lanes(builder: Any, vector: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(
        vector, ir.Constant(vector.type, None), ir.Constant(ir.VectorType(_INT32, len(picks)), picks)
    )


def _load(typing: Any, array: Any, row: Any, column: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not array.mutable and "+avx2" in context.codegen().magic_tuple()[2]:
            return _masked_load(context, builder, array.dtype, *_place(context, builder, signature, arguments))
        result = cgutils.alloca_once(builder, _VECTOR)
        for count, address in _by_count(context, builder, signature, arguments):
            value = _lanes(builder, builder.load(address, align=4), [min(lane, count) for lane in range(WIDTH)])
            builder.store(value if value.type == _VECTOR else builder.fpext(value, _VECTOR), result)
        return builder.load(result)

    return _LANES(array, row, column), generate


def _store(typing: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for count, address in _by_count(context, builder, signature, arguments):
            value, kind = _lanes(builder, arguments[3], list(range(count))), address.type.pointee
            builder.store(value if value.type == kind else builder.fptrunc(value, kind), address, align=4)
        return context.get_dummy_value()

    return types.none(array, row, column, _LANES), generate


def _whole(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    at = context.cast(builder, arguments[1], signature.args[1], types.int64)
    return builder.bitcast(builder.gep(array.data, [at]), _VECTOR.as_pointer())


def _load_whole(typing: Any, array: Any, at: Any) -> Any:
    return _LANES(array, at), lambda context, builder, *call: builder.load(_whole(context, builder, *call), align=8)


def _store_whole(typing: Any, array: Any, at: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _whole(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, at, _LANES), generate


def _row(context: Any, builder: Any, signature: Any, arguments: Any, width: int) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    at = builder.mul(context.cast(builder, arguments[1], signature.args[1], types.int64), _INT64(width))
    return builder.bitcast(builder.gep(array.data, [at]), ir.VectorType(ir.DoubleType(), width).as_pointer())


def _load_row(typing: Any, array: Any, row: Any, like: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row(context, builder, signature, arguments, like.count), align=8)

    return _Lanes(like.count)(array, row, like), generate


def _store_row(typing: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _row(context, builder, signature, arguments, value.width), align=8)
        return context.get_dummy_value()

    return types.none(array, row, value), generate


def _times(typing: Any, value: Any, scalar: Any) -> Any:
    return value(value, types.float64), lambda context, builder, _, arguments: builder.fmul(
        arguments[0], _broadcast(builder, arguments[1], value.width), flags=("contract",)
    )


def _from_bits(typing: Any, bits: Any) -> Any:
    return types.float64(types.int64), lambda context, builder, _, arguments: builder.bitcast(
        arguments[0], ir.DoubleType()
    )


def _to_bits(typing: Any, value: Any) -> Any:
    return types.int64(types.float64), lambda context, builder, _, arguments: builder.bitcast(arguments[0], _INT64)


def _prefetch(typing: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        matrix = context.make_array(signature.args[0])(context, builder, arguments[0])
        stride = builder.extract_value(matrix.strides, 0)
        offset = builder.mul(context.cast(builder, arguments[1], signature.args[1], types.int64), stride)
        start = builder.gep(builder.bitcast(matrix.data, cgutils.voidptr_t), [offset])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for byte in (_INT64(0), builder.lshr(stride, _INT64(1)), builder.sub(stride, _INT64(1))):
            builder.call(hint, [builder.gep(start, [byte]), _INT32(0), _INT32(3), _INT32(1)])
        return context.get_dummy_value()

    return types.none(array, row), generate


def _peek(typing: Any, address: Any, like: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], context.get_data_type(like.dtype).as_pointer()))

    return like.dtype(types.int64, like), generate


def _peek_some(typing: Any, address: Any, count: Any, like: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = builder.inttoptr(arguments[0], cgutils.voidptr_t)
        return _masked_load(context, builder, like.dtype, start, arguments[1])

    return _LANES(types.int64, types.int64, like), generate


def _spread(typing: Any, scalar: Any) -> Any:
    return _LANES(types.float64), lambda context, builder, signature, arguments: _broadcast(builder, arguments[0])


def _gather(typing: Any, columns: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(_VECTOR, None)
        for lane, column in enumerate(cgutils.unpack_tuple(builder, arguments[0])):
            data = context.make_array(columns.dtype)(context, builder, column).data
            vector = builder.insert_element(vector, builder.load(builder.gep(data, [arguments[1]])), _INT32(lane))
        return vector

    return _LANES(columns, types.int64), generate


def _across(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, half = arguments[0], WIDTH // 2
        while half:
            vector = builder.fadd(*(_lanes(builder, vector, list(range(at, at + half))) for at in (0, half)))
            half //= 2
        return builder.extract_element(vector, _INT32(0))

    return types.float64(_LANES), generate


def _binary(instruction: str) -> Callable[..., Any]:
    def typed(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=("contract",))

        return left(left, left), generate

    operation: Callable[..., Any] = intrinsic(typed)
    return operation


load: Callable[[Any, int, int], Any] = intrinsic(_load)
"""``array[row, column : column + WIDTH]`` of a float32 or float64 matrix, with zeros past its width."""

store: Callable[[Any, int, int, Any], None] = intrinsic(_store)
load_whole: Callable[[Any, int], Any] = intrinsic(_load_whole)
"""``array[at : at + WIDTH]`` of a flat float64 array that is long enough."""
store_whole: Callable[[Any, int, Any], None] = intrinsic(_store_whole)
load_row: Callable[[Any, int, tuple[int, ...]], Any] = intrinsic(_load_row)
"""A whole row of a float64 matrix that is as wide as the tuple is long."""
store_row: Callable[[Any, int, Any], None] = intrinsic(_store_row)
times: Callable[[Any, float], Any] = intrinsic(_times)
from_bits: Callable[[int], float] = intrinsic(_from_bits)
to_bits: Callable[[float], int] = intrinsic(_to_bits)
prefetch: Callable[[Any, int], None] = intrinsic(_prefetch)
"""Start to fetch the first, middle and last bytes of a row. The row need not exist."""

peek: Callable[[int, Any], Any] = intrinsic(_peek)
"""The number at an address, of the type of an array's entries."""
peek_some: Callable[..., Any] = intrinsic(_peek_some)
"""Up to eight adjacent numbers, likewise."""

gather: Callable[[tuple[Any, ...], int], Any] = intrinsic(_gather)
"""One entry from each of ``WIDTH`` float64 columns."""
spread: Callable[[float], Any] = intrinsic(_spread)
across: Callable[[Any], float] = intrinsic(_across)
"""The sum of the lanes."""
add, subtract, multiply = _binary("fadd"), _binary("fsub"), _binary("fmul")
