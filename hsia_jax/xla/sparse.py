"""Work on dense arrays that are mostly zero. A CPU skips the zeros, and a GPU does not."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .fusion import pin, unfolded
from .lanes import counted_loop, entry_of, row_of, with_row
from .staging import platform_dependent

T = TypeVar("T")


def _for_flagged(flags: Array, change: Callable[[Array, T], T], state: T) -> T:
    """Apply `change(index, state)` for each flag that is set. Listing them takes no branch."""

    def note(index: Array, listed: tuple[Array, Array]) -> tuple[Array, Array]:
        return with_row(listed[0], listed[1], index), listed[1] + row_of(flags, index)

    zero = jnp.int32(0)
    indices, count = counted_loop(note, len(flags), (jnp.zeros(len(flags), jnp.int32), zero))
    return counted_loop(lambda turn, state: change(row_of(indices, turn), state), count, state)


def copy_of_row(x: Array, i: Array, axis: int = 0) -> Array:
    """A row that is read at once. XLA would else read it late, and copy `x` to overwrite it."""
    return pin(row_of(x, i, axis))


def swapped(x: Array, i: Array, j: Array, axis: int = 0) -> Array:
    """`x` with two rows in each other's place."""
    first, second = copy_of_row(x, i, axis), copy_of_row(x, j, axis)
    first, second = unfolded((first, second))
    return with_row(with_row(x, i, second, axis), j, first, axis)


def combination(weights: Array, matrix: Array, axis: int = 0) -> Array:
    """The weighted sum of a matrix's rows, or with `axis=1` of its columns."""

    def sparse(weights: Array, matrix: Array) -> Array:
        def add(index: Array, total: Array) -> Array:
            return total + row_of(weights, index) * row_of(matrix, index, axis)

        return _for_flagged(weights != 0, add, jnp.zeros(matrix.shape[1 - axis], matrix.dtype))

    def dense(weights: Array, matrix: Array) -> Array:
        return jnp.sum(jnp.expand_dims(weights, 1 - axis) * matrix, axis)

    return platform_dependent(weights, matrix, cpu=sparse, default=dense)


def with_rows_changed(
    matrix: Array, squares: Array, factors: Array, change: Callable[[Array, Array], Array]
) -> tuple[Array, Array]:
    """Replace each row by `change(row, factor)`, unless its factor is zero. Renew its `squares`."""

    def sparse(matrix: Array, squares: Array, factors: Array) -> tuple[Array, Array]:
        def one(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            matrix = with_row(
                state[0], index, change(row_of(state[0], index), row_of(factors, index))
            )
            return matrix, with_row(state[1], index, squares_of(row_of(matrix, index)))

        return _for_flagged(factors != 0, one, (matrix, squares))

    def dense(matrix: Array, squares: Array, factors: Array) -> tuple[Array, Array]:
        matrix = jnp.where(factors[:, None] != 0, jax.vmap(change)(matrix, factors), matrix)
        return matrix, squares_of(matrix)

    return platform_dependent(matrix, squares, factors, cpu=sparse, default=dense)


def squares_of(rows: Array) -> Array:
    """The sum of each row's squares. A CPU adds in turn, so the rows are first folded in four."""
    *quarters, rest = jnp.split(rows, rows.shape[-1] // 4 * np.arange(1, 5), -1)
    folded = sum_of(sum(quarter**2 for quarter in quarters))
    return sum((rest[..., place] ** 2 for place in range(rest.shape[-1])), folded)


def _reduced(x: Array, combine: Callable[[Array, Array], Array], first: Any, axis: int) -> Array:
    """A reduction as one loop. A CPU makes three of a plain one, but not of a pair."""
    first = np.array(first, x.dtype)

    def both(ours: tuple[Array, Array], theirs: tuple[Array, Array]) -> tuple[Array, Array]:
        return combine(ours[0], theirs[0]), ours[1]

    return lax.reduce((x, x), (first, first), both, (axis % x.ndim,))[0]


def sum_of(x: Any) -> Array:
    """Along the last axis."""
    return _reduced(x, lax.add, 0, -1)


def any_of(flags: Array) -> Array:
    return _reduced(flags.ravel(), lax.bitwise_or, False, 0)


def map_flagged(function: Callable[[Array], Array], flags: Array) -> Array:
    """`function(index)` for each flag that is set, and zeros for the others."""
    indices = np.arange(len(flags), dtype=np.int32)

    def sparse(flags: Array) -> Array:
        like = jax.eval_shape(function, indices[0])
        blank = jnp.zeros((len(flags), *like.shape), like.dtype)
        return _for_flagged(
            flags, lambda index, rows: with_row(rows, index, function(index)), blank
        )

    def dense(flags: Array) -> Array:
        return jnp.where(flags, jax.vmap(function)(jnp.asarray(indices)).T, 0).T

    return platform_dependent(flags, cpu=sparse, default=dense)


def most_over_rows(function: Callable[..., Array], *arrays: Array) -> Array:
    """The elementwise maximum of zero and `function(*rows)`. XLA's own is slow on a CPU."""

    def in_turn(*arrays: Array) -> Array:
        def keep(index: Array, most: Array) -> Array:
            new = function(*entry_of(arrays, index))
            return jnp.where(new > most, new, most)

        like = jax.eval_shape(function, *(x[0] for x in arrays))
        return counted_loop(keep, len(arrays[0]), jnp.zeros(like.shape, like.dtype))

    def at_once(*arrays: Array) -> Array:
        return jnp.max(jax.vmap(function)(*arrays), 0, initial=0)

    return platform_dependent(*arrays, cpu=in_turn, default=at_once)


def greatest(sizes: Array) -> tuple[Array, Array]:
    """The place of the greatest of some float64 numbers that are not negative, and about its value.

    Their bits rank as integers do, and a CPU vectorises only a maximum of integers. So the place
    rides in the last bits, and of several that tie to 11 digits the last one wins.
    """
    mask = (1 << len(sizes).bit_length()) - 1
    bits = lax.bitcast_convert_type(sizes, np.int64) & ~mask | jnp.arange(
        len(sizes), dtype=np.int64
    )
    top = jnp.max(bits, initial=0)
    return (top & mask).astype(jnp.int32), lax.bitcast_convert_type(top & ~mask, np.float64)
