"""The continuous relaxation of a model, and its quadratic program at a point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...model.model import Model
from ...model.ranking import CONSTRAINTS, OBJECTIVE, excess
from ...nlp.differences import Stencil
from ...xla.lanes import clip, finite, peak, row_of, with_row
from ...xla.staging import map_rows, while_loop
from .elastic_qp import Program

_HAIR = 1e-7  # of a range: slopes are taken this far inside the bounds
_DAMPING = 1e-4  # the least curvature, relative to the objective's scale
_PENALTY = 1e3  # on missing a nonlinear constraint by one range, in the same terms
_REACH = 1e3  # into an unbounded range, relative to the size of the value
_FIRST_SHARE = 0.03  # of diagonal dominance, to add to a Hessian that is not convex
_ACCURACY = 1e-14  # of a gradient, relatively
_LONG_MODEL = 150  # operations, beyond which second derivatives take too long to compile


class Relaxation(NamedTuple):
    """Every ordered variable is taken as real. Its points are those of `Space.relax`."""

    model: Model
    low: Array
    high: Array
    nonlinear: Array  # for each constraint

    @classmethod
    def of(cls, model: Model, position: Array, fractions: Array) -> "Relaxation":
        """Relax around a position. A constraint is linear if it is straight along two chords.

        The four rows of random `fractions` give the chords' ends.
        """
        space = model.space
        low, high = map(space.relax, (space.low, space.high))
        if space.unbounded.any():
            reach = jnp.where(space.unbounded, _REACH * space.span_at(position), jnp.inf)
            low, high = jnp.maximum(low, position - reach), jnp.minimum(high, position + reach)
        ends = jnp.where(space.unordered, position, low + fractions * (high - low))
        points = jnp.concatenate([ends, (ends[:2] + ends[2:]) / 2])
        constraints = map_rows(model.relaxed_values, points)[:, CONSTRAINTS]
        first, last, middle = constraints.reshape(3, 2, -1)
        straight = jnp.abs(first + last - 2 * middle) <= 1e-6 * (jnp.abs(first) + jnp.abs(last))
        return cls(model, low, high, ~jnp.all(straight, 0))

    @property
    def unit(self) -> Array:
        return jnp.where(self.model.space.unordered, 0, self.high - self.low)

    @property
    def coordinate_bounds(self) -> tuple[Array, Array]:
        space = self.model.space
        low = jnp.where(space.discrete, space.low, self.low)
        return low, jnp.where(space.discrete, space.high, self.high)

    def misses(self, constraints: Array) -> Array:
        return excess(constraints, self.model.layout.is_equality, 0.0)


class Quadratic(NamedTuple):
    """The model near `centre`. Steps are in units of each range."""

    centre: Array
    values: Array
    jacobian: Array
    steepness: Array  # of each constraint, by which its miss becomes a distance
    factor: Array  # the inverse of the convex Hessian is `factor @ factor.T`
    rows: Array  # the constraints and then the bounds, in the factor's coordinates
    lengths: Array  # that those rows had before they were scaled to one
    scale: Array  # of the objective
    flattened: Array  # fixed variables whose curvature was left out

    @classmethod
    def at(
        cls, relaxation: Relaxation, point: Array, multipliers: Array, fixed: Array
    ) -> "Quadratic":
        unit = relaxation.unit
        centre = clip(point, relaxation.low + _HAIR * unit, relaxation.high - _HAIR * unit)
        values, jacobian, hessian = derivatives(relaxation, centre, multipliers)
        jacobian = finite(jacobian) * unit
        hessian = unit[:, None] * finite(hessian) * unit
        slope = peak(jnp.where(fixed, 0, jacobian[OBJECTIVE]))
        scale = jnp.clip(jnp.abs(values[OBJECTIVE]), 1e-3 * slope, 1e3 * slope)
        scale = jnp.where(scale > 0, scale, jnp.maximum(jnp.abs(values[OBJECTIVE]), 1e-6))
        factor = _inverse_root(jnp.where(fixed[:, None] | fixed, 0, hessian), _DAMPING * scale).T
        rows = jnp.concatenate([jacobian[CONSTRAINTS] @ factor, factor])
        lengths = jnp.sqrt(jnp.sum(rows**2, 1))
        lengths = jnp.where(lengths > 0, lengths, 1)
        return cls(
            centre=centre,
            values=values,
            jacobian=jacobian,
            steepness=jnp.maximum(peak(jacobian[CONSTRAINTS]), 1e-12),
            factor=factor,
            rows=rows / lengths[:, None],
            lengths=lengths,
            scale=scale,
            flattened=fixed & jnp.any(hessian != 0, 0),
        )

    @classmethod
    def blank(cls, size: int, count: int) -> "Quadratic":
        rows = count + size
        shapes = [size, count + 1, (count + 1, size), count, (size, size), (rows, size), rows, ()]
        return cls._make([*map(jnp.zeros, shapes), jnp.zeros(size, bool)])

    def curvature_along(self, whitened: Array, step: Array) -> Array:
        """`step @ hessian @ step`, without the damping."""
        return whitened @ whitened - _DAMPING * self.scale * step @ step

    def program(self, relaxation: Relaxation, low: Array, high: Array, boost: Array) -> Program:
        """The QP for the step to a point between `low` and `high`. `boost` scales each miss."""
        model = relaxation.model
        unit = relaxation.unit
        offsets = -self.values[CONSTRAINTS] * boost
        below, above = (jnp.where(unit > 0, (end - self.centre) / unit, 0) for end in (low, high))
        lower = jnp.append(jnp.where(model.layout.is_equality, offsets, -jnp.inf), below)
        caps = jnp.where(relaxation.nonlinear, _PENALTY * self.scale / self.steepness, jnp.inf)
        tolerance = jnp.maximum(1e-9 * self.steepness, model.tolerance / 4)
        tolerance = jnp.append(tolerance, jnp.full(len(unit), 1e-9)) / self.lengths
        return Program(
            point=-self.jacobian[OBJECTIVE] @ self.factor,
            rows=self.rows,
            lower=lower / self.lengths,
            upper=jnp.append(offsets, above) / self.lengths,
            caps=jnp.append(caps, jnp.full(len(unit), jnp.inf)) * self.lengths,
            tolerance=tolerance,
        )


def derivatives(
    relaxation: Relaxation, point: Array, multipliers: Array
) -> tuple[Array, Array, Array]:
    """The relaxed values, their Jacobian, and the Hessian of the Lagrangian."""
    model = relaxation.model
    parts = (model.functions.objective, model.functions.constraints)
    if model.functions.length > _LONG_MODEL and all(part.in_float64 for part in parts):
        return _by_differences(relaxation, point, multipliers)

    def lagrangian(point: Array) -> tuple[Array, Array]:
        values = model.relaxed_values(point)
        return values[OBJECTIVE] + jnp.sum(multipliers * values[CONSTRAINTS]), values

    def gradient(point: Array) -> tuple[Any, Array]:
        slope, values = jax.grad(lagrangian, has_aux=True)(point)
        return (values, slope), values

    (jacobian, hessian), values = jax.jacfwd(gradient, has_aux=True)(point)
    return values, jacobian, hessian


def _by_differences(
    relaxation: Relaxation, point: Array, multipliers: Array
) -> tuple[Array, Array, Array]:
    """`derivatives` from one batch of reverse sweeps: the Jacobian, and gradients on a stencil."""
    weights = jnp.append(1, multipliers)
    size, count = len(point), len(weights)
    stencil = Stencil.of(point, relaxation.low, relaxation.high, relaxation.unit, _ACCURACY)

    def sweep(point: Array, weights: Array) -> tuple[Array, Array]:
        values, pull_back = jax.vjp(relaxation.model.relaxed_values, point)
        return values, pull_back(weights)[0]

    values, gradients = jax.vmap(sweep)(
        jnp.concatenate([jnp.tile(point, (count - 1, 1)), stencil.points]),
        jnp.concatenate([jnp.eye(count), jnp.tile(weights, (size, 1))]),
    )
    jacobian = finite(gradients[:count])
    hessian = stencil.slopes(jnp.concatenate([(weights @ jacobian)[None], gradients[count:]]))
    rounding = 10 * _ACCURACY * (jnp.abs(weights) @ jnp.abs(jacobian))
    hessian = jnp.where(jnp.abs(hessian * (stencil.ends - point).T) > rounding, hessian, 0)
    return values[0], jacobian, (hessian + hessian.T) / 2


def _inverse_root(hessian: Array, damping: Array) -> Array:
    """The inverse Cholesky factor, with as little as will do added to the Hessian's diagonal.

    The additions are shares of those that make it diagonally dominant, so that variables which
    enter linearly keep their long steps. Those variables need no elimination either, which makes
    this faster than LAPACK, whose threads cost more than they save at these sizes.
    """
    indices = jnp.arange(len(hessian))
    is_diagonal = indices[:, None] == indices
    diagonal = jnp.where(is_diagonal, hessian, 0) @ jnp.ones(len(hessian))
    coupling = jnp.where(is_diagonal, 0, jnp.abs(hessian)) @ jnp.ones(len(hessian))
    least = jnp.maximum(diagonal, 0) + damping + 1e-9 * coupling
    dominance = jnp.maximum(coupling - least, 0)
    first = jnp.where(is_diagonal, lax.rsqrt(least), 0)

    def coupled_after(index: Array) -> Array:
        return jnp.min(jnp.where((coupling > 0) & (indices > index), indices, len(indices)))

    def eliminate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, share, root = carry
        column = jnp.where(indices < index, root @ row_of(hessian, index), 0)
        pivot = row_of(least + share * dominance, index) - jnp.sum(column**2)
        fails = (pivot < damping / 2) & (share < 1)
        row = ((indices == index) - column @ root) * lax.rsqrt(jnp.maximum(pivot, damping / 2))
        following = coupled_after(jnp.where(fails, -1, index))
        more = jnp.where(share == 0, _FIRST_SHARE, jnp.minimum(8 * share, 1))
        return following, jnp.where(fails, more, share), with_row(root, index, row)

    start = (coupled_after(jnp.array(-1)), jnp.zeros(()), first)
    return while_loop(lambda carry: carry[0] < len(indices), eliminate, start)[2]
