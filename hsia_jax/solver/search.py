"""Running every swarm of a solve from its first step to its ending, in one thread or several."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from ..model.model import Batch, Model
from ..model.pytree import is_traced
from ..swarm.state import Info
from . import stages
from .cores import call_at_once, cut, join
from .memory import share_of
from .request import Request
from .spread import for_each_swarm

Found = tuple[stages.Endings, Info | None]  # with the history, if it is wanted


class Task(NamedTuple):
    model: Model
    words: Array  # of the key
    request: Request  # completed


def search(task: Task, first: Array | int = 0) -> Found:
    """How the request's swarms end, if they are numbered from `first`."""
    model, words, request = task
    steps = request.steps

    def block(batch: Batch, shared: Any, _: None, index: Array) -> Found:
        method, words, start, first = shared
        swarm = stages.begin(batch, method, words, start, first + index)
        history = stages.blank_history(steps, len(index)) if request.history else None
        swarm, history = stages.advance(batch, method, swarm, history, 0, steps, steps=steps)
        return stages.conclude(batch, method, swarm), stages.transposed(history)

    shared = (request.method, words, request.legal_start(model), jnp.int32(first))
    footprint = request.footprint(model)
    return for_each_swarm(
        block, model, shared, None, swarms=request.swarms, footprint=footprint, mesh=request.mesh
    )


# For each `vmap` around the call, from the innermost: which leaves of the task it maps.
_Maps = tuple[tuple[bool, ...], ...]


def search_in_threads(task: Task, threads: int, maps: _Maps = ()) -> Found:
    """`search`, outside `jit`. The caller's `vmap`s are peeled off, to reach arrays to share."""
    leaves = jax.tree.leaves(task)
    if is_traced(leaves):
        peel = custom_vmap(lambda leaves: _mapped(maps)(_refill(task, leaves), 0))

        @peel.def_vmap
        def rule(size: int, batched: Any, leaves: list[Array]) -> tuple[Found, Any]:
            more = (*maps, tuple(batched[0]))
            found = search_in_threads(_refill(task, leaves), threads, more)
            return found, jax.tree.map(lambda _: True, found)

        return peel(leaves)

    swarms, outermost = task.request.swarms, maps[-1] if maps else [False] * len(leaves)
    mapped = {i: leaf for i, leaf in enumerate(leaves) if outermost[i]}
    instances = max(map(len, mapped.values()), default=1)
    if share_of(instances, threads) * swarms < share_of(swarms, threads) * instances:
        parts = (dict(enumerate(leaves)) | part for part in cut(mapped, threads))
        calls = [(_refill(task, part.values()), 0) for part in parts]
        return join(call_at_once(_mapped(maps), calls), instances)
    share = share_of(swarms, threads)
    task = task._replace(request=dataclasses.replace(task.request, swarms=share))
    calls = [(task, first) for first in range(0, swarms, share)]
    return join(call_at_once(_mapped(maps), calls), swarms, len(maps))


def _refill(task: Task, leaves: Iterable[Any]) -> Task:
    return jax.tree.unflatten(jax.tree.structure(task), leaves)


@functools.cache
def _mapped(maps: _Maps) -> Any:
    """`search` under those `vmap`s, compiled."""
    if not maps:
        return jax.jit(search)

    @jax.jit
    def search_each(task: Task, first: Array) -> Found:
        axes = _refill(task, [0 if flag else None for flag in maps[-1]])
        return jax.vmap(_mapped(maps[:-1]), (axes, None))(task, first)

    return search_each
