"""Computing in float64 inside a float32 program, whose own setting is left as it is."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import mlir

from .devices.platforms import lower_traced
from .jaxprs import (
    bind,
    equation_for,
    has_callbacks,
    is_callback,
    lowerable,
    with_inner_jaxprs,
)
from .tracers import shapes_of

T = TypeVar("T")
_WIDER = {np.dtype("float32"): np.float64, np.dtype("complex64"): np.complex128}
_NARROWER = {"float64": "float32", "complex128": "complex64", "int64": "int32", "uint64": "uint32"}

# JAX's rules make new constants in the precision of the moment. As one operation, a float64
# computation is out of their reach until it is lowered, and that is done in float64 too.
IN_FLOAT64 = "hsia_in_float64"
_in_float64 = Primitive(IN_FLOAT64)
_in_float64.multiple_results = True


def widened(tree: Any) -> Any:
    """Cast float32 leaves to float64, and complex64 to complex128. Call it in float64 mode."""
    return jax.tree.map(lambda x: x.astype(_WIDER[x.dtype]) if x.dtype in _WIDER else x, tree)


def _narrow_type(dtype: Any) -> Any:
    return _NARROWER.get(dtype.name, dtype)


def cast(x: Any, dtype: Any) -> Any:
    return x if x.dtype == dtype else lax.convert_element_type(x, dtype)


def in_float64(function: Callable[..., Any], *arguments: Any, narrows: bool = True) -> Any:
    """Call a function in float64 mode, and return its results in the caller's precision.

    The arguments reach it as they are. The call cannot be mapped or differentiated. Unless it
    `narrows`, its results stay in float64, and may only go to another such call or be `stowed`.
    """
    if jnp.result_type(float) == np.float64:
        return function(*arguments)

    def narrowed(*arguments: Any) -> Any:
        return jax.tree.map(lambda x: cast(x, _narrow_type(x.dtype)), function(*arguments))

    shapes = shapes_of(arguments)
    with jax.enable_x64(True):
        traced, like = jax.make_jaxpr(narrowed if narrows else function, return_shape=True)(*shapes)
        traced = lowerable(ClosedJaxpr(_with_narrow_callbacks(traced.jaxpr), traced.consts))
    results = _in_float64.bind(*jax.tree.leaves(arguments), traced=traced)
    return jax.tree.unflatten(jax.tree.structure(like), results)


def _with_narrow_callbacks(jaxpr: Any) -> Any:
    """Cast callbacks' inputs and results to 32 bits, as they run under the program's setting."""
    if not has_callbacks(jaxpr):
        return jaxpr
    return jaxpr.replace(eqns=list(map(_narrow_callbacks_in, jaxpr.eqns)))


def _narrow_callbacks_in(equation: Any) -> Any:
    if not is_callback(equation):
        return with_inner_jaxprs(_with_narrow_callbacks, equation)
    wide = equation.params["result_avals"]
    narrow = tuple(kind.update(dtype=np.dtype(_narrow_type(kind.dtype))) for kind in wide)
    inner = equation.replace(params=equation.params | {"result_avals": narrow})

    def call(*operands: Array) -> list[Array]:
        results = bind(inner, *(cast(x, _narrow_type(x.dtype)) for x in operands))
        return [cast(x, kind.dtype) for x, kind in zip(results, wide, strict=True)]

    return equation_for(call, equation.invars, equation.outvars)


@_in_float64.def_effectful_abstract_eval
def _result_types(*inputs: Any, traced: Any) -> tuple[list[Any], Any]:
    return traced.out_avals, traced.effects


@_in_float64.def_impl
def _run(*operands: Any, traced: Any) -> Any:
    with jax.enable_x64(True):
        return jaxpr_as_fun(traced)(*operands)


def _lower(context: Any, *operands: Any, traced: Any) -> Any:
    with jax.enable_x64(True):
        return lower_traced(traced, context, *operands)


mlir.register_lowering(_in_float64, _lower, cacheable=False)


def to_bits(numbers: np.ndarray) -> np.ndarray:
    """64-bit numbers with a last axis of two words, which cross a float32 `jit` unrounded."""
    if numbers.dtype.kind == "c":
        numbers = np.stack([numbers.real, numbers.imag], -1)
    return np.array(numbers[..., None], numbers.dtype.newbyteorder("<"), order="C").view("<u4")


def from_bits(words: Array, dtype: Any = np.float64) -> Array:
    """The reverse of `to_bits`. Call it in float64 mode."""
    if dtype == np.complex128:
        return lax.complex(*jnp.unstack(from_bits(words), axis=-1))
    low, high = (words[..., half].astype(np.uint64) for half in (0, 1))
    return lax.bitcast_convert_type(high << 32 | low, dtype)


class _Stowed(NamedTuple):
    bits: Array


def stowed(tree: T) -> T:
    """With each float64 array as bits, if a float32 `jit` or a gather would otherwise round it."""

    def stow(x: Array) -> Any:
        if x.dtype != np.float64 or jnp.result_type(float) == np.float64:
            return x
        return _Stowed(in_float64(lambda x: lax.bitcast_convert_type(x, np.uint32), x))

    return jax.tree.map(stow, tree)


def unstowed(tree: T) -> T:
    """The reverse of `stowed`."""

    def unstow(x: Any) -> Any:
        return in_float64(from_bits, x.bits, narrows=False) if isinstance(x, _Stowed) else x

    return jax.tree.map(unstow, tree, is_leaf=lambda x: isinstance(x, _Stowed))


def is_wide(x: Any) -> bool:
    """Whether a float32 `jit` would narrow an array."""
    return x.dtype.name in _NARROWER


def rounded_to(dtype: Any, x: Array) -> Array:
    """Round `x` to the precision of `dtype`, keeping its type. XLA would drop a pair of casts."""
    kind = np.finfo(dtype)
    return x if x.dtype == dtype else lax.reduce_precision(x, kind.nexp, kind.nmant)


def rounded_down(dtype: Any, x: Array) -> Array:
    """The greatest number of that type that is at most `x`, in the type of `x`."""
    if x.dtype == dtype:
        return x
    nearest = rounded_to(dtype, x)
    below = jnp.nextafter(nearest.astype(dtype), np.array(-np.inf, dtype)).astype(x.dtype)
    return jnp.where(nearest > x, jnp.where(nearest == 0, -np.finfo(dtype).tiny, below), nearest)
