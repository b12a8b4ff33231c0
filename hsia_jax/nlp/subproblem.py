"""The quadratic subproblem behind every local step, and its model of the curvature.

The inverse Hessian is kept as `factor @ factor.T`. In the factor's coordinates the subproblem is
a projection. Up to `DENSE_LIMIT` real variables the factor is a matrix that learns by BFGS, and
the bounds are rows of the projection. Beyond it the factor is one number and a variable that
presses on a bound is held there, so that the cost grows only linearly.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..xla.lanes import product, times
from .jacobian import Reals
from .projection import project

DENSE_LIMIT = 160
_SELF_SCALING = 32  # real variables, above which the whole factor grows when a step was too short


class Direction(NamedTuple):
    step: Array
    whitened: Array  # the step in the factor's coordinates
    multipliers: Array  # multipliers of the constraints, then of the bounds
    consistent: Array


def identity_factor(size: int) -> Array:
    return jnp.eye(size) if size <= DENSE_LIMIT else jnp.ones(())


def find_direction(
    reals: Reals,
    gradient: Array,
    jacobian: Array,
    limits: tuple[Array, Array],
    factor: Array | None = None,
    multipliers: Array | None = None,
    leeway: Array | float = 0.0,
) -> Direction:
    """Minimise the quadratic model, with `jacobian @ step` between `limits` and within the bounds.

    Without a factor the curvature is one. `multipliers` is the last estimate of them.
    """
    size = len(gradient)
    count = len(jacobian)
    room = reals.room()
    if size > DENSE_LIMIT:
        pull = (
            gradient if multipliers is None else gradient + times(jacobian.T, multipliers[:count])
        )
        held = ((room[0] >= 0) & (pull > 0)) | ((room[1] <= 0) & (pull < 0))
        scale = jnp.where(held, 0.0, 1.0 if factor is None else factor)
        point = -scale * gradient
        row_multipliers = jnp.zeros(0)
        consistent = jnp.array(True)
        if count:
            point, row_multipliers, consistent = project(
                point, jacobian * scale[None], *limits, leeway
            )
        all_multipliers = jnp.concatenate([row_multipliers, jnp.where(held, -pull, 0)])
        return Direction(scale * point, point, all_multipliers, consistent)

    if factor is None:
        point = -gradient
        rows = (jacobian, jnp.eye(size))
    else:
        point = -times(factor.T, gradient)
        rows = (product(jacobian, factor), factor)
    leeway = jnp.concatenate([jnp.broadcast_to(leeway, count), jnp.zeros(size)])
    lower, upper = (jnp.concatenate(pair) for pair in zip(limits, room, strict=True))
    point, all_multipliers, consistent = project(point, jnp.concatenate(rows), lower, upper, leeway)
    step = point if factor is None else times(factor, point)
    return Direction(step, point, all_multipliers, consistent)


def bfgs_update(factor: Array, whitened: Array, change: Array) -> Array:
    """Update the factor, given a step and the change that it made in the Lagrangian's gradient."""
    change = times(factor.T, change) if factor.ndim else factor * change
    expected = jnp.sum(whitened**2)
    found = jnp.sum(whitened * change)
    # Powell's damping keeps the curvature positive, so the factor grows on flat ground.
    weight = jnp.where(found < 0.2 * expected, 0.8 * expected / (expected - found), 1)
    found = jnp.maximum(found, 0.2 * expected)
    usable = (expected > 0) & (found < jnp.inf)
    if not factor.ndim:
        return factor * jnp.where(usable, jnp.sqrt(expected / found), 1)
    change = weight * change + (1 - weight) * whitened
    if len(factor) > _SELF_SCALING:  # BFGS is slow to unlearn a curvature that is too great
        growth = jnp.where(usable, jnp.sqrt(jnp.maximum(expected / found, 1)), 1)
        factor, whitened, change = factor * growth, whitened / growth, change * growth
        expected /= growth**2
    row = change / found - whitened / (jnp.sqrt(expected) * jnp.sqrt(found))
    return factor - jnp.where(usable, times(factor, whitened)[:, None] * row[None], 0)
