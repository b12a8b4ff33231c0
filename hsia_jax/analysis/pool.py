"""Gathering the best designs with different discrete choices, after a search for the best one.

Candidates are the swarms' designs, then the rivals that a screen lists, and then the neighbours of
each design in the pool, best first. SQP solves each, with the worst of a full pool as its cutoff.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..budget.effort import effort_for, walk_sizes
from ..budget.work import POOL_WORK, iteration_work, neighbour_work
from ..enumeration.scan import ROUNDINGS
from ..enumeration.screen import Rivals
from ..model.model import Model
from ..model.ranking import OBJECTIVE, best_first, feasible_objective
from ..nlp.feasibility import Solution, best_of
from ..nlp.solve import solve_reals
from ..nlp.sqp import Goal
from ..solver.finals import Finals
from ..solver.options import Options
from ..solver.rivals import NEAR, Contest
from ..solver.unused import unused_elements
from ..swarm.random import uniform
from ..variables.rearranging import below
from ..walk import tabu
from ..xla.float64 import rounded_to
from ..xla.lanes import row_of, take, with_row
from ..xla.loops import when
from ..xla.staging import traced_once, while_loop

_PATIENCE = 3  # rivals without promise in a row, for each place in the pool
_TURNS = 3  # designs whose neighbours are tried, at most, for each place in the pool
_ITERATIONS = 8  # that SQP usually takes for a neighbour
_MOST_PAIRS = 2**13


class PoolPlan(NamedTuple):
    size: int
    is_polished: bool  # whether the swarms' designs are
    iterations: int  # of SQP
    contest: Contest | None  # whose screen lists rivals
    neighbours: int  # of a design, by one move
    pairs: int  # of those moves, which are also made together

    @classmethod
    def of(cls, model: Model, options: Options) -> "PoolPlan":
        contest = Contest.of(model, options) if options.rival_width else None
        neighbours = walk_sizes(model.space, solves_reals=False)[0]
        if contest and not contest.is_window:
            neighbours = 0
        each = _ITERATIONS * iteration_work(model) + neighbour_work(model)
        pairs = 0 if contest else int(min(4 * neighbours**2, POOL_WORK / each, _MOST_PAIRS))
        return cls(
            options.alternatives,
            options.method.polish,
            effort_for(model).iterations,
            contest,
            neighbours,
            pairs,
        )


class _Pool(NamedTuple):
    designs: Solution  # in no order
    unused: Array
    explored: Array  # whether each one's neighbours were tried
    evaluations: Array


@traced_once
def runners_up(model: Model, finals: Finals, *, plan: PoolPlan) -> Finals:
    """The pool, best first. Each row has all the evaluations that it took."""
    scales = Finals(finals.rows[0]).scales(model)
    model, swarms = model.with_tolerance(scales.tolerance), finals.solution(model)
    winner = best_of(swarms)
    starts = take(swarms.position, best_first(swarms))
    listed, spent = Rivals.unscreened(starts), jnp.zeros(())
    if plan.contest:
        _, rivals, spent = plan.contest.rivals_of(model, winner.position, scales, keeps_ties=True)
        listed = jax.tree.map(lambda *parts: jnp.concatenate(parts), listed, rivals)
    blank = Solution.blank(winner.position, model.layout.size, model.space.real_count)
    if not plan.is_polished:  # it then only holds a place, until SQP has solved it
        winner = winner._replace(violation=jnp.maximum(winner.violation, 1))
    designs = jax.tree.map(lambda a, b: jnp.stack([a] + [b] * (plan.size - 1)), winner, blank)
    unused = (
        jnp.zeros(designs.position.shape, bool)
        .at[0]
        .set(unused_elements(model, winner.position)[0])
    )
    pool = _Pool(designs, unused, jnp.zeros(plan.size, bool), spent)

    def waiting(pool: _Pool) -> Array:
        return jnp.where(pool.explored, jnp.inf, feasible_objective(pool.designs))

    def explore(carry: tuple[Array, _Pool]) -> tuple[Array, _Pool]:
        """Both kinds of list share a loop, so that SQP is compiled once."""
        turn, pool = carry
        place, count = jnp.argmin(waiting(pool)), len(listed.estimates)
        near = Rivals.unscreened(_neighbours(model, pool, place, turn, plan))
        both = jax.tree.map(lambda *parts: jnp.concatenate(parts), listed, near)
        span = jnp.where(turn == 0, jnp.array([0, count]), jnp.array([count, len(both.estimates)]))
        pool = pool._replace(explored=with_row(pool.explored, place, turn > 0))
        return turn + 1, _try_each(model, pool, both, span, plan)

    def unfinished(carry: tuple[Array, _Pool]) -> Array:
        turns = _TURNS * plan.size if plan.neighbours else 0
        return (carry[0] == 0) | ((carry[0] <= turns) & jnp.any(waiting(carry[1]) < jnp.inf))

    pool = while_loop(unfinished, explore, (jnp.int32(0), pool))[1]
    designs = jax.tree.map(lambda rows: take(rows, best_first(pool.designs)), pool.designs)
    return jax.vmap(lambda design: Finals.of(scales, design, pool.evaluations))(designs)


def _neighbours(model: Model, pool: _Pool, place: Array, turn: Array, plan: PoolPlan) -> Array:
    """A design after single moves and pairs of them. The step to another in the pool is a move."""
    space, position = model.space, row_of(pool.designs.position, place)
    if not plan.neighbours:
        return position[None][:0]
    words = jnp.ones(2, np.uint32)
    state = tabu.first_walk(space, position, 0, 0)._replace(moves=jnp.int32(1))
    draws = uniform(words, turn, tabu.DRAWS, plan.neighbours)
    single = tabu.candidates(space, state, position[None], draws).designs
    if not plan.pairs:
        return single
    ends = jnp.concatenate([single, pool.designs.position])
    first, second = take(ends, below(len(ends), uniform(words, -1 - turn, 2, plan.pairs)))
    return jnp.concatenate([single, space.legal(jnp.where(first != position, first, second))])


def _try_each(model: Model, pool: _Pool, candidates: Rivals, span: Array, plan: PoolPlan) -> _Pool:
    def attempt(carry: tuple[Array, Array, _Pool]) -> tuple[Array, Array, _Pool]:
        index, stall, pool = carry
        start, estimate = (row_of(field, index) for field in candidates)
        start = rounded_to(model.traits.grid, start)
        objectives = feasible_objective(pool.designs)
        cutoff = jnp.max(objectives)
        is_known = _is_known(model, pool, start)
        is_outsider = estimate >= cutoff + NEAR * jnp.abs(cutoff)
        goal = Goal(
            cutoff=jnp.where(is_outsider | (estimate == -jnp.inf), cutoff, jnp.inf),
            wanted=~is_known,
        )
        found, spent = solve_reals(model, start, goal, plan.iterations)
        enters = ~is_known & (feasible_objective(found) < cutoff)

        def enter(pool: _Pool) -> _Pool:
            place = jnp.argmax(objectives)
            unused, probes = unused_elements(model, found.position)
            new = (found, unused, jnp.array(False))
            rows = jax.tree.map(lambda old, row: with_row(old, place, row), pool[:3], new)
            return _Pool._make([*rows, pool.evaluations + probes])

        pool = when(enters, enter, pool._replace(evaluations=pool.evaluations + spent))
        return index + 1, jnp.where(enters, 0, stall + (is_outsider & ~is_known)), pool

    def unfinished(carry: tuple[Array, Array, _Pool]) -> Array:
        index, stall, _ = carry
        is_spare = row_of(candidates.estimates, index) == jnp.inf
        return (index < span[1]) & ~is_spare & (stall < _PATIENCE * plan.size)

    return while_loop(unfinished, attempt, (span[0], jnp.zeros(()), pool))[2]


def _is_known(model: Model, pool: _Pool, position: Array) -> Array:
    """Whether a design of the pool has the discrete choices of `position`, but for unused ones.

    Two variables may each be unused and yet matter together, so the objective is compared too.
    """
    designs, whole = pool.designs, model.space.whole
    differs = whole & (designs.position != position)
    is_twin = (designs.violation == 0) & ~jnp.any(differs & ~pool.unused, 1)
    is_same = jnp.any(is_twin & ~jnp.any(differs, 1))
    twin = jax.tree.map(lambda rows: row_of(rows, jnp.argmax(is_twin)), designs)

    def ties(_: Array) -> Array:
        objective = model.values(jnp.where(whole, position, twin.position))[OBJECTIVE]
        return jnp.abs(objective - twin.objective) <= ROUNDINGS * eps * jnp.abs(objective)

    eps = float(np.finfo(model.traits.grid).eps)
    return when(jnp.any(is_twin) & ~is_same, ties, is_same)
