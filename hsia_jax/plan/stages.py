"""Which stages polish a swarm's best design, and how much work each may do in a full search.

The real variables and the discrete ones get their stages independently, so that one more variable
never takes a stage away from the others.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from ..local.dives.dive import Dives
from ..local.dives.relaxation import Relaxation, derivatives
from ..local.flips import Flips, binding
from ..local.multistart import Multistart
from ..local.neighbours import lanes_for
from ..local.sqp import LEAST_ITERATIONS, Examination, Restoration, Sqp
from ..local.walks import Walk, WalkWithSqp
from ..model.model import Model
from ..model.piece import Piece
from ..nlp.feasibility import Solution
from ..nlp.jacobian import has_local_steps
from ..nlp.sqp import most_iterations
from ..variables.space import Space
from ..xla.jaxprs import can_trace, has_slopes
from .plan import Stage
from .work import (
    FULL_SIZE,
    MULTISTART_WORK,
    NEIGHBOUR_ITERATIONS,
    POLISH_WORK,
    dive_work,
    evaluation_work,
    iteration_work,
    neighbour_work,
    polish_work,
)

# Between many and few, LLVM unrolls the loops over the swarms in full and takes twice as long.
MOST_SWARMS, FEW_SWARMS, FEWEST_SWARMS = 64, 8, 4
_MOST_WORK = POLISH_WORK / FEWEST_SWARMS  # of one swarm's polish
# A dive is worth compiling from any of these sizes. Below them, the swarm and the walk are enough.
_DIVE_VARIABLES, _DIVE_DISCRETE, DIVE_EQUALITIES = 16, 8, 4
_LEAST_REFRESHES = 50  # that a dive must be able to afford
_PIVOTS = 10  # in a typical iteration of a dive
_LEAST_NODE_ITERATIONS, _ITERATIONS_IN_A_DIVE = 200, 40  # in all dives, and typically in one
_LEAST_DIVES, _MOST_HOPS = 12, 300  # without a better design
_ONE_RUN = 8 * _MOST_WORK  # times its share, this caps even what a short search always does
_FLIPS = 4  # moves without a gain, for each branch of an either-or limit
_RESTARTS, _RESTART_WORK = 8, _MOST_WORK / 16
_STARTS, _LEAST_STARTS = 200, 8  # of a multistart: without a gain, and that its work must afford
_MOST_NEIGHBOURS, _OUTNUMBERED = 512, 4
_PATIENCE_FOR_PAIRS = 2  # moves, for each pair of items that can be rearranged
_FEW_DISCRETE = 32  # up to this many, the walk has extra lanes for jumps and swaps


def polish_stages(model: Model, may_dive: bool = True) -> tuple[Stage, ...]:
    """The stages in their order. The last one gives the verdict."""
    space = model.space
    dives = _dives(model) if may_dive else None
    sqp = sqp_stage(model, beside_dives=dives is not None)
    flips = flips_stage(model, sqp)
    most = _MOST_WORK / (2 if dives else 1)
    stages: list[Any]
    if sqp is None:
        stages = [_walk(model, most) if space.discrete.any() else None, Examination()]
    elif (space.unordered if dives and dives.relaxes else space.discrete).any():
        stages = [_walk_with_sqp(model, sqp, most)]
    else:
        stages = [sqp]
    # A few real variables can be held while the walk searches many discrete ones.
    if sqp and space.discrete.sum() >= max(_DIVE_DISCRETE, _OUTNUMBERED * space.real_count):
        stages.insert(0, _walk(model, most / 2))
    if dives:
        walking = sum(stage.work for stage in stages if isinstance(stage, Walk))
        work = min(dives.work, max(_MOST_WORK - walking, most), _MOST_WORK / (2 if flips else 1))
        dives = dataclasses.replace(dives, work=work)
    return tuple(filter(None, [dives, flips, *stages]))


def stages_after_branching(model: Model, effort: float) -> tuple[Stage, ...]:
    """The verdict, after a local search for a design that is not proven to be the best.

    Real variables need that only if kinks give them several basins.
    """
    verdict = Restoration(descends=bool((model.space.unbounded | model.space.logarithmic).any()))
    has_basins = any(kink.is_either_or or kink.is_deep for kink in model.functions.kinks)
    stage: Stage
    most = effort * MULTISTART_WORK
    if not model.space.real_count:
        stage, each = _walk(model, most / _LEAST_STARTS), neighbour_work(model)
    elif (sqp := sqp_stage(model)) and has_basins:
        stage = flips_stage(model, sqp) or dataclasses.replace(sqp, restarts=0)
        each = evaluation_work(model)
    else:
        return (verdict,)
    starts = effort * _STARTS
    return Multistart(stage, starts, most / each, min(most, starts * stage.work)), verdict


def reals_need_dives(model: Model) -> bool:
    """Whether the real variables are too many, or too constrained, for plain SQP to be trusted."""
    equalities = model.layout.is_equality.sum()
    return model.space.real_count >= _DIVE_VARIABLES or equalities >= DIVE_EQUALITIES


def sqp_stage(model: Model, beside_dives: bool = False) -> Sqp | None:
    """None if there are no real variables, or too many. It is short where dives do its work."""
    if not (iteration := iteration_work(model)):
        return None
    size, affordable = model.space.real_count, _MOST_WORK / (8 if beside_dives else 1) / iteration
    iterations = int(np.clip(affordable, LEAST_ITERATIONS, most_iterations(size)))
    restarts = min(_RESTARTS, _RESTART_WORK / (iteration * iterations))
    work = iteration * min(iterations, 10 if beside_dives else 20 + size)
    return Sqp(iterations, restarts, work, _ONE_RUN / iteration)


def flips_stage(model: Model, sqp: Sqp | None) -> Flips | None:
    if sqp is None or not (patience := _FLIPS * _either_or_count(model)):
        return None
    iteration = iteration_work(model)
    work = min(3 * patience * NEIGHBOUR_ITERATIONS * iteration, _MOST_WORK / 2)
    evaluations = min(2 * work, _MOST_WORK / 2) / evaluation_work(model)
    return Flips(patience, evaluations, sqp, work)


def walk_sizes(space: Space, solves_reals: bool) -> tuple[int, int]:
    """A walk's neighbours and patience. Where each neighbour is a run of SQP, it is short."""
    count = int(np.sum(space.discrete & ~space.arranged))
    pairs = sum(lanes_for(variable) for variable, _ in space.arrangements())
    if solves_reals:
        patience = 1 if count == 1 and not space.unordered.any() else 2
        return min(max(2 * count + pairs, 1), _MOST_NEIGHBOURS), patience + bool(pairs)
    steps = min((3 if 1 < count <= _FEW_DISCRETE else 2) * count, _MOST_NEIGHBOURS)
    patience = (count**2 if count >= _DIVE_DISCRETE else 2 * count) + _PATIENCE_FOR_PAIRS * pairs
    return max(steps + min(pairs, 2 * _MOST_NEIGHBOURS), 1), max(patience, 1)


