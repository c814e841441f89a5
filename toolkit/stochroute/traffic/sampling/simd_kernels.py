# mypy: ignore-errors
"""A numba type that holds one float32 for each of 16 or 64 samples, with SIMD arithmetic.

numba vectorises a loop over samples only when it can rule out aliasing, which a graph's indirect
indices prevent. With this type a kernel reads like scalar code and always compiles to vector
instructions. Numbers mix freely with it, and are rounded to float32. It is built on
numba's public extension API.
"""

import operator
from collections.abc import Callable, Iterable
from functools import reduce
from typing import NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model
from numba.types import Type

from stochroute.compiled import inline

WIDTH, WIDE = 16, 64  # the sampler steps the former; the latter share the work of finding a link
MAX_EXPONENT = 12.0
_INT = ir.IntType(32)

Lanes = float  # in annotations: a kernel treats it as it would a number


class _LanesType(Type):
    def __init__(self, width: int) -> None:
        super().__init__(name=f"Lanes{width}")
        self.width = width


_LANES, _WIDE = _LanesType(WIDTH), _LanesType(WIDE)


def _lanes_among(*kinds: Type) -> _LanesType | None:
    return next((kind for kind in kinds if isinstance(kind, _LanesType)), None)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: Type) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.FloatType(), kind.width))


class _Call(NamedTuple):
    """The call of an intrinsic that numba is compiling to LLVM."""

    context: object
    builder: ir.IRBuilder
    signature: object
    values: list[ir.Value]

    @property
    def vector(self) -> ir.VectorType:
        """The type of the lanes that it takes or gives."""
        kind = _lanes_among(self.signature.return_type, *self.signature.args) or _LANES
        return ir.VectorType(ir.FloatType(), kind.width)

    def vectors(self) -> list[ir.Value]:
        """The arguments as vectors, with numbers repeated in every lane."""
        vectors = []
        for value, kind in zip(self.values, self.signature.args, strict=True):
            if not _lanes_among(kind):
                number = self.context.cast(self.builder, value, kind, types.float32)
                first = self.builder.insert_element(self.vector(ir.Undefined), number, _INT(0))
                zeros = ir.VectorType(_INT, self.vector.count)(None)
                value = self.builder.shuffle_vector(first, first, zeros)
            vectors.append(value)
        return vectors

    def address(self) -> ir.Value:
        """Where the first two arguments, a packed float32 array and an index, point."""
        context, builder, signature, values = self
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        index = context.cast(builder, values[1], signature.args[1], types.intp)
        if signature.args[0].ndim > 1:
            index = builder.mul(index, index.type(self.vector.count))
        return builder.bitcast(builder.gep(data, [index]), self.vector.as_pointer())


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
def load_wide(_typing: object, array: Type, index: Type) -> _Typed:
    """As `load`, of WIDE values."""
    return _typed(_WIDE(array, index), lambda call: call.builder.load(call.address(), align=4))


@intrinsic
def store(_typing: object, array: Type, index: Type, lanes: Type) -> _Typed:
    """Write where `load` reads."""

    def generate(call: _Call) -> None:
        call.builder.store(call.values[2], call.address(), align=4)

    return _typed(types.none(array, index, lanes), generate)


