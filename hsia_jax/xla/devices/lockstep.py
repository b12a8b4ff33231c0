"""Loops for lanes that run in lockstep, on a device whose host must wait to read each condition.

Under `vmap`, a loop runs until its slowest lane is done, at every level of a nest. So each nest is
flattened into one loop of masked *passes*. A pass runs the outer body once, and gives each inner
loop a few turns. A lane whose inner loop is unfinished keeps that loop's state, and goes on from it
in the next pass. What comes before it in the body is then computed again, to the same values.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun, jaxprs_in_params

from ..analysis.cost import operation_cost
from ..jaxprs import bind, equation_for, interpret, with_inner_jaxprs
from ..staging import fori_loop, runs_at_most_once, while_loop

_PASSES = 4  # for each read. More would save few reads, and waste more passes at the end
_MOST_TURNS = 64  # of an inner loop in one pass


def with_flat_loops(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function with its nests of loops flattened. No result changes."""
    traced, like = jax.make_jaxpr(function, return_shape=True)(*arguments)
    inputs = (*traced.consts, *jax.tree.leaves(arguments))
    results = interpret(bind, _flattened(traced.jaxpr), *inputs, inline=False)
    return jax.tree.unflatten(jax.tree.structure(like), results)


def _flattened(jaxpr: Any) -> Any:
    def flatten(equation: Any) -> Any:
        if not _has_loop(equation):
            return equation
        if equation.primitive.name != "while" or not _can_pause(equation):
            return with_inner_jaxprs(_flattened, equation)
        return equation_for(_Loop(equation).run, equation.invars, equation.outvars)

    return jaxpr.replace(eqns=list(map(flatten, jaxpr.eqns)))


def _inner(equation: Any) -> list[Any]:
    return [e for jaxpr in jaxprs_in_params(equation.params) for e in jaxpr.eqns]


def _has_loop(equation: Any) -> bool:
    if equation.params.get("branches_platforms"):
        return False
    return equation.primitive.name == "while" or any(map(_has_loop, _inner(equation)))


def _can_pause(equation: Any) -> bool:
    """Whether every loop in it lies only in loops' bodies and plain calls, and has no effect."""
    if not _has_loop(equation):
        return True
    if equation.effects or equation.primitive.name not in ("while", "jit"):
        return False
    condition = equation.params.get("cond_jaxpr")
    is_simple = condition is None or not any(map(_has_loop, condition.eqns))
    return is_simple and all(map(_can_pause, _inner(equation)))


def _opened(equations: list[Any]) -> list[Any]:
    """The operations in the order that they run, with each call that holds a loop written out."""
    opened = []
    for equation in equations:
        is_call = equation.primitive.name == "jit" and _has_loop(equation)
        opened += _opened(_inner(equation)) if is_call else [equation]
    return opened


class _Paused(NamedTuple):
    """A loop between two passes."""

    is_begun: Array
    carry: list[Array]
    inner: list[Any]  # the same for each loop in its body, or None if that never has to pause


class _Loop:
    """A `while` operation that can be run a pass at a time."""

    def __init__(self, equation: Any) -> None:
        params = equation.params
        self.test, self.body = params["cond_jaxpr"], params["body_jaxpr"]
        self.ends = np.cumsum([params["cond_nconsts"], params["body_nconsts"]])
        equations = _opened(self.body.eqns)
        self.inner = [_Loop(e) for e in equations if _has_loop(e)]
        self.is_branch = runs_at_most_once(self.test.jaxpr, self.body.jaxpr)
        self.pauses: bool = not self.is_branch or any(loop.pauses for loop in self.inner)
        # Each inner loop gets as much work in a pass as the rest of the body, so that whichever of
        # them a lane is in, a fair share of the pass is of use.
        rest = sum(operation_cost(e) for e in equations if not _has_loop(e))
        rest += sum(loop.cost for loop in self.inner if loop.is_branch)
        self.turns = [
            1 if loop.is_branch else int(np.clip(rest // loop.cost, 1, _MOST_TURNS))
            for loop in self.inner
        ]
        looping = zip(self.turns, self.inner, strict=True)
        self.cost: int = 1 + rest + sum(n * loop.cost for n, loop in looping if not loop.is_branch)

    def run(self, *operands: Array) -> list[Array]:
        """The whole loop."""
        state = self._begun(self._blank(), operands)
        if not self.pauses:
            return self._pass(operands, np.True_, state).carry
        passes = functools.partial(self._passes, _PASSES, operands, np.True_)
        return while_loop(lambda x: jnp.any(self._wanted(operands, x)), passes, state).carry

    def _blank(self) -> _Paused:
        carry = [jnp.zeros(kind.shape, kind.dtype) for kind in self.body.out_avals]
        inner = [loop._blank() if loop.pauses else None for loop in self.inner]
        return _Paused(jnp.array(False), carry, inner)

    def _begun(self, state: _Paused, operands: Any) -> _Paused:
        first = operands[self.ends[1] :]
        return state._replace(carry=_chosen(state.is_begun, state.carry, first))

    def _wanted(self, operands: Any, state: _Paused) -> Array:
        """The loop's condition. It has axes if the loop is already under a `vmap`."""
        return jaxpr_as_fun(self.test)(*operands[: self.ends[0]], *state.carry)[0]

    def _passes(self, count: int, operands: Any, is_reached: Any, state: _Paused) -> _Paused:
        one = functools.partial(self._pass, operands, is_reached)
        return one(state) if count == 1 else fori_loop(0, count, lambda _, x: one(x), state)

    def _pass(self, operands: Any, is_reached: Any, state: _Paused) -> _Paused:
        """Run the body. The carry moves on only if each loop in it has come to its end."""
        wanted, inner = self._wanted(operands, state), []
        is_through = is_reached & jnp.any(wanted)
        loops = zip(self.inner, self.turns, state.inner, strict=True)

        def apply(equation: Any, *inputs: Array) -> list[Array]:
            nonlocal is_through
            if not _has_loop(equation):
                return bind(equation, *inputs)
            loop, turns, paused = next(loops)
            own = loop._begun(paused or loop._blank(), inputs)
            own = loop._passes(turns, inputs, is_through, own)
            inner.append(paused and own._replace(is_begun=is_through))
            is_through &= ~jnp.any(loop._wanted(inputs, own))
            return own.carry

        inputs = (*self.body.consts, *operands[self.ends[0] : self.ends[1]], *state.carry)
        moved = interpret(apply, self.body.jaxpr, *inputs, inline=_has_loop)
        inner = [own and own._replace(is_begun=own.is_begun & ~is_through) for own in inner]
        return _Paused(state.is_begun, _chosen(wanted & is_through, moved, state.carry), inner)


def _chosen(mask: Array, new: Any, old: Any) -> list[Array]:
    """The `new` arrays where a mask of their leading axes holds, and the `old` elsewhere."""
    pairs = zip(map(jnp.asarray, new), map(jnp.asarray, old), strict=True)
    return [jnp.where(mask.T, a.T, b.T).T for a, b in pairs]
