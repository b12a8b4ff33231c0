"""From a linear form to the program that the simplex method solves: tightened, and scaled."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.linear.form import FormShape, LinearForm
from ..model.linear.program import Role
from ..variables.ranges import NO_BOUND
from ..xla.sparse import any_of, most_over_rows, sum_of
from ..xla.staging import fori_loop, while_loop

NONE = 1e30  # stands for a limit that a row does not have
ROUNDING = 1e-13  # of a sum, relative to its terms
_PASSES = 12  # of bound propagation, at most
_GAIN = 1e-3  # of a range; a real variable's bound is not moved by less
_FAR = 1e9
_SQUEEZED = 1e-10  # a range, relative to the size that the rows give its column
_TOLERANCE = 1e-9  # on a scaled real variable or row
_STEPS = np.array([1000, 500, 100, 50, 25, 20, 10, 5, 4, 3, 2, 1, 0.5, 0.25, 0.1, 0.05, 0.01])


class Relaxed(NamedTuple):
    """Minimise `cost @ x`. The *variables* are the columns `x`, and then the rows `matrix @ x`."""

    cost: Array
    matrix: Array  # its last rows are for cuts, and zero until they hold one
    low: Array  # for each variable
    high: Array
    margin: Array  # how far inside its limits a design must stay
    tolerance: Array  # by how much it may miss them
    spacing: Array  # between the values that it can take, or zero if it is continuous
    scale: Array  # of each column: the form's own is `scale * x`
    unit: Array  # of the objective
    offset: Array
    step: Array  # between the values that the objective can take, or zero

    def unscaled(self, objective: Array) -> Array:
        return self.unit * (self.offset + objective)


def presolve(
    form: LinearForm, shape: FormShape, cuts: int, is_lenient: Array
) -> tuple[Relaxed, Array]:
    """The program with room for so many cuts, and whether it is already seen to be infeasible.

    A row of integers may use its tolerance. Any other may only if the program `is_lenient`.
    """
    matrix, count = form.matrix, len(form.cost)
    is_integer = np.arange(count) < shape.integers
    (low, row_low), (high, row_high) = (jnp.split(x, [count]) for x in (form.low, form.high))
    has_reals = sum_of(jnp.abs(matrix[:, shape.integers :])) > 0
    leeway = jnp.where(has_reals, 0.9 * is_lenient, 1) * form.tolerance
    is_whole = _is_whole(matrix, is_integer)
    # Each row is taken as two, both with an upper limit.
    limits = jnp.minimum(jnp.stack([row_high, -row_low]) + leeway, NONE)
    limits = jnp.where(is_whole, jnp.floor(limits + 1e-9), limits)
    low, high = _propagated(matrix, limits, low, high, is_integer)
    is_infeasible = any_of(low > high + _TOLERANCE * (jnp.abs(low) + jnp.abs(high)))
    low = jnp.minimum(low, high)
    is_pair = shape.rows_of(Role.FIRST_BRANCH, Role.SECOND_BRANCH)
    matrix, limits = _tightened(matrix, limits, form.margin, low, high, is_integer, is_pair)
    form = form._replace(
        matrix=matrix, low=jnp.append(low, -limits[1]), high=jnp.append(high, limits[0])
    )
    return _scaled(form, is_integer, cuts), is_infeasible


def _is_whole(rows: Array, is_integer: np.ndarray) -> Array:
    """Which rows can take only whole values."""
    return sum_of(jnp.abs(rows - jnp.floor(rows) * is_integer)) == 0


def _activities(matrix: Array, sizes: Array, low: Array, high: Array) -> Array:
    """The least that each row and its negative can be, less rounding. `sizes` is `abs(matrix)`."""
    centre = (low + high) / 2
    middle = matrix @ centre
    spread = sizes @ ((high - low) / 2 + ROUNDING * jnp.maximum(-low, high))
    return jnp.stack([middle, -middle]) - spread


def _shares_used(row: Array, scarcity: Array) -> Array:
    """The share of a row's room that each column takes, for each unit that it rises or falls."""
    rates = row * np.array([[1], [-1]])
    return jnp.where(rates > 0, rates * scarcity[0], -rates * scarcity[1])


