"""Eight floats that are computed on at once, one for each candidate.

Each operation is stated twice. The numpy function says what it means, and runs under
NUMBA_DISABLE_JIT=1. Compiled code gets an LLVM vector instead, which maps to whatever vector
instructions the machine has and does not depend on the auto-vectoriser.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from rpd.core.arrays import Floats

WIDTH = 8  # fills a 512-bit register; more lanes would wait longer for their slowest


def load(array: Floats, row: int) -> Floats:
    """A row of a contiguous array with WIDTH columns."""
    return array[row].copy()


def store(array: Floats, row: int, value: Floats) -> None:
    array[row] = value


def splat(value: float) -> Floats:
    """The same number in every lane."""
    return np.full(WIDTH, value)


def sqrt(value: Floats) -> Floats:
    return np.sqrt(value)


def if_greater(a: Floats, b: Floats, then: Floats, otherwise: Floats) -> Floats:
    return np.where(a > b, then, otherwise)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _Lanes()
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_TABLE = types.float64[:, ::1]


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _compiles(function: Any, signature: Any) -> Any:
    """Compiled calls of `function` with this signature become what the decorated one emits."""

    def typer(context: Any) -> Any:
        def match(a: Any, b: Any = None, c: Any = None, d: Any = None) -> Any:
            given = [kind for kind in (a, b, c, d) if kind is not None]
            fits = len(given) == len(signature.args)
            if fits and all(map(context.can_convert, given, signature.args)):
                return signature
            return None

        return match

    type_callable(function)(typer)
    return lower_builtin(function, *signature.args)


def _address(context: Any, builder: Any, array: Any, row: Any) -> Any:
    data = context.make_array(_TABLE)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row])


@_compiles(load, _LANES(_TABLE, types.intp))
def _load(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
    return builder.load(_address(context, builder, *arguments), align=8)


@_compiles(store, types.void(_TABLE, types.intp, _LANES))
def _store(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
    array, row, value = arguments
    builder.store(value, _address(context, builder, array, row), align=8)
    return context.get_dummy_value()


@_compiles(splat, _LANES(types.float64))
def _splat(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
    vector = ir.Constant(_VECTOR, None)
    for lane in range(WIDTH):
        vector = builder.insert_element(vector, arguments[0], ir.IntType(32)(lane))
    return vector


@_compiles(sqrt, _LANES(_LANES))
def _sqrt(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
    kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{WIDTH}f64"
    return builder.call(builder.module.declare_intrinsic(name, fnty=kind), arguments)


@_compiles(if_greater, _LANES(_LANES, _LANES, _LANES, _LANES))
def _if_greater(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
    a, b, then, otherwise = arguments
    return builder.select(builder.fcmp_ordered(">", a, b), then, otherwise)


def _arithmetic(python_operator: Any, instruction: str) -> None:
    @_compiles(python_operator, _LANES(_LANES, _LANES))
    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        # "contract" allows fused multiply-add and nothing else: NaN must still spread.
        return getattr(builder, instruction)(*arguments, flags=("contract",))


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")
_arithmetic(operator.truediv, "fdiv")
