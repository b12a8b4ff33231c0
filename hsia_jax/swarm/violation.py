"""The constraints of every particle as one violation, in which their units do not matter."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.ranking import excess, magnitudes
from ..xla.lanes import total


def any_broken(constraints: Array, is_equality: np.ndarray, tolerance: Array) -> Array:
    broken = ~(magnitudes(constraints, is_equality[:, None, None]) <= tolerance)
    return broken[0] if len(broken) == 1 else total(broken.astype(constraints.dtype)) > 0


def weighted_excess(
    constraints: Array, is_equality: np.ndarray, tolerance: Array, weights: Array
) -> Array:
    """The violation of one array of constraints, which is infinite if any of them is NaN."""
    terms = excess(constraints, is_equality[:, None, None], tolerance) * weights
    return terms[0] if len(terms) == 1 else total(terms)


def constraint_weights(values: Array) -> Array:
    """The reciprocal of each constraint's geometric mean size over the particles.

    It makes the search indifferent to units, and a few wild values cannot dominate it.
    """
    usable = jnp.isfinite(values) & (values != 0)
    logs = jnp.where(usable, jnp.log(jnp.abs(values)), 0)
    logs, count = total(jnp.stack([logs, usable.astype(values.dtype)]), axis=2)
    mean = logs / jnp.maximum(count, 1)
    # The limit keeps a weighted excess from underflowing to zero, which would read as feasible.
    limit = np.log(np.finfo(values.dtype).max) / 2
    return jnp.exp(-jnp.clip(mean, -limit, limit))[:, None]


def tolerance_factors(values: Array, term_sizes: Array) -> Array:
    """What scales each default tolerance: one, or for a constraint in small units, their size."""
    small = total((jnp.abs(values) >= 1).astype(values.dtype), axis=1)[:, None] == 0
    return jnp.where(small, jnp.minimum(1 / constraint_weights(term_sizes), 1), 1)
