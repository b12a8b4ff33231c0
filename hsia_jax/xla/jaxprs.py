"""Reading traced functions, and running them with other rules for some of their operations."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import partial_eval

from .tracers import shapes_of

# JAX traces these without complaint, and fails only when it comes to compile them.
_MISSING_RULES = frozenset({"custom_lin", "raise_custom_vjp_error_on_jvp"})
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "RematTraced": "jaxpr",
    "CustomJVPTraced": "traced",
}
IDENTITIES = frozenset("copy optimization_barrier stop_gradient".split())
VIEWS = frozenset("broadcast_in_dim iota reshape rev slice squeeze transpose".split())
# Operations for which JAX has every rule, and which run no code of the user's when transformed.
PLAIN = frozenset(
    """abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp closed_call concatenate cond convert_element_type copy cos cosh
    div dynamic_slice dynamic_update_slice eq erf erf_inv erfc exp exp2 expm1 floor gather ge gt
    integer_pow iota is_finite jit le lgamma log log1p logistic lt max min mul ne neg not
    optimization_barrier or pad platform_index pow reduce_and reduce_max reduce_min reduce_or
    reduce_precision reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tan tanh transpose unstack xor""".split()
)


def lowerable(traced: Any) -> Any:
    """A closed jaxpr with JAX's high-level operations, such as `searchsorted`, written out.

    `jit` does that for its own jaxpr, but cannot see into one that our operations hold.
    """
    if not getattr(traced.jaxpr, "is_high", False):
        return traced
    with jax.disable_jit(False):
        return jax.jit(jaxpr_as_fun(traced)).trace(*traced.in_avals).lojax.jaxpr


def without_repeats(jaxpr: Any) -> Any:
    """Eliminate common subexpressions. A Python loop makes many, which slow every later pass."""
    first: dict[Any, Any] = {}
    same: dict[Any, Any] = {}
    kept = []
    for equation in jaxpr.eqns:
        equation = renamed(same, equation)
        if equation.effects or inner_jaxprs(equation) or len(equation.outvars) != 1:
            kept.append(equation)
        elif (key := operation_key(equation, equation.invars)) in first:
            same[equation.outvars[0]] = first[key]
        else:
            first[key] = equation.outvars[0]
            kept.append(equation)
    return jaxpr.replace(eqns=kept, outvars=_new_names(same, jaxpr.outvars))


def operation_key(equation: Any, operands: Sequence[Any]) -> tuple[Any, ...]:
    """A hashable key that is equal for effect-free operations that give equal results."""
    values = (x if is_variable_name(x) else (x.aval, np.asarray(x.val).tobytes()) for x in operands)
    return (equation.primitive, *values, *sorted(equation.params.items()))


def renamed(names: Mapping[Any, Any], equation: Any) -> Any:
    inputs, outputs = (_new_names(names, old) for old in (equation.invars, equation.outvars))
    return equation.replace(invars=inputs, outvars=outputs)


def _new_names(names: Mapping[Any, Any], old: Sequence[Any]) -> list[Any]:
    return [names.get(name, name) if is_variable_name(name) else name for name in old]


def pruned(jaxpr: Any, wanted: Sequence[bool], optional: int) -> tuple[Any, list[bool]]:
    """Remove what the `wanted` results do not need, and say which inputs are left.

    Only the first so many inputs are `optional`.
    """
    kept = [i >= optional for i in range(len(jaxpr.invars))]
    return partial_eval.dce_jaxpr(jaxpr, list(wanted), instantiate=kept)


def inputs_read(jaxpr: Any) -> list[bool]:
    """Which inputs any result or effect depends on."""
    return partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]


def can_trace(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether JAX has every rule that a transformed function needs."""
    try:
        traced = jax.make_jaxpr(function)(*shapes_of(arguments))
    except Exception:  # JAX raises a different type for each missing rule
        return False
    return not primitives(traced.jaxpr) & _MISSING_RULES


def has_slopes(function: Callable[..., Any], x: Any, *others: Any) -> bool:
    """Whether `function(x, *others)` has a derivative in `x` that is not known to be zero."""

    def change(tangent: Any, x: Any, *others: Any) -> Any:
        return jax.jvp(lambda x: function(x, *others), (x,), (tangent,))[1]

    try:
        traced = jax.make_jaxpr(change)(*shapes_of((x, x, *others)))
    except Exception:  # JAX raises a different type for each missing rule
        return False
    return inputs_read(traced.jaxpr)[0]


