"""Sharing one solve between threads: by its instances, or by its swarms."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax import Array

from ..execution.memory import share_of
from ..execution.threads import call_at_once, cut, join, parts_for
from ..xla.reuse.programs import KEPT, BoundedJit
from ..xla.tracers import is_traced, with_vmap_rule
from .driver import Found, Pause, Task, advance, search

_USUAL_SHARE = 0.03  # of its most work, that a search in rounds takes
# For each `vmap` around the call, from the innermost: which leaves of the task it maps.
_Maps = tuple[tuple[bool, ...], ...]


def search_in_threads(task: Task, threads: int, maps: _Maps = ()) -> Found:
    """`search`, outside `jit`. The caller's `vmap`s are peeled off, to reach arrays to share."""
    leaves = jax.tree.leaves(task)
    if is_traced(leaves):

        def unmapped(leaves: list[Array]) -> Found:
            return _mapped(maps)(_refill(task, leaves))

        def peel(size: int, mapped: Any, leaves: list[Array]) -> Found:
            return search_in_threads(_refill(task, leaves), threads, (*maps, tuple(mapped[0])))

        return with_vmap_rule(unmapped, peel)(leaves)

    swarms = task.plan.algorithm.jobs
    outermost = maps[-1] if maps else [False] * len(leaves)
    mapped = {i: leaf for i, leaf in enumerate(leaves) if outermost[i]}
    instances = max(map(len, mapped.values()), default=1)
    is_whole = len(task.plan.rounds) > 1 or swarms == 1  # an instance cannot be split
    usual = sum(task.plan.work.values()) * (_USUAL_SHARE if len(task.plan.rounds) > 1 else 1)
    count = parts_for(instances, usual, threads)
    if count == 1 or (is_whole and instances == 1):
        return _mapped(maps)(task)
    is_quicker = share_of(instances, threads) * swarms < share_of(swarms, threads) * instances
    if is_whole or is_quicker or count > threads:
        parts = (dict(enumerate(leaves)) | part for part in cut(mapped, count))
        calls = [(_refill(task, part.values()),) for part in parts]
        return join(call_at_once(_mapped(maps), calls, threads), instances)
    plan = task.plan.in_parts(threads)
    firsts = np.arange(0, swarms, plan.algorithm.jobs, dtype=np.int32)
    calls = [(Task(task.model, plan, task.inputs._replace(first=first)),) for first in firsts]
    return join(call_at_once(_mapped(maps), calls, threads), swarms, len(maps))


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
