"""A bound on the rounding error in a model's outputs.

A search drives a constraint to its limit and then keeps whichever designs rounding favours, so a
design that passes in float32 usually fails in float64. This module runs the traced model with a
first-order error bound beside every number (running error analysis). Arithmetic on whole numbers
is recognised as exact.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..xla.jaxprs import interpret, is_compound
from ..xla.sums import for_one_design
from ..xla.tracers import is_traced
from .model import Model

# Errors are counted in units of epsilon, twice what one rounding can cost. None means exact.
_Pair = tuple[Any, Any]
_COPIES = frozenset(
    [
        "abs",
        "broadcast_in_dim",
        "concatenate",
        "copy",
        "dynamic_slice",
        "dynamic_update_slice",
        "gather",
        "max",
        "min",
        "neg",
        "pad",
        "reduce_max",
        "reduce_min",
        "reshape",
        "rev",
        "select_n",
        "slice",
        "split",
        "squeeze",
        "stack",
        "transpose",
        "unstack",
        "convert_element_type",
    ]
)
_ACCUMULATORS = frozenset({"cumsum", "dot_general", "reduce_sum"})
_CUSTOM_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
_OPAQUE_ERROR = 32  # assumed for loops, linear solves and callbacks, relative to their result


def values_and_errors(model: Model, position: Array, reals: Array) -> tuple[Array, Array]:
    """The objective and the constraints, and how far rounding may have moved each."""
    x = model.space.decode(position, reals)
    # A real variable is exactly what it is. All other numbers may have been rounded on the way in.
    exact = [
        not variable.whole
        for (_, variable, _), value in zip(
            model.space.parts(), model.space.structure.flatten_up_to(x), strict=True
        )
        for _ in jax.tree.leaves(value)
    ] + [False] * len(model.arguments)
    outputs = []
    for traced in (model.traced_objective, model.traced_constraints):
        captured, *inputs = model.inputs(traced, x)
        pairs = [(v, None) if e else _stored(v) for v, e in zip(inputs, exact, strict=True)]
        outputs += interpret(_apply, _constant, traced.jaxpr, captured, *pairs)
    values = jnp.concatenate([value for value, _ in outputs])
    errors = jnp.concatenate([jnp.zeros_like(v) if e is None else e for v, e in outputs])
    return values, jnp.where(jnp.isfinite(errors), errors, 0) * jnp.finfo(values.dtype).eps


def _is_float(value: Any) -> bool:
    return bool(jnp.issubdtype(jax.typeof(value).dtype, jnp.floating))


@jax.jit
def _rounded(value: Array, inherited: Array | None = None) -> Array:
    size = lax.abs(value)
    whole = (size == lax.floor(size)) & (size < 2.0 ** (jnp.finfo(value.dtype).nmant + 1))
    if inherited is None:
        return jnp.where(whole, 0, size)
    return jnp.where(whole & (inherited == 0), 0, size + inherited)


def _stored(value: Any) -> _Pair:
    return value, _rounded(value) if _is_float(value) else None


def _constant(value: Any) -> _Pair:
    if is_traced(value) or jnp.ndim(value) or not _is_float(value):
        return _stored(value)
    exact = float(value).is_integer() and abs(value) < 2**24
    return value, None if exact else jax.typeof(value).dtype.type(abs(value))


def _apply(equation: Any, *operands: _Pair) -> list[_Pair]:
    name = equation.primitive.name
    operation = functools.partial(for_one_design, equation)
    if name in _CUSTOM_RULES:  # such a rule concerns derivatives, not the arithmetic
        inner = equation.params["call_jaxpr"]
        return interpret(_apply, _constant, inner.jaxpr, inner.consts, *operands)
    values = [value for value, _ in operands]
    results = operation(*values)
    if not any(map(_is_float, results)):
        return [(result, None) for result in results]
    if "callback" in name or (is_compound(equation) and "scatter" not in name):
        return [(r, _OPAQUE_ERROR * jnp.abs(r) if _is_float(r) else None) for r in results]

    if name in _ACCUMULATORS and all(map(_is_float, values)):
        # Terms may cancel, so their sizes count and not the size of the sum.
        sizes = [jnp.abs(value) for value in values]
        errors = [_rounded(v, e) for v, e in operands]
        terms = [operation(*sizes[:i], e, *sizes[i + 1 :])[0] for i, e in enumerate(errors)]
        return [(results[0], _rounded(results[0], 2 * sum(terms[1:], terms[0])))]

    inherited: list[Any] = [None] * len(results)
    for i, (_, error) in enumerate(operands):
        if error is not None:
            effects = _effects(name, operation, values, i, error)
            inherited = [
                e if held is None else held + e for held, e in zip(inherited, effects, strict=True)
            ]
    return [_result(name, *pair) for pair in zip(results, inherited, strict=True)]


def _result(name: str, value: Array, inherited: Any) -> _Pair:
    if not _is_float(value) or (name in _COPIES and inherited is None):
        return value, None
    if name in _COPIES:
        return value, jnp.broadcast_to(inherited, value.shape)
    return value, _rounded(value, inherited)


def _effects(name: str, operation: Any, values: list[Any], i: int, error: Any) -> list[Any]:
    """How far the error of operand `i` moves each result."""
    if name in ("add", "sub"):
        return [error]
    if name == "mul":
        return [error * jnp.abs(values[1 - i])]
    value = jnp.asarray(values[i])
    try:
        _, slopes = jax.jvp(
            lambda v: operation(*values[:i], v, *values[i + 1 :]), (value,), (jnp.asarray(error),)
        )
    except NotImplementedError:
        return [0.0] * len(operation(*values))
    return [jnp.where(jnp.isfinite(s), jnp.abs(s), 0) if _is_float(s) else 0.0 for s in slopes]
