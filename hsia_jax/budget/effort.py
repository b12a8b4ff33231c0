"""Which local methods a model gets, and how much work each may do for one swarm."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import Numeric
from jax import Array

from ..dives.dive import DivePlan
from ..dives.relaxation import Relaxation, derivatives
from ..model.model import Model
from ..model.piece import Piece
from ..nlp.feasibility import Solution, examination_cost
from ..nlp.jacobian import has_local_steps
from ..nlp.sqp import most_iterations
from ..variables.space import Space
from ..walk.either_or import FlipPlan, binding
from ..walk.neighbours import lanes_for
from ..walk.tabu import WalkPlan
from ..xla.jaxprs import can_trace, has_slopes
from .work import FULL_SIZE, POLISH_WORK, dive_work, iteration_work, neighbour_work, polish_work

# Between many and few, LLVM unrolls the loops over the swarms in full and takes twice as long.
MOST_SWARMS, FEW_SWARMS, FEWEST_SWARMS = 64, 8, 4
_MOST_WORK = POLISH_WORK / FEWEST_SWARMS  # of one swarm's polish
# A dive is worth compiling from any of these sizes. Below them, the swarm and the walk are enough.
_DIVE_VARIABLES, _DIVE_DISCRETE, _DIVE_EQUALITIES = 16, 8, 4
_LEAST_REFRESHES = 50  # that a dive must be able to afford
_PIVOTS = 10  # in a typical iteration of a dive
_LEAST_NODE_ITERATIONS, _ITERATIONS_IN_A_DIVE = 200, 40  # in all dives, and typically in one
_LEAST_DIVES, _MOST_HOPS = 12, 300  # bounds on the patience, with and without branching
_LEAST_SQP_ITERATIONS, _RIVAL_ITERATIONS = 8, 8  # allowed to a design; typical of a neighbour
_FLIPS = 4  # moves without a gain, for each branch of an either-or limit
_RESTARTS, _RESTART_WORK = 8, _MOST_WORK / 16  # in a full search
_MOST_NEIGHBOURS = 512
_FEW_NEIGHBOURS = 4  # those of two variables
_PATIENCE_FOR_PAIRS = 2  # moves, for each pair of items that can be rearranged
_FEW_DISCRETE = 32  # up to this many, the walk has extra lanes for jumps and swaps


class Effort(NamedTuple):
    iterations: int  # of SQP, for one design
    dive: DivePlan | None
    walk: WalkPlan | None
    work: float  # of them all, at most
    flips: FlipPlan | None = None
    restarts: Numeric = 0  # runs of SQP from fresh starts

    def scaled(self, factor: Array) -> "Effort":
        """The effort of a longer or shorter search. A dive can still solve the real variables."""
        dive, walk = self.dive, self.walk
        if dive:
            least = min(dive.work, _LEAST_REFRESHES * (dive.refresh + _PIVOTS * dive.pivot))
            patience = dive.patience * jnp.maximum(factor, jnp.sqrt(factor))
            dive = dive._replace(work=jnp.maximum(factor * dive.work, least), patience=patience)
        if walk:
            walk = walk._replace(evaluations=factor * walk.evaluations)
        # A move is several runs of SQP, and outweighs a short search. It is still worth its cost
        # unless there are so few discrete variables that the swarm tries their combinations itself.
        if walk and self.iterations and walk.neighbours <= _FEW_NEIGHBOURS:
            patience = jnp.round(walk.patience * jnp.minimum(factor, 1))
            walk = walk._replace(patience=jnp.maximum(patience, 1))
        if flips := self.flips:
            patience = flips.patience * jnp.maximum(factor, jnp.sqrt(factor))
            flips = flips._replace(evaluations=factor * flips.evaluations, patience=patience)
        restarts = jnp.floor(self.restarts * factor**2)
        return self._replace(dive=dive, walk=walk, flips=flips, restarts=restarts)


def effort_for(model: Model) -> Effort:
    """The effort of one swarm's polish. The model is one instance's, in the search's precision."""
    if Effort not in model.traits.memo:
        model.traits.memo[Effort] = _effort(model)
    return model.traits.memo[Effort]


def with_fewer_dives(model: Model) -> Model:
    """The model for many short searches from good starts, which dive only to meet equalities."""
    needs_dives = model.layout.is_equality.sum() >= _DIVE_EQUALITIES
    memo = {Effort: _effort(model, may_dive=needs_dives)}
    return dataclasses.replace(model, traits=dataclasses.replace(model.traits, memo=memo))


