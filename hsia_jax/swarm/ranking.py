"""The feasibility rules: less violation first, then less objective. There is no penalty to tune."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..xla.lanes import first_least, pick, total
from .state import Design, Score


def excess(values: Array, is_equality: np.ndarray, tolerance: Array) -> Array:
    """How far constraints are beyond their tolerance. NaN stays NaN."""
    if is_equality.any():
        values = jnp.where(is_equality[:, None, None], jnp.abs(values), values)
    return jnp.where(values <= tolerance, 0, values - tolerance)


def any_broken(values: Array, is_equality: np.ndarray, tolerance: Array) -> Array:
    if is_equality.any():
        values = jnp.where(is_equality[:, None, None], jnp.abs(values), values)
    broken = ~(values <= tolerance)
    return broken[0] if len(broken) == 1 else total(broken.astype(values.dtype)) > 0


def violation(excesses: Sequence[Array], weights: Sequence[Array], shape: tuple[int, ...]) -> Array:
    """The weighted sum of the constraints' excesses; infinite if one is NaN."""
    weighted = (e * w for e, w in zip(excesses, weights, strict=True))
    terms = (term[0] if len(term) == 1 else total(term) for term in weighted)
    summed = functools.reduce(jnp.add, terms, jnp.zeros(shape))
    return jnp.where(jnp.isnan(summed), jnp.inf, summed)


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
    """One, or the usual size of its terms for a constraint in small units."""
    small = total((jnp.abs(values) >= 1).astype(values.dtype), axis=1)[:, None] == 0
    return jnp.where(small, jnp.minimum(1 / constraint_weights(term_sizes), 1), 1)


def beats(new: Design | Score, old: Design | Score, epsilon: Array | None = None) -> Array:
    """Whether `new` is strictly better. With `epsilon`, violations up to it count as equal."""
    ours, theirs = new.violation, old.violation
    if epsilon is not None:
        ours, theirs = jnp.maximum(ours, epsilon), jnp.maximum(theirs, epsilon)
    return (ours < theirs) | ((ours == theirs) & (new.objective < old.objective))


def leader(designs: Design) -> Design:
    """Each swarm's best design, as a swarm of one particle."""
    violation, objective, index = first_least(designs.violation, designs.objective)
    rows = [pick(designs.position, index), objective[None], violation[None]]
    return Design(jnp.concatenate(rows)[:, None])
