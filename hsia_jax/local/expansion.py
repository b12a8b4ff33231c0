"""A model's first and second derivatives at a design, by the best means that it allows.

They are taken in the real variables and in one more coordinate, the *probe*, which changes each
chosen number of the data by about its own size. Its column shows whether the design can follow.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.model import Model
from ..model.modes import MODES, Mode, best_mode
from ..xla.jaxprs import can_trace
from ..xla.lanes import clip
from ..xla.staging import map_rows
from .jacobian import Reals

_EXACT_FROM = 32  # real variables; with fewer, differences are as quick and compile far sooner


class Expansion(NamedTuple):
    """The last column of `jacobian` and of `hessian` is the probe's. Entries may be NaN."""

    jacobian: Array  # of the objective and the constraints
    gradient: Array  # of the Lagrangian, in the real variables
    hessian: Array  # the Jacobian of that gradient
    evaluations: int


def probe_directions(model: Model, moving: Sequence[int]) -> dict[int, Array]:
    """An arbitrary change to each of the model's leaves numbered `moving`."""
    leaves = jax.tree.leaves(model)
    generator = np.random.default_rng(0)
    sizes = {i: jnp.where(leaves[i] == 0, 1, jnp.abs(leaves[i])) for i in moving}
    return {
        i: size * generator.uniform(0.5, 1.5, size.shape).astype(size.dtype)
        for i, size in sizes.items()
    }


def _extended_values(model: Model, position: Array, moving: Sequence[int], z: Array) -> Array:
    """`z` is the real variables and then the probe."""
    leaves = jax.tree.leaves(model)
    directions = probe_directions(model, moving).items()
    probed = model.with_leaves({i: leaves[i] + z[-1] * direction for i, direction in directions})
    return probed.values(position, z[:-1] if len(z) > 1 else None)


def first_order_mode(model: Model, moving: Sequence[int]) -> Mode:
    """How the model can be differentiated in its real variables and those leaves together."""
    size = model.space.real_count + 1

    def jacobian(mode: Mode, model: Model) -> Array:
        values = functools.partial(_extended_values, model, model.space.low, moving)
        return mode.jacobian(values)(jnp.zeros(size))

    return best_mode(jacobian, size, model.layout.size + 1, model)


def weighted(weights: Array, rows: Array) -> Array:
    """`weights @ rows`, in which a row without weight cannot spread a NaN."""
    weights = weights.reshape(-1, *[1] * (rows.ndim - 1))
    return jnp.sum(weights * jnp.where(weights != 0, rows, 0), 0)


def expand(
    model: Model,
    position: Array,
    weights: Array,
    moving: Sequence[int],
    mode: Mode,
    prefer_exact: bool,
) -> Expansion:
    """The Lagrangian is `weights @ values`, and `mode` is from `first_order_mode`."""
    reals = Reals.of(model, position)
    size = len(reals.value)
    z = jnp.append(reals.off_the_bounds(), 0)
    values = functools.partial(_extended_values, model, lax.stop_gradient(position), moving)
    sweeps = 1 + mode.sweeps(size + 1, len(weights))
    if not size:
        return Expansion(mode.jacobian(values)(z), jnp.zeros(0), jnp.zeros((0, 1)), sweeps)

    def exactly(inner: Mode, outer: Mode, z: Array) -> tuple[Array, Array, Array]:
        def gradient(z: Array) -> tuple[Any, Array]:
            slope, found = inner.jacobian(lagrangian, has_aux=True)(z)
            return (slope[:-1], found), slope[:-1]

        (hessian, jacobian), slope = outer.jacobian(gradient, has_aux=True)(z)
        return jacobian, slope, hessian

    def lagrangian(z: Array) -> tuple[Array, Array]:
        found = values(z)
        return weighted(weights, found), found

    if prefer_exact or size > _EXACT_FROM:
        for outer, inner in itertools.product(MODES, reversed(MODES)):
            if can_trace(functools.partial(exactly, inner, outer), z):
                return Expansion(*exactly(inner, outer, z), 2 * (size + 2))
    functions = model.functions
    precise = functions.objective.in_float64 and not functions.calls_back
    accuracy = np.finfo(float if precise and not model.uncertain.any() else reals.grid).eps
    found = _by_differences(mode.jacobian(values), weights, reals.at(z[:-1]), float(accuracy))
    return Expansion(*found, (2 * size + 1) * sweeps)


def neighbours_for_differences(reals: Reals, accuracy: float) -> Array:
    """The values, then those with each variable moved up, then with each moved down."""
    value = reals.value
    step = accuracy ** (1 / 3) * (jnp.abs(value) + 0.01 * reals.unit)
    step = jnp.minimum(step, reals.unit / 4)
    alone = jnp.eye(len(value), dtype=bool)
    moved = (
        reals.at(clip(value + s, reals.low, reals.high)).off_the_bounds() for s in (step, -step)
    )
    return jnp.concatenate([value[None], *(jnp.where(alone, m[None], value[None]) for m in moved)])


def slopes_between(points: Array, found: Array) -> Array:
    """Row `i` is the slope along variable `i` of what was `found` at those neighbours.

    It is the central difference, unless one side has no room or lies across a kink.
    """
    size = points.shape[1]
    steps = jnp.sum(points[1:] - points[:1], 1).reshape(-1, *[1] * (found.ndim - 1))
    slopes = (found[1:] - found[:1]) / jnp.where(steps == 0, 1, steps)
    up, down = slopes[:size], slopes[size:]
    above, below = steps[:size], -steps[size:]
    cramped = jnp.minimum(above, below) < 0.1 * jnp.maximum(above, below)
    smooth = jnp.abs(up - down) <= 0.5 * jnp.abs(up + down)
    gentler = jnp.where(jnp.abs(up) < jnp.abs(down), up, down)
    two_sided = jnp.where(smooth, (up + down) / 2, gentler)
    return jnp.where(cramped, jnp.where(above > below, up, down), two_sided)


def _by_differences(
    jacobian: Callable[[Array], Array], weights: Array, reals: Reals, accuracy: float
) -> tuple[Array, Array, Array]:
    """Differences of the Lagrangian's gradient. The model is compiled once for all of them."""
    points = neighbours_for_differences(reals, accuracy)
    jacobians = map_rows(lambda point: jacobian(jnp.append(point, 0)), points)
    gradients = jax.vmap(weighted, (None, 0))(weights, jacobians)
    return jacobians[0], gradients[0, :-1], slopes_between(points, gradients)
