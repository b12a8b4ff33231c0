"""The active rows of a projection, in a form that is stable as rows come and go."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..xla.lanes import row_of, with_row
from ..xla.loops import when
from ..xla.staging import fori_loop, while_loop

DEPENDENT = 1e-9  # the sine below which a row repeats the active ones


class Split(NamedTuple):
    """A row, as a sum of the active ones and a part at right angles to them."""

    shares: Array
    free: Array
    freedom: Array  # its squared length


class Basis(NamedTuple):
    """Each slot holds one row and has one axis, or is empty. The axes are orthonormal."""

    held: Array  # the row in each slot, or -1
    sides: Array  # 1 if that row is at its upper limit, -1 at its lower
    axes: Array
    inverse: Array  # `axes` is `inverse @ rows[held]`

    @classmethod
    def empty(cls, size: int) -> "Basis":
        zeros = jnp.zeros((size, size))
        return cls(jnp.full(size, -1, int), jnp.ones(size), zeros, zeros)

    def split(self, row: Array) -> Split:
        """Split a row by Gram-Schmidt, twice over, which is enough to reach rounding level."""

        def project(_: Array, parts: tuple[Array, Array]) -> tuple[Array, Array]:
            coordinates = self.axes @ parts[1]
            return parts[0] + coordinates, parts[1] - coordinates @ self.axes

        coordinates, free = fori_loop(0, 2, project, (jnp.zeros_like(row), row))
        return Split(coordinates @ self.inverse, free, jnp.sum(free**2))

    def filled(self, slot: Array, index: Array, side: Array, split: Split) -> "Basis":
        """Make the row of that index active, in an empty slot."""
        here = jnp.arange(len(self.held)) == slot
        shrink = lax.rsqrt(split.freedom)
        return Basis(
            held=jnp.where(here, index, self.held),
            sides=jnp.where(here, side, self.sides),
            axes=with_row(self.axes, slot, split.free * shrink),
            inverse=with_row(self.inverse, slot, jnp.where(here, 1, -split.shares) * shrink),
        )

    def emptied(self, slot: Array) -> "Basis":
        """Release a slot's row: a Householder reflection turns what is set free onto its axis."""
        here = jnp.arange(len(self.held)) == slot
        freed = row_of(self.inverse, slot, 1)
        normal = freed + here * jnp.copysign(jnp.sqrt(jnp.sum(freed**2)), row_of(freed, slot))
        scaled = 2 * normal / jnp.sum(normal**2)
        kept = jnp.where(here, 0, 1.0)
        axes = self.axes - scaled[:, None] * (normal @ self.axes)
        inverse = self.inverse - scaled[:, None] * (normal @ self.inverse)
        held = jnp.where(here, -1, self.held)
        return Basis(held, self.sides, kept[:, None] * axes, kept[:, None] * inverse * kept)

    def refactored(self, rows: Array) -> "Basis":
        """The same active set for new rows, without any that have come to repeat the others."""

        slots = jnp.arange(len(self.held))

        def occupied_from(slot: Array | int) -> Array:
            return jnp.min(jnp.where((self.held >= 0) & (slots >= slot), slots, len(slots)))

        def restore(carry: tuple[Array, Basis]) -> tuple[Array, Basis]:
            slot, basis = carry
            index, side = row_of(self.held, slot), row_of(self.sides, slot)
            split = basis.split(row_of(rows, index))
            independent = split.freedom > (1e3 * DEPENDENT) ** 2
            basis = when(independent, lambda basis: basis.filled(slot, index, side, split), basis)
            return occupied_from(slot + 1), basis

        first = (occupied_from(0), Basis.empty(len(slots)))
        return while_loop(lambda carry: carry[0] < len(slots), restore, first)[1]