def _propagated(
    matrix: Array, limits: Array, low: Array, high: Array, is_integer: np.ndarray
) -> tuple[Array, Array]:
    """Bound each column by what each row leaves for it, when the others use the least they can."""
    sizes = jnp.abs(matrix)

    def tighten(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        passes, low, high = carry
        room = limits - _activities(matrix, sizes, low, high) + ROUNDING * jnp.abs(limits)
        scarcity = jnp.where(limits < NONE, 1 / jnp.maximum(room, 1e-100), 0).T
        # How far each column can rise from its lower bound, and fall from its upper one.
        moves = 1 / most_over_rows(_shares_used, matrix, scarcity)
        rise, fall = jnp.where(is_integer, jnp.floor(moves + 1e-9), moves)
        worth = (high - low) * np.where(is_integer, 1, 1 - _GAIN)
        fewest, most = high - fall, low + rise
        # What follows from a bound that stands for none is no bound either.
        rises = (fall < worth) & ((low > -NO_BOUND) | (fewest > -_FAR))
        falls = (rise < worth) & ((high < NO_BOUND) | (most < _FAR))
        passes = jnp.where(any_of(rises | falls) & ~any_of(low > high), passes + 1, _PASSES)
        return passes, jnp.where(rises, fewest, low), jnp.where(falls, most, high)

    return while_loop(lambda carry: carry[0] < _PASSES, tighten, (jnp.int32(0), low, high))[1:]


def _tightened(
    matrix: Array,
    limits: Array,
    margin: Array,
    low: Array,
    high: Array,
    is_integer: np.ndarray,
    is_kept: np.ndarray,
) -> tuple[Array, Array]:
    """Drop the limits that cannot be reached, and shrink each big M to the size that is needed.

    An integer's coefficient need be no larger than the most by which its row can be broken.
    """
    upper, lower = (matrix * jnp.where(matrix > 0, *ends) for ends in ((high, low), (low, high)))
    excess = jnp.stack([sum_of(upper) + margin, -sum_of(lower)]) - limits
    is_redundant = ((excess <= 0) | (limits >= NONE)) & ~is_kept
    sign = is_redundant[1].astype(float) - is_redundant[0]  # of the one limit that is left
    needed = jnp.where(sign > 0, excess[0], jnp.where(sign < 0, excess[1], jnp.inf))[:, None]
    shrunk = jnp.where(is_integer, jnp.clip(matrix, -needed, needed), matrix)
    cut = sign[:, None] * (matrix - shrunk)
    shift = sum_of(cut * jnp.where(cut > 0, high, low))
    limits -= jnp.where(shift == jnp.round(shift), shift, shift - ROUNDING * jnp.abs(shift))
    return jnp.where(is_redundant.all(0)[:, None], 0, shrunk), jnp.where(is_redundant, NONE, limits)


def _power_of_two(sizes: Array) -> Array:
    """The greatest that is no larger, or else one. Scaling by these adds no rounding."""
    exponents = lax.bitcast_convert_type(sizes, np.int64) & 0x7FF << 52
    return jnp.where(
        (sizes > 1e-300) & (sizes < jnp.inf), lax.bitcast_convert_type(exponents, np.float64), 1
    )


def _scaled(form: LinearForm, is_integer: np.ndarray, cuts: int) -> Relaxed:
    """Equilibrate the rows with their limits and the real columns, so that all are near one."""
    count, squares = len(form.cost), form.matrix**2
    sizes = jnp.maximum(
        *(jnp.where(jnp.abs(x) < NO_BOUND, jnp.abs(x), 0) for x in (form.low, form.high))
    )
    reach = jnp.maximum(jnp.abs(form.low), jnp.abs(form.high))[:count]

    def equilibrate(_: Array, scale: Array) -> Array:
        norms = squares @ scale**2 + sizes[count:] ** 2
        columns = lax.rsqrt(jnp.where(norms > 0, 1 / norms, 0) @ squares)
        # A range that propagation has squeezed to mere rounding says nothing of a column's size.
        is_sized = (reach < NO_BOUND) & ((reach > _SQUEEZED * columns) | (columns == jnp.inf))
        columns = jnp.where(is_sized, jnp.minimum(columns, reach), columns)
        return jnp.where(is_integer | ~(columns > 0) | (columns == jnp.inf), 1, columns)

    scale = _power_of_two(fori_loop(0, 4, equilibrate, jnp.ones(count)))
    # A big M that is left must not drown the real part of its row.
    norms, real_norms = (jnp.sqrt(squares @ x**2) for x in (scale, scale * ~is_integer))
    real_norms = jnp.where(real_norms > 0, real_norms, norms)
    row_scale = _power_of_two(jnp.sqrt(norms * real_norms))
    matrix = form.matrix * scale / row_scale[:, None]
    allowed = jnp.minimum(
        _TOLERANCE * real_norms, jnp.where(form.margin > 0, form.margin / 4, jnp.inf)
    )
    allowed = jnp.maximum(allowed, ROUNDING * norms) / row_scale + 1e-300
    leverage = most_over_rows(lambda row, rate: jnp.abs(row) * rate, matrix, 1 / allowed)
    tolerance = jnp.where(is_integer, jnp.clip(1 / leverage, ROUNDING, _TOLERANCE), _TOLERANCE)

    cost = form.cost * scale
    is_priced = (cost != 0) & (form.low < form.high)[:count]
    unit = _power_of_two(jnp.exp(jnp.mean(jnp.log(jnp.abs(cost)), where=is_priced)))
    multiples = jnp.where(is_priced, form.cost, 0) / _STEPS[:, None]
    divides = jnp.all(
        jnp.abs(multiples - jnp.round(multiples) * is_integer) <= ROUNDING * jnp.abs(multiples), 1
    )
    divides &= jnp.all((form.cost == 0) | is_priced | (form.low[:count] == 0))

    def for_variables(columns: Any, rows: Any, of_cuts: float) -> Array:
        return jnp.concatenate([jnp.broadcast_to(columns, count), rows, jnp.full(cuts, of_cuts)])

    def scaled_limits(limits: Array, of_cuts: float) -> Array:
        scaled = jnp.where(
            jnp.abs(limits) < NO_BOUND,
            limits / jnp.append(scale, row_scale),
            jnp.sign(limits) * NONE,
        )
        return jnp.append(scaled, jnp.full(cuts, of_cuts))

    return Relaxed(
        cost=cost / unit,
        matrix=jnp.pad(matrix, ((0, cuts), (0, 0))),
        low=scaled_limits(form.low, -NONE),
        high=scaled_limits(form.high, NONE),
        margin=for_variables(0.0, form.margin / row_scale, 0.0),
        tolerance=for_variables(tolerance, allowed, _TOLERANCE),
        spacing=for_variables(
            is_integer * 1.0, _is_whole(form.matrix, is_integer) / row_scale, 0.0
        ),
        scale=scale,
        unit=unit,
        offset=form.offset / unit,
        step=jnp.max(jnp.where(divides, _STEPS, 0)) / unit,
    )
