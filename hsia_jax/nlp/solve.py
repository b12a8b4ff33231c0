"""Solving the real variables of a design, by SQP on the model and then on its smooth pieces.

SQP stalls near a kink. So a model that has kinks is solved again on the piece that SQP ended in,
where a kink is a constraint and is met exactly. If the solution presses on kinks, the piece beyond
them all is next. When that brings no gain the design is a local optimum, provided that the kinks
are independent (Griewank and Walther's active signature method).
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from chex import Numeric
from jax import Array

from ..model.model import Model
from ..model.piece import Piece
from ..model.ranking import CONSTRAINTS, OBJECTIVE, feasible_objective
from ..xla.fusion import choose
from ..xla.lanes import peak
from ..xla.staging import while_loop
from .feasibility import Limits, Point, Solution, examination_cost, examine, judged
from .jacobian import Reals, has_local_steps
from .qp import find_direction
from .sqp import ITERATIONS, Goal, descend

_PATIENCE = 2  # pieces in a row without a gain
_APPROACH = 10  # iterations beyond one for each variable, after which SQP only zigzags in a network
_RUNS = 8  # all the pieces together may take so many times the iterations of one
_REACH = 0.1  # of the ranges: the step whose limits are taken for the active ones
_BEHIND = 0.05  # relative; kinks are not followed for a design so far above the cutoff


def solve_reals(
    model: Model, position: Array, goal: Goal, iterations: Numeric = ITERATIONS
) -> tuple[Solution, Array]:
    """Improve and judge a design, and count the evaluations."""
    reals, count = Reals.of(model, position), model.layout.size
    if not has_local_steps(model):
        design = judged(model, position)
        design = design._replace(violation=jnp.where(goal.wanted, design.violation, jnp.inf))
        return design, jnp.full((), examination_cost(model), float)
    if not (reals.coarse and model.functions.has_thresholds):
        goal = goal._replace(believed_feasible=False)
    if model.functions.kinks and not isinstance(model, Piece) and goal.descend is not False:
        model = Piece.around(model)
        best, taken = _through_pieces(model, position, goal, iterations)
        best = without_switching(best, count)
    else:

        def look(trial: Reals) -> tuple[Limits, Point]:
            return Limits.of(model), examine(model, position, trial)

        last = descend(look, reals, count, goal, iterations, not model.is_cheap)
        best, taken = last.best, last.taken + last.retreats
    best = best._replace(position=model.space.with_reals(position, best.position))
    return best, taken * examination_cost(model)


def without_switching(design: Solution, count: int) -> Solution:
    """Drop the switching constraints from a solution of a piece. The model has `count` others."""
    bounds = design.multipliers[len(design.constraints) :]
    return design._replace(
        values=design.values[: count + 1],
        noise=design.noise[: count + 1],
        multipliers=jnp.concatenate([design.multipliers[:count], bounds]),
    )


def _examine_piece(piece: Piece, position: Array, reals: Reals) -> tuple[Limits, Point]:
    """The model's own values and verdict, with the piece's slopes.

    A switching constraint may miss by its rounding, so that SQP aims at the kink itself. Unless the
    piece `holds`, they have no slopes, and so no effect.
    """
    is_switching = piece.layout.is_switching
    point = examine(dataclasses.replace(piece, holds=np.False_), position, reals, piece)
    limits, noise = Limits.of(piece), point.noise[CONSTRAINTS]
    rounding = 2 * noise + 1e-12 * peak(point.jacobian[CONSTRAINTS])
    excess = jnp.where(
        is_switching, 0, limits.excess(point.constraints, limits.margins(point.noise))
    )
    return limits._replace(
        tolerance=jnp.where(is_switching, rounding, limits.tolerance)
    ), point._replace(
        jacobian=jnp.where(
            np.append(False, is_switching)[:, None] & ~piece.holds, 0, point.jacobian
        ),
        violation=jnp.where(point.violation < jnp.inf, jnp.sum(excess), jnp.inf),
    )


class _Pieces(NamedTuple):
    chosen: Array
    best: Solution  # its position holds the real variables only
    turn: Array
    stall: Array
    taken: Array  # iterations
    working: Array


def _through_pieces(
    piece: Piece, position: Array, goal: Goal, iterations: Numeric
) -> tuple[Solution, Array]:
    """The first turn is SQP on the model itself. They share a loop, so that it is compiled once."""
    reals, count = Reals.of(piece, position), piece.layout.size
    approach = _APPROACH + len(reals.value) if piece.functions.is_network else iterations

    def take_turn(state: _Pieces) -> _Pieces:
        is_first, old = state.turn == 0, state.best
        here = dataclasses.replace(piece, chosen=state.chosen, holds=~is_first)
        own = goal._replace(cutoff=jnp.where(is_first, goal.cutoff, jnp.inf), wanted=True)
        if goal.believed_feasible is not False:
            own = own._replace(believed_feasible=is_first & goal.believed_feasible)
        last = descend(
            lambda x: _examine_piece(here, position, x),
            reals.at(old.position),
            count,
            own,
            jnp.where(is_first, jnp.minimum(iterations, approach), iterations),
            not piece.is_cheap,
        )
        new, multipliers = last.best, last.best.multipliers[:count]
        noise = new.noise[OBJECTIVE]
        gains = (new.violation < old.violation) | (new.objective < old.objective - noise)
        gains &= new.violation <= old.violation
        presses = jnp.any(piece.layout.is_switching & (multipliers > 0))
        stall = jnp.where(gains | (state.turn <= 1), 0, state.stall + 1)
        settled = ~is_first & (~presses | (stall >= _PATIENCE))
        is_behind = feasible_objective(new) > goal.cutoff + _BEHIND * jnp.abs(goal.cutoff)
        taken = state.taken + last.taken + last.retreats
        goes_on = goal.descend & ~settled & ~is_behind & (new.violation < jnp.inf)
        is_best = is_first | (new.violation <= old.violation)
        return _Pieces(
            chosen=here.switched(
                jnp.where(is_first, new.constraints, multipliers), is_first
            ).chosen,
            best=choose(is_best, new._replace(converged=new.converged & settled), old),
            turn=state.turn + 1,
            stall=stall,
            taken=taken,
            working=goes_on & (taken < _RUNS * iterations),
        )

    zero, blank = jnp.zeros(()), Solution.blank(reals.value, count, len(reals.value))
    first = _Pieces(piece.chosen, blank, zero, zero, zero, jnp.asarray(goal.wanted))
    last = while_loop(lambda state: state.working, take_turn, first)
    return last.best, last.taken


def on_its_piece(model: Model, design: Solution) -> tuple[Piece, Solution]:
    """The piece that a design lies in, and the design with the values and multipliers there."""
    position = design.position
    piece, reals = Piece.around(model).at(position), Reals.of(model, position)
    limits, point = _examine_piece(piece, position, reals)
    room = jnp.where(limits.is_equality, 0, jnp.maximum(-point.constraints, 0))
    steepest = peak(point.jacobian[OBJECTIVE])
    scale = jnp.where(steepest > 0, _REACH / steepest, 1)
    between = (jnp.where(limits.is_equality, 0, -jnp.inf), room)
    found = find_direction(
        reals, scale * point.jacobian[OBJECTIVE], point.jacobian[CONSTRAINTS], between
    )
    extended = Solution.of(position, point, found.multipliers / scale)
    return piece.with_tolerance(limits.tolerance), extended._replace(
        violation=design.violation, converged=design.converged
    )
