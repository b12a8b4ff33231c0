"""Solving KKT systems that may be singular."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..xla.lanes import peak, times
from ..xla.staging import fori_loop

_SPARE_ROWS = 64
_ELIMINATION_LIMIT = 48  # unknowns; larger systems go to LAPACK


class System(NamedTuple):
    """`[[H, J'], [J, 0]]` on the free variables and held constraints, scaled and inverted.

    A redundant constraint or a variable with no effect makes it singular. A tiny shift of the
    diagonal gives it an inverse that leaves such directions alone, and refinement then removes
    the shift's effect on the others.
    """

    matrix: Array
    inverse: Array
    scale: Array  # of each unknown and its equation; zero where there is none
    rows: Array | None  # the constraints that take part, if not all

    @classmethod
    def of(cls, hessian: Array, jacobian: Array, held: Array, unit: Array) -> "System":
        """Scale and invert it. `unit` is the size of each variable, or zero if it is not free."""
        size = len(unit)
        rows = None
        if len(held) > 2 * size + _SPARE_ROWS:
            rows = jnp.argsort(~held, stable=True)[: 2 * size + _SPARE_ROWS]
            jacobian = jacobian[rows]
            held = held[rows]
        corner = jnp.zeros((len(held), len(held)))
        matrix = jnp.block([[hessian, jacobian.T], [jacobian, corner]])
        unit = unit * lax.rsqrt(_or_one(peak((unit[:, None] * hessian * unit[None]).ravel())))
        scale = jnp.concatenate(
            [unit, jnp.where(held, 1 / _or_one(peak(jacobian * unit[None])), 0)]
        )
        scale = lax.stop_gradient(
            scale * lax.rsqrt(_or_one(peak(scale[:, None] * matrix * scale[None])))
        )
        matrix = scale[:, None] * matrix * scale[None]
        signs = jnp.where(jnp.arange(len(scale)) < size, 1.0, -1.0)
        shift = jnp.where(scale > 0, jnp.finfo(scale.dtype).eps ** 0.75 * signs, 1)
        inverse = _invert(matrix + shift[None] * jnp.eye(len(shift)))
        return cls(matrix, inverse, scale, rows)

    def solve(self, gradient: Array, constraints: Array) -> tuple[Array, Array, Array]:
        """The Newton step in the variables and the multipliers, and its relative residual."""
        size = len(gradient)
        count = len(constraints)
        right = jnp.concatenate(
            [gradient, constraints if self.rows is None else constraints[self.rows]]
        )
        right = -self.scale * jnp.where(self.scale > 0, right, 0)

        def refine(_: Array, held: tuple[Array, Array]) -> tuple[Array, Array]:
            solution = held[0] + times(self.inverse, held[1])
            return solution, right - times(self.matrix, solution)

        solution, residual = fori_loop(0, 3, refine, (jnp.zeros_like(right), right))
        variables, multipliers = jnp.split(self.scale * solution, [size])
        if self.rows is not None:
            multipliers = jnp.zeros(count).at[self.rows].add(multipliers)
        return variables, multipliers, peak(residual) / _or_one(peak(right))


def _or_one(size: Array) -> Array:
    return jnp.where(size > 0, size, 1)


def _invert(matrix: Array) -> Array:
    """A small matrix by Gauss-Jordan elimination, which compiles far faster than LAPACK's call."""
    size = len(matrix)
    if size > _ELIMINATION_LIMIT:
        return jnp.linalg.inv(matrix)
    rows = jnp.arange(size)[:, None]

    def eliminate(column: Array, table: Array) -> Array:
        pivot = jnp.argmax(jnp.where(rows[:, 0] >= column, jnp.abs(table[:, column]), -1))
        scaled = (table[pivot] / table[pivot, column])[None]
        table = jnp.where(rows == pivot, table[column][None], table)
        return jnp.where(rows == column, scaled, table - table[:, column, None] * scaled)

    table = jnp.hstack([matrix, jnp.eye(size)])
    return fori_loop(0, size, eliminate, table)[:, size:] if size else matrix
