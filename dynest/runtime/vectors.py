"""Let a kernel use the processor's widest vectors."""

from typing import Any

from numba import types
from numba.extending import intrinsic


def _mark_caller(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # LLVM keeps to 256 bits unless asked, and llvmlite's own `add` knows no such attribute.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.void(), generate


use_wide_vectors = intrinsic(_mark_caller)
