"""What generated kernels need for their loops to run on wide vectors."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD


def _widen(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # LLVM keeps to 256 bits unless asked, and llvmlite's own `add` knows no such attribute.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.void(), generate


def _keep_apart(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for argument in builder.function.args:
            if argument.name.startswith("arg.") and isinstance(argument.type, ir.PointerType):
                argument.add_attribute("noalias")
        return context.get_dummy_value()

    return types.void(), generate


def _power_of_two(typing_context: Any, exponent: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # Adding 2^52 leaves a whole number in the low bits, from where it is shifted into place.
        biased = builder.fadd(args[0], ir.Constant(ir.DoubleType(), 2.0**52 + 1023))
        bits = builder.shl(builder.bitcast(biased, ir.IntType(64)), ir.Constant(ir.IntType(64), 52))
        return builder.bitcast(bits, ir.DoubleType())

    return types.float64(types.float64), generate


def _split_binary(typing_context: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole, real = ir.IntType(64), ir.DoubleType()
        bits, shift = builder.bitcast(args[0], whole), ir.Constant(whole, 52)
        above = builder.sub(bits, ir.Constant(whole, _BITS_OF_ROOT_HALF))
        exponent = builder.ashr(above, shift)
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), real)
        # Only narrow integers convert to floats in every processor's vector units.
        exponent = builder.sitofp(builder.trunc(exponent, ir.IntType(32)), real)
        return context.make_tuple(builder, signature.return_type, (mantissa, exponent))

    return types.UniTuple(types.float64, 2)(types.float64), generate


def _take_next(typing_context: Any, counter: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.atomic_rmw("add", data, ir.Constant(ir.IntType(64), 1), "seq_cst")

    return types.int64(counter), generate


def _select(typing_context: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(*args)

    return types.float64(types.boolean, types.float64, types.float64), generate


def _add_rows(typing_context: Any, width: Any, target: Any, one: Any, other: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = ir.VectorType(ir.DoubleType(), width.literal_value)

        def row(number: int) -> Any:
            table, position = (builder.extract_value(args[number], n) for n in range(2))
            data = context.make_array(signature.args[number][0])(context, builder, table).data
            start = builder.mul(position, ir.Constant(position.type, whole.count))
            return builder.bitcast(builder.gep(data, [start]), whole.as_pointer())

        total, first = builder.load(row(1), align=8), ir.Constant(ir.IntType(32), 0)
        everywhere = ir.Constant(ir.VectorType(first.type, whole.count), None)
        for number in (2, 3):
            factor = builder.extract_value(args[number], 2)
            factors = builder.insert_element(ir.Constant(whole, None), factor, first)
            factors = builder.shuffle_vector(factors, factors, everywhere)
            term = builder.fmul(factors, builder.load(row(number), align=8), flags=["contract"])
            total = builder.fadd(total, term, flags=["contract"])
        builder.store(total, row(1), align=8)
        return context.get_dummy_value()

    return types.void(width, target, one, other), generate


add_rows = intrinsic(prefer_literal=True)(_add_rows)
"""`add_rows(width, (x, i), (y, j, a), (z, k, b))` is `x[i] += a * y[j] + b * z[k]`, for rows of a
constant width and positions of 64 bits. numba would handle so few columns one by one."""
pick = intrinsic(_select)
"""`a if condition else b` with no branch. numba takes long to compile many branches."""
take_next = intrinsic(_take_next)
"""Gives `counter[0]` and raises it by 1, so that threads in one kernel each get other numbers."""
use_wide_vectors = intrinsic(_widen)
assume_no_overlap = intrinsic(_keep_apart)
"""Promises that the calling kernel's arrays share no memory."""
power_of_two = intrinsic(_power_of_two)
"""Of a whole number from -1022 to 1023, held as a float."""
split_binary = intrinsic(_split_binary)
"""m and k in x = m 2^k, with m between the roots of 1/2 and 2, for a positive normal number."""
