"""How particles scatter and move in permutations and subsets."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..variables.arrangements import Arrangement, Permutation
from ..variables.rearranging import (
    Kind,
    below,
    exchanged,
    gathered,
    item_at,
    outsider,
    place_of,
    places,
    reordered,
)
from ..variables.space import Space, with_rows
from .random import Attempt, Noise, Purpose, tick

_GUIDED = 0.6  # the share of moves that make a particle more like its guide


def _own_stream(noise: Noise, part: slice) -> Noise:
    return Noise(noise.words, tick(noise.time, 2 + part.start))


def scatter_arrangements(space: Space, noise: Noise, position: Array) -> Array:
    """Draw the arrangements of `position`, so that each order and subset is equally likely."""
    for variable, part in space.arrangements():
        keys = _own_stream(noise, part).bits(
            Purpose.SCATTER, len(variable.labels), position.shape[1]
        )
        chosen = jnp.argsort(keys, 0)[: variable.shape[0]]
        is_order = isinstance(variable, Permutation)
        position = with_rows(position, part, chosen if is_order else jnp.sort(chosen, 0))
    return position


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
        draws = _own_stream(noise, part).fractions(
            Purpose.CHOICE, 5, position.shape[1], 1, attempt
        )[0]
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
