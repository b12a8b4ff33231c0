"""Running every swarm of a solve from its first step to its polish, in one thread or several."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..budget.swarms import Round, polish_effort
from ..execution.blocks import for_each_swarm
from ..execution.memory import share_of
from ..execution.repeats import repeat_swarms
from ..execution.threads import call_at_once, cut, join
from ..model.batch import Batch
from ..model.model import Model
from ..variables.numbering import Grid
from ..xla.reuse.programs import KEPT, BoundedJit
from ..xla.tracers import is_traced, with_vmap_rule
from . import exhaustive, rivals, swarm_loop
from .finals import Finals, Found, agreeing
from .options import SCAN_STEPS, Options


class Task(NamedTuple):
    model: Model
    words: Array  # of the key
    options: Options  # completed


def search(task: Task, first: Array | int = 0) -> Found:
    """Run the swarms of a task, which are numbered from `first`, and give their final designs."""
    model, words, options = task
    if options.grid:
        return _scan(model, options, options.grid)
    swarms, steps, records = options.swarms, options.steps, options.history
    effort = polish_effort(model, options.method)
    seeds, first_repair = options.seeds(model), options.first_repair(model)
    has_rivals = bool(options.rival_width)
    rounds = options.schedule(model)

    def block(batch: Batch, shared: Any, own: Any, index: Array, number: Any = None) -> Any:
        method, words, start, first = shared
        round_ = Round.at(rounds, number)
        kept, history, *_ = own or (None, swarm_loop.blank_history(len(index), steps, records))
        index += first + round_.first * swarms
        swarm = swarm_loop.begin(batch, method, words, start, index, kept, seeds)
        span = (round_.first, round_.last)
        swarm, history = swarm_loop.advance(
            batch, method, swarm, history, round_, span, first_repair
        )
        if has_rivals:
            return kept, history, rivals.entries(swarm)
        return swarm_loop.conclude(batch, effort, swarm, kept, history, round_)

    shared = (options.method, words, options.legal_start(model), jnp.int32(first))
    jobs = options.jobs(model)
    if len(options.rounds) < 2:  # no instance drops out, so they can share whole blocks
        return for_each_swarm(block, jobs, model, shared, None)
    own: Any = (Finals.blank(model, swarms), swarm_loop.blank_history(swarms, steps, records))
    is_done = functools.partial(is_settled, rounds)
    if not has_rivals:
        return repeat_swarms(block, is_done, jobs, model, shared, own)
    contest = rivals.Contest.of(model, options)

    def review(batch: Batch, shared: Any, own: Any, index: Array, number: Array) -> Any:
        return *contest.hold(batch, own, number), own[-1]

    own = (*own, rivals.blank_entries(model, swarms))
    return repeat_swarms(block, is_done, jobs, model, shared, own, (review, contest.footprint))[:2]


def _scan(model: Model, options: Options, grid: Grid) -> Found:
    records, alternatives = options.history, options.alternatives

    def block(batch: Batch, shared: Any, own: Any, index: Array) -> Found:
        scan = exhaustive.begin(batch, grid, len(index))
        history = swarm_loop.blank_history(len(index), SCAN_STEPS, records)
        scan, history = exhaustive.advance(batch, grid, scan, history, exhaustive.WHOLE)
        return exhaustive.conclude(batch, grid, scan, history, alternatives)

    return jax.tree.map(lambda x: x[0], for_each_swarm(block, options.jobs(model), model, (), None))


def is_settled(rounds: tuple[Round, ...], model: Model, found: Found, number: Array) -> Array:
    """Whether the search ends with that round."""
    return jnp.sum(agreeing(model, found[0].solution(model))) >= Round.at(rounds, number).quorum


# For each `vmap` around the call, from the innermost: which leaves of the task it maps.
_Maps = tuple[tuple[bool, ...], ...]


def search_in_threads(task: Task, threads: int, maps: _Maps = ()) -> Found:
    """`search`, outside `jit`. The caller's `vmap`s are peeled off, to reach arrays to share."""
    leaves = jax.tree.leaves(task)
    if is_traced(leaves):

        def unmapped(leaves: list[Array]) -> Found:
            return _mapped(maps)(_refill(task, leaves), 0)

        def peel(size: int, mapped: Any, leaves: list[Array]) -> Found:
            return search_in_threads(_refill(task, leaves), threads, (*maps, tuple(mapped[0])))

        return with_vmap_rule(unmapped, peel)(leaves)

    swarms = task.options.swarms
    outermost = maps[-1] if maps else [False] * len(leaves)
    mapped = {i: leaf for i, leaf in enumerate(leaves) if outermost[i]}
    instances = max(map(len, mapped.values()), default=1)
    is_whole = task.options.rounds or task.options.scan_lanes  # an instance cannot be split
    if is_whole and instances == 1:
        return _mapped(maps)(task, 0)
    if is_whole or share_of(instances, threads) * swarms < share_of(swarms, threads) * instances:
        parts = (dict(enumerate(leaves)) | part for part in cut(mapped, threads))
        calls = [(_refill(task, part.values()), 0) for part in parts]
        return join(call_at_once(_mapped(maps), calls), instances)
    share = share_of(swarms, threads)
    task = task._replace(options=dataclasses.replace(task.options, swarms=share))
    calls = [(task, first) for first in range(0, swarms, share)]
    return join(call_at_once(_mapped(maps), calls), swarms, len(maps))


def _refill(task: Task, leaves: Iterable[Any]) -> Task:
    return jax.tree.unflatten(jax.tree.structure(task), leaves)


@functools.lru_cache(KEPT)
def _mapped(maps: _Maps) -> Any:
    """`search` under those `vmap`s, compiled."""
    if not maps:
        return BoundedJit(search)

    @BoundedJit
    def search_each(task: Task, first: Array) -> Found:
        axes = _refill(task, [0 if flag else None for flag in maps[-1]])
        return jax.vmap(_mapped(maps[:-1]), (axes, None))(task, first)

    return search_each
