"""The three stages of a block of swarms: begin, advance and conclude."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..local.each import as_one_kernel, each
from ..local.polish import polish
from ..local.repair import repair
from ..local.slopes import has_local_steps
from ..local.sqp import Goal, solve_reals
from ..local.verdict import Outcome
from ..model.model import Batch, Model
from ..model.pytree import PyTree, shapes_of
from ..swarm import step as swarm_step
from ..swarm.method import Method
from ..swarm.moves import neighbour, neighbourhood
from ..swarm.random import swarm_words
from ..swarm.state import Clock, Design, Info, Swarm

T = TypeVar("T")


def transposed(tree: Any) -> Any:
    """Switch between the swarm axis first, as stored, and last, as computed."""
    return jax.tree.map(jnp.transpose, tree)


def _stage(function: Callable[..., T]) -> Callable[..., T]:
    """Compile a stage apart from the others. On a CPU it is one kernel, which halves the time.

    Results leave it flat, or XLA would give its arrays the layout that suits the next stage.
    """

    def run(batch: Batch, *arguments: Any, **sizes: int) -> T:
        shapes = []

        def flat(*arguments: Any) -> Any:
            results = function(*arguments, **sizes)
            shapes.append(shapes_of(results))
            return jax.tree.map(jnp.ravel, results)

        results = (
            as_one_kernel(flat, batch, *arguments) if batch.on_cpu else flat(batch, *arguments)
        )
        results = lax.optimization_barrier(results)
        return jax.tree.map(lambda x, like: x.reshape(like.shape), results, shapes[0])

    return run


@_stage
def begin(batch: Batch, method: Method, key: Array, start: Array | None, index: Array) -> Swarm:
    if start is not None:
        start = jnp.broadcast_to(start, (len(index), *start.shape[-2:])).T
    return swarm_step.init(batch, method, swarm_words(key, index), index, start)


def repairs(model: Model, method: Method) -> bool:
    possible = model.layout.size > 0 and has_local_steps(model)
    return possible and method.repairs(bool(model.layout.is_equality.any()))


def one_step(
    batch: Batch, method: Method, swarm: Swarm, clock: Clock
) -> tuple[Swarm, Callable[[], Info]]:
    def repair_all(position: Array, wanted: Array) -> tuple[Array, Array]:
        position, evaluations = each(batch, _repair, position.T, wanted.T, depth=2)
        return position.T, jnp.sum(evaluations, 1)

    return swarm_step.step(
        batch, method, swarm, clock, repair_all if repairs(batch.model, method) else None
    )


def blank_history(steps: int, swarms: int) -> Info:
    return Info(*[jnp.full((steps, swarms), jnp.nan, float)] * len(Info._fields))


@_stage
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
        swarm, report = one_step(batch, method, carry[0], Clock.of(step, steps))
        if carry[1] is None:
            return swarm, None
        record = functools.partial(lax.dynamic_update_index_in_dim, index=step, axis=0)
        return swarm, Info(*map(record, carry[1], report()))

    return lax.fori_loop(first, last, take_step, (swarm, history))


class Endings(NamedTuple):
    """How the swarms ended, with the swarm axis first."""

    outcome: Outcome
    shown: tuple[PyTree, Array, Array]  # the design, objective and feasibility that users see
    evaluations: Array


def conclude(batch: Batch, method: Method, swarm: Swarm) -> Endings:
    end = functools.partial(_end, polished=method.polish)
    return each(batch, end, *transposed((swarm.best.rows[:, 0], swarm.words, swarm.evaluations)))


# These are compiled so that JAX traces them once, whatever the size of the batch.
_repair = jax.jit(repair)


@functools.partial(jax.jit, static_argnames="polished")
def _end(model: Model, rows: Array, words: Array, evaluations: Array, polished: bool) -> Endings:
    best, space = Design(rows), model.space
    if polished:
        nearby = functools.partial(neighbour, space, words)
        outcome, spent = polish(model, best.position, nearby, neighbourhood(space))
    else:  # only move a design that the swarm took for feasible clear of rounding error
        goal = Goal(descend=False, restore=best.violation == 0)
        outcome, spent = solve_reals(model, best.position, goal)
    objective = -outcome.values[0] if model.maximize else outcome.values[0]
    shown = (space.decode(outcome.position), objective, space.valid & (outcome.violation == 0))
    return Endings(outcome, shown, evaluations + spent)
