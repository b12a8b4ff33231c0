"""Tracing without the `jit` around each function of `jax.numpy`, which takes half of the time.

The switch for that, `jax.disable_jit`, also makes JAX run its loops in Python. So the library's own
loops and `jit`s are the ones here, which are staged as usual.
"""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
from jax import lax

T = TypeVar("T")


def quick_tracing(is_safe: bool) -> AbstractContextManager[Any]:
    """It is safe if no code of the user's can run within it, as a custom derivative would."""
    return jax.disable_jit(is_safe)


def _is_quick() -> bool:
    return jax.config.jax_disable_jit  # type: ignore[attr-defined]


def _as_now(function: Callable[..., T]) -> Callable[..., T]:
    """The function, to be traced later with the present setting."""
    disabled = _is_quick()

    def call(*arguments: Any) -> T:
        with jax.disable_jit(disabled):
            return function(*arguments)

    return call


def while_loop(unfinished: Callable[[T], Any], body: Callable[[T], T], first: T) -> T:
    functions = _as_now(unfinished), _as_now(body)
    with jax.disable_jit(False):
        return lax.while_loop(*functions, first)


def fori_loop(begin: Any, end: Any, body: Callable[[Any, T], T], first: T, unroll: int = 1) -> T:
    body = _as_now(body)
    with jax.disable_jit(False):
        return lax.fori_loop(begin, end, body, first, unroll=unroll if unroll > 1 else None)


def map_rows(function: Callable[[Any], T], rows: Any) -> T:
    """`lax.map`."""
    function = _as_now(function)
    with jax.disable_jit(False):
        return lax.map(function, rows)


def traced_once(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit`, for a part that is traced in several places or for several sizes of batch.

    Arguments that are given by keyword are static.
    """

    @functools.partial(jax.jit, static_argnums=(0, 1))
    def staged(disabled: bool, keywords: Any, *arguments: Any) -> T:
        with jax.disable_jit(disabled):
            return function(*arguments, **dict(keywords))

    def call(*arguments: Any, **keywords: Any) -> T:
        disabled = _is_quick()
        with jax.disable_jit(False):
            return staged(disabled, tuple(keywords.items()), *arguments)

    return call
