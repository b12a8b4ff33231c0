"""The three stages of a block of swarms in one round: begin, advance and conclude."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..budget.effort import Effort
from ..budget.swarms import Round
from ..execution.designs import map_designs
from ..model.batch import Batch
from ..model.model import Model
from ..model.ranking import feasible_objective
from ..nlp.repair import repair
from ..nlp.solve import solve_reals
from ..nlp.sqp import Goal
from ..swarm import step as swarm_step
from ..swarm.method import Method
from ..swarm.random import swarm_words, uniform
from ..swarm.state import Clock, Design, Info, Swarm
from ..xla.stages import stage
from ..xla.staging import fori_loop, traced_once
from .finals import Finals, Scales
from .polish import polish


def transposed(tree: Any) -> Any:
    """Switch between the swarm axis first, as stored, and last, as computed."""
    return jax.tree.map(jnp.transpose, tree)


@stage
def begin(
    batch: Batch,
    method: Method,
    key: Array,
    start: Array | None,
    index: Array,
    kept: Finals | None = None,
    seeds: bool = False,
) -> Swarm:
    """Fresh swarms. If the designs `kept` from earlier rounds are `seeds`, each joins its swarm."""
    if start is not None:
        start = jnp.broadcast_to(start, (len(index), *start.shape[-2:])).T
    seed = None
    if kept and seeds:
        designs = kept.solution(batch.model)
        seed = jnp.where(designs.violation < jnp.inf, designs.position.T, jnp.nan)
    swarm = swarm_step.init(batch, method, swarm_words(key, index), index, start, seed)
    if kept:
        swarm = swarm._replace(evaluations=swarm.evaluations + kept.evaluations)
    return swarm


def one_step(
    batch: Batch, method: Method, swarm: Swarm, clock: Clock, repairs: Array | bool
) -> tuple[Swarm, Callable[[], Info]]:
    def repair_all(position: Array, wanted: Array) -> tuple[Array, Array]:
        position, evaluations = map_designs(batch, _repair, position.T, wanted.T & repairs, depth=2)
        return position.T, jnp.sum(evaluations, 1)

    return swarm_step.step(batch, method, swarm, clock, None if repairs is False else repair_all)


def blank_history(swarms: int, steps: int, wanted: bool) -> Info | None:
    if not wanted:
        return None
    return Info(*[jnp.full((swarms, steps), jnp.nan, float)] * len(Info._fields))


def advance(
    batch: Batch,
    method: Method,
    swarm: Swarm,
    history: Info | None,
    round_: Round,
    span: tuple[Any, Any],
    first_repair: int | None,
) -> tuple[Swarm, Info | None]:
    """Take a span of the round's steps, which are numbered on from those of earlier rounds."""

    def take_step(step: Array, carry: tuple[Swarm, Info | None]) -> tuple[Swarm, Info | None]:
        swarm, history = carry
        clock = Clock.of(step - round_.first, round_.steps)
        repairs = step >= first_repair if first_repair else first_repair == 0
        swarm, report = one_step(batch, method, swarm, clock, repairs)
        if history is None:
            return swarm, None
        record = functools.partial(lax.dynamic_update_index_in_dim, index=step, axis=0)
        return swarm, Info(*map(record, history, report()))

    swarm, history = stage(fori_loop)(*span, take_step, (swarm, transposed(history)))
    return swarm, transposed(history)


def conclude(
    batch: Batch,
    effort: Effort | None,
    swarm: Swarm,
    kept: Finals | None,
    history: Info | None,
    round_: Round,
) -> tuple[Finals, Info | None]:
    """Polish each swarm's best design. It replaces one `kept` from earlier, unless it is worse."""
    rows, words, evaluations = transposed((swarm.best.rows[:, 0], swarm.words, swarm.evaluations))
    share = jnp.full(len(rows), round_.polish, float)
    end = functools.partial(_end, effort=effort)
    scales = Scales(swarm.tolerance[:, 0].T, swarm.weights[:, 0].T)
    finals = map_designs(batch, end, rows, words, evaluations, scales, share, kept)
    if kept is None or history is None:
        return finals, history
    return finals, held_to_the_end(batch.model, history, finals, round_.last - 1)


def held_to_the_end(model: Model, history: Info, finals: Finals, step: Any) -> Info:
    """Record the polished state at that step and all later ones, in case the search ends here."""
    best = feasible_objective(finals.solution(model))
    state = Info(*(records[..., step] for records in history))
    state = state._replace(best=-best if model.maximize else best, evaluations=finals.evaluations)
    later = jnp.arange(history.best.shape[-1]) >= step
    return jax.tree.map(
        lambda now, records: jnp.where(later, now[..., None], records), state, history
    )


# These are compiled so that JAX traces them once, whatever the size of the batch.
_repair = traced_once(repair)


@traced_once
def _end(
    model: Model,
    rows: Array,
    words: Array,
    evaluations: Array,
    scales: Scales,
    share: Array,
    kept: Finals | None,
    effort: Effort | None,
) -> Finals:
    model = model.with_tolerance(scales.tolerance)
    best = Design(rows)
    feasible = best.violation == 0
    if effort:
        draws = functools.partial(uniform, words)
        solution, spent = polish(model, best.position, feasible, draws, effort.scaled(share))
    else:  # only move a design that the swarm took for feasible clear of rounding error
        goal = Goal(descend=False, restore=feasible, believed_feasible=feasible)
        solution, spent = solve_reals(model, best.position, goal)
    new = Finals.of(scales, solution, evaluations + spent)
    return new.unless_worse_than(model, kept) if kept else new
