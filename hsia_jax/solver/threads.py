"""Sharing one solve between threads: by its instances, or by its swarms."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax import Array

from ..execution.memory import share_of
from ..execution.threads import call_at_once, cut, join, parts_for
from ..plan.plan import Plan
from ..xla.reuse.programs import KEPT, BoundedJit
from ..xla.tracers import is_traced, with_vmap_rule
from .driver import Found, Pause, Task, advance, search

_TREE_SHARE, _ROUNDS_SHARE = 0.03, 0.25  # of its most work, that a search which stops early takes
_SLOWER = 1.1  # parts that are small enough for Ctrl-C may take so many times as long
# For each `vmap` around the call, from the innermost: which leaves of the task it maps.
_Maps = tuple[tuple[bool, ...], ...]


def search_in_threads(task: Task, threads: int, maps: _Maps = (), total: int = 1) -> Found:
    """`search`, outside `jit`. The caller's `vmap`s are peeled off, to reach arrays to share.

    `total` counts the instances of the `maps` together. Only the outermost is cut into parts.
    """
    leaves = jax.tree.leaves(task)
    if is_traced(leaves):

        def unmapped(leaves: list[Array]) -> Found:
            return _mapped(maps)(_refill(task, leaves))

        def peel(size: int, mapped: Any, leaves: list[Array]) -> Found:
            peeled = (*maps, tuple(mapped[0]))
            return search_in_threads(_refill(task, leaves), threads, peeled, total * size)

        return with_vmap_rule(unmapped, peel)(leaves)

    swarms = task.plan.algorithm.jobs
    outermost = maps[-1] if maps else [False] * len(leaves)
    mapped = {i: leaf for i, leaf in enumerate(leaves) if outermost[i]}
    instances = max(map(len, mapped.values()), default=1)
    is_whole = len(task.plan.rounds) > 1 or swarms == 1  # an instance cannot be split
    count = parts_for(total, _usual_work(task.plan), threads, _share_blocks(task.plan, total))
    if count == 1 or (is_whole and instances == 1):
        return _mapped(maps)(task)
    by_swarms = share_of(swarms, threads) * instances * (_SLOWER if count > threads else 1)
    if is_whole or share_of(instances, threads) * swarms < by_swarms:
        parts = (dict(enumerate(leaves)) | part for part in cut(mapped, count))
        calls = [(_refill(task, part.values()),) for part in parts]
        return join(call_at_once(_mapped(maps), calls, threads), instances)
    plan = task.plan.in_parts(threads)
    firsts = np.arange(0, swarms, plan.algorithm.jobs, dtype=np.int32)
    calls = [(Task(task.model, plan, task.inputs._replace(first=first)),) for first in firsts]
    return join(call_at_once(_mapped(maps), calls, threads), swarms, len(maps))


def _usual_work(plan: Plan) -> float:
    most = sum(plan.work.values())
    if len(plan.rounds) == 1:
        return most
    return most * (_TREE_SHARE if plan.algorithm.is_exact else _ROUNDS_SHARE)


def _share_blocks(plan: Plan, instances: int) -> bool:
    """Whether a CPU runs several of the instances at once, so that a few alone would be slow."""
    each, swarms = plan.algorithm.jobs, instances * plan.algorithm.jobs
    if len(plan.rounds) > 1:
        return plan.footprint.blocks_among(swarms, each, True, swarms)[0] > each
    return plan.footprint.blocks(swarms, True, swarms)[1] > each


def _refill(task: Task, leaves: Iterable[Any]) -> Task:
    return jax.tree.unflatten(jax.tree.structure(task), leaves)


@functools.lru_cache(KEPT)
def _mapped(maps: _Maps) -> Any:
    """`search` under those `vmap`s, compiled."""
    if not maps:
        return BoundedJit(search)

    @BoundedJit
    def search_each(task: Task) -> Found:
        axes = _refill(task, [0 if flag else None for flag in maps[-1]])
        return jax.vmap(_mapped(maps[:-1]), (axes,))(task)

    return search_each


def advance_in_threads(task: Task, pause: Pause, last: Any, threads: int) -> Any:
    """`advance`, with the swarms shared between threads."""
    if threads <= 1:
        return advance(task, pause, last)
    part = task._replace(plan=task.plan.in_parts(threads))
    states = cut((pause.state, pause.history), threads)
    calls = [(part, pause._replace(state=x, history=y), last) for x, y in states]
    return join(call_at_once(advance, calls, threads), task.plan.algorithm.jobs)
