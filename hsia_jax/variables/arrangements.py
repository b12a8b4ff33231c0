"""Variables whose elements are different options out of one list, and the moves between them.

Their coordinates are indices. In a move, axis 0 is the element, and any others are lanes.
"""

import collections
import dataclasses
import enum
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..pytree import as_floats, assign, register
from ..xla.lanes import row_of, take
from ..xla.staging import fori_loop
from ..xla.tracers import is_traced
from .catalogues import Choice

_SHORT_LIST = 16  # a longer one is searched by bisection


def _is_count(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Arrangement(Choice):
    def _set_options(self, options: Any) -> None:
        if _is_count(options):
            options = range(options)
        if isinstance(options, Mapping) or hasattr(options, "columns"):
            super()._set(options)
        elif isinstance(options, str | set | frozenset) or not np.iterable(options):
            raise TypeError(f"it was given {options!r:.60}. Give a count, or a list of labels.")
        else:
            self._set_labels(options.tolist() if hasattr(options, "tolist") else list(options))

    def _indices(self, value: Any) -> Any:
        """Convert labels to indices. A repeated label takes each of its indices in turn."""
        if isinstance(value, np.ndarray) and value.dtype.kind not in "iuf":
            value = value.tolist()
        if not isinstance(value, list | tuple) or is_traced(value):
            return super().encode(value)
        places = collections.defaultdict(list)
        for i, label in enumerate(self.labels):
            places[label].append(i)
        try:
            return as_floats([places[label].pop(0) for label in value])
        except (IndexError, TypeError):  # indices, or several designs
            rows = (
                self._indices(v) if np.ndim(v) else super(Arrangement, self).encode(v)
                for v in value
            )
            return as_floats(list(rows))

    def _distinct(self, indices: Any) -> Any:
        if is_traced(indices) or not indices.ndim:
            return indices
        repeats = np.any(np.diff(np.sort(indices)) == 0, -1, keepdims=True)
        return np.where(repeats, np.nan, indices)


@register
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Permutation(Arrangement):
    """An order of some items: a count, or a list of labels, which may repeat.

    The model sees an integer array that holds the index of each item once. Reports show the labels.

    >>> import jax
    >>> import hsia_jax as hsia
    >>> hours = jax.numpy.array([5.0, 1.0, 3.0])
    >>> waiting = lambda order, args: hours[order].cumsum().sum()
    >>> problem = hsia.Problem(hsia.Permutation(["mill", "drill", "paint"]), waiting)
    >>> hsia.solve(problem, jax.random.key(0)).to_dict()["x"]
    ['drill', 'paint', 'mill']
    """

    def __init__(self, items: Any) -> None:
        self._define((), items)

    def _set(self, *definition: Any) -> None:
        self._set_options(*definition)
        assign(self, shape=(len(self.labels),))

    def radices(self) -> list[int]:
        return list(range(self.shape[0], 0, -1))

    def numbered(self, digits: Array) -> Array:
        """The digits are a Lehmer code: each is its item's rank among the items not yet placed."""
        places = np.arange(len(digits), dtype=np.int32)[:, None]

        def make_room(turn: Array, items: Array) -> Array:
            place = len(digits) - 2 - turn
            return items + ((places > place) & (items >= row_of(digits, place)))

        return fori_loop(0, len(digits) - 1, make_room, digits)

    def legal(self, coordinates: Array) -> Array:
        return jnp.argsort(jnp.argsort(coordinates)).astype(coordinates.dtype)

    def encode(self, value: Any) -> Any:
        return self._distinct(self._indices(value))


@register
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Subset(Arrangement):
    """`size` different options out of a count, a list of labels, or a table as for `Choice`.

    The model sees their indices in rising order, or for a table each property as an array.
    """

    def __init__(self, options: Any, size: int) -> None:
        self._define((), options, size)

    def _set(self, *definition: Any) -> None:
        options, size = definition
        self._set_options(options)
        self._check_labels_differ()
        if not _is_count(size) or not 1 <= size <= len(self.labels):
            raise ValueError(
                f"its size is {size!r}. Give a whole number from 1 to {len(self.labels)}, which is "
                "how many options it has."
            )
        assign(self, shape=(int(size),))

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        places = np.arange(self.shape[0], dtype=float)
        return places, places + len(self.labels) - len(places)

    def radices(self) -> list[int]:
        return [math.comb(len(self.labels), self.shape[0])] + [1] * (self.shape[0] - 1)

    def numbered(self, digits: Array) -> Array:
        """The first digit is the subset's rank in the combinatorial number system."""
        size = self.shape[0]
        skips = range(len(self.labels) - size + 1)
        rank, skipped = digits[0], []
        for place in reversed(range(size)):
            before = jnp.array([math.comb(place + skip, place + 1) for skip in skips], jnp.int32)
            method: Any = "compare_all" if len(skips) <= _SHORT_LIST else "scan_unrolled"
            with jax.disable_jit(False):
                skipped.append(jnp.searchsorted(before, rank, "right", method=method) - 1)
            rank -= take(before, skipped[-1])
        return jnp.stack(skipped[::-1])

    def legal(self, coordinates: Array) -> Array:
        low, high = (jnp.asarray(bound, coordinates.dtype) for bound in self.bounds())
        with jax.numpy_rank_promotion("allow"):
            skipped = jnp.clip(jnp.sort(coordinates), low, high) - low
            return low + lax.cummax(skipped, skipped.ndim - 1)

    def encode(self, value: Any) -> Any:
        value = list(value) if isinstance(value, set | frozenset) else value
        indices = self._distinct(self._indices(value))
        return (jnp if is_traced(indices) else np).sort(indices)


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
