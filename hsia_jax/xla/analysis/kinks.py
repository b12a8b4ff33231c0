"""The kinks of a traced function: where a `max`, `min` or `abs` of its inputs changes branch.

Each element of such an operation is the greatest of some branches, or for `min` the least. With
one branch chosen for each, the function is smooth. It equals the original wherever its *switching
constraints* hold, each of which is the excess of another branch over the chosen one.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..jaxprs import interpret
from ..sums import for_one_design

_KINKS = frozenset("abs max min reduce_max reduce_min".split())
_KEEP_POSITIVE = frozenset("add broadcast_in_dim mul reduce_sum reshape squeeze".split())


class Kink(NamedTuple):
    place: int  # among the function's operations
    branches: int
    elements: int
    is_either_or: bool  # whether the best branch counts, as in a `min` of costs or of misses
    is_deep: bool  # whether it follows a matrix product of other kinks, as in a neural network


class _Node(NamedTuple):
    """What is known of a value that depends on the chosen inputs."""

    kinks: frozenset[Kink] = frozenset()  # through which it does, if it is to be low
    is_positive: bool = False
    is_deep: bool = False


def _walk(apply: Callable[..., list[Any]], jaxpr: Any, *inputs: Any) -> list[Any]:
    """Call `apply(place, equation, *operands)` for each operation outside loops and branches."""
    places = itertools.count()

    def enter(equation: Any, *operands: Any) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        if name == "clamp":
            clip = jax.make_jaxpr(lambda low, x, high: jnp.minimum(jnp.maximum(low, x), high))
            return interpret(enter, clip(*(x.aval for x in equation.invars)).jaxpr, *operands)
        if name == "remat2":
            return interpret(enter, params["jaxpr"], *operands)
        if name == "custom_jvp_call" and _is_relu(inner := params["call_jaxpr"]):
            return interpret(enter, inner.jaxpr, *inner.consts, *operands)
        return apply(next(places), equation, *operands)

    return interpret(enter, jaxpr, *inputs)


def _is_relu(closed: Any) -> bool:
    """Other custom rules, such as that of `softplus`, make their `max` smooth."""
    return closed.jaxpr.debug_info.func_name in ("relu", "relu6")


def find_kinks(jaxpr: Any, varied: Sequence[bool]) -> tuple[Kink, ...]:
    """The kinks between the `varied` inputs and the results. Any factor is taken to be positive."""

    def follow(place: int, equation: Any, *operands: Any) -> list[_Node | None]:
        name, kinds = equation.primitive.name, [x.aval for x in equation.outvars]
        nodes = [x for x in operands if isinstance(x, _Node)]
        if not nodes or name == "stop_gradient":
            return [None] * len(kinds)
        if name in ("neg", "sub") and isinstance(last := operands[-1], _Node):
            turned = (kink._replace(is_either_or=not kink.is_either_or) for kink in last.kinks)
            nodes[-1] = _Node(frozenset(turned))
        kinks = frozenset().union(*(node.kinks for node in nodes))
        all_positive = len(nodes) == len(operands) and all(node.is_positive for node in nodes)
        is_deep = any(node.is_deep for node in nodes) or (name == "dot_general" and bool(kinks))
        if name in _KINKS and equation.invars[0].aval.dtype.kind == "f" and kinds[0].size:
            count = _branch_count(equation)
            if count > 1 and not (name == "abs" and all_positive):  # as in `logsumexp`
                kinks |= {Kink(place, count, kinds[0].size, name.endswith("min"), is_deep)}
        node = _Node(kinks, name == "exp" or (name in _KEEP_POSITIVE and all_positive), is_deep)
        return [node if jnp.issubdtype(kind.dtype, jnp.inexact) else None for kind in kinds]

    results = _walk(follow, jaxpr, *(_Node() if flag else None for flag in varied))
    found = sorted(kink for x in results if isinstance(x, _Node) for kink in x.kinks)
    return tuple({kink.place: kink for kink in found}.values())


def _branch_count(equation: Any) -> int:
    if "axes" in equation.params:
        return math.prod(equation.invars[0].aval.shape[axis] for axis in equation.params["axes"])
    return 2


def _branches(equation: Any, operands: Sequence[Any]) -> Array:
    """A row for each branch, and a column for each element of the result."""
    result = equation.outvars[0].aval
    if axes := equation.params.get("axes"):
        return jnp.moveaxis(operands[0], axes, range(len(axes))).reshape(-1, result.size)
    if equation.primitive.name == "abs":
        operands = [operands[0], -operands[0]]
    return jnp.stack([jnp.broadcast_to(x, result.shape).ravel() for x in operands])


def on_branches(
    jaxpr: Any, kinks: Sequence[Kink], chosen: Iterator[Any], holds: Any, *inputs: Any
) -> tuple[list[Array], list[Array]]:
    """The function's results, and each kink's switching constraints for its `chosen` branches.

    Only if it `holds` to those do they give the results, and otherwise its own do. Each choice
    comes with nudges to add to them, or None.
    """
    places, switching = {kink.place for kink in kinks}, []

    def apply(place: int, equation: Any, *operands: Any) -> list[Array]:
        results = for_one_design(equation, *operands)
        if place not in places:
            return results
        rows, (choice, nudges) = _branches(equation, operands), next(chosen)
        numbers = np.arange(len(rows))[:, None]
        own = jnp.sum(jnp.where(numbers == choice[None], rows, 0), 0)
        excess = jnp.where(numbers[:-1] >= choice[None], rows[1:], rows[:-1]) - own[None]
        excess = -excess if equation.primitive.name.endswith("min") else excess
        switching.append(jnp.where(jnp.isfinite(excess), excess, -1).ravel())
        own = own if nudges is None else own + nudges
        return [jnp.where(holds, own.reshape(results[0].shape), results[0])]

    return _walk(apply, jaxpr, *inputs), switching