@intrinsic
def prefetch(_typing: object, array: Type, index: Type) -> _Typed:
    """Start fetching an entry of any flat array, or a row of an (n, WIDTH) one, into the cache."""

    def generate(call: _Call) -> None:
        address = call.builder.bitcast(call.address(), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = call.builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        call.builder.call(function, [address, _INT(0), _INT(3), _INT(1)])

    return types.none(array, index), lambda *arguments: generate(_Call(*arguments))


@intrinsic
def repeat(_typing: object, number: Type) -> _Typed:
    """`number` in every lane."""
    return _typed(_LANES(number), lambda call: call.vectors()[0])


@intrinsic
def repeat_wide(_typing: object, number: Type) -> _Typed:
    """`number` in WIDE lanes."""
    return _typed(_WIDE(number), lambda call: call.vectors()[0])


@intrinsic
def where_above(_typing: object, value: Type, limit: Type, above: Type, otherwise: Type) -> _Typed:
    """`above` in the lanes where `value > limit`, and `otherwise` in the rest."""

    def generate(call: _Call) -> ir.Value:
        left, right, *choices = call.vectors()
        return call.builder.select(call.builder.fcmp_ordered(">", left, right), *choices)

    return _typed(_lanes_among(value, limit, above)(value, limit, above, otherwise), generate)


@intrinsic
def lane(_typing: object, value: Type, index: Type) -> _Typed:
    """One of the numbers."""
    signature = types.float32(value, index)
    return _typed(signature, lambda call: call.builder.extract_element(*call.values))


@intrinsic
def with_lane(_typing: object, value: Type, index: Type, number: Type) -> _Typed:
    """`value` with `number` in one lane."""

    def generate(call: _Call) -> ir.Value:
        single = call.context.cast(call.builder, call.values[2], number, types.float32)
        return call.builder.insert_element(call.values[0], single, call.values[1])

    return _typed(value(value, index, number), generate)


@intrinsic
def square_root(_typing: object, value: Type) -> _Typed:
    """Of each lane."""

    def generate(call: _Call) -> ir.Value:
        kind, name = ir.FunctionType(call.vector, [call.vector]), f"llvm.sqrt.v{value.width}f32"
        return call.builder.call(
            call.builder.module.declare_intrinsic(name, fnty=kind), call.values
        )

    return _typed(value(value), generate)


def _extreme(call: _Call, order: str) -> ir.Value:
    """Of wide lanes: first over their parts, and then by halves."""
    builder, (wide,) = call.builder, call.values

    def better(value: ir.Value, other: ir.Value) -> ir.Value:
        return builder.select(builder.fcmp_ordered(order, value, other), value, other)

    def picked(value: ir.Value, lanes: Iterable[int]) -> ir.Value:
        return builder.shuffle_vector(value, value, ir.VectorType(_INT, WIDTH)([*map(_INT, lanes)]))

    value = reduce(better, (picked(wide, range(n, n + WIDTH)) for n in range(0, WIDE, WIDTH)))
    for shift in (8, 4, 2, 1):
        value = better(value, picked(value, (n ^ shift for n in range(WIDTH))))
    return builder.fpext(builder.extract_element(value, _INT(0)), ir.DoubleType())


@intrinsic
def least_lane(_typing: object, value: Type) -> _Typed:
    """The least of the numbers."""
    return _typed(types.float64(value), lambda call: _extreme(call, "<"))


@intrinsic
def most_lane(_typing: object, value: Type) -> _Typed:
    """The largest of the numbers."""
    return _typed(types.float64(value), lambda call: _extreme(call, ">"))


def _overload(function: Callable[..., object], build: Callable[..., ir.Value]) -> None:
    @intrinsic
    def instruction(_typing: object, left: Type, right: Type) -> _Typed:
        kind = _lanes_among(left, right)
        return _typed(kind(left, right), lambda call: build(call.builder, *call.vectors()))

    @overload(function, jit_options={"forceinline": True})
    def choose(left, right):  # noqa: ANN001, ANN202 (numba compares this signature with the lambda's)
        if _lanes_among(left, right):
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


@inline
def exponential(value: Lanes) -> Lanes:
    """By scaling and squaring, of a value that is first cut to ±`MAX_EXPONENT`."""
    small = at_most(at_least(value, -MAX_EXPONENT), MAX_EXPONENT) * (1 / 32)
    power = 1 + small * (
        1 + small * (1 / 2 + small * (1 / 6 + small * (1 / 24 + small * (1 / 120))))
    )
    for _ in range(5):
        power = power * power
    return power
