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
from ..xla.devices.platforms import default_device, default_is_cpu
from ..xla.reuse.programs import BoundedJit
from ..xla.tracers import under_jit
from .machine import cores
from .memory import share_of

_LEAST_MOVES = 2**22  # for each thread: about a tenth of a second
_LEAST_SWARMS = 64
_PART_WORK, _MOST_PARTS = 5e8, 2**14
_LEAST_INSTANCES = 32  # in a part, if they share blocks
_JOINED = 64  # parts at once: more are slow to compile


def can_use_threads(mesh: Mesh | None) -> bool:
    return mesh is None and default_is_cpu() and not under_jit()


def threads_for(swarms: int, moves_each: int, mesh: Mesh | None) -> int:
    """The number of threads that would each have enough work, or 0 if none is worth starting."""
    useful = min(swarms * moves_each // _LEAST_MOVES, swarms // _LEAST_SWARMS)
    return min(useful, cores()) if useful > 1 and can_use_threads(mesh) else 0


def parts_for(instances: int, work: float, threads: int, share_blocks: bool) -> int:
    """Into how many parts to cut a batch, so that Ctrl-C need not wait long for one of them."""
    least = _LEAST_INSTANCES if share_blocks else 1
    parts = min(instances * work // _PART_WORK, instances // least, _MOST_PARTS)
    return threads * max(share_of(int(parts), threads), 1)


def cut(tree: PyTree, parts: int) -> list[PyTree]:
    """Split the leading axis into at most so many equal parts, padded with the last row."""
    count = len(jax.tree.leaves(tree)[0])
    share = share_of(count, parts)
    return [_part(tree, first, share) for first in range(0, count, share)]


@functools.partial(jax.jit, static_argnums=2)
def _part(tree: PyTree, first: int, share: int) -> PyTree:
    return jax.tree.map(lambda x: x[jnp.minimum(first + jnp.arange(share), len(x) - 1)], tree)


def join(parts: list[PyTree], count: int, axis: int = 0) -> PyTree:
    """The reverse of `cut`, for `count` rows."""
    while len(parts) > _JOINED:
        parts = [_joined(parts[i : i + _JOINED], None, axis) for i in range(0, len(parts), _JOINED)]
    return _joined(parts, count, axis)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _joined(parts: list[PyTree], count: int | None, axis: int) -> PyTree:
    return jax.tree.map(
        lambda *rows: lax.slice_in_dim(jnp.concatenate(rows, axis), 0, count, axis=axis), *parts
    )


def call_at_once(
    program: BoundedJit[Any], calls: Sequence[tuple[Any, ...]], threads: int
) -> list[Any]:
    """Make calls that differ only in the values of arrays. Ctrl-C drops those not yet begun."""
    # JAX's settings, such as `enable_x64`, hold for the caller's thread only, so it compiles.
    compiled = program.compiled_for(*calls[0])
    x64, device = float_type() == jnp.float64, default_device()

    def call(arguments: tuple[Any, ...]) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.block_until_ready(compiled(*arguments))

    executor = ThreadPoolExecutor(threads)
    try:
        return list(executor.map(call, calls))
    finally:
        executor.shutdown(wait=False, cancel_futures=True)
