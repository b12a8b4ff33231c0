"""Arithmetic on many small problems at once.

Arrays keep the small axes (variables, constraints) first and the independent *lanes* (particles,
then swarms) last, so that every operation is a long vector loop. These helpers stop XLA from
undoing that. None of them mixes lanes, so a swarm's numbers do not depend on its neighbours.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")
_FUSED_OPERANDS = 8  # XLA's CPU backend fuses a concatenation of at most this many arrays


@jax.jit
def pin(x: Array) -> Array:
    """Return `x`, computed once and stored.

    On the CPU, XLA recomputes a cheap producer inside each consumer, even under a broadcast. Before
    JAX 0.12 it drops optimization barriers before it fuses, but it never repeats a division.
    """
    if jax.__version_info__ >= (0, 12):
        return lax.platform_dependent(x, cpu=lax.optimization_barrier, default=lambda x: x)
    on_cpu = lax.platform_dependent(cpu=lambda: True, default=lambda: False)
    # A plain one would be simplified away, and a hidden one turned into a multiplication.
    return lax.div(x, lax.select(lax.ne(x, x) & on_cpu, x, lax.full_like(x, 1)))


def _row(x: Array, i: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(x, i, axis, keepdims=False, allow_negative_indices=False)


def pinned(condition: Array) -> Array:
    return pin(condition.astype(float)) > 0


def _over_rows(combine: Callable[[Array, T], T], first: T, count: int) -> T:
    """A reduction as a loop over rows, which rounds the same way for any number of lanes.

    On a CPU it is many times faster than XLA's own. On a GPU it is written out, and fuses.
    """

    def loop(first: T, unroll: int) -> T:
        return lax.fori_loop(0, count, combine, first, unroll=unroll) if count else first

    return lax.platform_dependent(first, cpu=lambda x: loop(x, 4), default=lambda x: loop(x, 64))


@functools.partial(jax.jit, static_argnums=1)
def total(x: Array, axis: int = 0) -> Array:
    zeros = jnp.zeros(x.shape[:axis] + x.shape[axis + 1 :], x.dtype)
    return _over_rows(lambda i, held: held + _row(x, i, axis), zeros, x.shape[axis])


def any_reaches(x: Array, limit: Array) -> Array:
    """`jnp.any(x >= limit)`, stopping at the first row that settles it."""

    def undecided(i: Array) -> Array:
        return (i < len(x)) & jnp.all(_row(x, i) < limit)

    return lax.while_loop(undecided, lambda i: i + 1, jnp.int32(0)) < len(x)


@jax.jit
def first_least(major: Array, minor: Array) -> tuple[Array, ...]:
    """The least `major` along axis 0, with ties going to the least `minor`: both, and the index."""

    def compare(i: Array, held: tuple[Array, ...]) -> tuple[Array, ...]:
        new = (_row(major, i), _row(minor, i), lax.full_like(held[2], i))
        wins = (new[0] < held[0]) | ((new[0] == held[0]) & (new[1] < held[1]))
        return tuple(lax.select(wins, a, b) for a, b in zip(new, held, strict=True))

    worst = jnp.full(major.shape[1:], jnp.inf, major.dtype)
    first: tuple[Array, ...] = (worst, worst, jnp.zeros_like(worst))
    return _over_rows(compare, first, len(major))


@jax.jit
def pick(x: Array, index: Array) -> Array:
    """From `(rows, particles, swarms)`, the particle at each swarm's `index`."""
    rows, _, swarms = x.shape
    cells = index.astype(jnp.int32) * swarms + jnp.arange(swarms, dtype=jnp.int32)
    flat = x.reshape(rows, -1)
    return pin(flat.at[:, cells].get(mode="promise_in_bounds", wrap_negative_indices=False))


def clip(x: Array, low: Array | float, high: Array | float) -> Array:
    """`jnp.clip` in a quarter of the instructions, because it sends NaN to `low`."""
    x = jnp.where(x > low, x, low)
    return jnp.where(x < high, x, high)


def overwrite(condition: Array, new: Array, old: Array) -> Array:
    """`jnp.where` for an array that is updated in place, and holds no NaN.

    The idle comparison stops LLVM from using masked stores, which are very slow on AMD processors.
    """
    chosen = jnp.where(condition, new, old)
    return jnp.where(chosen > -jnp.inf, chosen, -jnp.inf)


def after(earlier: Array, condition: Array) -> Array:
    """`condition`, in a form that XLA cannot compute until the pinned `earlier` is done.

    XLA updates an array in place only if its other readers must come first. Otherwise it copies.
    """
    return condition & (lax.eq(earlier, earlier) | lax.ne(earlier, earlier))


def pack(rows: Sequence[Array]) -> Array:
    """Concatenate in groups that XLA fuses: it compiles one kernel a group, not one a row."""
    starts = range(0, len(rows), _FUSED_OPERANDS)
    return jnp.concatenate([pin(jnp.concatenate(rows[i : i + _FUSED_OPERANDS])) for i in starts])
