"""The designs that are one move of the discrete variables away from a design."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..variables.arrangements import (
    Arrangement,
    Permutation,
    below,
    exchanged,
    item_at,
    outsider,
    reordered,
)
from ..variables.space import Space, with_rows
from ..xla.lanes import clip, take


class Shift(NamedTuple):
    """The move of one variable, in each lane."""

    variable: Array | np.ndarray
    direction: Array  # zero if it stays


def single_steps(space: Space, position: Array, draws: Array) -> tuple[Array, list[Shift]]:
    """A design for each column of `draws`, and the two changes that make it.

    The variables take turns. In its first two lanes each steps down and up, or for a `Choice` takes
    other options. A lane that has no such step, and any further lane, makes a jump or a swap.
    """
    discrete = np.flatnonzero(space.discrete & ~space.arranged)
    count, lanes = len(discrete), np.arange(draws.shape[1])
    for_kind, for_partner, for_jump = draws
    turns = np.where(lanes < 2 * count, lanes // 2, lanes)
    mover: Array | np.ndarray = discrete[turns % count]
    if len(lanes) < 2 * count:
        mover = take(jnp.asarray(discrete), (turns + below(count, for_kind[0])) % count)
    partner = take(jnp.asarray(discrete), below(count, for_partner))
    rows = (position, space.low, space.high)
    value, low, high = (take(row, mover) for row in rows)
    theirs, *their_bounds = (take(row, partner) for row in rows)
    unordered = take(jnp.asarray(space.unordered), mover) if space.unordered.any() else np.False_

    stepped = value + np.where(lanes % 2, 1.0, -1.0)
    other = low + jnp.floor(for_jump * (high - low))
    other += other >= value
    cannot_step = (stepped < low) | (stepped > high)
    wild = (cannot_step & ~unordered) | (lanes >= 2 * count)
    swaps = wild & (theirs != value) & ((for_kind < 0.7) | (high - low == 1))
    target = jnp.where(swaps, theirs, jnp.where(wild | unordered, other, stepped))
    target = jnp.where(wild & ~swaps & (high - low == 1), value, target)  # its step is that jump
    target = clip(target, low, high)
    returned = jnp.where(swaps, clip(value, *their_bounds), theirs)
    variables = np.arange(space.size)
    designs = jnp.where(variables == partner[:, None], returned[:, None], position)
    designs = jnp.where(variables == mover[:, None], target[:, None], designs)
    changes = [
        Shift(mover, jnp.sign(target - value)),
        Shift(partner, jnp.sign(returned - theirs)),
    ]
    return designs, changes


def pair_count(variable: Arrangement) -> int:
    """How many pairs it has: of two places in an order, or of a member and an outsider."""
    size, count = variable.shape[0], len(variable.labels)
    return math.comb(size, 2) if isinstance(variable, Permutation) else size * (count - size)


def lanes_for(variable: Arrangement) -> int:
    """How many neighbours it has: one for each pair, and in an order a crossover at each place."""
    return pair_count(variable) + variable.shape[0] * isinstance(variable, Permutation)


def cycle_crossovers(part: slice, best: Array, position: Array, places: Array) -> Array:
    """The `best` design, with the cycle through each place taken from `position`.

    Two orders differ by cycles that are independent, so one may gain where the whole does not.
    """
    ours, theirs = position[part], best[part]
    onward = jnp.argmax(ours[:, None] == theirs[None], 1)
    cycle = jnp.arange(len(ours))  # each place comes to hold the least one of its cycle
    for _ in range((len(ours) - 1).bit_length()):
        cycle, onward = jnp.minimum(cycle, take(cycle, onward)), take(onward, onward)
    mixed = jnp.where(cycle[:, None] == take(cycle, places)[None], ours[:, None], theirs[:, None])
    return with_rows(jnp.broadcast_to(best[:, None], (len(best), len(places))), part, mixed).T


def rearrangements(
    variable: Arrangement, part: slice, position: Array, kinds: Array, draws: Array
) -> tuple[Array, Array]:
    """A design for each lane, and the two items that it moves. Each pair gets a lane, if it can."""
    size, pairs, lanes = variable.shape[0], pair_count(variable), len(kinds)
    pair = below(pairs, draws[0]) if lanes < pairs else np.arange(lanes, dtype=np.int32) % pairs
    first, rest = jnp.asarray(pair % size), jnp.asarray(pair // size)
    items = position[part, None].astype(jnp.int32)
    if isinstance(variable, Permutation):
        second = (first + 1 + rest) % size
        origin, target = (
            jnp.where(draws[1] < 0.5, *ends) for ends in ((first, second), (second, first))
        )
        moved, other = reordered(items, kinds, origin, target), item_at(items, second)
    else:
        other = outsider(items, rest)
        moved = exchanged(items, first, other)
    designs = jnp.broadcast_to(position[:, None], (len(position), lanes))
    return with_rows(designs, part, moved).T, jnp.stack([item_at(items, first), other], 1)
