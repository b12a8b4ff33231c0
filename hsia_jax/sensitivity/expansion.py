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
from ..nlp.jacobian import Reals
from ..xla.analysis.modes import MODES, Mode, best_mode
from ..xla.jaxprs import can_trace
from ..xla.staging import map_rows

_EXACT_FROM = 32  # real variables; with fewer, differences are as quick and compile far sooner
JUMP_SAMPLES = (-2.0, -1.0, 1.0, 2.0)  # places along a line
_CURVED = 0.02  # the share of a change in slope that higher derivatives may account for


class Expansion(NamedTuple):
    """A model's derivatives at a design, which may hold NaN. The last column is the probe's."""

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
    """The model's values at `z`, which holds the real variables and then the probe."""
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
    """Differentiate the Lagrangian `weights @ values`, in the `mode` of `first_order_mode`."""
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
    found = _by_differences(mode.jacobian(values), weights, reals.at(z[:-1]), _accuracy(model))
    return Expansion(*found, (2 * size + 1) * sweeps)


def _accuracy(model: Model) -> float:
    """Of the model's values, relatively."""
    functions = model.functions
    precise = functions.objective.in_float64 and not functions.calls_back
    is_precise = precise and not model.uncertain.any()
    return float(np.finfo(float if is_precise else model.traits.working_dtype).eps)


def jump_in_slope(
    model: Model, position: Array, weights: Array, moving: Sequence[int], mode: Mode
) -> tuple[Array, Array]:
    """How far the Lagrangian's slope jumps on a short line through a design, and that line.

    If it is smooth, the slope changes twice as much over twice the length. At a kink it does not,
    whatever operation made the kink. The line is a little longer than any finite difference. The
    jump is NaN if the model is undefined on part of it.
    """
    reals, length = Reals.of(model, position), 2 * _accuracy(model) ** (1 / 3)
    value = reals.off_the_bounds()
    line = length * (jnp.abs(value) + 0.01 * reals.unit)
    line = jnp.where(2 * line < jnp.minimum(value - reals.low, reals.high - value), line, 0)
    line = jnp.append(line * np.random.default_rng(0).uniform(0.5, 1, len(value)), 0.1 * length)

    def lagrangian(along: Array) -> tuple[Array, Array]:
        z = jnp.append(value, 0) + along * line
        return (weighted(weights, _extended_values(model, position, moving, z)),) * 2

    slopes, values = map_rows(mode.jacobian(lagrangian, has_aux=True), jnp.array(JUMP_SAMPLES))
    slopes = jnp.where(jnp.isfinite(values), slopes, jnp.nan)
    near, far = slopes[2] - slopes[1], slopes[3] - slopes[0]
    return jnp.abs(2 * near - far) - _CURVED * jnp.abs(far), line


def _by_differences(
    jacobian: Callable[[Array], Array], weights: Array, reals: Reals, accuracy: float
) -> tuple[Array, Array, Array]:
    """Differences of the Lagrangian's gradient. The model is compiled once for all of them."""
    stencil = reals.stencil(accuracy, central=True)
    jacobians = map_rows(lambda point: jacobian(jnp.append(point, 0)), stencil.points)
    gradients = jax.vmap(weighted, (None, 0))(weights, jacobians)
    return jacobians[0], gradients[0, :-1], stencil.slopes_clear_of_kinks(gradients)
