"""Arithmetic on many small problems at once.

Arrays keep the small axes (variables, constraints) first and the independent *lanes* (particles,
then swarms) last, so that every operation is a long vector loop. These helpers stop XLA from
undoing that. None of them mixes lanes, so a swarm's numbers do not depend on its neighbours.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .fusion import pin
from .staging import fori_loop, platform_dependent, traced_once, while_loop

T = TypeVar("T")
_SMALL_MATRIX = 256  # entries; a float64 product with more is faster as a plain one
_FEW_LANES = 12
_UNROLLED_LANES = range(9, 32)
_WRITTEN_OUT = 64  # rows that a GPU reduces in one kernel


def lanes_that_round_alike(count: int) -> int:
    """So many lanes or more. After JAX 0.10, a CPU may round differently in just a few."""
    return _FEW_LANES if 1 < count < _FEW_LANES and jax.__version_info__ >= (0, 11) else count


def lanes_that_vectorise(count: int) -> int:
    """An equal share of the lanes, to be run at a time on a CPU.

    LLVM unrolls a loop over some numbers of lanes, and then vectorises the wrong axis. That is
    slower to compile, and twice as slow to run.
    """
    shares = (n for n in range(8, 3, -1) if count % n == 0 and lanes_that_round_alike(n) == n)
    return next(shares, count) if count in _UNROLLED_LANES else count


def row_of(x: Array, i: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(x, i, axis, keepdims=False, allow_negative_indices=False)


def with_row(x: Array, i: Array | int, row: Array | float, axis: int = 0) -> Array:
    return lax.dynamic_update_index_in_dim(x, row, i, axis, allow_negative_indices=False)


def entry_of(tree: T, i: Array) -> T:
    """`row_of` each array in a pytree."""
    return jax.tree.map(lambda rows: row_of(rows, i), tree)


def with_entry(tree: T, i: Array, entry: T) -> T:
    """`with_row` for each array in a pytree."""
    return jax.tree.map(lambda rows, row: with_row(rows, i, row), tree, entry)


def take(x: Array, index: Array | np.ndarray, axis: int = 0) -> Array:
    """`jnp.take` without its checks, for an index that is known to be in bounds."""
    entries = x.at[(slice(None),) * axis + (index,)]
    return entries.get(mode="promise_in_bounds", wrap_negative_indices=False)


def counted_loop(combine: Callable[[Array, T], T], count: Any, first: T) -> T:
    """`fori_loop` as a `while_loop`, which is quicker to lower than a `scan`."""
    start = (jnp.int32(0), first)
    return while_loop(lambda c: c[0] < count, lambda c: (c[0] + 1, combine(*c)), start)[1]


def _over_rows(combine: Callable[[Array, Array], Array], first: Array, count: int) -> Array:
    """A reduction as a loop over rows, which rounds the same way for any number of lanes.

    On a CPU it is many times faster than XLA's own. On a GPU it is written out, and fuses. So
    `combine` must read what it holds just once: XLA's fusion emitter may compute a value again for
    each reader, and then the time doubles with every row.
    """
    loop = functools.partial(counted_loop, combine, count)

    def written_out(first: Array) -> Array:
        return fori_loop(0, count, combine, first, unroll=_WRITTEN_OUT)

    return platform_dependent(first, cpu=loop, default=written_out) if count else first


def fold_rows(combine: Callable[[Array, Array], Array], x: Array) -> Array:
    return _over_rows(lambda i, held: combine(held, row_of(x, i + 1)), x[0], len(x) - 1)


@traced_once
def total(x: Array, *, axis: int = 0) -> Array:
    zeros = jnp.zeros(x.shape[:axis] + x.shape[axis + 1 :], x.dtype)
    return _over_rows(lambda i, held: held + row_of(x, i, axis), zeros, x.shape[axis])


def any_reaches(x: Array, limit: Array) -> Array:
    """`jnp.any(x >= limit)`, stopping at the first row that settles it."""

    def undecided(i: Array) -> Array:
        return (i < len(x)) & jnp.all(row_of(x, i) < limit)

    return while_loop(undecided, lambda i: i + 1, jnp.int32(0)) < len(x)


@traced_once
def first_least(major: Array, minor: Array) -> tuple[Array, ...]:
    """The least `major` along axis 0, with ties going to the least `minor`: both, and the index."""

    def in_turn(major: Array, minor: Array) -> tuple[Array, ...]:
        def compare(i: Array, held: tuple[Array, ...]) -> tuple[Array, ...]:
            new = (row_of(major, i), row_of(minor, i), lax.full_like(held[2], i))
            wins = (new[0] < held[0]) | ((new[0] == held[0]) & (new[1] < held[1]))
            return tuple(lax.select(wins, a, b) for a, b in zip(new, held, strict=True))

        worst = jnp.full(major.shape[1:], jnp.inf, major.dtype)
        return counted_loop(compare, len(major), (worst, worst, jnp.zeros_like(worst)))

    def at_once(major: Array, minor: Array) -> tuple[Array, ...]:
        """Nothing is rounded, so the order of the comparisons is free."""

        def lesser(ours: tuple[Array, ...], theirs: tuple[Array, ...]) -> tuple[Array, ...]:
            pairs = list(zip(ours, theirs, strict=True))
            wins = ours[2] < theirs[2]
            for a, b in reversed(pairs[:2]):
                wins = (a < b) | ((a == b) & wins)
            return tuple(lax.select(wins, a, b) for a, b in pairs)

        index = lax.broadcasted_iota(major.dtype, major.shape, 0)
        return lax.reduce((major, minor, index), (np.array(np.inf, major.dtype),) * 3, lesser, (0,))

    return platform_dependent(major, minor, cpu=in_turn, default=at_once)


@traced_once
def pick(x: Array, index: Array) -> Array:
    """From `(rows, particles, swarms)`, the particle at each swarm's `index`."""
    rows, particles, swarms = x.shape

    def gather(x: Array, index: Array) -> Array:
        cells = index * swarms + np.arange(swarms, dtype=np.int32)
        return pin(take(x.reshape(rows, -1), cells, 1))

    def select(x: Array, index: Array) -> Array:
        """A GPU would transpose what it gathers, and then have to transpose it back."""

        def choose(i: Array, held: Array) -> Array:
            return jnp.where(index == i, row_of(x, i, 1), held)

        return fori_loop(1, particles, choose, x[:, 0], unroll=_WRITTEN_OUT)

    return platform_dependent(x, index.astype(jnp.int32), cpu=gather, default=select)


