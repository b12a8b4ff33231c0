"""The moves of permutations and subsets. Axis 0 is the element, and any others are lanes."""

import enum

import jax.numpy as jnp
import numpy as np
from jax import Array


class Kind(enum.IntEnum):
    SWAP = 0
    REVERSAL = 1  # of all between two places: the 2-opt move of a tour
    INSERTION = 2


def places(like: Array) -> np.ndarray:
    return np.arange(len(like), dtype=np.int32).reshape(-1, *[1] * (like.ndim - 1))


def below(count: int, fraction: Array) -> Array:
    """A whole number below `count`, from a uniform fraction."""
    return jnp.minimum((fraction * count).astype(jnp.int32), count - 1)


def gathered(items: Array, sources: Array) -> Array:
    items = jnp.broadcast_to(items, (len(items), *sources.shape[1:]))
    return jnp.take_along_axis(items, sources, 0, mode="promise_in_bounds")


def item_at(items: Array, place: Array) -> Array:
    return gathered(items, place[None])[0]


def place_of(items: Array, item: Array) -> Array:
    return jnp.sum(jnp.where(items == item, places(items), 0), 0, dtype=jnp.int32)


def reordered(items: Array, kind: Array | int, origin: Array, target: Array) -> Array:
    """Bring the item at `origin` to `target` by a swap, a reversal or an insertion."""
    place = places(items)
    between = (place >= jnp.minimum(origin, target)) & (place <= jnp.maximum(origin, target))
    swapped = jnp.where(place == origin, target, place)
    shifted = place + jnp.sign(target - origin)
    source = jnp.where(kind == Kind.SWAP.value, swapped, shifted)
    source = jnp.where(kind == Kind.REVERSAL.value, origin + target - place, source)
    return gathered(items, jnp.where(place == target, origin, jnp.where(between, source, place)))


def outsider(members: Array, rank: Array) -> Array:
    """The `rank`-th smallest option that is not among the sorted `members`."""
    passed = members - places(members) <= rank
    return rank + jnp.sum(jnp.where(passed, 1, 0), 0, dtype=jnp.int32)


def exchanged(members: Array, leaving: Array, option: Array) -> Array:
    """Replace the member at index `leaving` with the non-member `option`, and sort again."""
    members = jnp.where(places(members) == leaving, option, members)
    rank = jnp.sum(jnp.where(members < option, 1, 0), 0, dtype=jnp.int32)
    return reordered(members, Kind.INSERTION.value, leaving, rank)
