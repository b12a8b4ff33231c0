"""Solving the relaxation at one node of a dive, by SQP with the exact Hessian.

The quadratic program is kept from node to node, and is made afresh only when the model disagrees
with it. So a linear or quadratic problem is seldom differentiated, and a node costs a few pivots.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...model.ranking import CONSTRAINTS, OBJECTIVE
from ...xla.lanes import clip, finite
from ...xla.staging import when, while_loop
from .elastic_qp import Outcome, WorkingSet, solve_program
from .relaxation import Quadratic, Relaxation

_INNER_ACCURACY = 1e-3  # is enough to branch on
_ITERATIONS, _INNER_ITERATIONS = 30, 6  # at the root or a leaf, and at other nodes
_GRACE = 4  # iterations before the root or a leaf may be given up as infeasible
_SHORTENINGS = 6
_MOST_BOOST = 8


class Workspace(NamedTuple):
    """What one iteration hands to the next, within a node and between nodes."""

    point: Array
    multipliers: Array
    boost: Array  # over-relaxes the constraints on which Newton's method crawls
    quadratic: Quadratic
    working_set: WorkingSet
    outdated: Array  # whether the quadratic must be made afresh, at `point`
    age: Array  # pivots since it was

    @classmethod
    def at(cls, point: Array, count: int) -> "Workspace":
        size = len(point)
        blank = (Quadratic.blank(size, count), WorkingSet.empty(size))
        return cls(point, jnp.zeros(count), jnp.ones(count), *blank, jnp.array(True), jnp.zeros(()))


class Node(NamedTuple):
    low: Array  # a point of the relaxation, like `high`
    high: Array
    cutoff: Array
    is_root: Array
    is_leaf: Array  # every discrete variable is fixed
    taken: Array  # iterations


class Verdict(NamedTuple):
    settled: Array  # whether the node needs no more iterations
    not_pruned: Array  # whether it has settled, and may hold a design below the cutoff
    objective: Array
    refreshed: Array
    pivots: Array
    evaluations: Array  # in the line search


class _Step(NamedTuple):
    """A solution of the quadratic program, and what the model made of it."""

    whitened: Array
    step: Array
    multipliers: Array
    linear: Array  # the values that the linearisation expects
    consistent: Array
    point: Array
    values: Array
    tries: Array


def iterate(relaxation: Relaxation, work: Workspace, node: Node) -> tuple[Workspace, Verdict]:
    start = clip(work.point, node.low, node.high)
    fixed = node.low == node.high
    shifted = jnp.abs(start - work.quadratic.centre) > 1e-6 * relaxation.unit
    fresh = work.outdated | jnp.any(work.quadratic.flattened & (~fixed | shifted))
    fresh |= work.age > 4 * len(start) + 100  # rounding builds up in the factorisation

    def refresh(held: tuple[Quadratic, WorkingSet]) -> tuple[Quadratic, WorkingSet]:
        quadratic = Quadratic.at(relaxation, start, work.multipliers, fixed)
        return quadratic, held[1].refactored(quadratic.rows)

    quadratic, working_set = when(fresh, refresh, (work.quadratic, work.working_set))
    boost = jnp.where(fresh, work.boost, 1)
    found = solve_program(quadratic.program(relaxation, node.low, node.high, boost), working_set)
    step = _line_search(relaxation, quadratic, node, found, start, fresh)
    verdict, blocked = _judge(relaxation, quadratic, node, step, fresh)

    # Far up an exponential, each Newton step cuts the value by the same factor.
    before, now = quadratic.values[CONSTRAINTS], step.values[CONSTRAINTS]
    crawls = (now > relaxation.model.tolerance + 0.3**boost * jnp.abs(before)) & (now < before / 2)
    crawls &= fresh & ~verdict.settled & (step.tries == 1)
    usable = step.consistent & jnp.all(jnp.isfinite(step.values))
    healthy = jnp.all(jnp.isfinite(found.point))
    work = Workspace(
        point=jnp.where(usable, step.point, start),
        multipliers=jnp.where(blocked, 0, jnp.where(usable, step.multipliers, work.multipliers)),
        boost=jnp.where(crawls, jnp.minimum(2 * boost, _MOST_BOOST), 1),
        quadratic=quadratic,
        working_set=found.working_set._replace(
            members=jnp.where(healthy, found.working_set.members, -1)
        ),
        outdated=~verdict.settled | ~healthy | blocked,
        age=jnp.where(fresh, 0, work.age) + found.pivots,
    )
    return work, verdict._replace(pivots=found.pivots)


def _line_search(
    relaxation: Relaxation,
    quadratic: Quadratic,
    node: Node,
    found: Outcome,
    start: Array,
    fresh: Array,
) -> _Step:
    """Backtrack on the l1 merit function, which may rise a little in the first iterations."""
    multipliers = finite(found.multipliers / quadratic.lengths)[: len(quadratic.steepness)]
    step = quadratic.factor @ found.point
    linear = quadratic.values + quadratic.jacobian @ step
    target = clip(quadratic.centre + step * relaxation.unit, node.low, node.high)
    weights = 1.5 * jnp.abs(multipliers) + 1e-2 * quadratic.scale / quadratic.steepness

    def merit(values: Array) -> Array:
        return values[OBJECTIVE] + jnp.sum(weights * relaxation.misses(values[CONSTRAINTS]))

    before = merit(quadratic.values)
    allowed = before + jnp.abs(before - merit(linear)) / (1 + node.taken) + 1e-9 * quadratic.scale
    allowed = jnp.where(fresh, allowed, jnp.abs(merit(linear)) + 10 * quadratic.scale)

    def shorten(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tries = carry[0]
        point = jnp.where(tries == 0, target, start + 0.4**tries * (target - start))
        return tries + 1, point, relaxation.model.relaxed_values(point)

    def refused(carry: tuple[Array, Array, Array]) -> Array:
        tries, _, values = carry
        too_high = found.consistent & ~(merit(values) < allowed)
        return (tries == 0) | (too_high & (tries < _SHORTENINGS))

    tries, point, values = while_loop(refused, shorten, (jnp.zeros(()), start, linear))
    return _Step(found.point, step, multipliers, linear, found.consistent, point, values, tries)


def _judge(
    relaxation: Relaxation, quadratic: Quadratic, node: Node, step: _Step, fresh: Array
) -> tuple[Verdict, Array]:
    """The node's verdict, and whether it is blocked: no step brings it nearer to its limits."""
    tolerance = relaxation.model.tolerance

    def distances(values: Array) -> Array:
        return (
            jnp.maximum(relaxation.misses(values[CONSTRAINTS]) - tolerance / 2, 0)
            / quadratic.steepness
        )

    surprise = step.values[CONSTRAINTS] - step.linear[CONSTRAINTS]
    lagrangian = step.values[OBJECTIVE] + jnp.sum(step.multipliers * surprise)
    expected = step.linear[OBJECTIVE] + quadratic.curvature_along(step.whitened, step.step) / 2
    error = jnp.abs(lagrangian - expected)
    size = jnp.maximum(jnp.abs(step.values[OBJECTIVE]), 1e-3 * quadratic.scale)
    whole_step = step.tries == 1

    # A short distance means little for a constraint that is far from linear along the step.
    curved = jnp.abs(surprise) > 0.1 * (
        jnp.abs(quadratic.jacobian[CONSTRAINTS]) @ jnp.abs(step.step)
    )
    misses = distances(step.values)
    distance = jnp.sum(misses)
    near = (distance <= _INNER_ACCURACY) & ~jnp.any(curved & (misses > 1e-8))
    met = distance <= 1e-9
    accuracy = jnp.where(node.taken < 2 * _GRACE, 1e-10, 1e-6)
    stationary = fresh & (step.whitened @ step.whitened <= accuracy * size)
    exact = met & (stationary | jnp.all(node.low == node.high))
    converged = whole_step & jnp.where(
        node.is_leaf, exact, near & (error <= _INNER_ACCURACY * size)
    )

    patient = node.is_root | node.is_leaf
    left = jnp.sum(distances(step.linear))
    blocked = fresh & (left > 1e-6) & (left > 0.9 * jnp.sum(distances(quadratic.values)))
    blocked &= ~patient | (node.taken >= _GRACE)
    bound = jnp.minimum(lagrangian, expected)
    dominated = whole_step & (left <= 1e-6) & (bound - 2 * error > node.cutoff)
    dominated &= ~(node.is_root & node.is_leaf) | (node.taken >= _GRACE)  # it may be a new basin
    hopeless = ~step.consistent | blocked | dominated | ~jnp.all(jnp.isfinite(step.values))
    last = node.taken + 1 >= jnp.where(patient, _ITERATIONS, _INNER_ITERATIONS)
    settled = converged | hopeless | last
    objective = jnp.where(node.is_leaf | ~whole_step, step.values[OBJECTIVE], bound)
    viable = jnp.where(node.is_leaf, met, distance < 30 * _INNER_ACCURACY)
    not_pruned = settled & ~hopeless & viable & (objective < node.cutoff)
    return Verdict(settled, not_pruned, objective, fresh, jnp.zeros(()), step.tries), blocked
