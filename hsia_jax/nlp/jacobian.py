"""The Jacobian of a model in its real variables, by whatever means the model allows."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.model import LARGEST_JACOBIAN, Model
from ..pytree import register, static
from ..xla.analysis.modes import Mode
from ..xla.float64 import rounded_to
from ..xla.lanes import clip, finite
from ..xla.staging import map_rows
from .differences import Stencil

_LONGEST_FORMULA = 2000  # operations


def has_local_steps(model: Model) -> bool:
    return 0 < model.space.real_count * (model.layout.size + 1) <= LARGEST_JACOBIAN


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Reals:
    """The real variables of a design. Local steps are measured in `unit`s, about one range."""

    value: Array
    low: Array
    high: Array
    unit: Array
    working_dtype: np.dtype = static(default=np.dtype(float))  # every value is rounded to it

    @classmethod
    def of(cls, model: Model, position: Array) -> "Reals":
        space = model.space
        value, low, high = map(space.reals, (position, space.low, space.high))
        span = space.reals(space.span_at(position))
        unit = jnp.where(space.logarithmic[~space.discrete], jnp.minimum(value, span), span)
        return cls(value, low, high, unit, model.traits.working_dtype)

    @property
    def eps(self) -> float:
        return float(np.finfo(self.working_dtype).eps)

    @property
    def coarse(self) -> bool:
        """Whether the values are rounded to float32, though the arithmetic is float64."""
        return self.working_dtype != self.value.dtype

    def at(self, value: Array) -> "Reals":
        return dataclasses.replace(self, value=value)

    def legal(self, value: Array) -> Array:
        return clip(rounded_to(self.working_dtype, value), self.low, self.high)

    def room(self) -> tuple[Array, Array]:
        """The least and the greatest step that stay within the bounds."""
        unit = jnp.where(self.unit > 0, self.unit, 1)
        return (self.low - self.value) / unit, (self.high - self.value) / unit

    def moved(self, step: Array) -> Array:
        return self.legal(self.value + step * self.unit)

    def stencil(self, accuracy: float, central: bool = False) -> Stencil:
        """For finite differences. Its points are rounded, unless that would cost accuracy."""
        stencil = Stencil.of(self.value, self.low, self.high, self.unit, accuracy, central)
        rounds = accuracy >= self.eps
        return (
            stencil._replace(ends=rounded_to(self.working_dtype, stencil.ends))
            if rounds
            else stencil
        )

    def off_the_bounds(self) -> Array:
        """The values, a hair inside the bounds, where the slope of `x ** 0.6` is finite.

        One infinite slope would turn all the others into NaN, since JAX multiplies it by zero.
        """
        value = self.value
        hair = jnp.maximum(self.eps * jnp.abs(value), 1e-12 * self.unit)
        hair = jnp.minimum(hair, self.unit / 2)
        return value + jnp.where(value <= self.low, hair, jnp.where(value >= self.high, -hair, 0))


def _mode(model: Model) -> Mode:
    """How to take the Jacobian. A very long formula's takes minutes to compile, so it gets none."""
    functions = model.traits.precise
    if (
        functions.length > _LONGEST_FORMULA
        and functions.is_plain
        and functions.objective.in_float64
    ):
        return Mode.NONE
    return model.traits.piece_mode if model.layout.switching else model.traits.mode


def jacobian_cost(model: Model) -> int:
    """Evaluations charged for the values and the Jacobian: one, and one for each sweep."""
    return 1 + _mode(model).sweeps(model.space.real_count, model.layout.size + 1)


def values_and_jacobian(model: Model, position: Array, reals: Reals) -> tuple[Array, Array]:
    """The objective and constraints a hair off the bounds, and their Jacobian. It is finite."""
    evaluate = functools.partial(model.values, position)
    value = reals.off_the_bounds()
    if (mode := _mode(model)) is not Mode.NONE:
        jacobian, values = mode.jacobian(lambda x: (evaluate(x),) * 2, has_aux=True)(value)
        return values, finite(jacobian)
    stencil = reals.at(value).stencil(reals.eps)
    points = stencil.points
    found = jax.vmap(evaluate)(points) if model.traits.batches else map_rows(evaluate, points)
    return found[0], stencil.slopes(found).T