def bind(equation: Any, *values: Any) -> list[Any]:
    """Apply the equation's primitive to `values`, and return a list of results."""
    primitive = equation.primitive
    results = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def interpret(
    apply: Callable[..., list[Any]],
    jaxpr: Any,
    *inputs: Any,
    inline: bool | Callable[[Any], bool] = True,
) -> list[Any]:
    """Call `apply(equation, *operands)` for each operation. Captured values are inputs too.

    `inline` says whether to enter each `jit`, or which.
    """
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(name: Any) -> Any:
        return name.val if isinstance(name, Literal) else known[name]

    for equation in jaxpr.eqns:
        operands = map(read, equation.invars)
        if equation.primitive.name == "jit" and (inline(equation) if callable(inline) else inline):
            inner = equation.params["jaxpr"]
            results = interpret(apply, inner.jaxpr, *inner.consts, *operands, inline=inline)
        else:
            results = apply(equation, *operands)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(name) for name in jaxpr.outvars]


def inner_jaxprs(equation: Any) -> list[Any]:
    """The jaxprs nested in an equation. Of a branch by platform, only the CPU's is included."""
    if not equation.params:
        return []
    if platforms := equation.params.get("branches_platforms"):
        chosen = next(i for i, names in enumerate(platforms) if not names or "cpu" in names)
        return [equation.params["branches"][chosen].jaxpr]
    return list(jaxprs_in_params(equation.params))


def with_inner_jaxprs(change: Callable[[Any], Any], equation: Any) -> Any:
    """The equation, with `change` applied to the jaxprs of its loops, branches and calls."""

    def apply(node: Any) -> Any:
        if isinstance(node, ClosedJaxpr):
            return ClosedJaxpr(change(node.jaxpr), node.consts)
        if isinstance(node, Jaxpr):
            return change(node)
        if isinstance(node, tuple) and any(isinstance(x, ClosedJaxpr | Jaxpr) for x in node):
            return getattr(node, "_make", tuple)(map(apply, node))
        return node

    return equation.replace(params={name: apply(value) for name, value in equation.params.items()})


def equation_for(function: Callable[..., list[Any]], inputs: list[Any], outputs: list[Any]) -> Any:
    """An equation that calls `function` on the jaxpr variables `inputs` and defines `outputs`."""
    jitted = jax.jit(lambda *operands: function(*operands))  # JAX would print a partial's jaxprs
    with jax.disable_jit(False):
        (call,) = jax.make_jaxpr(jitted)(*(name.aval for name in inputs)).eqns
    return call.replace(invars=inputs, outvars=outputs)


def is_variable_name(name: Any) -> bool:
    return not isinstance(name, Literal)


def variable_names(names: Iterable[Any]) -> list[Any]:
    return [name for name in names if not isinstance(name, Literal)]


def equations(jaxpr: Any) -> Iterator[Any]:
    """The operations that a traced function runs on a CPU, nested ones included."""
    for equation in jaxpr.eqns:
        if not equation.params.get("branches_platforms"):
            yield equation
        for inner in inner_jaxprs(equation):
            yield from equations(inner)


def captured_by(closed: Any) -> list[Any]:
    """The values that a traced function captures, those of any `jit` within it included."""
    calls = (e.params["jaxpr"] for e in equations(closed.jaxpr) if e.primitive.name == "jit")
    return [x for own in (closed, *calls) for x in own.consts]


def primitives(jaxpr: Any) -> set[str]:
    return {equation.primitive.name for equation in equations(jaxpr)}


def is_plain(jaxpr: Any) -> bool:
    """Whether a jaxpr has only basic operations, for which JAX has every rule."""
    return primitives(jaxpr) <= PLAIN | {"dot_general"}


