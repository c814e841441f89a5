# mypy: ignore-errors
"""A numba type that holds one float32 for each of 16 samples, with SIMD arithmetic.

numba vectorises a loop over samples only when it can rule out aliasing, which a graph's indirect
indices prevent. With this type a kernel reads like scalar code and always compiles to vector
instructions. Numbers mix freely with it, and are rounded to float32.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)

Lanes = Any  # for annotations


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments as vectors, with numbers repeated in every lane."""
    vectors = []
    for value, kind in zip(values, signature.args, strict=True):
        if kind != _LANES:
            number = context.cast(builder, value, kind, types.float32)
            first = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
            value = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))
        vectors.append(value)
    return vectors


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    if signature.args[0].ndim > 1:
        index = builder.mul(index, index.type(WIDTH))
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


def _is_packed(array: Any) -> bool:
    return array.dtype == types.float32 and array.layout == "C"


@intrinsic
def load(_typing: Any, array: Any, index: Any) -> Any:
    """Row `index` of an (n, WIDTH) array, or the WIDTH values from `index` of a flat one."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return (_LANES(array, index), generate) if _is_packed(array) else None


@intrinsic
def store(_typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write row `index` of an (n, WIDTH) array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return (types.none(array, index, lanes), generate) if _is_packed(array) else None


@intrinsic
def prefetch(_typing: Any, array: Any, index: Any) -> Any:
    """Start fetching row `index` of an (n, WIDTH) array into the cache."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, values), cgutils.voidptr_t)
        number = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, number(0), number(3), number(1)])
        return context.get_dummy_value()

    return (types.none(array, index), generate) if _is_packed(array) else None


@intrinsic
def repeat(_typing: Any, number: Any) -> Any:
    """`number` in every lane."""
    return _LANES(number), lambda *arguments: _vectors(*arguments)[0]


@intrinsic
def where_above(_typing: Any, value: Any, threshold: Any, above: Any, otherwise: Any) -> Any:
    """`above` in the lanes where `value > threshold`, and `otherwise` in the rest."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right, *choices = _vectors(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered(">", left, right), *choices)

    return _LANES(value, threshold, above, otherwise), generate


def _overload(function: Callable[..., Any], build: Callable[..., Any]) -> None:
    @intrinsic
    def instruction(_typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return build(builder, *_vectors(context, builder, signature, values))

        return _LANES(left, right), generate

    @overload(function, jit_options={"forceinline": True})
    def choose(left, right):  # noqa: ANN001, ANN202 (numba compares this signature with the lambda's)
        if _LANES in (left, right):
            return lambda left, right: instruction(left, right)
        return None


def at_least(value: Lanes, floor: Lanes) -> Lanes:
    """The larger in each lane; `floor` where `value` is NaN."""
    return max(value, floor)


def at_most(value: Lanes, ceiling: Lanes) -> Lanes:
    """The smaller in each lane; `ceiling` where `value` is NaN."""
    return min(value, ceiling)


_overload(operator.add, ir.IRBuilder.fadd)
_overload(operator.sub, ir.IRBuilder.fsub)
_overload(operator.mul, ir.IRBuilder.fmul)
_overload(operator.truediv, ir.IRBuilder.fdiv)
_overload(at_least, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_overload(at_most, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
