"""Finding the elements of a design that have no effect on it, such as the size of an absent part.

Each element is given other values, one at a time. Most show an effect at the first, and only the
rest are tried further: a discrete one at all of its values if they are few, and others at a sample.
"""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.model import Model
from ..variables.sampling import anywhere
from ..variables.space import Box
from ..xla.staging import traced_once, while_loop

_MOST_VARIABLES = 1024  # the search for them grows with the square of this
_PROBES = 32  # values of one element, at most
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over a range
_NEAR_THE_END = 1e-4  # as a share of a range; on the bound itself, a model is often undefined


def has_candidates(model: Model) -> bool:
    """The elements of an order or a subset cannot change one at a time, so none is unused."""
    return model.space.size <= _MOST_VARIABLES and not model.space.arranged.all()


@traced_once
def unused_elements(model: Model, position: Array) -> tuple[Array, Array]:
    """A flag for each coordinate of a design, and the evaluations that it took."""
    space, box = model.space, Box.of(model.space)
    if not has_candidates(model):
        return jnp.zeros(space.size, bool), jnp.zeros(())
    lanes = np.arange(space.size)
    values = space.high - space.low + 1
    is_listed = space.discrete & (values <= _PROBES + 1)
    needed = jnp.where(is_listed, values - 1, _PROBES)
    own = jnp.where(is_listed, (position - space.low + 0.5) / values, 0)
    stride = jnp.where(is_listed, 1 / values, _GOLDEN)
    eps = float(np.finfo(float if model.functions.objective.in_float64 else np.float32).eps)

    def probe(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """The elements that are still in doubt share the lanes, and a last lane has the design."""
        unused, tried, passes = carry
        doubtful = unused & (tried < needed)
        count = jnp.maximum(jnp.sum(doubtful), 1)
        is_moved = doubtful[:, None] & (jnp.cumsum(doubtful)[:, None] - 1 == lanes % count)
        number = tried + 1 + lanes // count
        fractions = (own[:, None] + number * stride[:, None]) % 1
        at_an_end = ~is_listed[:, None] & (number >= 2) & (number <= 3)
        fractions = jnp.where(at_an_end, jnp.abs(number - 2 - _NEAR_THE_END), fractions)
        others = box.land(anywhere(box, fractions[..., None]))[..., 0]
        probes = jnp.where(is_moved, others, position[:, None])
        found = model.evaluate_many(jnp.hstack([probes, position[:, None]]), outputs=True)
        violation = found.violation(model.layout, model.tolerance)
        effects = [found.objective[None], violation[None], *found.outputs]
        differs = functools.reduce(operator.or_, (_differs(rows, eps) for rows in effects))
        return unused & ~jnp.any(is_moved & differs, 1), tried + len(lanes) // count, passes + 1

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        return jnp.any(carry[0] & (carry[1] < needed))

    first = ((space.low < space.high) & ~space.arranged, jnp.zeros(()), jnp.zeros(()))
    unused, _, passes = while_loop(unfinished, probe, first)
    return unused, passes * (len(lanes) + 1)


def _differs(rows: Array, eps: float) -> Array:
    """Which columns differ from the last by more than two lanes' rounding of the same sum."""
    probes, own = rows[:, :-1], rows[:, -1:]
    if not jnp.issubdtype(rows.dtype, jnp.inexact):
        return jnp.any(probes != own, 0)
    close = jnp.abs(probes - own) < 2 * eps * jnp.abs(own)
    return ~jnp.all(close | (probes == own) | (jnp.isnan(probes) & jnp.isnan(own)), 0)
