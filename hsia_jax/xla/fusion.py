"""Deciding what XLA stores, recomputes, folds and overwrites. No function here changes a value."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .staging import platform_dependent

T = TypeVar("T")
_FUSED_OPERANDS = 8  # XLA's CPU backend fuses a concatenation of at most this many arrays


def _on_cpu() -> Any:
    return platform_dependent(cpu=lambda: True, default=lambda: False)


def _divided_by_one(x: Array) -> Array:
    """`x / 1`, in a form that XLA cannot see is idle. LLVM can, and drops it."""
    return lax.div(x, lax.select(lax.lt(x, x), x, lax.full_like(x, 1)))


def _pin_floats(x: Array) -> Array:
    on_cpu = lax.optimization_barrier if jax.__version_info__ >= (0, 12) else _divided_by_one
    return platform_dependent(x, cpu=on_cpu, default=lambda x: x)


def pin(x: Array) -> Array:
    """Return `x`, computed once and stored. It holds floats, booleans or small integers.

    On the CPU, XLA recomputes a cheap producer inside each consumer, even under a broadcast. Before
    JAX 0.12 it drops optimization barriers before it fuses, but it never repeats a division.
    """
    if jnp.issubdtype(x.dtype, jnp.floating):
        return _pin_floats(x)
    stored = _pin_floats(x.astype(float))
    return stored > 0 if x.dtype == bool else stored.astype(x.dtype)


def choose(condition: Array, chosen: T, other: T) -> T:
    """`jnp.where` over matching pytrees, with the condition computed once for all the leaves."""
    condition = pin(condition)
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def overwrite(condition: Array, new: Array, old: Array) -> Array:
    """`jnp.where` for an array that holds no NaN. It is updated in place if `condition` is pinned.

    The idle comparison stops LLVM from using masked stores, which are very slow on AMD processors.
    """
    chosen = jnp.where(condition, new, old)
    return jnp.where(chosen > -jnp.inf, chosen, -jnp.inf)


def ordered_after(earlier: Array, condition: Array) -> Array:
    """`condition`, in a form that XLA cannot compute until the pinned `earlier` is done.

    On a CPU, XLA updates an array in place only if all its other readers must come first.
    """
    return condition & (
        lax.eq(earlier, earlier) | lax.ne(earlier, earlier) | jnp.logical_not(_on_cpu())
    )


def unfolded(tree: T) -> T:
    """Hide constants from XLA. Folding them rounds differently, and a search amplifies that."""
    return lax.optimization_barrier(tree)


def pack(rows: Sequence[Array]) -> Array:
    """Concatenate in groups that XLA fuses: it compiles one kernel a group, not one a row."""
    starts = range(0, len(rows), _FUSED_OPERANDS)
    groups = [jnp.concatenate(rows[i : i + _FUSED_OPERANDS]) for i in starts]
    return groups[0] if len(groups) == 1 else jnp.concatenate(list(map(pin, groups)))
