"""Which local methods a model gets, and how much work each may do for one swarm.

Work is counted from sizes and operations, never timed, so results repeat. Its unit is about a
nanosecond of one CPU core.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from chex import Numeric
from jax import Array

from ..model.model import Model
from ..model.space import Space
from ..xla.float64 import float64_mode
from ..xla.jaxprs import can_trace, has_slopes
from .feasibility import examination_cost
from .jacobian import has_local_steps, jacobian_cost
from .neighbours import lanes_for
from .relaxation import Relaxation, derivatives
from .subproblem import DENSE_LIMIT

# (turn, rows, columns) -> uniform random numbers of that shape, and other ones for each turn
Uniform: TypeAlias = Callable[[Array, int, int], Array]

LOCAL_WORK = 5e9  # of all the swarms of a default call, at full size
# Between many and few, LLVM unrolls the loops over the swarms in full and takes twice as long.
MOST_SWARMS, FEW_SWARMS, FEWEST_SWARMS = 64, 8, 4
_FULL_SIZE = 40  # variables
_MOST = LOCAL_WORK / FEWEST_SWARMS
# A dive is worth compiling from any of these sizes. Below them, the swarm and the walk are enough.
_DIVE_VARIABLES, _DIVE_DISCRETE, _DIVE_EQUALITIES = 16, 8, 4
_LEAST_REFRESHES = 50
_MOST_NEIGHBOURS = 512
_FEW_NEIGHBOURS = 4  # those of two variables
_PATIENCE_FOR_PAIRS = 2  # moves, for each pair of items that can be rearranged
_FEW_DISCRETE = 32  # up to this many, the walk has extra lanes for jumps and swaps


class DivePlan(NamedTuple):
    relaxes: bool  # whether it takes the ordered discrete variables as real
    work: Numeric
    patience: Numeric  # dives without a better design
    iteration: float  # the work of each
    refresh: float
    pivot: float


class WalkPlan(NamedTuple):
    neighbours: int
    patience: Numeric  # moves without a better design
    evaluations: Numeric
    weighted: bool = True  # if not, it moves to the best neighbour by the feasibility rules


class Effort(NamedTuple):
    iterations: int  # of SQP, for one design
    dive: DivePlan | None
    walk: WalkPlan | None
    work: float  # of them all, at most

    def scaled(self, factor: Array) -> "Effort":
        """For a longer or shorter search. A dive keeps enough to solve the real variables."""
        dive, walk = self.dive, self.walk
        if dive:
            least = min(dive.work, _LEAST_REFRESHES * (dive.refresh + 10 * dive.pivot))
            patience = dive.patience * jnp.maximum(factor, jnp.sqrt(factor))
            dive = dive._replace(work=jnp.maximum(factor * dive.work, least), patience=patience)
        if walk:
            walk = walk._replace(evaluations=factor * walk.evaluations)
        # A move is several runs of SQP, and outweighs a short search. It is still worth its cost
        # unless there are so few discrete variables that the swarm tries their combinations itself.
        if walk and self.iterations and walk.neighbours <= _FEW_NEIGHBOURS:
            patience = jnp.round(walk.patience * jnp.minimum(factor, 1))
            walk = walk._replace(patience=jnp.maximum(patience, 1))
        return self._replace(dive=dive, walk=walk)


def total_work(model: Model) -> float:
    return LOCAL_WORK * min(model.space.size / _FULL_SIZE, 1)


def _linearisation_work(model: Model, active: float) -> float:
    """Of a Jacobian in the real variables, and a projection onto that many limits."""
    size, count = model.space.real_count, model.layout.size
    rows = count + 3 * size if size <= DENSE_LIMIT else 3 * count
    return (
        1000 + 0.25 * model.functions.cost * jacobian_cost(model) + active * (300 + rows * size / 2)
    )


def repair_work(model: Model) -> float:
    """For one move."""
    size = model.space.real_count
    return 3 * _linearisation_work(model, min(size, model.layout.is_equality.sum() + size / 3))


def effort_for(model: Model) -> Effort:
    """For the model of one instance, in the search's own precision."""
    if Effort not in model.traits.memo:
        model.traits.memo[Effort] = _effort(model)
    return model.traits.memo[Effort]


def with_fewer_dives(model: Model) -> Model:
    """For many short searches from good starts, which need dives only to meet many equalities."""
    needs_dives = model.layout.is_equality.sum() >= _DIVE_EQUALITIES
    memo = {Effort: _effort(model, may_dive=needs_dives)}
    return dataclasses.replace(model, traits=dataclasses.replace(model.traits, memo=memo))


