"""Finding float32 numbers that meet limits which are narrower than the gaps between such numbers.

Rounding a solution breaks an equality whose terms are large, but a nearby combination of numbers
often meets it. This is a min-conflicts search for one, on the linearised constraints.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.ranking import CONSTRAINTS
from ..xla.lanes import finite, row_of
from ..xla.staging import while_loop
from .feasibility import Limits, Point
from .jacobian import Reals

_MOVES = 2000
_REACH = 1e3  # the longest move, in gaps between numbers
_IRRATIONAL = (5**0.5 - 1) / 2  # its multiples serve as random numbers


class _Lattice(NamedTuple):
    moves: Array
    value: Array
    constraints: Array
    conflicts: Array
    last: Array  # the variable that moved last


def _fraction(x: Array) -> Array:
    return x - jnp.floor(x)


def nearby_feasible(limits: Limits, reals: Reals, point: Point, wanted: Array) -> Array:
    """Values near `reals` that meet the linearised constraints, or else those of `reals`."""
    slopes = point.jacobian[CONSTRAINTS].T / jnp.where(reals.unit > 0, reals.unit, 1)[:, None]
    gap = reals.eps * jnp.maximum(jnp.abs(reals.value), 1e-6 * reals.unit)
    scale = point.noise[CONSTRAINTS] + limits.tolerance + np.finfo(reals.working_dtype).tiny
    variables = jnp.arange(len(gap))

    def conflicts(constraints: Array) -> Array:
        return limits.excess(constraints, limits.margins(point.noise)) / scale

    def move(search: _Lattice) -> _Lattice:
        """Mend the worst constraint with the variable that breaks least, or else jog one."""
        row = jnp.argmax(search.conflicts)
        slope = row_of(slopes, row, 1)
        chance = _fraction((search.moves + 1) ** 2 * _IRRATIONAL * (variables + 1))
        mended = reals.legal(search.value - finite(row_of(search.constraints, row) / slope))
        near = jnp.abs(mended - reals.value) <= _REACH * gap
        mends = near & (mended != search.value) & (variables != search.last)
        stuck = ~jnp.any(mends)
        jogged = reals.legal(reals.value + gap * (chance - 0.5) * (4 + search.moves / 4))
        target = jnp.where(stuck, jogged, mended)
        outcomes = search.constraints[None] + slopes * (target - search.value)[:, None]
        left = conflicts(outcomes)
        harm = jnp.sum(left, 1)
        usable = jnp.where(stuck, (slope != 0) & (jogged != search.value), mends)
        luck = _fraction(chance * 1000)
        rank = jnp.where(stuck, luck, harm * (1 + 2 * luck))
        chosen = jnp.argmin(jnp.where(usable, rank, jnp.inf))
        value = jnp.where(variables == chosen, target, search.value)
        return _Lattice(
            search.moves + 1, value, row_of(outcomes, chosen), row_of(left, chosen), chosen
        )

    def unfinished(search: _Lattice) -> Array:
        return wanted & (search.moves < _MOVES) & jnp.any(search.conflicts > 0)

    values = point.constraints
    first = _Lattice(jnp.zeros(()), reals.value, values, conflicts(values), jnp.full((), -1, int))
    last = while_loop(unfinished, move, first, hoists=False)
    return jnp.where(last.moves < _MOVES, last.value, reals.value)
