"""The ways in which a particle can move. Arrays are `(variables, particles, swarms)`."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from chex import Numeric
from jax import Array

from ..model.lanes import clip, pin, take
from ..model.pytree import float_type
from ..model.space import Box, Space, select
from .random import Attempt, Noise, Purpose, tick


def scatter(box: Box, noise: Noise, particles: int) -> Array:
    """Positions drawn so that every allowed value is equally likely."""
    bits = noise.wide_bits(box.space.size, particles)
    width, digits = 8 * bits.dtype.itemsize, np.finfo(float_type()).nmant + 1
    fraction = (bits >> (width - digits)).astype(float_type()) * 2.0**-digits

    def whole_numbers() -> Array:
        signed = np.dtype(f"int{width}")
        low, high = box.low.astype(signed), box.high.astype(signed)
        offset = bits % (high - low + 1).astype(bits.dtype)
        return (low + offset.astype(signed)).astype(float_type())

    position = select(box.space.whole, whole_numbers, box.land(anywhere(box, fraction)))
    return jnp.clip(position, box.low, box.high)


def anywhere(box: Box, fraction: Array) -> Array:
    """The point at a fraction of each range, where whole end values get their full share."""
    rim = 0.5 * box.space.whole[:, None, None].astype(float_type())
    low, high = box.warp(box.low) - rim, box.warp(box.high) + rim
    return low + fraction * (high - low)


def inherit(
    box: Box,
    noise: Noise,
    attempt: Attempt,
    own: Array,
    theirs: Array,
    share: Array,
    novelty: Array | float,
) -> Array:
    """The move of a `Choice`: keep an option, copy one or draw any. Nothing lies between them."""
    copy, novel = noise.fractions(Purpose.CHOICE, len(own), own.shape[1], 2, attempt)
    (fraction,) = noise.fractions(Purpose.SCATTER, len(own), own.shape[1], 1, attempt)
    return jnp.where(novel < novelty, anywhere(box, fraction), jnp.where(copy < share, theirs, own))


def fly(
    position: Array,
    momentum: Array,
    bests: Iterable[Array],
    coefficients: Iterable[Numeric],
    draws: Iterable[Array],
) -> Array:
    """Eq. 2 and 4 of the paper: keep some velocity, and be pulled toward each best."""
    target = position + momentum
    for best, coefficient, draw in zip(bests, coefficients, draws, strict=True):
        target += draw * (coefficient * (best - position))  # only the draw changes between tries
    return target


def hop(box: Box, position: Array, up: Array) -> Array:
    """The next whole number up or down, turning back at a bound."""
    up = (position <= box.low) | (up & (position < box.high))
    return position + jnp.where(up, 1.0, -1.0)


def turned(x: Array, shift: Array | int) -> Array:
    """For each particle, the values of the one `shift` places on, around the ring."""
    count = x.shape[1]
    if jnp.ndim(shift):  # swarms of a caller's batch may be at different steps
        index = (np.arange(count, dtype=np.int32)[:, None] + shift) % count
        return jnp.take_along_axis(x, index[None], 1)
    return take(x, (np.arange(count, dtype=np.int32) + shift) % count, 1)


def around(x: Array) -> list[Array]:
    """For each particle, the values of the one after it, its own, and those of the one before.

    They are views of one stored copy, so `x` can be overwritten while they are still needed.
    """
    count = x.shape[1]
    ring = pin(take(x, np.arange(-1, count + 1, dtype=np.int32) % count, 1))
    return [ring[:, shift : shift + count] for shift in (2, 1, 0)]


def neighbour(space: Space, words: Array, design: Array, turn: Array) -> Array:
    """A design that differs from `design`, a vector, in its discrete variables.

    Within `neighbourhood(space)` turns, each variable moves down, then each moves up, and then
    several move at once. Each swarm starts at another variable.
    """
    whole, box = space.whole[:, None, None], Box.of(space)
    count, design = int(whole.sum()), design[:, None, None]
    number = turn % neighbourhood(space)
    rank = np.where(whole, np.cumsum(whole, 0) - 1, -1).astype(np.int32)
    first = (number + (words[0] >> 8).astype(jnp.int32)) % count == rank
    noise = Noise(words, tick(-2, turn))
    chance, fraction = noise.fractions(Purpose.NEIGHBOUR, len(whole), 1, 2)
    # A variable on a bound has one neighbour only, so its second turn goes to a joint move.
    cornered = jnp.any(first & ((design <= box.low) | (design >= box.high)))
    joint = (number >= 2 * count) | ((number >= count) & cornered)
    moved = first | (joint & whole & (chance < 1.5 / count))
    up = jnp.where(first & ~joint, number >= count, fraction < 0.5)
    other = jnp.floor(fraction * box.high)
    target = select(
        space.unordered, lambda: other + (other >= design).astype(float), hop(box, design, up)
    )
    return pin(jnp.where(moved, clip(target, box.low, box.high), design)[:, 0, 0])


def neighbourhood(space: Space) -> int:
    """How many turns of `neighbour` make one round."""
    count = int(space.whole.sum())
    return 3 * count if count > 1 or space.unordered.any() else 2 * count