def _effort(model: Model, may_dive: bool = True) -> Effort:
    space = model.space
    dive = _dive_plan(model) if may_dive else None
    iteration = _iteration_work(model)
    iterations = 0
    if iteration:
        affordable = _MOST / (8 if dive else 1) / iteration
        iterations = int(np.clip(affordable, 8, 30 + 6 * min(space.real_count, DENSE_LIMIT)))
    work = iteration * min(iterations, 10 if dive else 20 + space.real_count)

    walk = None
    left_to_walk = space.unordered if dive and dive.relaxes and iterations else space.whole
    if left_to_walk.any():
        walk, walk_work = _walk_plan(model, iteration, _MOST / (2 if dive else 1))
        work += walk_work
        dive = dive and dive._replace(work=min(dive.work, _MOST - walk_work))
    return Effort(iterations, dive, walk, work + (dive.work if dive else 0))


def _iteration_work(model: Model) -> float:
    """Of SQP on the real variables; zero if the model gets none."""
    if not has_local_steps(model):
        return 0
    size = model.space.real_count
    active_bounds = size / 2 if size <= DENSE_LIMIT else 0
    return _linearisation_work(model, min(size, model.layout.size + active_bounds))


def walk_sizes(space: Space, solves_reals: bool) -> tuple[int, int]:
    """The neighbours and the patience. Where each neighbour is a run of SQP, the walk is short."""
    count = int(np.sum(space.whole & ~space.arranged))
    pairs = sum(lanes_for(variable) for variable, _ in space.arrangements())
    if solves_reals:
        patience = 1 if count == 1 and not space.unordered.any() else 2
        return min(2 * count + pairs, _MOST_NEIGHBOURS), patience + bool(pairs)
    steps = min((3 if 1 < count <= _FEW_DISCRETE else 2) * count, _MOST_NEIGHBOURS)
    patience = count**2 if count >= _DIVE_DISCRETE else 2 * count
    return steps + min(pairs, 2 * _MOST_NEIGHBOURS), patience + _PATIENCE_FOR_PAIRS * pairs


def _walk_plan(model: Model, iteration: float, most: float) -> tuple[WalkPlan, float]:
    neighbours, patience = walk_sizes(model.space, solves_reals=bool(iteration))
    neighbours, patience = max(neighbours, 1), max(patience, 1)
    if iteration:
        work = min(8 * iteration * neighbours * (2 + patience), most)
        allowed = min(8 * work, most) / iteration * examination_cost(model)
        return WalkPlan(
            neighbours, patience, allowed, weighted=bool(model.space.arranged.any())
        ), work
    each = 0.2 * model.functions.cost + 4 * model.space.size + 6 * model.layout.size + 30
    work = min(3 * patience * neighbours * each, most)
    return WalkPlan(neighbours, patience, min(4 * work, most) / each), work


def _dive_plan(model: Model) -> DivePlan | None:
    space = model.space
    size, count, cost = space.size, model.layout.size, model.functions.cost
    ordered = space.whole & ~space.unordered
    iteration = 15_000 + 2 * cost + 2 * (count + size) * size
    refresh = 40_000 + 0.17 * size * (cost + count * size + 3 * size**2)
    pivot = 2500 + 0.35 * (count + 5 * size) * size
    has_reals = has_local_steps(model)
    large = space.real_count + ordered.sum() >= _DIVE_VARIABLES or ordered.sum() >= _DIVE_DISCRETE
    constrained = has_reals and model.layout.is_equality.sum() >= _DIVE_EQUALITIES
    if (
        not (large or constrained)
        or _LEAST_REFRESHES * refresh > _MOST
        or model.functions.calls_back
    ):
        return None
    relaxes = bool(ordered.any()) and _may_relax(model)
    if not (relaxes or has_reals) or not _has_hessian(model):
        return None
    typical = iteration + refresh / 2 + 10 * pivot
    patience = (
        max(size * int(ordered.sum()) // 6, size, 12) if relaxes else min(max(size**2, 12), 300)
    )
    work = max(_MOST * min(size / _FULL_SIZE, 1) ** 3, 200 * typical)
    if work > total_work(model) / MOST_SWARMS:  # then a few swarms share it all
        work = max(work, total_work(model) / FEW_SWARMS)
    work = min(work, 40 * patience * typical, _MOST)
    return DivePlan(relaxes, work, patience, iteration, refresh, pivot)


def _may_relax(model: Model) -> bool:
    """A model is promised legal values, so only one that cannot tell is given others.

    It must also have slopes in them, which one that only indexes with them has not.
    """
    functions = model.functions
    effects = functions.objective.jaxpr.effects | functions.constraints.jaxpr.effects
    if effects or "while" in functions.primitives:
        return False

    def in_discrete(point: Array, model: Model) -> Array:
        space = model.space
        return model.values_of(space.decode_relaxed(point, space.reals(space.low)), point.dtype)

    return has_slopes(in_discrete, model.space.low, model)


def _has_hessian(model: Model) -> bool:
    if model.functions.is_plain:
        return True

    def differentiate(model: Model) -> Any:
        model = model.precise()
        low, high = model.space.low, model.space.high
        return derivatives(Relaxation(model, low, high, model.tolerance > 0), low, model.tolerance)

    with float64_mode():
        return can_trace(differentiate, model)
