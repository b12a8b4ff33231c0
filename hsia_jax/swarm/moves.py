"""The ways in which a particle can move. Arrays are `(variables, particles, swarms)`."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from chex import Numeric
from jax import Array, lax

from ..pytree import float_type
from ..variables.ranges import NO_BOUND
from ..variables.space import Box, in_rows
from ..xla.lanes import clip
from .arrangements import scatter_arrangements
from .random import Attempt, Noise, Purpose

_REACHES = np.array([3, 100, 1e30, 0, 10, 1e4, 1e9, 0, 1, 30, 1e30, 0, 3, 1e3, 1e6, 0])


def scatter(box: Box, noise: Noise, particles: int) -> Array:
    """Positions drawn so that every allowed value is equally likely, but in a vast range."""
    bits = noise.wide_bits(box.space.size, particles)
    width = 8 * bits.dtype.itemsize
    digits = np.finfo(float_type()).nmant + 1
    fraction = (bits >> (width - digits)).astype(float_type()) * 2.0**-digits

    def whole_numbers() -> Array:
        signed = np.dtype(f"int{width}")
        low, high = box.low.astype(signed), box.high.astype(signed)
        offset = lax.rem(bits, (high - low + 1).astype(bits.dtype))
        return (low + offset.astype(signed)).astype(float_type())

    position = in_rows(box.space.whole, whole_numbers, box.land(at_every_scale(box, fraction)))
    return scatter_arrangements(box.space, noise, jnp.clip(position, box.low, box.high))


def anywhere(box: Box, fraction: Array) -> Array:
    """The point at a fraction of each range, where whole end values get their full share."""
    rim = 0.5 * box.space.whole[:, None, None].astype(float_type())
    low, high = box.warp(box.low) - rim, box.warp(box.high) + rim
    return low + fraction * (high - low)


def at_every_scale(box: Box, fraction: Array) -> Array:
    """`anywhere`, but each particle keeps all its unbounded variables within a reach of its own.

    Otherwise they would seldom all have an ordinary size at once. Every fourth particle takes
    their ranges as they stand, and every second one a vast range whose bounds may be meant.
    """

    def within_reach() -> Array:
        particles = np.arange(fraction.shape[1])[:, None]
        reach = _REACHES[particles % len(_REACHES)].astype(float_type())
        is_open = jnp.maximum(-box.low, box.high) >= NO_BOUND
        near = anywhere(box.within(reach, is_open), fraction)
        even = box.warp((1 - fraction) * box.low + fraction * box.high)
        return jnp.where(jnp.where(is_open, particles % 4 == 3, particles % 2 == 1), even, near)

    return in_rows(box.space.vast, within_reach, anywhere(box, fraction))


def categorical_move(
    box: Box,
    noise: Noise,
    attempt: Attempt,
    own: Array,
    theirs: Array,
    share: Array,
    novelty: Array | float,
) -> Array:
    """The move of a `Choice`, between whose options nothing lies.

    Uniform crossover takes `theirs` with the chance `share`, and random resetting then draws
    any option with the chance `novelty`.
    """
    copy, novel = noise.fractions(Purpose.CHOICE, len(own), own.shape[1], 2, attempt)
    (fraction,) = noise.fractions(Purpose.SCATTER, len(own), own.shape[1], 1, attempt)
    return jnp.where(novel < novelty, anywhere(box, fraction), jnp.where(copy < share, theirs, own))


def pso_move(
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


def differential_mutation(
    base: Array, guide: Array, partners: tuple[Array, Array], scale_factor: Array
) -> Array:
    """The step of DE/current-to-best/1: `F (guide - base + first partner - second partner)`."""
    return scale_factor * (guide - base + partners[0] - partners[1])


def bounce_back(box: Box, origin: Array, target: Array, fraction: Array) -> Array:
    """Bring a target beyond a bound back to between the bound and the move's origin."""
    bound = clip(target, box.warp(box.low), box.warp(box.high))
    return jnp.where(bound == target, target, bound + fraction * (origin - bound))


def creep(box: Box, position: Array, up: Array) -> Array:
    """Creep mutation: the next whole number up or down, turning back at a bound."""
    up = (position <= box.low) | (up & (position < box.high))
    return position + jnp.where(up, 1.0, -1.0)
