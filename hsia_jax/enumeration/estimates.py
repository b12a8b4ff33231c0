"""Estimating how good each assignment of the discrete variables could be, with its best reals.

A run of SQP takes microseconds, which is too long for thousands of assignments. So they all take
a few cheap steps side by side, in the lanes of vectors, and SQP then tries them in the order of
their estimates. The steps are those of sequential approximate optimisation: each minimises a
separable quadratic under the linearised constraints, by coordinate ascent on its dual. Any
multipliers give a lower bound, so an unfinished ascent errs on the hopeful side.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.model import Model
from ..model.ranking import CONSTRAINTS, OBJECTIVE, excess
from ..nlp.differences import Stencil
from ..variables.numbering import Grid
from ..variables.space import Box
from ..xla.columns import least_row, sum_rows
from ..xla.fusion import choose
from ..xla.lanes import clip, finite, least_few, quotient, row_of, take, with_row
from ..xla.staging import fori_loop, map_rows

STEPS, SWEEPS = 8, 2  # for each assignment, and of the dual ascent in each step
_ACCURACY = 1e-6  # as a stencil takes it: wide enough for the slopes to survive float32
_WIDEST = 4.0  # the span of a logarithmic variable, at most
_FIRST_REACH, _MOST_REACH = 0.5, 4.0  # of a step that nothing opposes, in spans
_CHANGE = 3.0  # the largest factor by which a curvature changes in a step
_PENALTY = 30.0  # the most that missing a constraint by a span costs, in sizes of the objective
_PLACES = (0.0, 0.49, -0.49)  # to look for a constraint's change: shares of the way to the bounds
_FAR = 1e30  # beyond any cap on a multiplier


class Estimated(NamedTuple):
    """Assignments, the least estimate first, each with a start for its real variables."""

    positions: Array
    estimates: Array  # of the least objective; infinite for a spare row

    @classmethod
    def unknown(cls, positions: Array) -> "Estimated":
        """Rows that have no estimate, so that each has promise."""
        return cls(positions, jnp.full(len(positions), -jnp.inf, float))


class _Lanes(NamedTuple):
    """The last axis is the assignment. Variables are in the swarms' warped coordinates."""

    reals: Array
    move: Array  # that led here
    lagrangian_gradient: Array  # before that move
    curvature: Array
    multipliers: Array
    estimate: Array


def most_promising(
    model: Model, grid: Grid, origin: Array, leeway: Array, count: int, keeps_ties: bool
) -> tuple[Estimated, Array]:
    """The most promising `count` cells of a grid, and the evaluations that it took to find them.

    Their real variables start as in `origin`. A constraint may miss by its `leeway`, for rounding.
    """

    def look_at_row(row: Array) -> tuple[Array, Array]:
        positions, used = grid.cells(model.space, origin, row, None)
        return positions.T, used & ~_is_ruled_out(model, positions, leeway)

    cells, wanted = map_rows(look_at_row, np.arange(grid.rows, dtype=np.int32))
    cells, wanted = lax.collapse(cells, 0, 2), wanted.ravel()
    queue = jnp.zeros(len(wanted), jnp.int32)
    places = jnp.where(wanted, jnp.cumsum(wanted, dtype=jnp.int32) - 1, len(wanted))
    queue = queue.at[places].set(np.arange(len(wanted), dtype=np.int32), mode="drop")
    queue, length = queue.reshape(grid.rows, -1), jnp.sum(wanted, dtype=jnp.int32)

    def estimate_row(row: Array, held: tuple[Array, Array]) -> tuple[Array, Array]:
        positions, estimates = _estimate(model, take(cells, row_of(queue, row)).T, leeway)
        estimates = jnp.where(row * grid.lanes + np.arange(grid.lanes) < length, estimates, jnp.inf)
        return with_row(held[0], row, positions), with_row(held[1], row, estimates)

    rows = (length + grid.lanes - 1) // grid.lanes
    blank = (jnp.zeros((grid.rows, len(origin), grid.lanes)), jnp.full(queue.shape, jnp.inf, float))
    positions, estimates = fori_loop(jnp.int32(0), rows, estimate_row, blank)
    if not keeps_ties:
        estimates = _without_repeats(estimates.ravel()).reshape(queue.shape)
    row, lane = jnp.divmod(least_few(estimates.ravel(), min(count, grid.size)), grid.lanes)
    spent = len(_PLACES) * grid.rows + rows * STEPS * (model.space.real_count + 1)
    return Estimated(positions[row, :, lane], estimates[row, lane]), spent.astype(
        float
    ) * grid.lanes


