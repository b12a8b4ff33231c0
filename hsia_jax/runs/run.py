"""`solve`, driven from the host in chunks."""

import dataclasses
import math
import os
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax.sharding import Mesh

from ..checkpoints.identity import describe_search
from ..model.problem import Problem
from ..model.rounding import checked_instance
from ..plan.options import GAP, Options
from ..pytree import PyTree, check_size
from ..results.result import Result
from ..results.status import Status
from ..solver.driver import begin
from ..solver.solve import prepare
from ..swarm.method import Method
from ..variables.random import check_key, key_words
from ..xla.tracers import is_traced
from .chunks import ChunkedSearch
from .progress import CHECK_EVERY, Bar, Progress, Stop
from .resume import RunCheckpoint

_GRACE, _AFTER_CTRL_C = 0.15, 1.0  # seconds for polish: beyond a short time limit, and after Ctrl-C


def run(
    problem: Problem,
    key: PRNGKey,
    args: PyTree = None,
    *,
    method: Method | None = None,
    swarms: int | None = None,
    steps: int | None = None,
    start: PyTree = None,
    history: bool = False,
    mesh: Mesh | None = None,
    effort: float = 1.0,
    gap: float = GAP,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: int = 100,
    progress: bool | None = None,
    target: float | None = None,
    stagnation: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Progress], Any] | None = None,
) -> Result:
    """Solve with a progress bar, checkpoints and early stopping.

    With the options of `solve`, it returns the same bits. If it stops early, Ctrl-C included, it
    polishes the best design so far, and `Result.status` says why it stopped.

    Args:
        checkpoint: a file to save to every `checkpoint_every` steps, and to resume from.
        progress: show a bar. By default, only on a terminal or in a notebook.
        target: stop at a feasible objective this good.
        stagnation: stop after this many steps without a better design. It does not stop a
            search that evaluates every design.
        time_limit: stop after about this many seconds, compilation and polish included.
        callback: called with a `Progress` every ten steps. Return True to stop.
    """
    began = time.monotonic()
    options = Options.of(problem, method, swarms, steps, start, history, mesh, effort, gap)
    if is_traced((problem, check_key(key), args, options)):
        raise TypeError("`run` is driven from Python. Under jit, vmap or grad, use `solve`.")
    if mesh is not None and mesh.is_multi_process:
        raise ValueError("`run` drives one process. With a mesh that spans several, use `solve`.")
    every = check_size("checkpoint_every", checkpoint_every)
    stop = Stop(problem.maximize, target, stagnation, time_limit, callback)
    instance = checked_instance(problem, args)

    with Bar(progress) as bar:
        task, file = prepare(instance, key_words(key), options), None
        if checkpoint is not None:
            identity = describe_search(problem, key, args, options)
            file = RunCheckpoint(checkpoint, identity, task.model)
        stored = file.load(task, options, stop) if file else None
        task, pause = stored or (task, begin(task))
        search = ChunkedSearch(task, pause, options.threads(), began)
        if task.plan.algorithm.is_exact:
            stop.stagnation = None  # it has no better hope at its start than at its end

        def save() -> None:
            if file:
                file.save(task.plan, search.pause, stop)

        try:
            if stored is None:
                save()
            elif search.awaits_polish:  # in full, so that the same call again always gets further
                with bar.polishing():
                    search.polish()
            if time_limit is not None:
                search.deadline = began + time_limit + max(time_limit / 4, _GRACE)
            reason = _drive(search, stop, bar, save, every if file else math.inf)
            result = search.result()
        except KeyboardInterrupt:
            save()
            reason, search.deadline = Status.INTERRUPTED, time.monotonic() + _AFTER_CTRL_C
            result = search.result()
    if reason is None:
        return result
    if result.status in (Status.UNDEFINED, Status.INVALID_BOUNDS, Status.UNBOUNDED):
        reason = Status(int(result.status))  # searching longer would not help
    taken = jax.tree.map(lambda records: records[..., : search.step], result.history)
    settled = result.settled & (search.finished or task.plan.algorithm.is_exact)
    return dataclasses.replace(result, status=jnp.int32(reason), history=taken, settled=settled)


def _drive(
    search: ChunkedSearch, stop: Stop, bar: Bar, save: Callable[[], None], every: float
) -> Status | None:
    """Advance the search in chunks. Return why it stopped early, or None if it finished."""

    def look(resuming: bool) -> Status | None:
        if search.awaits_polish:
            save()
            with bar.polishing():
                search.polish()
        now = search.progress()
        if not resuming:
            bar.show(now)
        reason = stop.reason(now, search.result, resuming)
        return reason or (Status.TIME_LIMIT if search.is_cut_short else None)

    reason = look(resuming=True)
    periods = (every, CHECK_EVERY if stop.watches else math.inf)
    while reason is None and not search.finished:
        search.advance(min((search.step // period + 1) * period for period in periods))
        reason = look(resuming=False)
        if reason or search.step % every == 0:
            save()
    return reason
