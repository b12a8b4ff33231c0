"""The Jacobian of a model in its real variables, by whatever means the model allows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..model.model import Model
from ..model.space import Space
from ..xla.lanes import clip

_LARGEST_JACOBIAN = 100_000  # entries; beyond this, dense local steps cost more than the search


def has_local_steps(model: Model) -> bool:
    return 0 < model.space.real_count * (model.layout.size + 1) <= _LARGEST_JACOBIAN


class Reals(NamedTuple):
    """The real variables of a design. Local steps are measured in `unit`s, about one range."""

    value: Array
    low: Array
    high: Array
    unit: Array

    @classmethod
    def of(cls, space: Space, position: Array) -> "Reals":
        value, low, high = map(space.reals, (position, space.low, space.high))
        logarithmic = space.logarithmic[~space.whole]
        span = high - low
        return cls(value, low, high, jnp.where(logarithmic, jnp.minimum(value, span), span))

    def room(self) -> tuple[Array, Array]:
        """The least and the greatest step that stay within the bounds."""
        unit = jnp.where(self.unit > 0, self.unit, 1)
        return (self.low - self.value) / unit, (self.high - self.value) / unit

    def moved(self, step: Array) -> Array:
        return clip(self.value + step * self.unit, self.low, self.high)

    def probes(self) -> Array:
        """For finite differences: row `i` moves variable `i` a little, away from its near bound."""
        value, low, high, unit = self
        size = jnp.sqrt(jnp.finfo(value.dtype).eps) * (jnp.abs(value) + 0.01 * unit)
        moved = jnp.clip(value + jnp.where(value - low < high - value, size, -size), low, high)
        return jnp.where(jnp.eye(len(value), dtype=bool), moved, value)

    def off_the_bounds(self) -> Array:
        """A hair inside the bounds, where the slopes of `x ** 0.6` and its like are finite.

        One infinite slope would turn all the others into NaN, since JAX multiplies it by zero.
        """
        value, low, high, unit = self
        hair = jnp.maximum(jnp.finfo(value.dtype).eps * jnp.abs(value), 1e-12 * unit)
        hair = jnp.minimum(hair, unit / 2)
        return value + jnp.where(value <= low, hair, jnp.where(value >= high, -hair, 0))


def _uses_reverse_mode(model: Model) -> bool:
    few_outputs = 4 * (model.layout.size + 1) < model.space.real_count
    return model.reverse and (few_outputs or not model.forward)


def jacobian_cost(model: Model) -> int:
    """Evaluations charged for the values and the Jacobian: one, and one for each sweep."""
    return 1 + (model.layout.size + 1 if _uses_reverse_mode(model) else model.space.real_count)


def values_and_jacobian(model: Model, position: Array, reals: Reals) -> tuple[Array, Array]:
    """The objective and constraints a hair off the bounds, and their Jacobian. It is finite."""
    value = reals.off_the_bounds()

    def values_twice(value: Array) -> tuple[Array, Array]:
        values = model.values(position, value)
        return values, values

    if model.forward or model.reverse:
        differentiate = jax.jacrev if _uses_reverse_mode(model) else jax.jacfwd
        jacobian, values = differentiate(values_twice, has_aux=True)(value)
    else:
        probes = reals._replace(value=value).probes()
        values = values_twice(value)[0]
        changed = jax.vmap(values_twice)(probes)[0]
        jacobian = (changed - values).T / (jnp.diag(probes) - value)
    return values, jnp.where(jnp.isfinite(jacobian), jacobian, 0)
