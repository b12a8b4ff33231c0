"""Sharing a large batch between the cores of a CPU.

XLA runs one program's loops on one core, but runs a program several times at once if several
threads call it. So this can be done only from Python, and not under the caller's `jit`.
"""

import functools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from ..pytree import PyTree, float_type
from ..xla.platforms import default_device, default_is_cpu
from ..xla.reuse.programs import BoundedJit
from ..xla.tracers import under_jit
from .machine import cores
from .memory import share_of

_LEAST_MOVES = 2**22  # for each thread: about a tenth of a second
_LEAST_SWARMS = 64


def can_use_threads(mesh: Mesh | None) -> bool:
    return mesh is None and default_is_cpu() and cores() > 1 and not under_jit()


def threads_for(swarms: int, moves_each: int, mesh: Mesh | None) -> int:
    """The number of threads that would each have enough work, or 1 if threads cannot be used."""
    useful = min(swarms * moves_each // _LEAST_MOVES, swarms // _LEAST_SWARMS, cores())
    return useful if useful > 1 and can_use_threads(mesh) else 1


@functools.partial(jax.jit, static_argnums=1)
def cut(tree: PyTree, threads: int) -> list[PyTree]:
    """Split the leading axis into at most `threads` equal parts, padded with the last row."""
    count = len(jax.tree.leaves(tree)[0])
    share = share_of(count, threads)

    def part(first: int) -> PyTree:
        rows = jnp.minimum(jnp.arange(first, first + share), count - 1)
        return jax.tree.map(lambda x: x[rows], tree)

    return list(map(part, range(0, count, share)))


@functools.partial(jax.jit, static_argnums=(1, 2))
def join(parts: list[PyTree], count: int, axis: int = 0) -> PyTree:
    """The reverse of `cut`, for `count` rows."""
    return jax.tree.map(
        lambda *rows: lax.slice_in_dim(jnp.concatenate(rows, axis), 0, count, axis=axis), *parts
    )


def call_at_once(program: BoundedJit[Any], calls: Sequence[tuple[Any, ...]]) -> list[Any]:
    """Make each call in a thread of its own. They must differ only in the values of arrays."""
    # JAX's settings, such as `enable_x64`, hold for the caller's thread only, so it compiles.
    compiled = program.compiled_for(*calls[0])
    x64, device = float_type() == jnp.float64, default_device()

    def call(arguments: tuple[Any, ...]) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.block_until_ready(compiled(*arguments))

    with ThreadPoolExecutor(len(calls)) as executor:
        return list(executor.map(call, calls))