def check_operations(jaxpr: Any) -> None:
    """Refuse what JAX would trace and then fail to compile: a mutable array, or a float seed."""
    if primitives(jaxpr) & {"new_ref", "empty_ref", "get", "swap", "addupdate"}:
        raise TypeError(
            "The model uses a mutable array, as jax.new_ref makes, and lax.scan under the flag "
            "jax_scan3. Write array.at[index].set(value) in its place, or turn that flag off."
        )
    seeds = (e.invars[0].aval for e in equations(jaxpr) if e.primitive.name == "random_seed")
    if any(jnp.issubdtype(seed.dtype, jnp.floating) for seed in seeds):
        raise TypeError("The model seeds a random key with a float. Use seed.astype(int).")


def is_callback(equation: Any) -> bool:
    return equation.primitive.name in ("pure_callback", "io_callback")


def has_callbacks(jaxpr: Any) -> bool:
    return any(map(is_callback, equations(jaxpr)))


def is_stateful(jaxpr: Any) -> bool:
    """Whether it has an effect, or a callback of any kind."""
    return bool(jaxpr.effects) or has_callbacks(jaxpr)


def calls_back(jaxpr: Any, in_branch: bool = False) -> bool:
    """Whether a jaxpr computes any value through a host callback.

    A callback in a branch that is handed no floats is an assertion, such as Equinox makes.
    """

    def does(equation: Any) -> bool:
        if is_callback(equation):
            kinds = (variable.aval.dtype for variable in equation.invars)
            return not in_branch or any(jnp.issubdtype(kind, jnp.inexact) for kind in kinds)
        branches = in_branch or equation.primitive.name == "cond"
        return any(calls_back(inner, branches) for inner in inner_jaxprs(equation))

    return any(map(does, jaxpr.eqns))


def call_closed(closed: Any, *inputs: Any) -> list[Any]:
    return jaxpr_as_fun(closed)(*inputs)


def kind_of(equation: Any) -> str:
    """An operation's name. JAX's newer, high-level operations all share one primitive."""
    if "_prim" in equation.params:
        return type(equation.params["_prim"]).__name__
    return equation.primitive.name


def called_jaxpr(equation: Any) -> tuple[Any, list[Any]] | None:
    """If an operation only calls a function, that jaxpr and the values that it captures."""
    if (name := _CALLS.get(kind_of(equation))) is None:
        return None
    inner = getattr(equation.params.get("_prim"), "params", equation.params)[name]
    inner = inner.jaxpr if isinstance(inner, jax.stages.Traced) else inner
    jaxpr, consts = getattr(inner, "jaxpr", inner), list(getattr(inner, "consts", ()))
    return (jaxpr, consts) if len(jaxpr.invars) == len(equation.invars) else None


def scan_counts(equation: Any) -> tuple[int, int]:
    """How many operands of a `scan` are the same in each trip, and how many are carried."""
    inner = equation.params["jaxpr"].jaxpr
    unstacked, carried = (
        sum(a.aval.ndim == b.aval.ndim for a, b in zip(*pair, strict=True))
        for pair in ((equation.invars, inner.invars), (equation.outvars, inner.outvars))
    )
    return unstacked - carried, carried


def source_of(equation: Any) -> str:
    """The user's file and line that made an operation, or nothing if JAX's own code did."""
    found = re.match(r"(.+?):(\d+)", source_info_util.summarize(equation.source_info))
    is_users = found and not Path(found[1]).is_relative_to(Path(__file__).parents[1])
    return f"{Path(found[1]).name}, line {found[2]}" if found and is_users else ""


def as_from(equation: Any) -> Any:
    """A context in which new operations have the file and line of that one."""
    return source_info_util.user_context(equation.source_info.traceback)


def is_jax_function(equation: Any) -> bool:
    """Whether an operation is a call of one of JAX's own compiled functions."""
    if equation.primitive.name != "jit":
        return False
    file = equation.params["jaxpr"].jaxpr.debug_info.func_filename or ""
    return file.startswith(os.path.dirname(jax.__file__) + os.sep)


def depends_on(jaxpr: Any, chosen: Sequence[bool]) -> list[bool]:
    """Which results may depend on the `chosen` inputs."""

    def follow(equation: Any, *flags: Any) -> list[bool]:
        return [any(flag is True for flag in flags)] * len(equation.outvars)

    found = interpret(follow, jaxpr, *[False] * len(jaxpr.constvars), *chosen, inline=False)
    return [flag is True for flag in found]
