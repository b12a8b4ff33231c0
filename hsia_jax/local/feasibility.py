"""Deciding whether a design is feasible, with rounding error counted against it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.model import Model
from ..model.rounding import values_and_errors
from ..xla.lanes import times
from .jacobian import Reals, has_local_steps, values_and_jacobian
from .projection import peak

_TRUSTED_ERROR = 1e-3


class Limits(NamedTuple):
    """What each constraint asks for."""

    is_equality: Array | np.ndarray
    tolerance: Array

    @classmethod
    def of(cls, model: Model) -> "Limits":
        return cls(model.layout.is_equality, model.tolerance)

    def excess(self, constraints: Array, margins: Array | float = 0.0) -> Array:
        """How far each constraint is beyond its tolerance, in the user's units. NaN is infinite."""
        sizes = jnp.where(self.is_equality, jnp.abs(constraints), constraints) + margins
        beyond = jnp.where(jnp.isnan(sizes), jnp.inf, sizes - self.tolerance)
        return jnp.where(sizes <= self.tolerance, 0, beyond)


class Point(NamedTuple):
    """The model at a position. Row 0 is the objective and the other rows are the constraints."""

    values: Array
    jacobian: Array  # per unit of each real variable
    noise: Array  # differences smaller than this are rounding
    margins: Array  # how far inside its tolerance each constraint must be; no row 0
    violation: Array  # the sum of what may exceed the tolerances; zero means feasible

    @classmethod
    def of(
        cls,
        limits: Limits,
        reals: Reals,
        values: Array,
        jacobian: Array,
        errors: Array | None = None,
    ) -> "Point":
        """Without a bound on the rounding `errors`, they are estimated from the slopes."""
        eps = jnp.finfo(values.dtype).eps
        grain = eps * times(jnp.abs(jacobian), jnp.abs(reals.value))
        if errors is None:
            errors = 4 * grain + jnp.where(jnp.isfinite(values), eps * jnp.abs(values), 0)

        # A search cannot creep up on a constraint that no real variable moves, and there an exact
        # tie is common: a catalogue size equal to its limit, or a sum that is zero by algebra.
        reach = times(jnp.abs(jacobian[1:]), reals.unit)
        rigid = reach <= jnp.maximum(16 * errors[1:], 1e-3 * limits.tolerance)
        margins = jnp.where(rigid & (errors[1:] < _TRUSTED_ERROR), 0, errors[1:])
        jacobian = jnp.where(jnp.pad(rigid, (1, 0))[:, None], 0, jacobian * reals.unit)
        violation = jnp.sum(limits.excess(values[1:], margins))
        defined = jnp.isfinite(values[0]) & (violation < jnp.inf)
        return cls(
            values, jacobian, errors + grain, margins, jnp.where(defined, violation, jnp.inf)
        )


def examine(model: Model, position: Array, reals: Reals) -> Point:
    """Evaluate the model at `position`, with its real variables taken from `reals`."""
    errors = None
    if position.dtype == np.float32 and (model.forward or model.reverse):
        values, errors = values_and_errors(model, position, reals.value)
    else:  # float64 has digits to spare, and a callback's arithmetic is hidden
        values = model.values(position, reals.value)
    jacobian = jnp.zeros((len(values), len(reals.value)))
    if has_local_steps(model):
        _, jacobian = values_and_jacobian(model, position, reals)
    return Point.of(Limits.of(model), reals, values, jacobian, errors)


class Solution(NamedTuple):
    """A design that has been judged."""

    position: Array
    values: Array
    margins: Array
    errors: Array  # the rounding error in each constraint
    multipliers: (
        Array  # estimated multipliers of the constraints, then of the real variables' bounds
    )
    violation: Array

    @classmethod
    def of(cls, position: Array, point: Point, multipliers: Array) -> "Solution":
        """Limits that the design is far from have no price, wherever the next step would go."""
        near = point.values[1:] >= -(1e-3 * peak(point.jacobian[1:]) + 4 * point.margins)
        multipliers = jnp.where(
            jnp.pad(near, (0, len(multipliers) - len(near)), constant_values=True), multipliers, 0
        )
        return cls(
            position, point.values, point.margins, point.noise[1:], multipliers, point.violation
        )

    @classmethod
    def blank(cls, position: Array, constraints: int, reals: int) -> "Solution":
        sizes = (constraints + 1, constraints, constraints, constraints + reals)
        values, margins, errors, multipliers = map(jnp.zeros, sizes)
        return cls(position, values, margins, errors, multipliers, jnp.full((), jnp.inf, float))

    @property
    def objective(self) -> Array:
        """The objective to rank by."""
        return jnp.where(self.violation < jnp.inf, self.values[..., 0], jnp.inf)
