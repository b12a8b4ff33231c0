"""Tracing quickly: for one platform alone, and without the `jit` around each `jax.numpy` function.

The switch for those, `jax.disable_jit`, also makes JAX run its loops in Python. So the library's
own loops and `jit`s are the ones here, which are staged as usual.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from .reuse.programs import BoundedJit

T = TypeVar("T")
_FUSED_PASSES = 4


class _Mode(NamedTuple):
    on_cpu: bool | None  # if it is known
    skips_jits: bool


_mode = contextvars.ContextVar("mode", default=_Mode(None, False))  # noqa: B039


@contextlib.contextmanager
def tracing_for(on_cpu: bool | None, skips_jits: bool) -> Iterator[None]:
    """Skip the `jit`s only if no code of the user's can run, as a custom derivative would."""
    token = _mode.set(_Mode(on_cpu, skips_jits))
    try:
        with jax.disable_jit(skips_jits):
            yield
    finally:
        _mode.reset(token)


def platform_dependent(*operands: Any, cpu: Callable[..., T], default: Callable[..., T]) -> T:
    on_cpu = _mode.get().on_cpu
    if on_cpu is None:
        return lax.platform_dependent(*operands, cpu=cpu, default=default)
    return (cpu if on_cpu else default)(*operands)


def _scans_mutate() -> bool:
    """Whether `lax.scan` uses mutable arrays. Then it has no derivative, nor a platform's form."""
    return getattr(jax.config, "jax_scan3", False)


def _as_now(function: Callable[..., T]) -> Callable[..., T]:
    """The function, to be traced later in the present mode."""
    return tracing_for(*_mode.get())(function)


@jax.disable_jit(False)
def while_loop(
    unfinished: Callable[[T], Any], body: Callable[[T], T], first: T, hoists: bool = True
) -> T:
    """Unless it `hoists`, a CPU keeps in the loop what does not change, which compiles sooner.

    Each expression that XLA moves out becomes a kernel. In JAX 0.10, `legacy` decides that.
    """
    last = lax.while_loop(_as_now(unfinished), _as_now(body), first)
    if hoists or not _mode.get().on_cpu or jax.__version_info__ < (0, 11):
        return last
    return set_xla_metadata(last, _xla_disable_loop_instr_hoisting="true")


@jax.disable_jit(False)
def fori_loop(begin: Any, end: Any, body: Callable[[Any, T], T], first: T, **options: int) -> T:
    if not _scans_mutate():
        return lax.fori_loop(begin, end, _as_now(body), first, **options)
    if _mode.get().on_cpu is None and isinstance(end, int):  # it may be differentiated
        return functools.reduce(lambda carry, i: body(i, carry), jnp.arange(begin, end), first)
    start = (jnp.asarray(begin), first)
    return while_loop(lambda c: c[0] < end, lambda c: (c[0] + 1, body(*c)), start)[1]


@jax.disable_jit(False)
def scan(
    body: Callable[[T, Any], tuple[T, Any]],
    first: T,
    rows: Any,
    reverse: bool = False,
    length: int | None = None,
) -> Any:
    if not _scans_mutate():
        return lax.scan(_as_now(body), first, rows, reverse=reverse, length=length)
    count = len(jax.tree.leaves(rows)[0]) if length is None else length

    def step(turn: Array, state: tuple[T, Any]) -> tuple[T, Any]:
        place = count - 1 - turn if reverse else turn
        carry, row = body(state[0], jax.tree.map(lambda x: jnp.asarray(x)[place], rows))
        return carry, jax.tree.map(lambda stack, x: stack.at[place].set(x), state[1], row)

    like = jax.eval_shape(_as_now(body), first, jax.tree.map(lambda x: x[0], rows))[1]
    stacks = jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), like)
    return fori_loop(0, count, step, (first, stacks))


def map_rows(function: Callable[[Any], T], rows: Any) -> T:
    """`lax.map`, with no loop for a single row."""
    if len(jax.tree.leaves(rows)[0]) == 1:
        return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], rows)))
    return scan(lambda _, row: (None, function(row)), None, rows)[1]


def traced_once(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit`, for a part that is traced in several places or for several sizes of batch.

    Arguments that are given by keyword are static.
    """

    @BoundedJit
    def staged(*arguments: Any, mode: _Mode, **keywords: Any) -> T:
        with tracing_for(*mode):
            return function(*arguments, **keywords)

    @jax.disable_jit(False)
    def call(*arguments: Any, **keywords: Any) -> T:
        return staged(*arguments, mode=_mode.get(), **keywords)

    return call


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