def _walk(model: Model, most: float) -> Walk:
    neighbours, patience = walk_sizes(model.space, solves_reals=False)
    each = neighbour_work(model)
    work = min(3 * patience * neighbours * each, most)
    return Walk(neighbours, patience, min(4 * work, most) / each, work)


def _walk_with_sqp(model: Model, sqp: Sqp, most: float) -> WalkWithSqp:
    neighbours, patience = walk_sizes(model.space, solves_reals=True)
    iteration = iteration_work(model)
    work = min(NEIGHBOUR_ITERATIONS * iteration * neighbours * (2 + patience), most)
    evaluations = min(8 * work, most) / evaluation_work(model)
    sqp = dataclasses.replace(sqp, restarts=sqp.restarts / 4)  # its neighbours are starts too
    return WalkWithSqp(neighbours, patience, evaluations, work + sqp.work, sqp=sqp)


def _dives(model: Model) -> Dives | None:
    space = model.space
    size, ordered = space.size, int(np.sum(space.discrete & ~space.unordered))
    iteration, refresh, pivot = costs = dive_work(model)
    has_reals = has_local_steps(model)
    large = space.real_count + ordered >= _DIVE_VARIABLES or ordered >= _DIVE_DISCRETE
    constrained = has_reals and model.layout.is_equality.sum() >= DIVE_EQUALITIES
    is_affordable = _LEAST_REFRESHES * refresh <= _MOST_WORK and not model.functions.calls_back
    if not ((large or constrained) and is_affordable):
        return None
    relaxes = ordered > 0 and _may_relax(model)
    if not (relaxes or has_reals) or not _has_hessian(model):
        return None
    typical = iteration + refresh / 2 + _PIVOTS * pivot
    patience = relaxes * max(size * ordered // 6, size, _LEAST_DIVES)
    hops = (reals_need_dives(model) or not relaxes) * np.clip(
        size**2, _LEAST_DIVES, _MOST_HOPS
    ).item()
    work = max(_MOST_WORK * min(size / FULL_SIZE, 1) ** 3, _LEAST_NODE_ITERATIONS * typical)
    if work > polish_work(model) / MOST_SWARMS:  # then a few swarms share it all
        work = max(work, polish_work(model) / FEW_SWARMS)
    work = min(work, _ITERATIONS_IN_A_DIVE * (patience or hops) * typical, _MOST_WORK)
    least = _LEAST_REFRESHES * (refresh + _PIVOTS * pivot)
    return Dives(relaxes, patience, hops, work, least, _ONE_RUN, costs)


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


def _either_or_count(model: Model) -> int:
    """The other branches of its either-or kinks, if JAX can tell which of them bind."""
    kinks = [kink for kink in model.functions.kinks if kink.is_either_or]

    def differentiate(model: Model) -> Array:
        piece = Piece.around(model)
        return binding(piece, Solution.blank(model.space.low, piece.layout.size, 0))

    if not kinks or not (model.functions.is_plain or can_trace(differentiate, model)):
        return 0
    return sum(kink.switching for kink in kinks)
