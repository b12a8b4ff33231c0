"""Arithmetic on many small problems at once.

Arrays keep the small axes (variables, constraints) first and the independent *lanes* (particles,
then swarms) last, so that every operation is a long vector loop. These helpers stop XLA from
undoing that. None of them mixes lanes, so a swarm's numbers do not depend on its neighbours.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

UNROLL_LIMIT = 32  # longer axes are reduced by XLA, which keeps compile time flat
_FUSED_OPERANDS = 8  # XLA's CPU backend fuses a concatenation of at most this many arrays


@jax.jit
def pin(x: Array) -> Array:
    """Return `x`, computed once and stored.

    On the CPU, XLA recomputes a cheap producer inside each consumer, even under a broadcast, and
    JAX 0.10 drops optimization barriers before it fuses. It never repeats a division, though.
    """

    def divide_by_one(x: Array) -> Array:
        # A plain one would be simplified away, and a hidden one turned into a multiplication.
        return lax.div(x, lax.select(lax.ne(x, x), x, lax.full_like(x, 1)))

    return lax.platform_dependent(x, cpu=divide_by_one, default=lambda x: x)


def _slices(x: Array, axis: int) -> list[Array]:
    return [lax.index_in_dim(x, i, axis, keepdims=False) for i in range(x.shape[axis])]


@functools.partial(jax.jit, static_argnums=1)
def total(x: Array, axis: int = 0) -> Array:
    """Sum a short axis by writing it out, which runs 10 to 50 times faster than a reduction."""
    if not 0 < x.shape[axis] <= UNROLL_LIMIT:
        return jnp.sum(x, axis)
    return pin(functools.reduce(lax.add, _slices(x, axis)))


@jax.jit
def first_least(*keys: Array) -> Array:
    """The index along axis 0 of the least entry, by the first key and then by the next."""

    def lesser(held: Sequence[Array], new: Sequence[Array]) -> tuple[Array, ...]:
        wins = lax.lt(new[-1], held[-1])
        for a, b in zip(new[-2::-1], held[-2::-1], strict=True):
            wins = lax.bitwise_or(lax.lt(a, b), lax.bitwise_and(lax.eq(a, b), wins))
        return tuple(lax.select(wins, a, b) for a, b in zip(new, held, strict=True))

    # The index travels as a float because XLA does not vectorise the integer division in `pin`.
    kind = keys[0].dtype.type
    if len(keys[0]) > UNROLL_LIMIT:
        columns = (*keys, lax.broadcasted_iota(kind, keys[0].shape, 0))
        return lax.reduce(columns, (kind(jnp.inf),) * len(columns), lesser, (0,))[-1]
    rows = zip(*(_slices(key, 0) for key in keys), strict=True)
    numbered = ((*row, lax.full_like(row[0], i)) for i, row in enumerate(rows))
    return pin(functools.reduce(lesser, numbered)[-1])


@functools.partial(jax.jit, static_argnums=2)
def pick(x: Array, index: Array, axis: int = 0) -> Array:
    """In each lane, the entry of `x` at that lane's `index` along an axis."""
    if x.shape[axis] == 1:
        return jnp.squeeze(x, axis)
    # Broadcasting the index keeps XLA from recomputing it for every row.
    index = jnp.broadcast_to(index.astype(jnp.int32), x.shape[:axis] + x.shape[axis + 1 :])
    picked = jnp.take_along_axis(
        x, jnp.expand_dims(index, axis), axis, mode="clip", wrap_negative_indices=False
    )
    return pin(jnp.squeeze(picked, axis))


def clip(x: Array, low: Array | float, high: Array | float) -> Array:
    """`jnp.clip` in a quarter of the instructions, because it sends NaN to `low`."""
    x = jnp.where(x > low, x, low)
    return jnp.where(x < high, x, high)


def pack(rows: Sequence[Array]) -> Array:
    """Concatenate in groups that XLA fuses: it compiles one kernel a group, not one a row."""
    starts = range(0, len(rows), _FUSED_OPERANDS)
    return jnp.concatenate([pin(jnp.concatenate(rows[i : i + _FUSED_OPERANDS])) for i in starts])
