"""A Numba type for one SIMD register, for loops that LLVM would not vectorise by itself.

A *lane* is one of the register's ``LANES`` numbers. Indices count elements from the start of a contiguous
array, whatever its shape, and are not checked. Callers leave out each function's ``_typing``, Numba's own.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core.cgutils import get_or_insert_function
from numba.core.registry import cpu_target
from numba.extending import lower_builtin, models, register_model, type_callable

from anqs_dist.kernels.compile.jit import define_intrinsic, point_at_vector

LANES = 16 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 8
"""The float32 numbers in the widest register. Arrays need this much slack at their end."""


class Lanes(numba.types.Type):
    """``LANES`` floats, with ``+``, ``-``, ``*`` and ``/`` lane by lane."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    def find_type(left: Any, right: Any) -> Lanes | None:
        return left if isinstance(left, Lanes) and left == right else None

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=["contract"])

    type_callable(function)(lambda _context: find_type)
    lower_builtin(function, Lanes, Lanes)(generate)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


@define_intrinsic
def load(_typing: Any, array: Any, start: Any) -> Any:
    """Return the vector at an index."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.load(point_at_vector(context, builder, array, *arguments, length=LANES)[0], align=1)

    return Lanes(array.dtype)(array, numba.int64), generate


@define_intrinsic
def store(_typing: Any, array: Any, start: Any, values: Any) -> Any:
    """Write a vector at an index."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        builder.store(
            arguments[2], point_at_vector(context, builder, array, *arguments[:2], length=LANES)[0], align=1
        )
        return context.get_dummy_value()

    return numba.void(array, numba.int64, Lanes(array.dtype)), generate


def _shuffle(builder: Any, left: Any, right: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(left, right, ir.VectorType(ir.IntType(32), LANES)(order))


def _repeat(builder: Any, number: Any) -> Any:
    first = builder.insert_element(ir.VectorType(number.type, LANES)(None), number, ir.IntType(32)(0))
    return _shuffle(builder, first, first, [0] * LANES)


@define_intrinsic
def spread(_typing: Any, array: Any, index: Any) -> Any:
    """Return the element at an index, broadcast to every lane."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return _repeat(builder, builder.load(builder.gep(data, [arguments[1]])))

    return Lanes(array.dtype)(array, numba.int64), generate


@define_intrinsic
def fill(_typing: Any, array: Any, number: Any) -> Any:
    """Return a number in every lane, in the type of an array's elements."""
    return Lanes(array.dtype)(array, array.dtype), lambda _c, builder, _s, given: _repeat(builder, given[1])


def _call_llvm(name: str) -> Callable[..., Any]:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        kind = arguments[0].type
        full_name = f"llvm.{name}.v{LANES}{kind.element.intrinsic_name}"
        signature = ir.FunctionType(kind, [kind] * len(arguments))
        function = get_or_insert_function(builder.module, signature, full_name)
        return builder.call(function, arguments, fastmath=("nnan",))

    return generate


@define_intrinsic
def take_root(_typing: Any, values: Any) -> Any:
    """Return the square roots."""
    return values(values), _call_llvm("sqrt")


@define_intrinsic
def copy_sign(_typing: Any, sizes: Any, signs: Any) -> Any:
    """Return the first vector with the signs of the second."""
    return sizes(sizes, sizes), _call_llvm("copysign")


@define_intrinsic
def take_larger(_typing: Any, left: Any, right: Any) -> Any:
    """Return the maxima."""
    return left(left, left), _call_llvm("maxnum")


@define_intrinsic
def take_modulus(_typing: Any, values: Any) -> Any:
    """Return the absolute values."""
    return values(values), _call_llvm("fabs")


@define_intrinsic
def add_lanes(_typing: Any, values: Any) -> Any:
    """Return the sum of the lanes."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        total, apart = arguments[0], LANES
        while apart := apart // 2:
            total = builder.fadd(
                total, _shuffle(builder, total, total, [lane ^ apart for lane in range(LANES)])
            )
        return builder.extract_element(total, ir.IntType(32)(0))

    return values.dtype(values), generate


@define_intrinsic
def pick(_typing: Any, values: Any, lane: Any) -> Any:
    """Return the number in one lane."""
    return values.dtype(values, numba.int64), lambda _c, builder, _s, given: builder.extract_element(*given)


@define_intrinsic
def mark_less(_typing: Any, left: Any, right: Any) -> Any:
    """Return an integer whose bit k tells whether ``left`` is less than ``right`` in lane k."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        mask = builder.bitcast(builder.fcmp_ordered("<", *arguments), ir.IntType(LANES))
        return builder.zext(mask, ir.IntType(64))

    return numba.int64(left, left), generate


@define_intrinsic
def flip_bits(_typing: Any, values: Any, bits: Any) -> Any:
    """Return float32 numbers whose bit patterns are XORed with a uint32."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        mask = _repeat(builder, arguments[1])
        return builder.bitcast(builder.xor(builder.bitcast(arguments[0], mask.type), mask), arguments[0].type)

    return values(values, numba.uint32), generate


@define_intrinsic
def transpose(_typing: Any, source: Any, start: Any, stride: Any, target: Any, place: Any) -> Any:
    """Transpose a square of ``LANES`` rows and columns.

    Args:
        source: The array that holds the square.
        start: The index of its first element.
        stride: The distance between its rows.
        target: The array that gets the transposed rows, end to end.
        place: The index at which they start.
    """

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        def point(kind: Any, given: list[Any], row: int) -> Any:
            array, first, step = given
            index = builder.add(first, builder.mul(step, step.type(row)))
            return point_at_vector(context, builder, kind, array, index, length=LANES)[0]

        rows = [builder.load(point(source, arguments[:3], row), align=1) for row in range(LANES)]
        # Each round swaps the off-diagonal blocks of the squares that are twice so wide.
        for apart in (1 << power for power in range(LANES.bit_length() - 1)):
            order = [lane + LANES - apart if lane & apart else lane for lane in range(LANES)]
            for low in (row for row in range(LANES) if not row & apart):
                pair = rows[low], rows[low + apart]
                rows[low] = _shuffle(builder, *pair, order)
                rows[low + apart] = _shuffle(builder, *pair, [lane + apart for lane in order])
        for column, row in enumerate(rows):
            builder.store(row, point(target, [*arguments[3:], ir.IntType(64)(LANES)], column), align=1)
        return context.get_dummy_value()

    return numba.void(source, numba.int64, numba.int64, target, numba.int64), generate
