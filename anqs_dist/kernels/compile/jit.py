"""Numba compilation, and the instructions that Numba does not expose."""

import platform
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numba
import scipy.linalg.cython_blas  # noqa: F401  (Kernels call this BLAS; only once loaded can it be limited.)
from llvmlite import ir
from numba.core.cgutils import alloca_once, get_or_insert_function
from numba.extending import intrinsic

from anqs_dist.kernels.compile.cache import KernelCache

VECTOR = 8
"""The elements that the vector intrinsics handle at once. Arrays need this much slack at their end."""
# "Flush to zero" and "denormals are zero", in x86's control register.
_DENORMAL_BITS = 0x8040
_IS_X86 = platform.machine() == "x86_64"


# Callers do not pass an intrinsic's first parameter, which its declared type cannot express.
define_intrinsic: Callable[[Callable[..., Any]], Any] = intrinsic


def compile_kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first call, releasing the GIL, and cache on disk wherever that is possible.

    Kernels run on Python threads rather than with ``parallel=True``, whose runtime resets torch's thread
    count and does not survive a fork.
    """
    kernel = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(RuntimeError):  # No directory is writable.
        kernel._cache = KernelCache(function)
    return kernel


def compile_vector_kernel(function: Callable[..., Any]) -> Any:
    """Compile as ``compile_kernel`` does, and let sums and maxima be reordered so that they vectorise."""
    return compile_kernel(function, fastmath={"reassoc", "contract", "nsz", "nnan"})


def compile_inner_kernel(function: Callable[..., Any]) -> Any:
    """Compile a kernel that allocates nothing, without the reference counts that slow a short call."""
    return compile_kernel(function, _nrt=False)


def inline_kernel(function: Callable[..., Any]) -> Any:
    """Have Numba paste a function into the kernels that call it, which saves passing its many arrays."""
    return numba.njit(inline="always", error_model="numpy")(function)


@contextmanager
def flush_denormals() -> Iterator[None]:
    """Have the calling thread take denormal numbers as zero, on x86, where they are slow."""
    if not _IS_X86:
        yield
        return
    before = _swap_control_bits(_DENORMAL_BITS)
    try:
        yield
    finally:
        _swap_control_bits(before)


@define_intrinsic
def _access_control_register(_typing: Any, value: Any) -> Any:
    """Return x86's MXCSR, having set its bits for denormal numbers to those of a uint32."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        word = ir.IntType(32)
        cell = alloca_once(builder, word)
        pointer = builder.bitcast(cell, ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [pointer.type])
        builder.call(get_or_insert_function(builder.module, kind, "llvm.x86.sse.stmxcsr"), [pointer])
        before = builder.load(cell)
        builder.store(builder.or_(builder.and_(before, word(~_DENORMAL_BITS)), arguments[0]), cell)
        builder.call(get_or_insert_function(builder.module, kind, "llvm.x86.sse.ldmxcsr"), [pointer])
        return before

    return numba.uint32(value), generate


@compile_kernel
def _swap_control_bits(bits: int) -> int:
    return _access_control_register(numba.uint32(bits)) & _DENORMAL_BITS


@define_intrinsic
def count_bits(_typing: Any, word: Any) -> Any:
    """Return the number of set bits of a 64-bit word."""
    return numba.int64(word), lambda _context, builder, _signature, arguments: builder.ctpop(arguments[0])


