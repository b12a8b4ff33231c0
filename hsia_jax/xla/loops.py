"""Loops and branches, in the forms that suit each kind of device."""

from collections.abc import Callable
from typing import Any, TypeVar

from jax import Array

from .staging import fori_loop, while_loop

T = TypeVar("T")
_FUSED_PASSES = 4


def repeat(
    on_cpu: bool, most: int, needed: Callable[[T], Array], body: Callable[[T], T], first: T
) -> T:
    """Apply `body` while it is `needed`, which is at most `most` times. Further passes are idle.

    A GPU makes them all. Its host would have to wait for each condition, and a large batch needs
    every pass anyway.
    """
    if not most:
        return first
    if on_cpu:
        return while_loop(needed, body, first)
    return fori_loop(0, most, lambda _, carry: body(carry), first, unroll=_FUSED_PASSES)


def when(condition: Array, change: Callable[[T], T], state: T) -> T:
    """`change(state)` if the condition holds. Unlike `lax.cond`, it updates arrays in place."""

    def once(carry: tuple[Array, T]) -> tuple[Any, T]:
        return False, change(carry[1])

    return while_loop(lambda carry: carry[0], once, (condition, state))[1]


def runs_at_most_once(condition: Any, body: Any) -> bool:
    """Whether a loop's jaxprs are those of `when`: it tests a flag, which its body clears."""
    tests_first = any(name is condition.outvars[0] for name in condition.invars[:1])
    return tests_first and not getattr(body.outvars[0], "val", True)
