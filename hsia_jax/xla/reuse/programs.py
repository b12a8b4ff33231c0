"""`jax.jit` with a bounded cache. JAX keeps a function's programs for as long as the function."""

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax

from ..sharding import with_automatic_sharding

T = TypeVar("T")
KEPT = 24  # structures, for each function


def standard_promotion(function: Callable[..., T]) -> Callable[..., T]:
    """Trace the library's own arithmetic by JAX's usual rules, whatever the caller's settings."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> T:
        with jax.numpy_dtype_promotion("standard"):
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

    @standard_promotion
    def __call__(self, *arguments: Any, **keywords: Any) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        return with_automatic_sharding(self._jitted(structure, tuple(keywords.items())), *leaves)

    @standard_promotion
    def eval_shape(self, *arguments: Any) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        return self._jitted(structure, ()).eval_shape(*leaves)

    @standard_promotion
    def compiled_for(self, *arguments: Any) -> Callable[..., T]:
        """The program for arguments like these, which any thread may call."""
        leaves, structure = jax.tree.flatten(arguments)
        compiled = self._jitted(structure, ()).lower(*leaves).compile()
        return lambda *arguments: compiled(*jax.tree.leaves(arguments))
