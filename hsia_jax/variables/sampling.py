"""Random designs: for a swarm's first positions, and for the starts of local methods."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..pytree import float_type
from .arrangements import Permutation
from .random import Noise, Purpose, tick
from .ranges import NO_BOUND
from .space import Box, Space, Uniform, in_rows, with_rows

_REACHES = np.array([3, 100, 1e30, 0, 10, 1e4, 1e9, 0, 1, 30, 1e30, 0, 3, 1e3, 1e6, 0])

SAMPLE = 32  # designs
_FRESH_REACHES = np.tile([2, 3, 1e30, 10, 1, 100, 1e30, 1e4], 3)
FRESH_STARTS = len(_FRESH_REACHES)
_FRESH_TURN = 2**19  # of the random numbers, beyond those of dives


def scatter(box: Box, noise: Noise, particles: int) -> Array:
    """Positions drawn so that every allowed value is equally likely, but in an unbounded range."""
    bits = noise.wide_bits(box.space.size, particles)
    width = 8 * bits.dtype.itemsize
    digits = np.finfo(float_type()).nmant + 1
    fraction = (bits >> (width - digits)).astype(float_type()) * 2.0**-digits

    def whole_numbers() -> Array:
        signed = np.dtype(f"int{width}")
        low, high = box.low.astype(signed), box.high.astype(signed)
        offset = lax.rem(bits, (high - low + 1).astype(bits.dtype))
        return (low + offset.astype(signed)).astype(float_type())

    position = in_rows(box.space.discrete, whole_numbers, box.land(at_every_scale(box, fraction)))
    return _scatter_arrangements(box.space, noise, jnp.clip(position, box.low, box.high))


def fixed_scatter(box: Box, lanes: int) -> Array:
    """`SAMPLE` positions that no key changes. They set the scales where no swarm does."""
    return scatter(box, Noise(jnp.ones((2, lanes), np.uint32), tick(-1)), SAMPLE)


def anywhere(box: Box, fraction: Array) -> Array:
    """The point at a fraction of each range, where whole end values get their full share."""
    rim = 0.5 * box.space.discrete[:, None, None].astype(float_type())
    low, high = box.warp(box.low) - rim, box.warp(box.high) + rim
    return low + fraction * (high - low)


def at_every_scale(box: Box, fraction: Array) -> Array:
    """`anywhere`, but each particle keeps all its unbounded variables within a reach of its own.

    Otherwise they would seldom all have an ordinary size at once. Every fourth particle takes
    their ranges as they stand, and every second one a wide range whose bounds may be meant.
    """

    def within_reach() -> Array:
        particles = np.arange(fraction.shape[1])[:, None]
        reach = _REACHES[particles % len(_REACHES)].astype(float_type())
        is_open = jnp.maximum(-box.low, box.high) >= NO_BOUND
        near = anywhere(box.within(reach, is_open), fraction)
        even = box.warp((1 - fraction) * box.low + fraction * box.high)
        return jnp.where(jnp.where(is_open, particles % 4 == 3, particles % 2 == 1), even, near)

    return in_rows(box.space.unbounded, within_reach, anywhere(box, fraction))


def _scatter_arrangements(space: Space, noise: Noise, position: Array) -> Array:
    """Draw the arrangements of `position`, so that each order and subset is equally likely."""
    for variable, part in space.arrangements():
        keys = noise.for_part(part).bits(Purpose.SCATTER, len(variable.labels), position.shape[1])
        chosen = jnp.argsort(keys, 0)[: variable.shape[0]]
        is_order = isinstance(variable, Permutation)
        position = with_rows(position, part, chosen if is_order else jnp.sort(chosen, 0))
    return position


def fresh_starts(space: Space, uniform: Uniform) -> Array:
    """Rows of random positions, from which to solve the real variables again.

    Each keeps them all within its own distance of zero, and every third keeps them positive. Far
    out, a model often has a plateau, as `exp(x)` has, on which SQP would see no slope.
    """
    fractions = uniform(jnp.int32(_FRESH_TURN), space.size, FRESH_STARTS)[..., None]
    is_positive = np.arange(FRESH_STARTS)[:, None] % 3 == 0
    near = Box.of(space).within(_FRESH_REACHES[:, None], ~space.logarithmic[:, None, None])
    near = Box(space, jnp.where(is_positive, jnp.clip(0, near.low, near.high), near.low), near.high)
    return near.land(anywhere(near, fractions))[..., 0].T


def shaken(space: Space, position: Array, uniform: Uniform) -> Array:
    """A position in which a random share of the variables, up to all, is drawn afresh."""
    fractions, luck, shares = uniform(jnp.int32(_FRESH_TURN), 3, space.size)
    box = Box.of(space)
    fresh = box.land(anywhere(box, fractions[:, None, None]))[:, 0, 0]
    return space.legal(jnp.where(luck < 0.1 + shares[0], fresh, position)[None])[0]
