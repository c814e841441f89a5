# mypy: ignore-errors
"""A numba type that holds one float32 for each of 16 samples, with SIMD arithmetic.

numba vectorises a loop over samples only when it can rule out aliasing, which a graph's indirect
indices prevent. With this type a kernel reads like scalar code and always compiles to vector
instructions. Numbers mix freely with it, and are rounded to float32. It is built on
numba's public extension API.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model
from numba.types import Type

WIDTH = 16
_INT = ir.IntType(32)
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)

Lanes = float  # in annotations: a kernel treats it as it would a number


class _LanesType(Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: Type) -> None:
        super().__init__(manager, kind, _VECTOR)


class _Call(NamedTuple):
    """The call of an intrinsic that numba is compiling to LLVM."""

    context: object
    builder: ir.IRBuilder
    signature: object
    values: list[ir.Value]

    def vectors(self) -> list[ir.Value]:
        """The arguments as vectors, with numbers repeated in every lane."""
        vectors = []
        for value, kind in zip(self.values, self.signature.args, strict=True):
            if kind != _LANES:
                number = self.context.cast(self.builder, value, kind, types.float32)
                first = self.builder.insert_element(_VECTOR(ir.Undefined), number, _INT(0))
                value = self.builder.shuffle_vector(first, first, ir.VectorType(_INT, WIDTH)(None))
            vectors.append(value)
        return vectors

    def address(self) -> ir.Value:
        """Where the first two arguments, a packed float32 array and an index, point."""
        context, builder, signature, values = self
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        index = context.cast(builder, values[1], signature.args[1], types.intp)
        if signature.args[0].ndim > 1:
            index = builder.mul(index, index.type(WIDTH))
        return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


_Typed = tuple[object, Callable[..., ir.Value | None]] | None  # a signature, and its code generator


def _typed(signature: object, generate: Callable[[_Call], ir.Value | None]) -> _Typed:
    """What an intrinsic returns to numba; None if an array argument is not packed float32."""
    arrays = [kind for kind in signature.args if isinstance(kind, types.Array)]
    if any(array.dtype != types.float32 or array.layout != "C" for array in arrays):
        return None
    return signature, lambda *arguments: generate(_Call(*arguments))


@intrinsic
def load(_typing: object, array: Type, index: Type) -> _Typed:
    """Row `index` of an (n, WIDTH) array, or the WIDTH values from `index` of a flat one."""
    return _typed(_LANES(array, index), lambda call: call.builder.load(call.address(), align=4))


@intrinsic
def store(_typing: object, array: Type, index: Type, lanes: Type) -> _Typed:
    """Write row `index` of an (n, WIDTH) array."""

    def generate(call: _Call) -> None:
        call.builder.store(call.values[2], call.address(), align=4)

    return _typed(types.none(array, index, lanes), generate)


@intrinsic
def prefetch(_typing: object, array: Type, index: Type) -> _Typed:
    """Start fetching row `index` of an (n, WIDTH) array into the cache."""

    def generate(call: _Call) -> None:
        address = call.builder.bitcast(call.address(), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = call.builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        call.builder.call(function, [address, _INT(0), _INT(3), _INT(1)])

    return _typed(types.none(array, index), generate)


@intrinsic
def repeat(_typing: object, number: Type) -> _Typed:
    """`number` in every lane."""
    return _typed(_LANES(number), lambda call: call.vectors()[0])


@intrinsic
def where_above(_typing: object, value: Type, limit: Type, above: Type, otherwise: Type) -> _Typed:
    """`above` in the lanes where `value > limit`, and `otherwise` in the rest."""

    def generate(call: _Call) -> ir.Value:
        left, right, *choices = call.vectors()
        return call.builder.select(call.builder.fcmp_ordered(">", left, right), *choices)

    return _typed(_LANES(value, limit, above, otherwise), generate)


def _overload(function: Callable[..., object], build: Callable[..., ir.Value]) -> None:
    @intrinsic
    def instruction(_typing: object, left: Type, right: Type) -> _Typed:
        return _typed(_LANES(left, right), lambda call: build(call.builder, *call.vectors()))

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