def clip(x: Array, low: Array | float, high: Array | float) -> Array:
    """`jnp.clip` in a quarter of the instructions, because it sends NaN to `low`."""
    x = jnp.where(x > low, x, low)
    return jnp.where(x < high, x, high)


def rotated(x: Array, shift: Array | int) -> Array:
    """`jnp.roll(x, -shift, 1)` as a gather of whole rows, which fuses. Lanes may shift apart."""
    count = x.shape[1]
    if jnp.ndim(shift):
        index = (np.arange(count, dtype=np.int32)[:, None] + shift) % count
        return jnp.take_along_axis(x, index[None], 1)
    rows = np.arange(count, dtype=np.int32) + shift
    return take(x, rows % count if isinstance(shift, int) else lax.rem(rows, np.int32(count)), 1)


def rotations(x: Array) -> list[Array]:
    """`rotated` by 1, 0 and -1, as views of one stored copy, so that `x` can be overwritten."""
    count = x.shape[1]
    ring = pin(take(x, np.arange(-1, count + 1, dtype=np.int32) % count, 1))
    return [ring[:, shift : shift + count] for shift in (2, 1, 0)]


def times(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`, written so that it fuses, and a GPU does not drop to TF32 for it."""
    if matrix.size > _SMALL_MATRIX and matrix.dtype == np.float64:
        return matrix @ vector
    return jnp.sum(matrix * vector[None], 1)


def first_of(conditions: Sequence[Array | np.ndarray], values: Sequence[Any]) -> Array:
    """The value of the first condition that holds, or else the last value. It fuses."""
    chosen = values[-1]
    for condition, value in zip(conditions[::-1], values[-2::-1], strict=True):
        chosen = jnp.where(condition, value, chosen)
    return chosen


def peak(x: Array, axis: int = -1) -> Array:
    """The largest magnitude along an axis, or zero if it is empty."""
    return jnp.max(jnp.abs(x), axis, initial=0)


def quotient(top: Array | float, bottom: Array) -> Array:
    """`top / bottom` where `bottom` is positive, and zero elsewhere. It is stored."""
    return pin(jnp.where(bottom > 0, top / bottom, 0))


def finite(x: Array) -> Array:
    """`x`, with zero in place of NaN and infinity."""
    return jnp.where(jnp.isfinite(x), x, 0)


def product(left: Array, right: Array) -> Array:
    """`left @ right`, as a sum that fuses if it is small."""
    if left.size * right.shape[1] > 16 * _SMALL_MATRIX:
        return jnp.matmul(left, right, precision="highest")
    return jnp.sum(left[..., None] * right[None], 1)


def least(x: Array) -> Array:
    """`jnp.min` of a vector, without the library call that would split a kernel."""
    return row_of(x, jnp.argmin(x))


def least_few(x: Array, count: int) -> Array:
    """The places of the least `count` numbers, in order, as float32 tells their differences.

    Only in float32 has XLA something quicker than a whole sort.
    """
    largest = np.finfo(np.float32).max
    gaps = jnp.where(x < jnp.inf, jnp.minimum(x - least(x), largest), jnp.inf)
    return lax.top_k(-(x if x.dtype == np.float32 else gaps.astype(np.float32)), count)[1]


def masked(mask: Array, terms: Sequence[Array | float]) -> list[Array]:
    """Each finite term where the mask holds, and zero elsewhere.

    Computing the mask once, and not for each term, saves an eighth of a step of `Adaptive`.
    """
    weight = pin(mask.astype(float))
    return [weight * term for term in terms]