def _without_repeats(estimates: Array) -> Array:
    """Infinity in place of nearly every repeat, such as a change of an unused variable makes.

    Each estimate claims a slot of a hash table, which is much quicker than a sort.
    """
    places = np.arange(len(estimates), dtype=np.int32)
    bits = lax.bitcast_convert_type(estimates.astype(np.float32), np.uint32)
    slots = bits % np.uint32(2 * len(places) + 1)
    first = take(jnp.full(2 * len(places) + 1, len(places), jnp.int32).at[slots].min(places), slots)
    return jnp.where((first != places) & (take(estimates, first) == estimates), jnp.inf, estimates)


def _values_at(model: Model, positions: Array, points: Array) -> Array:
    """The model's values for each of several `points`, which are real variables in each lane."""
    evaluate = functools.partial(model.values_of_many, positions)
    return jax.vmap(evaluate)(points) if model.traits.batches else map_rows(evaluate, points)


def _is_ruled_out(model: Model, positions: Array, leeway: Array) -> Array:
    """Which columns break a constraint by the same amount, wherever their real variables are."""
    space = model.space
    start, low, high = (
        space.reals(x) for x in (positions, space.low[:, None], space.high[:, None])
    )
    unevenly = 1 + np.arange(len(low))[:, None] * 0.618 % 1
    shares = np.reshape(_PLACES, (-1, 1, 1)) * unevenly
    points = start + jnp.abs(shares) * (jnp.where(shares > 0, high, low) - start)
    constraints = _values_at(model, positions, points)[:, CONSTRAINTS]
    misses = excess(constraints[0], model.layout.is_equality[:, None], leeway[:, None])
    is_rigid = jnp.all(constraints == constraints[0], 0) & (misses < jnp.inf)
    return sum_rows(jnp.where(is_rigid, misses, 0)) > 0


def _estimate(model: Model, positions: Array, leeway: Array) -> tuple[Array, Array]:
    """Improve the real variables of columns of positions, and estimate the least objectives."""
    space, box = model.space, Box.of(model.space)
    warped = box.warp(positions[..., None])[..., 0]
    low, high = (space.reals(box.warp(end)[..., 0]) for end in (box.low, box.high))
    is_warped = (space.logarithmic | space.unbounded)[~space.discrete, None]
    span = jnp.where(is_warped, jnp.minimum(high - low, _WIDEST), high - low)

    def placed(reals: Array) -> Array:
        return box.land(space.with_reals(warped, reals)[..., None])[..., 0]

    def step(_: Array, lanes: _Lanes) -> _Lanes:
        reals = clip(lanes.reals, low, high)
        ends = Stencil.of(reals, low, high, span, _ACCURACY).ends[:, 0]
        points = jnp.where(np.eye(len(reals) + 1, len(reals), dtype=bool)[..., None], ends, reals)
        if is_warped.any():
            points = jax.vmap(lambda point: space.reals(placed(point)))(points)
        table = _values_at(model, positions, points)
        values = table[-1]
        slopes = finite((table[:-1] - values) / (ends - reals)[:, None])
        room = (low - reals, high - reals)
        new = _stepped(model, lanes, values, slopes, room, span, leeway)
        # Where the model is undefined, half of the last move is taken back.
        back = lanes._replace(reals=reals - lanes.move / 2, move=lanes.move / 2)
        return choose(jnp.isfinite(new.estimate), new, back)

    reals = space.reals(warped)
    zeros, unknown = jnp.zeros_like(reals), jnp.full(reals.shape[1], np.finfo(reals.dtype).max)
    multipliers = jnp.zeros((model.layout.size, reals.shape[1]))
    first = _Lanes(reals, reals - (low + high) / 2, zeros, zeros, multipliers, unknown)
    last = fori_loop(0, STEPS, step, first)
    return placed(last.reals), last.estimate


