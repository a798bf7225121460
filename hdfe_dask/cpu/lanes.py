"""Eight float64 columns of a row as one SIMD value.

Rows are short and their width is known only at run time, so LLVM's loop vectoriser spends most of
its time in checks and remainders. These intrinsics load and store under a mask instead: a row of
11 columns is two vector operations, and sums over rows stay in registers. Indices are not checked.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


register_model(_Lanes)(_Model)
_LANES = _Lanes()


def _broadcast(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, WIDTH), None)
    first = builder.insert_element(empty, scalar, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, WIDTH), None))


def _locate(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any, Any]:
    """The vector type, address and mask of ``array[row, column : column + WIDTH]``."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    row, column = (context.cast(builder, arguments[i], signature.args[i], types.int64) for i in (1, 2))
    width = builder.extract_value(array.shape, 1)
    vector = ir.VectorType(context.get_data_type(signature.args[0].dtype), WIDTH)
    address = builder.gep(array.data, [builder.add(builder.mul(row, width), column)])
    left = _broadcast(builder, builder.trunc(builder.sub(width, column), _INT32))
    mask = builder.icmp_signed("<", ir.Constant(ir.VectorType(_INT32, WIDTH), list(range(WIDTH))), left)
    return vector, builder.bitcast(address, vector.as_pointer()), mask


def _masked(builder: Any, action: str, vector: Any, result: Any, arguments: list[Any]) -> Any:
    name = f"llvm.masked.{action}.v{WIDTH}f{64 if vector == _VECTOR else 32}.p0"
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _load(typing: Any, array: Any, row: Any, column: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, address, mask = _locate(context, builder, signature, arguments)
        value = _masked(builder, "load", vector, vector, [address, _INT32(4), mask, ir.Constant(vector, None)])
        return value if vector == _VECTOR else builder.fpext(value, _VECTOR)

    return _LANES(array, row, column), generate


def _store(typing: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, address, mask = _locate(context, builder, signature, arguments)
        narrowed = arguments[3] if vector == _VECTOR else builder.fptrunc(arguments[3], vector)
        _masked(builder, "store", vector, ir.VoidType(), [narrowed, address, _INT32(4), mask])
        return context.get_dummy_value()

    return types.none(array, row, column, _LANES), generate


def _spread(typing: Any, scalar: Any) -> Any:
    return _LANES(types.float64), lambda context, builder, signature, arguments: _broadcast(builder, arguments[0])


def _binary(instruction: str) -> Callable[..., Any]:
    def typed(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments)

        return _LANES(_LANES, _LANES), generate

    operation: Callable[..., Any] = intrinsic(typed)
    return operation


load: Callable[[Any, int, int], Any] = intrinsic(_load)
"""``array[row, column : column + WIDTH]`` of a float32 or float64 matrix, with zeros past its width."""

store: Callable[[Any, int, int, Any], None] = intrinsic(_store)
spread: Callable[[float], Any] = intrinsic(_spread)
add, subtract, multiply = _binary("fadd"), _binary("fsub"), _binary("fmul")
