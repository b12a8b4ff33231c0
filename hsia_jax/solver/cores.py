"""Sharing a large batch between the cores of a CPU.

XLA runs one program's loops on one core, but runs a program several times at once if several
threads call it.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp

from ..model.pytree import PyTree, float_type, is_traced
from .request import Request

_LEAST_MOVES = 2**22  # for each thread: about a tenth of a second
_LEAST_SWARMS = 64
_USUAL_STEPS = 400


def threads_for(request: Request, inputs: PyTree) -> int:
    """One, unless the call is large, runs on a CPU, and is not being traced."""
    moves = request.swarms * request.method.particles * (request.steps or _USUAL_STEPS)
    useful = min(moves // _LEAST_MOVES, request.swarms // _LEAST_SWARMS)
    if useful < 2 or request.mesh is not None or jax.default_backend() != "cpu":
        return 1
    if is_traced((inputs, request, jnp.zeros(()) + 1)):  # under `jit`, even that sum is traced
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, useful)


def call_at_once(compiled: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> list[Any]:
    x64 = float_type() == jnp.float64

    def call(arguments: tuple[Any, ...]) -> Any:
        with jax.enable_x64(x64):  # a caller's `enable_x64` holds for its own thread only
            return jax.block_until_ready(compiled(*arguments))

    with ThreadPoolExecutor(len(calls)) as executor:
        return list(executor.map(call, calls))
