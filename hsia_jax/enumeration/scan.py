"""Evaluating every design of a discrete problem, in the memory of one row of its grid.

A *scan* goes down the rows in the search's own precision, and keeps only the best score in each
lane. It gives the benefit of the doubt to a design that misses by no more than rounding. The
*shortlist* then looks again at the lanes that scored best, in float64, and picks their designs.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.model import Model
from ..model.ranking import Score, best_index, clearly_beats
from ..variables.numbering import Grid
from ..xla.lanes import finite, row_of, with_row
from ..xla.loops import when
from ..xla.staging import while_loop

ROUNDINGS = 16  # of a constraint's terms, by which it gets the benefit of the doubt
_GAIN, _RELIEF = 2, 1e-3  # by which a scan's score may be off: in roundings, and as a share
_TIE = 1e-12  # relative


def _scores(model: Model, positions: Array, tolerance: Array) -> Score:
    """Score columns of positions. An undefined one is the worst that is not blank."""
    found = model.evaluate_many(positions)
    objective, violation = found.objective, found.violation(model.layout, tolerance)
    worst = jnp.finfo(violation.dtype).max
    defined = (jnp.abs(objective) <= np.finfo(model.traits.grid).max) & (violation < worst)
    violation = jnp.where(defined, violation, worst)
    return Score(jnp.where(violation == 0, objective, jnp.inf), violation)


def scan_row(model: Model, bests: Score, tolerance: Array, grid: Grid, row: Array) -> Score:
    """Take one more row into each lane's best score."""
    positions, _ = grid.cells(model.space, model.space.low, row, None)
    found = _scores(model, positions, tolerance)
    return Score(*(jnp.where(new < old, new, old) for new, old in zip(found, bests, strict=True)))


class _Shortlist(NamedTuple):
    bests: Score  # of the designs in each lane that have not been picked
    cells: Array  # the numbers of those that have, or -1
    positions: Array
    used: Array  # which of their elements count
    objectives: Array
    picked: Array
    evaluations: Array


def shortlist(
    model: Model, bests: Score, grid: Grid, count: int, unused_in: Callable[..., Any] | None
) -> tuple[Array, Array, Array]:
    """The positions of the best `count` designs, how many there are, and the evaluations spent.

    Each turn evaluates the lane with the best score. If it is still the best, its design is picked.
    Either way the lane then gets the true score of the best design that is left in it. A design
    that ties with a picked one, and differs only in what is `unused_in` it, is not left.
    """
    gain = _GAIN * float(np.finfo(model.traits.grid).eps)
    rows, places = np.arange(grid.rows, dtype=np.int32), np.arange(count)

    def pick(cell: Array, position: Array, objective: Array, state: _Shortlist) -> _Shortlist:
        unused, spent = unused_in(position) if unused_in else (jnp.zeros(len(position), bool), 0)
        new = (cell, position, ~unused, objective)
        kept = (with_row(old, state.picked, row) for old, row in zip(state[1:5], new, strict=True))
        return _Shortlist._make([state.bests, *kept, state.picked + 1, state.evaluations + spent])

    def turn(state: _Shortlist) -> _Shortlist:
        lane = best_index(state.bests)
        positions, is_cell = grid.cells(model.space, model.space.low, None, lane)
        found = _scores(model, positions, model.tolerance)
        cells = lane * grid.rows + rows
        is_taken = cells == state.cells[:, None]
        if unused_in:
            differs = (positions != state.positions[..., None]) & state.used[..., None]
            is_taken = ~jnp.any(differs, 1) & (places < state.picked)[:, None]
            picked = state.objectives[:, None]
            is_taken &= (found.objective == picked) | (
                abs(found.objective - picked) <= _TIE * abs(picked)
            )
        found = _only(is_cell & ~jnp.any(is_taken, 0), found)
        row = best_index(found)
        best = _at(found, row)
        # If rounding changed the first lane's objective, any other's may be that much too high.
        is_rounded = (state.evaluations == 0) & (best.objective != _at(state.bests, lane).objective)
        doubt = jnp.where(is_rounded, gain, 0) * finite(jnp.abs(state.bests.objective))
        others = _with_lane(
            state.bests._replace(objective=state.bests.objective - doubt), lane, best
        )
        holds = ~clearly_beats(_at(others, best_index(others)), best, _TIE, _RELIEF)
        rest = _only(~holds | (rows != row), found)
        left = _with_lane(others, lane, _at(rest, best_index(rest)))
        state = state._replace(bests=left, evaluations=state.evaluations + grid.rows)
        design = (row_of(cells, row), row_of(positions, row, 1), best.objective)
        return when(holds, functools.partial(pick, *design), state)

    def unfinished(state: _Shortlist) -> Array:
        """Where ties are passed over, only feasible designs are worth the search."""
        is_wanted = state.bests.violation == 0 if unused_in else True
        return (state.picked == 0) | ((state.picked < count) & jnp.any(is_wanted))

    blank = jnp.zeros((count, model.space.size))
    none = (jnp.full(count, -1, jnp.int32), blank, blank > 0, jnp.zeros(count))
    first = _Shortlist(bests, *none, jnp.int32(0), jnp.zeros(()))
    last = while_loop(unfinished, turn, first)
    return last.positions, last.picked, last.evaluations


def _only(wanted: Array, scores: Score) -> Score:
    return Score(*(jnp.where(wanted, field, jnp.inf) for field in scores))


def _at(scores: Score, index: Array) -> Score:
    return Score(*(row_of(field, index) for field in scores))


def _with_lane(scores: Score, lane: Array, score: Score) -> Score:
    return Score(*(with_row(old, lane, new) for old, new in zip(scores, score, strict=True)))
