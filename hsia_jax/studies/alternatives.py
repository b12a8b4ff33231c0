"""The best few designs with different discrete choices, gathered after a search for the best one.

Candidates are the swarms' designs, then the assignments that have promise, and then the neighbours
of each design in the pool, best first. SQP solves each, with the worst of a full pool as cutoff.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array, lax
from jax.sharding import Mesh

from ..enumeration.assignments import ROUNDINGS, Assignments
from ..enumeration.estimates import Estimated
from ..enumeration.scan import Enumeration
from ..execution.designs import for_each_design
from ..local import tabu
from ..local.sqp import Sqp
from ..model.model import Model
from ..model.problem import Problem
from ..model.ranking import OBJECTIVE, best_first, feasible_objective
from ..nlp.candidates import Candidate, solve_in_turn
from ..nlp.feasibility import Solution, best_of
from ..nlp.incumbents import Incumbents
from ..nlp.sqp import Goal
from ..nlp.unused import unused_elements
from ..plan.options import GAP, Options
from ..plan.stages import sqp_stage, walk_sizes
from ..plan.work import NEIGHBOUR_ITERATIONS, POOL_WORK, iteration_work, neighbour_work
from ..pytree import PyTree, check_size
from ..results.result import Result
from ..results.status import Status
from ..solver.assemble import assemble
from ..solver.driver import Found, Task
from ..solver.solve import search_and_finish
from ..swarm.method import Method
from ..variables.arrangements import below
from ..variables.random import uniform
from ..xla.fusion import choose
from ..xla.lanes import entry_of, finite, row_of, take, with_entry, with_row
from ..xla.staging import traced_once, when, while_loop

_PATIENCE = 3  # assignments without promise in a row, for each place in the pool
_TURNS = 3  # designs whose neighbours are tried, at most, for each place in the pool
_MOST_PAIRS = 2**13


def alternatives(
    problem: Problem,
    key: PRNGKey,
    args: PyTree = None,
    *,
    count: int = 8,
    method: Method | None = None,
    swarms: int | None = None,
    steps: int | None = None,
    start: PyTree = None,
    mesh: Mesh | None = None,
    effort: float = 1.0,
    gap: float = GAP,
) -> Result:
    """Find the best `count` designs whose discrete choices differ, best first.

    The result has a leading axis of `count`, and each design is polished and differentiable.
    Designs that differ only in unused variables count as one. If fewer are found, the spare rows
    repeat the first, with `feasible` false. The other arguments are those of `solve`, and the call
    is as pure.

    >>> import jax
    >>> import hsia_jax as hsia
    >>> problem = hsia.Problem(hsia.Integer(0, 9), lambda n, centre: (n - centre) ** 2)
    >>> hsia.alternatives(problem, jax.random.key(0), 4.2, count=3).x.tolist()
    [4.0, 5.0, 3.0]
    """
    options = Options.of(problem, method, swarms, steps, start, False, mesh, effort, gap)
    options = dataclasses.replace(options, alternatives=check_size("count", count))
    return search_and_finish(problem, key, args, options, _Ranked(count))


@dataclasses.dataclass(frozen=True)
class _Ranked:
    """Ends a solve with a result for each of the best `count` designs."""

    count: int

    def __call__(self, task: Task, found: Found) -> Result:
        model, plan, inputs = task
        pool, spent = found.incumbents, jnp.sum(found.incumbents.evaluations)
        if not isinstance(plan.algorithm, Enumeration):  # whose shortlist is the answer already
            sizes = _PoolSizes.of(task, self.count)
            gather = functools.partial(_runners_up, sizes=sizes)
            pool = Incumbents(
                for_each_design(gather, model, plan.mesh, Incumbents(pool.rows[None])).rows[0]
            )
            spent += pool.evaluations[0]
        alone = Task(model, plan, inputs._replace(start=None))
        first = Incumbents(pool.rows[0])
        scales, best = first.scales(model), first.solution(model)
        spare = best._replace(values=finite(best.values), violation=jnp.maximum(best.violation, 1))

        def result_at(place: Array) -> Result:
            design = Incumbents(pool.rows[place]).solution(model)
            design = choose((place < len(pool.rows)) & (design.violation == 0), design, spare)
            rows = Incumbents.of(scales, design, spent).rows[None]
            return assemble(alone, Found(Incumbents(rows), None, found.proof))

        result = jax.vmap(result_at)(jnp.arange(self.count))
        labels = dataclasses.replace(result._labels, are_alternatives=True)
        return dataclasses.replace(_as_runners_up(result), _agreeing=None, _labels=labels)


def _as_runners_up(rows: Result) -> Result:
    """Each row was assembled as if it were the best. Only the first is, and some are spare."""
    objective, bound = lax.stop_gradient(rows.objective), jnp.full_like(rows.bound, rows.bound[0])
    gap = jnp.where(rows.bound == bound, rows.gap, jnp.abs((objective - bound) / objective))
    is_spare = rows.feasible[0] & ~rows.feasible
    status = jnp.where(is_spare, Status.INFEASIBLE.value, rows.status)
    gap = jnp.where(rows.feasible, gap, jnp.inf)
    return dataclasses.replace(rows, bound=bound, gap=gap, status=status)


class _PoolSizes(NamedTuple):
    size: int
    is_polished: bool  # whether the swarms' designs are
    iterations: int  # of SQP
    assignments: Assignments | None
    neighbours: int  # of a design, by one move
    pairs: int  # of those moves, which are also made together

    @classmethod
    def of(cls, task: Task, size: int) -> "_PoolSizes":
        model, assignments = task.model, task.plan.assignments
        lists_all = not model.space.discrete.any() or (assignments and not assignments.is_window)
        neighbours = 0 if lists_all else walk_sizes(model.space, solves_reals=False)[0]
        each = NEIGHBOUR_ITERATIONS * iteration_work(model) + neighbour_work(model)
        pairs = 0 if assignments else int(min(4 * neighbours**2, POOL_WORK / each, _MOST_PAIRS))
        iterations = (sqp_stage(model) or Sqp(0)).iterations
        return cls(size, task.inputs.method.polish, iterations, assignments, neighbours, pairs)


class _Pool(NamedTuple):
    designs: Solution  # in no order
    unused: Array
    explored: Array  # whether each one's neighbours were tried
    evaluations: Array


@traced_once
def _runners_up(model: Model, incumbents: Incumbents, *, sizes: _PoolSizes) -> Incumbents:
    """The pool, best first. Each row has all the evaluations that it took."""
    scales = Incumbents(incumbents.rows[0]).scales(model)
    model, swarms = model.with_tolerance(scales.tolerance), incumbents.solution(model)
    winner = best_of(swarms)
    starts = take(swarms.position, best_first(swarms))
    listed, spent = Estimated.unknown(starts), jnp.zeros(())
    if sizes.assignments:
        _, more, spent = sizes.assignments.around(model, winner.position, scales, keeps_ties=True)
        listed = jax.tree.map(lambda *parts: jnp.concatenate(parts), listed, more)
    blank = Solution.blank(winner.position, model.layout.size, model.space.real_count)
    if not sizes.is_polished:  # it then only holds a place, until SQP has solved it
        winner = winner._replace(violation=jnp.maximum(winner.violation, 1))
    designs = jax.tree.map(lambda a, b: jnp.stack([a] + [b] * (sizes.size - 1)), winner, blank)
    unused = (
        jnp.zeros(designs.position.shape, bool)
        .at[0]
        .set(unused_elements(model, winner.position)[0])
    )
    pool = _Pool(designs, unused, jnp.zeros(sizes.size, bool), spent)

    def waiting(pool: _Pool) -> Array:
        return jnp.where(pool.explored, jnp.inf, feasible_objective(pool.designs))

    def explore(carry: tuple[Array, _Pool]) -> tuple[Array, _Pool]:
        """Both kinds of list share a loop, so that SQP is compiled once."""
        turn, pool = carry
        place, count = jnp.argmin(waiting(pool)), len(listed.estimates)
        near = Estimated.unknown(_neighbours(model, pool, place, turn, sizes))
        both = jax.tree.map(lambda *parts: jnp.concatenate(parts), listed, near)
        span = jnp.where(
            turn == 0,
            jnp.array([0, jnp.sum(listed.estimates < jnp.inf)]),
            jnp.array([count, len(both.estimates)]),
        )
        pool = pool._replace(explored=with_row(pool.explored, place, turn > 0))
        return turn + 1, _try_each(model, pool, both, span, sizes)

    def unfinished(carry: tuple[Array, _Pool]) -> Array:
        turns = _TURNS * sizes.size if sizes.neighbours else 0
        return (carry[0] == 0) | ((carry[0] <= turns) & jnp.any(waiting(carry[1]) < jnp.inf))

    pool = while_loop(unfinished, explore, (jnp.int32(0), pool))[1]
    designs = jax.tree.map(lambda rows: take(rows, best_first(pool.designs)), pool.designs)
    return jax.vmap(lambda design: Incumbents.of(scales, design, pool.evaluations))(designs)


def _neighbours(model: Model, pool: _Pool, place: Array, turn: Array, sizes: _PoolSizes) -> Array:
    """A design after single moves and pairs of them. The step to another in the pool is a move."""
    space, position = model.space, row_of(pool.designs.position, place)
    if not sizes.neighbours:
        return position[None][:0]
    words = jnp.ones(2, np.uint32)
    state = tabu.first_walk(space, position, 0, 0)._replace(moves=jnp.int32(1))
    draws = uniform(words, turn, tabu.DRAWS, sizes.neighbours)
    single = tabu.neighbours_of(space, state, position[None], draws).designs
    if not sizes.pairs:
        return single
    ends = jnp.concatenate([single, pool.designs.position])
    first, second = take(ends, below(len(ends), uniform(words, -1 - turn, 2, sizes.pairs)))
    return jnp.concatenate([single, space.legal(jnp.where(first != position, first, second))])


def _try_each(
    model: Model, pool: _Pool, listed: Estimated, span: Array, sizes: _PoolSizes
) -> _Pool:
    def candidate(pool: _Pool, number: Array) -> Candidate:
        start, estimate = entry_of(listed, number)
        cutoff = jnp.max(feasible_objective(pool.designs))
        goal = Goal(cutoff=cutoff, wanted=~_is_known(model, pool, start))
        return Candidate(start, goal, jnp.where(estimate == -jnp.inf, jnp.inf, estimate))

    def keep(pool: _Pool, number: Array, found: Solution, spent: Array) -> tuple[_Pool, Array]:
        objectives = feasible_objective(pool.designs)
        enters = feasible_objective(found) < jnp.max(objectives)

        def enter(pool: _Pool) -> _Pool:
            unused, probes = unused_elements(model, found.position)
            rows = with_entry(pool[:3], jnp.argmax(objectives), (found, unused, jnp.array(False)))
            return _Pool._make([*rows, pool.evaluations + probes])

        pool = when(enters, enter, pool._replace(evaluations=pool.evaluations + spent))
        return pool, enters | (row_of(listed.estimates, number) == -jnp.inf)

    patience = (_PATIENCE * sizes.size, span[1])
    return solve_in_turn(
        model, candidate, keep, pool, (span[0], span[1]), sizes.iterations, patience
    )


def _is_known(model: Model, pool: _Pool, position: Array) -> Array:
    """Whether a design of the pool has the discrete choices of `position`, but for unused ones.

    Two variables may each be unused and yet matter together, so the objective is compared too.
    """
    designs, is_discrete = pool.designs, model.space.discrete
    differs = is_discrete & (designs.position != position)
    is_twin = (designs.violation == 0) & ~jnp.any(differs & ~pool.unused, 1)
    is_same = jnp.any(is_twin & ~jnp.any(differs, 1))
    twin = entry_of(designs, jnp.argmax(is_twin))

    def ties(_: Array) -> Array:
        objective = model.values(jnp.where(is_discrete, position, twin.position))[OBJECTIVE]
        return jnp.abs(objective - twin.objective) <= ROUNDINGS * eps * jnp.abs(objective)

    eps = float(np.finfo(model.traits.working_dtype).eps)
    return when(jnp.any(is_twin) & ~is_same, ties, is_same)
