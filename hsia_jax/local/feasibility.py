"""Judging a design. The model is evaluated in float64, whatever the precision of the search."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.model import Model
from ..model.modes import Mode
from ..xla.lanes import argmin_by, row_of, times
from ..xla.staging import map_rows
from .jacobian import (
    Reals,
    finite,
    has_local_steps,
    jacobian_cost,
    values_and_jacobian,
    with_jacobian,
)
from .projection import peak

_LONG_SIMULATION = 300  # operations
_ROUNDINGS = 4  # how many times a constraint's terms are taken to be rounded


class Limits(NamedTuple):
    """What each constraint asks for."""

    is_equality: Array | np.ndarray
    tolerance: Array
    uncertain: Array | np.ndarray | bool = False  # it cannot be computed in float64

    @classmethod
    def of(cls, model: Model) -> "Limits":
        return cls(model.layout.is_equality, model.tolerance, model.uncertain)

    def excess(self, constraints: Array, margins: Array | float = 0.0) -> Array:
        """How far each constraint is beyond its tolerance, in the user's units. NaN is infinite."""
        sizes = jnp.where(self.is_equality, jnp.abs(constraints), constraints) + margins
        beyond = jnp.where(jnp.isnan(sizes), jnp.inf, sizes - self.tolerance)
        return jnp.where(sizes <= self.tolerance, 0, beyond)

    def margins(self, noise: Array) -> Array:
        """How far inside its tolerance each constraint must be, given `Point.noise`."""
        return jnp.where(self.uncertain, noise[1:], 0)


class Point(NamedTuple):
    """The model at a position. Row 0 is the objective and the other rows are the constraints."""

    values: Array
    jacobian: Array  # per unit of each real variable
    noise: Array  # what rounding the real variables and their terms to the grid may change
    violation: Array  # the sum of what may exceed the tolerances; zero means feasible

    @classmethod
    def of(cls, limits: Limits, reals: Reals, values: Array, jacobian: Array) -> "Point":
        terms = times(jnp.abs(jacobian), jnp.abs(reals.value))
        noise = reals.eps * (_ROUNDINGS * terms + finite(jnp.abs(values)))
        rigid = jnp.pad(_is_rigid(limits, reals, jacobian), (1, 0))
        jacobian = jnp.where(rigid[:, None], 0, jacobian * reals.unit[None])
        noise = jnp.where(rigid, 0, noise)
        violation = jnp.sum(limits.excess(values[1:], limits.margins(noise)))
        defined = (jnp.abs(values[0]) <= np.finfo(reals.grid).max) & (violation < jnp.inf)
        return cls(values, jacobian, noise, jnp.where(defined, violation, jnp.inf))


def _is_rigid(limits: Limits, reals: Reals, jacobian: Array) -> Array:
    """Whether no real variable moves a constraint, such as a sum that is zero by algebra."""
    return times(jnp.abs(jacobian[1:]), reals.unit) <= 1e-3 * limits.tolerance


def _readings(model: Model) -> list[bool]:
    """For each evaluation of a design, whether it takes the arguments as they were given."""
    return [False, True] if model.has_exact_arguments and model.layout.size else [False]


def _compiles_once(model: Model) -> bool:
    """A long simulation gives its values by way of its Jacobian, to be compiled in one place."""
    functions = model.traits.precise
    is_long = functions.length > _LONG_SIMULATION and "while" in functions.primitives
    return is_long and has_local_steps(model) and model.traits.mode is not Mode.NONE


