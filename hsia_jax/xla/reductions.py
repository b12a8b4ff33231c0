"""Long reductions as loops, for the single kernels of jaxlib 0.10.2."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .float64 import IN_FLOAT64
from .jaxprs import equation_for, equations, with_inner_jaxprs
from .lanes import fold_rows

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


def _is_long_reduction(equation: Any) -> bool:
    if equation.primitive.name not in _FOLDS:
        return False
    shape = equation.invars[0].aval.shape
    return math.prod(shape) >= LIBRARY_SIZE or any(
        shape[i] > _SHORT_AXIS for i in equation.params["axes"]
    )


def with_loops_for_reductions(jaxpr: Any) -> Any:
    """As a loop over rows, a long reduction compiles sooner, and can stay in the kernel."""

    def rewrite(equation: Any) -> Any:
        if equation.primitive.name == IN_FLOAT64:
            with jax.enable_x64(True):
                return with_inner_jaxprs(with_loops_for_reductions, equation)
        if not _is_long_reduction(equation):
            return with_inner_jaxprs(with_loops_for_reductions, equation)
        axes = equation.params["axes"]
        if not axes or not 0 < equation.invars[0].aval.size <= _LONGEST_FOLD:
            return equation

        def fold(x: Array) -> list[Array]:
            rows = jnp.moveaxis(x, axes, range(len(axes))).reshape(
                -1, *equation.outvars[0].aval.shape
            )
            return [fold_rows(_FOLDS[equation.primitive.name], rows)]

        return equation_for(fold, equation.invars, equation.outvars)

    if not any(map(_is_long_reduction, equations(jaxpr))):
        return jaxpr
    return jaxpr.replace(eqns=list(map(rewrite, jaxpr.eqns)))
