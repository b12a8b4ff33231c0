"""Judging a design. The model is evaluated in float64, whatever the precision of the search."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.model import Model
from ..model.ranking import CONSTRAINTS, OBJECTIVE, beats, best_index, excess
from ..xla.fusion import choose
from ..xla.lanes import entry_of, finite, peak, times
from ..xla.staging import map_rows
from .jacobian import Reals, has_local_steps, jacobian_cost, values_and_jacobian

_ROUNDINGS = 4  # how many times a constraint's terms are taken to be rounded


class Limits(NamedTuple):
    """What each constraint asks for."""

    is_equality: Array | np.ndarray
    tolerance: Array
    uncertain: Array | np.ndarray | bool = False  # it cannot be computed in float64
    rough: Array | bool = True  # nor can the objective

    @classmethod
    def of(cls, model: Model) -> "Limits":
        objective = model.traits.precise.objective
        rough = objective.calls_back or not objective.in_float64
        return cls(model.layout.is_equality, model.tolerance, model.uncertain, rough)

    def excess(self, constraints: Array, margins: Array | None = None) -> Array:
        return excess(constraints, self.is_equality, self.tolerance, margins)

    def hold_up_to(self, constraints: Array, noise: Array) -> Array:
        """Whether rounding, as in `Point.noise`, could account for all that they miss by."""
        return jnp.all(self.excess(constraints, -noise[CONSTRAINTS]) == 0)

    def margins(self, noise: Array) -> Array:
        """How far inside its tolerance each constraint must be to be sure, given `Point.noise`."""
        return jnp.where(self.uncertain, noise[CONSTRAINTS], 0)


class Point(NamedTuple):
    """The model at a position. Its arrays have a row for the objective and each constraint."""

    values: Array
    jacobian: Array  # per unit of each real variable
    noise: Array  # what rounding the real variables and their terms to the working dtype may change
    violation: Array  # the sum of what may exceed the tolerances; zero means feasible

    @classmethod
    def of(cls, limits: Limits, reals: Reals, values: Array, jacobian: Array) -> "Point":
        terms = times(jnp.abs(jacobian), jnp.abs(reals.value))
        # In float64, a fixed cost in the objective hides none of the design's effect on it.
        own = jnp.where(limits.rough, reals.eps, _ROUNDINGS * jnp.finfo(values.dtype).eps)
        own = jnp.where(np.arange(len(values)) == OBJECTIVE, jnp.minimum(own, reals.eps), reals.eps)
        noise = reals.eps * _ROUNDINGS * terms + own * finite(jnp.abs(values))
        rigid = jnp.pad(_is_rigid(limits, reals, jacobian), (1, 0))
        jacobian = jnp.where(rigid[:, None], 0, jacobian * reals.unit[None])
        noise = jnp.where(rigid, 0, noise)
        violation = jnp.sum(limits.excess(values[CONSTRAINTS], limits.margins(noise)))
        defined = (jnp.abs(values[OBJECTIVE]) <= np.finfo(reals.working_dtype).max) & (
            violation < jnp.inf
        )
        return cls(values, jacobian, noise, jnp.where(defined, violation, jnp.inf))

    @property
    def objective(self) -> Array:
        return self.values[OBJECTIVE]

    @property
    def constraints(self) -> Array:
        return self.values[CONSTRAINTS]


def _is_rigid(limits: Limits, reals: Reals, jacobian: Array) -> Array:
    """Whether no real variable moves a constraint, such as a sum that is zero by algebra."""
    return times(jnp.abs(jacobian[CONSTRAINTS]), reals.unit) <= 1e-3 * limits.tolerance


def _has_exact_verdict(model: Model) -> bool:
    """Whether a design is evaluated a second time, with the arguments as they were given."""
    return model.has_exact_arguments and model.layout.size > model.layout.switching


def examine(model: Model, position: Array, reals: Reals, smooth: Model | None = None) -> Point:
    """Evaluate the model at `position`, with its real variables taken from `reals`.

    The slopes are those of its `smooth` piece, if one is given.
    """
    limits = Limits.of(model)
    jacobian = jnp.zeros((model.layout.size + 1, len(reals.value)))
    if has_local_steps(model):
        _, jacobian = values_and_jacobian(smooth or model, position, reals)
    if not _has_exact_verdict(model):
        return Point.of(limits, reals, model.values(position, reals.value), jacobian)

    # The arguments as given have the last word. Where they change no verdict the rounded ones
    # stand, so that a result does not depend on whether the caller's `jit` rounded them.
    rounded, exact = map_rows(
        lambda given: model.unrounded(given).values(position, reals.value), np.array([False, True])
    )
    met, truly_met = (limits.excess(values[CONSTRAINTS]) == 0 for values in (rounded, exact))
    size = jnp.abs(exact[OBJECTIVE]) + jnp.sum(jnp.abs(jacobian[OBJECTIVE]) * reals.unit)
    jumps = jnp.abs(exact[OBJECTIVE] - rounded[OBJECTIVE]) > 1e-4 * size
    values = jnp.where(jnp.append(jumps, met != truly_met), exact, rounded)
    return Point.of(limits, reals, values, jacobian)


def examination_cost(model: Model) -> int:
    """The evaluations that one `examine` is charged."""
    return 1 + _has_exact_verdict(model) + has_local_steps(model) * jacobian_cost(model)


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
        """A judged point. A limit that it is far from has no multiplier, whatever the QP said."""
        near = point.constraints >= -(
            1e-3 * peak(point.jacobian[CONSTRAINTS]) + 4 * point.noise[CONSTRAINTS]
        )
        kept = jnp.pad(near, (0, len(multipliers) - len(near)), constant_values=True)
        multipliers = jnp.where(kept, multipliers, 0)
        return cls(
            position, point.values, point.noise, multipliers, point.violation, jnp.array(False)
        )

    @classmethod
    def scored(cls, model: Model, position: Array, objective: Any, violation: Any) -> "Solution":
        """A design of which no more is known than where it ranks."""
        blank = cls.blank(position, model.layout.size, model.space.real_count)
        values = jnp.pad(jnp.full(1, objective, float), (0, model.layout.size))
        return blank._replace(values=values, violation=jnp.full((), violation, float))

    @classmethod
    def blank(cls, position: Array, constraints: int, reals: int) -> "Solution":
        """A design that any other beats."""
        zeros = jnp.zeros(constraints + 1)
        multipliers = jnp.zeros(constraints + reals)
        return cls(
            position, zeros, zeros, multipliers, jnp.full((), jnp.inf, float), jnp.array(False)
        )

    @property
    def objective(self) -> Array:
        """The objective to rank by, which is infinite where the model is undefined."""
        xp: Any = self.values.__array_namespace__()
        return xp.where(self.violation < np.inf, self.values[..., OBJECTIVE], np.inf)

    @property
    def constraints(self) -> Array:
        return self.values[..., CONSTRAINTS]


def judged(model: Model, position: Array) -> Solution:
    """A design as it stands, with no multipliers."""
    point = examine(model, position, Reals.of(model, position))
    return Solution.of(position, point, jnp.zeros(model.layout.size + model.space.real_count))


def best_of(designs: Solution) -> Solution:
    return entry_of(designs, best_index(designs))


def no_worse_than(start: Solution, found: Solution) -> Solution:
    """What was `found` from a start, or the start itself if that is feasible and better."""
    return choose((start.violation == 0) & beats(start, found), start, found)
