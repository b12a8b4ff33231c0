"""The kinks of a traced function: where a `max`, `min` or `abs` of its inputs changes branch.

Each element of such an operation is the greatest of some branches, or for `min` the least. With
one branch chosen for each, the function is smooth. It equals the original wherever its *switching
constraints* hold, each of which is the excess of another branch over the chosen one.

A `sort` is a kink too. Its choice is an order, and its constraints keep neighbours in that order.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..jaxprs import called_jaxpr, interpret, kind_of
from ..sums import for_one_design

_KINKS = frozenset("abs max min reduce_max reduce_min sort".split())
_REMATS = ("remat2", "RematTraced")
_KEEP_POSITIVE = frozenset("add broadcast_in_dim mul reduce_sum reshape squeeze".split())


class Kink(NamedTuple):
    place: int  # among the function's operations
    branches: int
    elements: int
    is_either_or: bool  # whether the best branch counts, as in a `min` of costs or of misses
    is_deep: bool  # whether it follows a matrix product of other kinks, as in a neural network
    is_sort: bool  # of rows of so many `branches`; each element picks a place in its row

    @property
    def switching(self) -> int:
        """The number of its switching constraints."""
        return (self.branches - 1) * self.elements // (self.branches if self.is_sort else 1)

    def switched(self, chosen: Array, scores: Array, are_values: Any) -> Array:
        """The choice beyond the constraints whose scores, or else multipliers, are positive."""
        if not self.is_sort:
            scores = scores.reshape(-1, self.elements)
            other = jnp.argmax(scores, 0).astype(jnp.int32)
            return jnp.where(jnp.any(scores > 0, 0), other + (other >= chosen), chosen)
        # Values add up to the entries. Multipliers reverse each run of neighbours that they press.
        falls = jnp.where(are_values, scores, jnp.where(scores > 0, 1, -2 * self.branches))
        entries = -jnp.cumsum(jnp.pad(falls.reshape(-1, self.branches - 1), ((0, 0), (1, 0))), 1)
        order = jnp.take_along_axis(_order(chosen, self.branches), jnp.argsort(entries, 1), 1)
        return (order - np.arange(self.branches)).astype(jnp.int32).ravel()


def _order(chosen: Array, size: int) -> Array:
    """A sort's choices count from each element's own place, so that zeros are an order too."""
    return chosen.reshape(-1, size) + np.arange(size, dtype=np.int32)


class _Node(NamedTuple):
    """What is known of a value that depends on the chosen inputs."""

    kinks: frozenset[Kink] = frozenset()  # through which it does, if it is to be low
    is_positive: bool = False
    is_deep: bool = False


def _walk(apply: Callable[..., list[Any]], jaxpr: Any, *inputs: Any) -> list[Any]:
    """Call `apply(place, equation, *operands)` for each operation outside loops and branches."""
    count = itertools.count()

    def enter(equation: Any, *operands: Any) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        if name == "clamp":
            clip = jax.make_jaxpr(lambda low, x, high: jnp.minimum(jnp.maximum(low, x), high))
            return interpret(enter, clip(*(x.aval for x in equation.invars)).jaxpr, *operands)
        if name == "top_k":
            shape = equation.invars[0].aval
            greatest = jax.make_jaxpr(functools.partial(_top_by_sorting, **params))(shape)
            places = apply(next(count), equation, *operands)[1]
            return [*interpret(enter, greatest.jaxpr, *operands), places]
        if (called := called_jaxpr(equation)) and (
            kind_of(equation) in _REMATS or _is_relu(called[0])
        ):
            return interpret(enter, called[0], *called[1], *operands)
        return apply(next(count), equation, *operands)

    return interpret(enter, jaxpr, *inputs)


def _top_by_sorting(x: Array, k: int, axis: int = -1, **_: Any) -> Array:
    return lax.slice_in_dim(jnp.flip(lax.sort(x, axis % x.ndim), axis), 0, k, axis=axis)


def _is_relu(jaxpr: Any) -> bool:
    """Other custom rules, such as that of `softplus`, make their `max` smooth."""
    return jaxpr.debug_info.func_name in ("relu", "relu6")


def find_kinks(jaxpr: Any, varied: Sequence[bool]) -> tuple[Kink, ...]:
    """The kinks between the `varied` inputs and the results. Any factor is taken to be positive."""

    def follow(place: int, equation: Any, *operands: Any) -> list[_Node | None]:
        name, kinds = equation.primitive.name, [x.aval for x in equation.outvars]
        nodes = [x for x in operands if isinstance(x, _Node)]
        if not nodes or name == "stop_gradient":
            return [None] * len(kinds)
        if name in ("neg", "sub") and isinstance(last := operands[-1], _Node):
            turned = (
                k._replace(is_either_or=not (k.is_either_or or k.is_sort)) for k in last.kinks
            )
            nodes[-1] = _Node(frozenset(turned))
        kinks = frozenset().union(*(node.kinks for node in nodes))
        all_positive = len(nodes) == len(operands) and all(node.is_positive for node in nodes)
        is_deep = any(node.is_deep for node in nodes) or (name == "dot_general" and bool(kinks))
        if name in _KINKS and equation.invars[0].aval.dtype.kind == "f" and kinds[0].size:
            count, traits = _branch_count(equation), (name.endswith("min"), is_deep, name == "sort")
            if count > 1 and not (name == "abs" and all_positive):  # as in `logsumexp`
                kinks |= {Kink(place, count, kinds[0].size, *traits)}
        node = _Node(kinks, name == "exp" or (name in _KEEP_POSITIVE and all_positive), is_deep)
        return [node if jnp.issubdtype(kind.dtype, jnp.inexact) else None for kind in kinds]

    results = _walk(follow, jaxpr, *(_Node() if flag else None for flag in varied))
    found = sorted(kink for x in results if isinstance(x, _Node) for kink in x.kinks)
    return tuple({kink.place: kink for kink in found}.values())


def _branch_count(equation: Any) -> int:
    if equation.primitive.name == "sort":  # one that moves other arrays too is not followed
        keys, *others = equation.invars
        return 0 if others else keys.aval.shape[equation.params["dimension"]]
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


def _on_branch(equation: Any, operands: Sequence[Any], choice: Array) -> tuple[Array, Array]:
    """The flat result on the chosen branches, and the excess of each other branch."""
    rows = _branches(equation, operands)
    numbers = np.arange(len(rows))[:, None]
    own = jnp.sum(jnp.where(numbers == choice[None], rows, 0), 0)
    excess = jnp.where(numbers[:-1] >= choice[None], rows[1:], rows[:-1]) - own[None]
    return own, -excess if equation.primitive.name.endswith("min") else excess


def _in_order(equation: Any, operands: Sequence[Any], choice: Array) -> tuple[Array, Array]:
    """The flat result of a sort in the chosen order, and the excess of each entry over the next."""
    axis = equation.params["dimension"]
    rows = jnp.moveaxis(operands[0], axis, -1)
    own = jnp.take_along_axis(rows, _order(choice, rows.shape[-1]).reshape(rows.shape), -1)
    return jnp.moveaxis(own, -1, axis).ravel(), own[..., :-1] - own[..., 1:]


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
        choice, nudges = next(chosen)
        on_choice = _in_order if equation.primitive.name == "sort" else _on_branch
        own, excess = on_choice(equation, operands, choice)
        switching.append(jnp.where(jnp.isfinite(excess), excess, -1).ravel())
        own = own if nudges is None else own + nudges
        return [jnp.where(holds, own.reshape(results[0].shape), results[0])]

    return _walk(apply, jaxpr, *inputs), switching
