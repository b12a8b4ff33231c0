"""The Jacobian of a model in its real variables, by whatever means the model allows."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.model import Model
from ..model.modes import Mode
from ..model.pytree import register, static
from ..xla.float64 import rounded_to
from ..xla.lanes import clip
from ..xla.staging import map_rows

_LONGEST_FORMULA = 2000  # operations
_LARGEST_JACOBIAN = 100_000  # entries; beyond this, dense local steps cost more than the search


def has_local_steps(model: Model) -> bool:
    return 0 < model.space.real_count * (model.layout.size + 1) <= _LARGEST_JACOBIAN


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Reals:
    """The real variables of a design. Local steps are measured in `unit`s, about one range."""

    value: Array
    low: Array
    high: Array
    unit: Array
    grid: np.dtype = static(default=np.dtype(float))  # every value is a number of this type

    @classmethod
    def of(cls, model: Model, position: Array) -> "Reals":
        space = model.space
        value, low, high = map(space.reals, (position, space.low, space.high))
        span = space.reals(space.span_at(position))
        unit = jnp.where(space.logarithmic[~space.whole], jnp.minimum(value, span), span)
        return cls(value, low, high, unit, model.traits.grid)

    @property
    def eps(self) -> float:
        return float(np.finfo(self.grid).eps)

    @property
    def coarse(self) -> bool:
        """Whether the grid is coarser than the arithmetic."""
        return self.grid != self.value.dtype

    def at(self, value: Array) -> "Reals":
        return dataclasses.replace(self, value=value)

    def legal(self, value: Array) -> Array:
        return clip(rounded_to(self.grid, value), self.low, self.high)

    def room(self) -> tuple[Array, Array]:
        """The least and the greatest step that stay within the bounds."""
        unit = jnp.where(self.unit > 0, self.unit, 1)
        return (self.low - self.value) / unit, (self.high - self.value) / unit

    def moved(self, step: Array) -> Array:
        return self.legal(self.value + step * self.unit)

    def probes(self) -> Array:
        """For finite differences: row `i` moves variable `i` a little, away from its near bound."""
        value = self.value
        size = self.eps**0.5 * (jnp.abs(value) + 0.01 * self.unit)
        moved = self.legal(value + jnp.where(value - self.low < self.high - value, size, -size))
        return jnp.where(jnp.eye(len(value), dtype=bool), moved[None], value[None])

    def off_the_bounds(self) -> Array:
        """A hair inside the bounds, where the slopes of `x ** 0.6` and its like are finite.

        One infinite slope would turn all the others into NaN, since JAX multiplies it by zero.
        """
        value = self.value
        hair = jnp.maximum(self.eps * jnp.abs(value), 1e-12 * self.unit)
        hair = jnp.minimum(hair, self.unit / 2)
        return value + jnp.where(value <= self.low, hair, jnp.where(value >= self.high, -hair, 0))


def _mode(model: Model) -> Mode:
    """The derivative of a very long formula takes minutes to compile, and differences do not."""
    functions = model.traits.precise
    if (
        functions.length > _LONGEST_FORMULA
        and functions.is_plain
        and functions.objective.in_float64
    ):
        return Mode.NONE
    return model.traits.mode


def jacobian_cost(model: Model) -> int:
    """Evaluations charged for the values and the Jacobian: one, and one for each sweep."""
    return 1 + _mode(model).sweeps(model.space.real_count, model.layout.size + 1)


def with_jacobian(mode: Mode, function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """A function's value and its Jacobian, from one pass."""
    jacobian, value = mode.jacobian(lambda x: (function(x),) * 2, has_aux=True)(x)
    return value, jacobian


def finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def values_and_jacobian(model: Model, position: Array, reals: Reals) -> tuple[Array, Array]:
    """The objective and constraints a hair off the bounds, and their Jacobian. It is finite."""
    evaluate = functools.partial(model.values, position)
    value = reals.off_the_bounds()
    if (mode := _mode(model)) is not Mode.NONE:
        values, jacobian = with_jacobian(mode, evaluate, value)
        return values, finite(jacobian)
    probes = reals.at(value).probes()
    points = jnp.concatenate([value[None], probes])
    found = jax.vmap(evaluate)(points) if model.traits.batches else map_rows(evaluate, points)
    return found[0], finite((found[1:] - found[:1]) / (jnp.diag(probes) - value)[:, None]).T
