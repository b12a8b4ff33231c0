"""`jax.jit` with a bounded cache. JAX keeps a function's programs for as long as the function."""

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax

from ..devices.sharding import with_automatic_sharding

T = TypeVar("T")
KEPT = 24  # structures, for each function


def with_own_settings(function: Callable[..., T]) -> Callable[..., T]:
    """Trace with JAX's usual promotion and with full precision, whatever the caller has set.

    By default a GPU multiplies float32 matrices with only three digits. A custom derivative of the
    user's is traced long after the model is, so the setting must hold wherever that may happen.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> T:
        with jax.numpy_dtype_promotion("standard"), jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return call


class BoundedJit(Generic[T]):
    """A function that is compiled for each structure of its arguments, and keeps the latest few.

    Arguments that are given by keyword are static.
    """

    def __init__(self, function: Callable[..., T]) -> None:
        @functools.lru_cache(KEPT)
        def jitted(structure: Any, keywords: Any) -> Any:
            def flat(*leaves: Any) -> T:
                return function(*structure.unflatten(leaves), **dict(keywords))

            flat.__name__ = flat.__qualname__ = getattr(function, "__name__", "program")
            return jax.jit(flat)

        self._jitted = jitted

    @with_own_settings
    def __call__(self, *arguments: Any, **keywords: Any) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        return with_automatic_sharding(self._jitted(structure, tuple(keywords.items())), *leaves)

    @with_own_settings
    def eval_shape(self, *arguments: Any) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        return self._jitted(structure, ()).eval_shape(*leaves)

    @with_own_settings
    def compiled_for(self, *arguments: Any) -> Callable[..., T]:
        """The program for arguments like these, which any thread may call."""
        leaves, structure = jax.tree.flatten(arguments)
        compiled = self._jitted(structure, ()).lower(*leaves).compile()
        return lambda *arguments: compiled(*jax.tree.leaves(arguments))
