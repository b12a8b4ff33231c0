"""The ways in which a particle can move. Arrays are `(variables, particles, swarms)`."""

import math
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from chex import Numeric
from jax import Array

from ..variables.arrangements import (
    Arrangement,
    Kind,
    Permutation,
    below,
    exchanged,
    gathered,
    item_at,
    outsider,
    place_of,
    places,
    reordered,
)
from ..variables.random import Attempt, Noise, Purpose
from ..variables.sampling import anywhere
from ..variables.space import Box, Space, with_rows
from ..xla.lanes import clip

_GUIDED = 0.6  # the share of moves of an arrangement that make it more like its guide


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


def move_arrangements(
    space: Space,
    noise: Noise,
    attempt: Attempt,
    position: Array,
    parents: tuple[Array, Array],
    afresh: Array | None = None,
) -> Array:
    """`position`, with each arrangement one move from the first parent's, often toward the second.

    Where there are other variables, it is often left as it was, so that they can settle.
    """
    groups = space.arrangements()
    for variable, part in groups:
        own, guide = (
            jnp.broadcast_to(p[part], position[part].shape).astype(jnp.int32) for p in parents
        )
        draws = noise.for_part(part).fractions(Purpose.CHOICE, 5, position.shape[1], 1, attempt)[0]
        move = _move_order if isinstance(variable, Permutation) else _move_subset
        chance = 1 / (len(groups) + (not space.arranged.all()))
        moved = jnp.where(draws[4] < chance, move(variable, own, guide, draws), own)
        if afresh is not None:
            moved = jnp.where(afresh, _scrambled(variable, own, draws), moved)
        position = with_rows(position, part, moved)
    return position


def _move_order(variable: Arrangement, own: Array, guide: Array, draws: Array) -> Array:
    """Move one item. If guided, a swap gives it the guide's place, and others its successor."""
    count = len(own)
    kind, target = below(len(Kind), draws[0]), below(count, draws[1])
    before = item_at(own, jnp.maximum(target - 1, 0))
    following = (place_of(guide, before) + 1) % count
    wanted = item_at(guide, jnp.where(kind == Kind.SWAP.value, target, following))
    origin = place_of(own, wanted)
    origin = jnp.where((draws[2] < _GUIDED) & (origin != target), origin, below(count, draws[3]))
    return reordered(own, kind, origin, target)


def _move_subset(variable: Arrangement, own: Array, guide: Array, draws: Array) -> Array:
    size, outside = len(own), len(variable.labels) - len(own)
    if not outside:
        return own
    theirs = item_at(guide, below(size, draws[0]))
    is_new = jnp.all(own != theirs, 0)
    option = jnp.where(
        (draws[2] < _GUIDED) & is_new, theirs, outsider(own, below(outside, draws[3]))
    )
    return exchanged(own, below(size, draws[1]), option)


def _scrambled(variable: Arrangement, own: Array, draws: Array) -> Array:
    """A cheap shuffle for a restart, since a uniform draw would need a sort in every step."""
    size, count = len(own), len(variable.labels)
    if isinstance(variable, Permutation):
        strides = np.array(
            [s for s in range(1, min(size, 999) + 1) if math.gcd(s, size) == 1], np.int32
        )
        stride = jnp.asarray(strides)[below(len(strides), draws[0])]
        return gathered(own, (places(own) * stride + below(size, draws[1])) % size)
    first, last = below(count - size + 1, draws[0] ** 2), below(count - size + 1, draws[1] ** 0.5)
    skipped = jnp.minimum(first, last) + jnp.abs(last - first) * places(own) // max(size - 1, 1)
    return places(own) + skipped