@define_intrinsic
def find_lowest_bit(_typing: Any, word: Any) -> Any:
    """Return the position of the lowest set bit of a non-zero 64-bit word."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], context.get_constant(numba.boolean, True))

    return numba.int64(word), generate


def point_at_vector(
    context: Any, builder: Any, array_type: Any, array: Any, start: Any, *, length: int = VECTOR
) -> tuple[Any, Any]:
    """Emit a pointer to ``array[start:start + length]``, and return it with that vector's LLVM type.

    Args:
        context: Numba's target context, as an intrinsic's code generator receives it.
        builder: The LLVM builder, likewise.
        array_type: The Numba type of the array, which must be contiguous.
        array: The array's LLVM value.
        start: The index's LLVM value.
        length: The vector's elements.
    """
    vector_type = ir.VectorType(context.get_data_type(array_type.dtype), length)
    element = builder.gep(context.make_array(array_type)(context, builder, array).data, [start])
    return builder.bitcast(element, vector_type.as_pointer()), vector_type


@define_intrinsic
def copy_vector(_typing: Any, source: Any, start: Any, target: Any, place: Any) -> Any:
    """Do ``target[place:place + VECTOR] = source[start:start + VECTOR]``, with no check of the bounds."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        vector = builder.load(point_at_vector(context, builder, source, *arguments[:2])[0], align=1)
        builder.store(vector, point_at_vector(context, builder, target, *arguments[2:])[0], align=1)
        return context.get_dummy_value()

    return numba.void(source, start, target, place), generate


@define_intrinsic
def compress_vector(_typing: Any, flags: Any, source: Any, start: Any, target: Any, place: Any) -> Any:
    """Filter ``VECTOR`` elements without a branch, and return how many are kept.

    Args:
        flags: float64; ``source[i]`` is kept where ``flags[i]`` is not 0.
        source: The contiguous array to filter.
        start: The index of the first element, in ``flags`` and in ``source``.
        target: Receives the kept elements, and after them garbage up to ``VECTOR`` in all. If it is int32,
            it receives the upper halves of an int64 source.
        place: The index in ``target`` of the first kept element.
    """

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        pointer, flags_type = point_at_vector(context, builder, flags, arguments[0], arguments[2])
        mask = builder.fcmp_unordered("!=", builder.load(pointer, align=1), flags_type(None))
        vector = builder.load(point_at_vector(context, builder, source, *arguments[1:3])[0], align=1)
        pointer, kind = point_at_vector(context, builder, target, *arguments[3:])
        if target.dtype == numba.int32:
            vector = builder.trunc(builder.lshr(vector, vector.type([32] * VECTOR)), kind)
        return (_compress_at_once if _IS_X86 else _compress_by_element)(builder, vector, mask, pointer)

    return numba.int64(flags, source, start, target, place), generate


def _compress_at_once(builder: Any, vector: Any, mask: Any, pointer: Any) -> Any:
    """Emit LLVM's own instruction. Only x86-64 may use it: on ARM with SVE, LLVM compiles it wrongly."""
    kind = vector.type
    name = f"llvm.experimental.vector.compress.v{VECTOR}{kind.element.intrinsic_name}"
    compress = get_or_insert_function(builder.module, ir.FunctionType(kind, [kind, mask.type, kind]), name)
    builder.store(builder.call(compress, [vector, mask, kind(ir.Undefined)]), pointer, align=1)
    return builder.zext(builder.ctpop(builder.bitcast(mask, ir.IntType(VECTOR))), ir.IntType(64))


def _compress_by_element(builder: Any, vector: Any, mask: Any, pointer: Any) -> Any:
    """Emit a store of every element. The next store overwrites one that is not kept."""
    first, count = builder.bitcast(pointer, vector.type.element.as_pointer()), ir.IntType(64)(0)
    for lane in map(ir.IntType(32), range(VECTOR)):
        builder.store(builder.extract_element(vector, lane), builder.gep(first, [count]), align=1)
        count = builder.add(count, builder.zext(builder.extract_element(mask, lane), count.type))
    return count


@define_intrinsic
def prefetch_row(_typing: Any, table: Any, row: Any) -> Any:
    """Start loading a row of a contiguous matrix into the CPU's cache, to be written soon."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        array = context.make_array(table)(context, builder, arguments[0])
        start = builder.gep(array.data, [builder.mul(arguments[1], builder.extract_value(array.shape, 1))])
        pointer, flag = builder.bitcast(start, ir.IntType(8).as_pointer()), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, flag, flag, flag])
        prefetch = get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(prefetch, [pointer, flag(1), flag(3), flag(1)])
        return context.get_dummy_value()

    return numba.void(table, row), generate
