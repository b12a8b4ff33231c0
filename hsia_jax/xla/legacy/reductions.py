"""Long reductions as loops, for the single kernels of jaxlib 0.10.2."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..lanes import fold_rows
from ..staging import tracing_for

_FOLDS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_and": lax.bitwise_and,
}
_LONGEST_FOLD = 2**17  # elements; beyond this the library is worth its call
_SHORT_AXIS = 32  # a longer one is reduced by a tree, which takes three times as long to compile
LIBRARY_SIZE = 4096  # from this many elements, XLA hands a reduction to a library


def needs_loop(equation: Any) -> bool:
    """Whether this is a long reduction, which as a loop compiles sooner and stays in the kernel."""
    if equation.primitive.name not in _FOLDS:
        return False
    shape, axes = equation.invars[0].aval.shape, equation.params["axes"]
    size = math.prod(shape)
    is_long = size >= LIBRARY_SIZE or any(shape[axis] > _SHORT_AXIS for axis in axes)
    return is_long and bool(axes) and 0 < size <= _LONGEST_FOLD


@tracing_for(on_cpu=True, skips_jits=True)
def as_loop(equation: Any, x: Array) -> Array:
    axes = equation.params["axes"]
    rows = jnp.moveaxis(x, axes, range(len(axes))).reshape(-1, *equation.outvars[0].aval.shape)
    return fold_rows(_FOLDS[equation.primitive.name], rows)
