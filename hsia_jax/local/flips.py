"""A walk over the branches of either-or limits, such as which of two jobs goes first.

`minimum(a, b) <= 0` hides a discrete choice among the real variables. With every branch chosen the
problem is smooth, and SQP solves it. A move takes another branch of one limit that binds, which in
a schedule swaps two jobs on the critical path. It is accepted as in simulated annealing.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..model.model import Model
from ..model.piece import Piece
from ..model.ranking import CONSTRAINTS, OBJECTIVE, clearly_beats
from ..nlp.feasibility import Limits, Solution, no_worse_than
from ..nlp.solve import solve_reals, without_switching
from ..nlp.sqp import Goal
from ..variables.space import Uniform
from ..xla.fusion import choose
from ..xla.lanes import finite, peak
from ..xla.staging import while_loop
from .sqp import Sqp

_SWITCHING_TOLERANCE = 1e-6
_TEMPERATURE = 0.7  # as a share of the usual rise of a move
_SMOOTHING = 0.05
_GAIN = 1e-5  # relative
_FIRST_TURN = 2**20  # of the random numbers, beyond those of dives


@dataclasses.dataclass(frozen=True)
class Flips:
    """The walk as a stage of polish. Its limits are those of a full search."""

    patience: float  # moves without a better design
    evaluations: float
    sqp: Sqp  # for one move
    work: float

    def __str__(self) -> str:
        return "flips of either-or limits"

    def improve(
        self, model: Model, design: Solution, origin: Solution, uniform: Uniform, share: Array
    ) -> tuple[Solution, Array]:
        found, spent = _flip(model, design.position, uniform, self, share)
        return no_worse_than(design, without_switching(found, model.layout.size)), spent


class _Annealing(NamedTuple):
    best: Solution
    current: Solution
    chosen: Array  # its branches
    next: Array  # those to try
    rise: Array  # of the objective, in a usual move uphill
    moves: Array
    stall: Array
    evaluations: Array


def binding(piece: Piece, design: Solution) -> Array:
    """Which elements of either-or kinks bear on the objective, or on an active or broken limit."""
    broken = Limits.of(piece).excess(design.constraints) > 0
    multipliers = jnp.where(design.violation > 0, broken, design.multipliers[: len(broken)])
    multipliers = jnp.where(piece.layout.is_switching, 0, multipliers)

    def lagrangian(nudges: Array) -> Array:
        values = dataclasses.replace(piece, nudges=nudges).values(design.position)
        return values[OBJECTIVE] + jnp.sum(multipliers * values[CONSTRAINTS])

    slopes = jnp.abs(finite(jax.grad(lagrangian)(jnp.zeros(len(piece.chosen)))))
    return (slopes > 1e-9 * peak(slopes)) & piece.of_each_element("is_either_or")


def _flip(
    model: Model, position: Array, uniform: Uniform, stage: Flips, share: Array
) -> tuple[Solution, Array]:
    """The best design met on a walk from that position, and the evaluations spent."""
    piece = Piece.around(model).at(position)
    piece = piece.with_tolerance(
        jnp.where(piece.layout.is_switching, _SWITCHING_TOLERANCE, piece.tolerance)
    )
    branches = piece.of_each_element("branches")

    def move(state: _Annealing) -> _Annealing:
        luck, offsets, chances = uniform(_FIRST_TURN + state.moves, 3, len(branches))
        old, is_first = state.current, state.moves == 0
        tried = dataclasses.replace(piece, chosen=state.next)
        found, spent = solve_reals(tried, old.position, Goal(), stage.sqp.iterations_for(share))

        is_uphill = (
            (found.violation == 0) & (old.violation == 0) & clearly_beats(old, found, _GAIN, 0)
        )
        rise = jnp.where(is_uphill, found.objective - old.objective, 0)
        usual = jnp.where(
            state.rise > 0, state.rise + _SMOOTHING * is_uphill * (rise - state.rise), rise
        )
        allowed = -_TEMPERATURE * usual * jnp.log(chances[0])
        accepted = is_first | ((found.violation <= 1.5 * old.violation) & ~(rise > allowed))
        current, chosen = choose(accepted, (found, state.next), (old, state.chosen))

        # Kinks that are not either-or go on to the piece beyond them, as they do in polish.
        here = dataclasses.replace(piece, chosen=chosen)
        flippable = binding(here, current)
        hit = flippable & (jnp.arange(len(luck)) == jnp.argmax(jnp.where(flippable, luck, -1)))
        other = (chosen + 1 + (offsets * (branches - 1)).astype(chosen.dtype)) % branches
        beyond = here.switched(current.multipliers[: piece.layout.size], False).chosen
        improved = is_first | clearly_beats(found, state.best, _GAIN, 1e-3)
        return _Annealing(
            best=choose(improved, found, state.best),
            current=current,
            chosen=chosen,
            next=jnp.where(hit, other, beyond).astype(chosen.dtype),
            rise=usual,
            moves=state.moves + 1,
            stall=jnp.where(jnp.any(hit), jnp.where(improved, 0, state.stall + 1), jnp.inf),
            evaluations=state.evaluations + spent,
        )

    def unfinished(state: _Annealing) -> Array:
        patience = stage.patience * jnp.maximum(share, jnp.sqrt(share))
        return (state.stall < patience) & (state.evaluations < share * stage.evaluations)

    zero, blank = jnp.zeros(()), Solution.blank(position, piece.layout.size, model.space.real_count)
    first = _Annealing(blank, blank, piece.chosen, piece.chosen, zero, jnp.int32(0), zero, zero)
    last = while_loop(unfinished, move, first)
    return last.best, last.evaluations