def reals_need_dives(model: Model) -> bool:
    """Whether the real variables are too many, or too constrained, for plain SQP to be trusted."""
    equalities = model.layout.is_equality.sum()
    return model.space.real_count >= _DIVE_VARIABLES or equalities >= _DIVE_EQUALITIES


def _effort(model: Model, may_dive: bool = True) -> Effort:
    space = model.space
    dive = _dive_plan(model) if may_dive else None
    iteration = iteration_work(model)
    iterations = 0
    if iteration:
        affordable = _MOST_WORK / (8 if dive else 1) / iteration
        iterations = int(
            np.clip(affordable, _LEAST_SQP_ITERATIONS, most_iterations(space.real_count))
        )
    work = iteration * min(iterations, 10 if dive else 20 + space.real_count)

    walk = None
    left_to_walk = space.unordered if dive and dive.relaxes and iterations else space.whole
    if left_to_walk.any():
        walk, walk_work = _walk_plan(model, iteration, _MOST_WORK / (2 if dive else 1))
        work += walk_work
        dive = dive and dive._replace(work=min(dive.work, _MOST_WORK - walk_work))
    flips = None
    if may_dive and (elements := _either_or_count(model)) and iterations:
        patience = _FLIPS * elements
        flip_work = min(3 * patience * _RIVAL_ITERATIONS * iteration, _MOST_WORK / 2)
        allowed = min(2 * flip_work, _MOST_WORK / 2) / iteration * examination_cost(model)
        flips, work = FlipPlan(patience, allowed, iterations), work + flip_work
        dive = dive and dive._replace(work=min(dive.work, _MOST_WORK / 2))
    restarts = (
        0 if walk or not iterations else min(_RESTARTS, _RESTART_WORK / (iteration * iterations))
    )
    return Effort(iterations, dive, walk, work + (dive.work if dive else 0), flips, restarts)


def _either_or_count(model: Model) -> int:
    """The other branches of its either-or kinks, if JAX can tell which of them bind."""
    kinks = [kink for kink in model.functions.kinks if kink.is_either_or]

    def differentiate(model: Model) -> Array:
        piece = Piece.around(model)
        return binding(piece, Solution.blank(model.space.low, piece.layout.size, 0))

    if not kinks or not (model.functions.is_plain or can_trace(differentiate, model)):
        return 0
    return sum((kink.branches - 1) * kink.elements for kink in kinks)


def walk_sizes(space: Space, solves_reals: bool) -> tuple[int, int]:
    """A walk's neighbours and patience. Where each neighbour is a run of SQP, it is short."""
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
        work = min(_RIVAL_ITERATIONS * iteration * neighbours * (2 + patience), most)
        allowed = min(8 * work, most) / iteration * examination_cost(model)
        return WalkPlan(neighbours, patience, allowed, bool(model.space.arranged.any())), work
    each = neighbour_work(model)
    work = min(3 * patience * neighbours * each, most)
    return WalkPlan(neighbours, patience, min(4 * work, most) / each), work


def _dive_plan(model: Model) -> DivePlan | None:
    space = model.space
    size = space.size
    ordered = space.whole & ~space.unordered
    iteration, refresh, pivot = dive_work(model)
    has_reals = has_local_steps(model)
    large = space.real_count + ordered.sum() >= _DIVE_VARIABLES or ordered.sum() >= _DIVE_DISCRETE
    constrained = has_reals and model.layout.is_equality.sum() >= _DIVE_EQUALITIES
    if (
        not (large or constrained)
        or _LEAST_REFRESHES * refresh > _MOST_WORK
        or model.functions.calls_back
    ):
        return None
    relaxes = bool(ordered.any()) and _may_relax(model)
    if not (relaxes or has_reals) or not _has_hessian(model):
        return None
    typical = iteration + refresh / 2 + _PIVOTS * pivot
    patience = max(size * int(ordered.sum()) // 6, size) if relaxes else min(size**2, _MOST_HOPS)
    patience = max(patience, _LEAST_DIVES)
    work = max(_MOST_WORK * min(size / FULL_SIZE, 1) ** 3, _LEAST_NODE_ITERATIONS * typical)
    if work > polish_work(model) / MOST_SWARMS:  # then a few swarms share it all
        work = max(work, polish_work(model) / FEW_SWARMS)
    work = min(work, _ITERATIONS_IN_A_DIVE * patience * typical, _MOST_WORK)
    return DivePlan(relaxes, work, patience, iteration, refresh, pivot)


def _may_relax(model: Model) -> bool:
    """Whether the model cannot tell relaxed values from the legal ones that it is promised.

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

    with jax.enable_x64(True):
        return can_trace(differentiate, model)
