"""The three stages of a block of swarms: begin, advance and conclude."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..local.each import each
from ..local.polish import polish
from ..local.repair import repair
from ..local.slopes import has_local_steps
from ..local.sqp import Goal, solve_reals
from ..local.verdict import Outcome
from ..model.model import Batch, Model
from ..swarm import step as swarm_step
from ..swarm.method import Method
from ..swarm.moves import neighbour, neighbourhood
from ..swarm.random import swarm_words
from ..swarm.state import Clock, Info, Swarm


def transposed(tree: Any) -> Any:
    """Switch between the swarm axis first, as stored, and last, as computed."""
    return jax.tree.map(jnp.transpose, tree)


def begin(batch: Batch, method: Method, key: Array, start: Array | None, index: Array) -> Swarm:
    if start is not None:
        start = jnp.broadcast_to(start, (len(index), *start.shape[-2:])).T
    return swarm_step.init(batch, method, swarm_words(key, index), index, start)


def repairs(model: Model, method: Method) -> bool:
    possible = model.layout.size > 0 and has_local_steps(model)
    return possible and method.repairs(bool(model.layout.is_equality.any()))


def one_step(batch: Batch, method: Method, swarm: Swarm, clock: Clock) -> tuple[Swarm, Info]:
    def repair_all(position: Array, wanted: Array) -> tuple[Array, Array]:
        position, evaluations = each(batch, _repair, position.T, wanted.T, depth=2)
        return position.T, jnp.sum(evaluations, 1)

    return swarm_step.step(
        batch, method, swarm, clock, repair_all if repairs(batch.model, method) else None
    )


def blank_history(steps: int, swarms: int) -> Info:
    return Info(*[jnp.full((steps, swarms), jnp.nan, float)] * len(Info._fields))


def advance(
    batch: Batch,
    method: Method,
    swarm: Swarm,
    history: Info | None,
    first: Any,
    last: Any,
    steps: int,
) -> tuple[Swarm, Info | None]:
    """Take the steps from `first` up to `last`, out of `steps` in all."""

    def take_step(step: Array, carry: tuple[Swarm, Info | None]) -> tuple[Swarm, Info | None]:
        swarm, info = one_step(batch, method, carry[0], Clock.of(step, steps))
        if carry[1] is None:
            return swarm, None
        return swarm, Info(
            *map(
                functools.partial(lax.dynamic_update_index_in_dim, index=step, axis=0),
                carry[1],
                info,
            )
        )

    return lax.fori_loop(first, last, take_step, (swarm, history))


def conclude(batch: Batch, method: Method, swarm: Swarm) -> tuple[Outcome, Array]:
    """Each swarm's final design and its evaluations, with the swarm axis first."""
    position, feasible = swarm.best.position[:, 0].T, swarm.best.violation[0] == 0
    if method.polish:
        outcome, evaluations = each(batch, _polish, position, swarm.words.T)
    else:
        outcome, evaluations = each(batch, judge, position, feasible)
    return outcome, swarm.evaluations + evaluations


# These are compiled so that JAX traces them once, whatever the size of the batch.
_repair = jax.jit(repair)


@jax.jit
def _polish(model: Model, position: Array, words: Array) -> tuple[Outcome, Array]:
    return polish(
        model,
        position,
        functools.partial(neighbour, model.space, words),
        neighbourhood(model.space),
    )


@jax.jit
def judge(model: Model, position: Array, restore: Array) -> tuple[Outcome, Array]:
    """Judge a design as it stands. With `restore`, move it clear of rounding error first."""
    return solve_reals(model, position, Goal(descend=False, restore=restore))