def _stepped(
    model: Model,
    lanes: _Lanes,
    values: Array,
    slopes: Array,
    room: tuple[Array, Array],
    span: Array,
    leeway: Array,
) -> _Lanes:
    """One step from the model's values and `slopes`, of shape `(variables, values, lanes)`."""
    gradient, normals = slopes[:, OBJECTIVE], slopes[:, CONSTRAINTS]
    is_equality = model.layout.is_equality[:, None]
    misses = values[CONSTRAINTS] - jnp.where(is_equality, 0, leeway[:, None])
    multipliers = lanes.multipliers
    steepness = sum_rows(jnp.abs(normals) * span[:, None])
    lagrangian_gradient = gradient + sum_rows(multipliers * normals, 1)
    terms = jnp.abs(gradient) + sum_rows(jnp.abs(multipliers * normals), 1)
    curvature = _curvature(lanes, lagrangian_gradient, terms, values[OBJECTIVE], span)
    if len(misses):
        scale = sum_rows(jnp.abs(gradient) * span) + jnp.abs(values[OBJECTIVE])
        caps = quotient(_PENALTY * jnp.where(scale > 0, scale, 1), steepness)
        least = jnp.where(is_equality, -caps, 0)
        program = (least, caps, misses, normals, room, quotient(1.0, curvature))
        multipliers, lagrangian_gradient = _ascend(*program, (multipliers, lagrangian_gradient))
    move = clip(-quotient(lagrangian_gradient, curvature), *room)

    # The estimate is the linearised Lagrangian after the move. Leaving out the curvature allows for
    # later moves. Slack counts for at most what the objective could gain within the bounds.
    penalties = multipliers * (misses + sum_rows(normals * move[:, None]))
    for_misses = sum_rows(jnp.maximum(penalties, 0))
    most = sum_rows(jnp.maximum(-gradient * room[0], -gradient * room[1]))
    for_slack = jnp.minimum(sum_rows(jnp.maximum(-penalties, 0)), most)
    estimate = values[OBJECTIVE] + sum_rows(gradient * move) + for_misses - for_slack
    return _Lanes(lanes.reals + move, move, lagrangian_gradient, curvature, multipliers, estimate)


def _curvature(
    lanes: _Lanes, lagrangian_gradient: Array, terms: Array, objective: Array, span: Array
) -> Array:
    """The diagonal of the Lagrangian's Hessian by secants, held to the size of its `terms`."""
    span = jnp.where(span > 0, span, 1)
    scale = sum_rows(terms * span) + 1e-3 * jnp.abs(objective)
    typical = (terms + 1e-2 * jnp.where(scale > 0, scale, 1) / span) / span
    old = lanes.curvature
    secant = jnp.where(
        lanes.move != 0, (lagrangian_gradient - lanes.lagrangian_gradient) / lanes.move, old
    )
    learnt = clip(secant, old / _CHANGE, old * _CHANGE)
    return jnp.where(old > 0, jnp.maximum(learnt, typical / _MOST_REACH), typical / _FIRST_REACH)


def _ascend(
    least: Array,
    most: Array,
    misses: Array,
    normals: Array,
    room: tuple[Array, Array],
    inverse_curvature: Array,
    first: tuple[Array, Array],
) -> tuple[Array, Array]:
    """Raise the dual function from the `first` multipliers and the gradient that they give.

    A sweep takes a Newton step in each multiplier in turn. That crawls where constraints are nearly
    parallel or contradict each other, so it ends with a stride along the change that it made.
    """

    def step_along(lagrangian_gradient: Array, miss: Array, normal: Array) -> Array:
        """Newton's step in a multiplier: exact until a variable leaves its bound, then short."""
        free = -lagrangian_gradient * inverse_curvature
        move = clip(free, *room)
        gap, rates = miss + sum_rows(normal * move), normal**2 * inverse_curvature
        leaves_at = (free - move) / (jnp.sign(gap) * normal * inverse_curvature)
        first = least_row(jnp.where(leaves_at > 0, leaves_at, _FAR))
        rate = sum_rows(jnp.where(move == free, rates, 0))
        later_rate = rate + sum_rows(jnp.where(leaves_at > 0, rates, 0))
        rest = jnp.abs(gap) - rate * first
        length = jnp.where(
            rest > 0, first + jnp.where(later_rate > 0, rest / later_rate, 0), jnp.abs(gap)
        )
        return quotient(jnp.sign(gap) * length, jnp.where(rest > 0, 1, rate))

    def adjust(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        multipliers, lagrangian_gradient = carry
        low, high, miss, old = (row_of(x, index) for x in (least, most, misses, multipliers))
        normal = row_of(normals, index, 1)
        new = clip(old + step_along(lagrangian_gradient, miss, normal), low, high)
        return with_row(multipliers, index, new), lagrangian_gradient + (new - old) * normal

    def sweep(_: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        multipliers, lagrangian_gradient = fori_loop(0, len(misses), adjust, old)
        if len(misses) == 1:
            return multipliers, lagrangian_gradient
        change = jnp.where((multipliers > least) & (multipliers < most), multipliers - old[0], 0)
        normal = sum_rows(change * normals, 1)
        rates_to_caps = quotient(
            jnp.abs(change), jnp.where(change > 0, most - multipliers, multipliers - least)
        )
        longest = quotient(1.0, -least_row(-rates_to_caps))
        stride = clip(
            step_along(lagrangian_gradient, sum_rows(change * misses), normal), 0.0, longest
        )
        return multipliers + stride * change, lagrangian_gradient + stride * normal

    return fori_loop(0, SWEEPS, sweep, first)
