"""The three swarm_loop of a block of swarms: begin, advance and conclude."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..execution.designs import map_designs
from ..local.effort import Effort
from ..local.feasibility import Solution
from ..local.polish import polish
from ..local.repair import repair
from ..local.sqp import Goal, solve_reals
from ..model.batch import Batch
from ..model.model import Model
from ..model.pytree import PyTree
from ..swarm import step as swarm_step
from ..swarm.method import Method
from ..swarm.random import swarm_words, uniform
from ..swarm.state import Clock, Design, Info, Swarm
from ..xla.kernels import apart


def transposed(tree: Any) -> Any:
    """Switch between the swarm axis first, as stored, and last, as computed."""
    return jax.tree.map(jnp.transpose, tree)


def begin(batch: Batch, method: Method, key: Array, start: Array | None, index: Array) -> Swarm:
    return apart(batch.on_cpu, _begin, batch, method, key, start, index)


def _begin(batch: Batch, method: Method, key: Array, start: Array | None, index: Array) -> Swarm:
    if start is not None:
        start = jnp.broadcast_to(start, (len(index), *start.shape[-2:])).T
    return swarm_step.init(batch, method, swarm_words(key, index), index, start)


def one_step(
    batch: Batch, method: Method, swarm: Swarm, clock: Clock, repairs: bool
) -> tuple[Swarm, Callable[[], Info]]:
    def repair_all(position: Array, wanted: Array) -> tuple[Array, Array]:
        position, evaluations = map_designs(batch, _repair, position.T, wanted.T, depth=2)
        return position.T, jnp.sum(evaluations, 1)

    return swarm_step.step(batch, method, swarm, clock, repair_all if repairs else None)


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
    repairs: bool,
) -> tuple[Swarm, Info | None]:
    """Take the steps from `first` up to `last`, out of `steps` in all."""

    def take_steps(batch: Batch, method: Method, carry: Any, first: Any, last: Any) -> Any:
        def take_step(step: Array, carry: tuple[Swarm, Info | None]) -> tuple[Swarm, Info | None]:
            swarm, history = carry
            swarm, report = one_step(batch, method, swarm, Clock.of(step, steps), repairs)
            if history is None:
                return swarm, None
            record = functools.partial(lax.dynamic_update_index_in_dim, index=step, axis=0)
            return swarm, Info(*map(record, history, report()))

        return lax.fori_loop(first, last, take_step, carry)

    return apart(batch.on_cpu, take_steps, batch, method, (swarm, history), first, last)


class FinalDesigns(NamedTuple):
    """Each swarm's best design, polished and judged, with the swarm axis first."""

    solution: Solution
    shown: tuple[PyTree, Array, Array]  # the design, objective and feasibility that users see
    evaluations: Array


def conclude(batch: Batch, effort: Effort | None, swarm: Swarm) -> FinalDesigns:
    end = functools.partial(_end, effort=effort)
    return map_designs(
        batch, end, *transposed((swarm.best.rows[:, 0], swarm.words, swarm.evaluations))
    )


# These are compiled so that JAX traces them once, whatever the size of the batch.
_repair = jax.jit(repair)


@functools.partial(jax.jit, static_argnames="effort")
def _end(
    model: Model, rows: Array, words: Array, evaluations: Array, effort: Effort | None
) -> FinalDesigns:
    best = Design(rows)
    space = model.space
    feasible = best.violation == 0
    if effort:
        draws = functools.partial(uniform, words)
        solution, spent = polish(model, best.position, feasible, draws, effort)
    else:  # only move a design that the swarm took for feasible clear of rounding error
        goal = Goal(descend=False, restore=feasible, believed_feasible=feasible)
        solution, spent = solve_reals(model, best.position, goal)
    objective = -solution.values[0] if model.maximize else solution.values[0]
    shown = (space.decode(solution.position), objective, space.valid & (solution.violation == 0))
    return FinalDesigns(solution, shown, evaluations + spent)