def _evaluate(model: Model, position: Array, reals: Reals) -> tuple[Array, Array]:
    """A row of values for each reading, and the Jacobian."""
    readings = _readings(model)

    def values(unrounded: Array, value: Array) -> Array:
        return (model.unrounded(unrounded) if any(readings) else model).values(position, value)

    def both(entry: tuple[Array, Array]) -> tuple[Array, Array]:
        return with_jacobian(model.traits.mode, functools.partial(values, entry[0]), entry[1])

    if _compiles_once(model):
        points = jnp.stack([reals.off_the_bounds(), *[reals.value] * len(readings)])
        found, jacobians = map_rows(both, (np.array([False, *readings]), points))
        return found[1:], finite(jacobians[0])
    jacobian = jnp.zeros((model.layout.size + 1, len(reals.value)))
    if has_local_steps(model):
        _, jacobian = values_and_jacobian(model, position, reals)
    if not any(readings):
        return model.values(position, reals.value)[None], jacobian
    return map_rows(lambda unrounded: values(unrounded, reals.value), np.array(readings)), jacobian


def examine(model: Model, position: Array, reals: Reals) -> Point:
    """Evaluate the model at `position`, with its real variables taken from `reals`."""
    limits = Limits.of(model)
    readings, jacobian = _evaluate(model, position, reals)
    if len(readings) == 1:
        return Point.of(limits, reals, readings[0], jacobian)

    # The arguments as given have the last word. Where they change no verdict the rounded ones
    # stand, so that a result does not depend on whether the caller's `jit` rounded them.
    rounded, exact = readings
    met, truly_met = (limits.excess(values[1:]) == 0 for values in (rounded, exact))
    size = jnp.abs(exact[0]) + jnp.sum(jnp.abs(jacobian[0]) * reals.unit)
    jumps = jnp.abs(exact[0] - rounded[0]) > 1e-4 * size
    values = jnp.where(jnp.append(jumps, met != truly_met), exact, rounded)
    return Point.of(limits, reals, values, jacobian)


def examination_cost(model: Model) -> int:
    """In evaluations."""
    each_reading = jacobian_cost(model) if _compiles_once(model) else 1
    return len(_readings(model)) * each_reading + has_local_steps(model) * jacobian_cost(model)


class Solution(NamedTuple):
    """A design that has been judged."""

    position: Array
    values: Array
    noise: Array
    multipliers: Array  # estimated: of the constraints, then of the real variables' bounds
    violation: Array
    converged: Array  # whether SQP ended at a KKT point

    @classmethod
    def of(cls, position: Array, point: Point, multipliers: Array) -> "Solution":
        """Limits that the design is far from have no price, wherever the next step would go."""
        near = point.values[1:] >= -(1e-3 * peak(point.jacobian[1:]) + 4 * point.noise[1:])
        priced = jnp.pad(near, (0, len(multipliers) - len(near)), constant_values=True)
        multipliers = jnp.where(priced, multipliers, 0)
        return cls(
            position, point.values, point.noise, multipliers, point.violation, jnp.array(False)
        )

    @classmethod
    def blank(cls, position: Array, constraints: int, reals: int) -> "Solution":
        zeros = jnp.zeros(constraints + 1)
        multipliers = jnp.zeros(constraints + reals)
        return cls(
            position, zeros, zeros, multipliers, jnp.full((), jnp.inf, float), jnp.array(False)
        )

    @property
    def objective(self) -> Array:
        """The objective to rank by."""
        return jnp.where(self.violation < jnp.inf, self.values[..., 0], jnp.inf)


def best_index(designs: Solution) -> Array:
    """Among designs along a leading axis."""
    return argmin_by(designs.violation, designs.objective)


def is_better(new: Solution, old: Solution) -> Array:
    is_cheaper = (new.violation == old.violation) & (new.objective < old.objective)
    return is_cheaper | (new.violation < old.violation)


def best_of(designs: Solution) -> Solution:
    index = best_index(designs)
    return jax.tree.map(lambda rows: row_of(rows, index), designs)


def cutoff_of(best: Solution) -> Array:
    return jnp.where(best.violation == 0, best.objective, jnp.inf)


def improves(found: Solution, best: Solution, eps: float) -> Array:
    """It must win by more than rounding, or equal designs would take turns for ever."""
    handicap = 16 * eps * jnp.abs(found.objective)
    cheaper = (found.violation == 0) & (found.objective + handicap < cutoff_of(best))
    return cheaper | (found.violation < 0.999 * best.violation)
