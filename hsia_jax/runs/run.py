"""`solve`, driven from the host in chunks."""

import dataclasses
import math
import os
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array
from jax.sharding import Mesh

from ..model.instance import Instance
from ..model.problem import Problem
from ..model.pytree import PyTree, check_size
from ..results.result import Result
from ..results.status import Status
from ..solver.options import Options
from ..solver.state import State, advance, begin, conclude
from ..swarm.method import Method
from ..swarm.random import check_key
from ..swarm.state import Design
from ..xla.tracers import is_traced
from .progress import Bar, Progress
from .resume import RunCheckpoint
from .stopping import CHECK_EVERY, Stop

_CHUNK_SECONDS = 0.2  # how long Ctrl-C and the time limit may have to wait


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
        stagnation: stop after this many steps without a better design.
        time_limit: stop after this many seconds, compilation included.
        callback: called with a `Progress` every ten steps. Return True to stop.
    """
    began = time.monotonic()
    options = Options.of(problem, method, swarms, steps, start, history, mesh)
    if is_traced((problem, check_key(key), args, options)):
        raise TypeError("`run` is driven from Python. Under jit, vmap or grad, use `solve`.")
    if mesh is not None and mesh.is_multi_process:
        raise ValueError("`run` drives one process. With a mesh that spans several, use `solve`.")
    every = check_size("checkpoint_every", checkpoint_every)
    stop = Stop(problem.maximize, target, stagnation, time_limit, callback)
    instance = Instance.of(problem, args)

    file = None if checkpoint is None else RunCheckpoint(checkpoint, instance, key, args, options)
    state = file.load(stop) if file else None
    if state is None:
        state = begin(instance, key, options)
        if file:
            file.save(state, stop)

    options = state._options
    step = int(state.step)
    chunk = 1
    bar = Bar(progress, step, options.steps)
    try:
        reason = stop.reason(_progress(problem, state, began), resuming=True)
        while reason is None and step < options.steps:
            ends = [step + chunk, options.steps, _next_multiple(step, every) if file else math.inf]
            last = int(min(*ends, _next_multiple(step, CHECK_EVERY) if stop.watches else math.inf))
            tick = time.monotonic()
            state = advance(instance, state, np.int32(last))
            now = _progress(problem, state, began)
            pace = (last - step) / max(time.monotonic() - tick, 1e-6)
            chunk = max(min(int(pace * _CHUNK_SECONDS), 4 * chunk), 1)
            step = last
            bar.show(now)
            reason = stop.reason(now)
            if file and (reason or step % every == 0 or step == options.steps):
                file.save(state, stop)
        result = jax.block_until_ready(conclude(instance, state))
    except KeyboardInterrupt:
        if file:
            file.save(state, stop)
        reason = Status.INTERRUPTED
        result = conclude(instance, state)
    finally:
        bar.close()
    if reason is None:
        return result
    if result.status in (Status.UNDEFINED, Status.INVALID_BOUNDS):
        reason = Status(int(result.status))  # searching longer would not help
    taken = jax.tree.map(lambda records: records[..., : int(state.step)], result.history)
    return dataclasses.replace(result, status=jnp.int32(reason), history=taken)


def _next_multiple(step: int, period: int) -> int:
    return (step // period + 1) * period


@jax.jit
def _summary(state: State) -> tuple[Array, ...]:
    swarm = state._swarm
    bests = Design(swarm.best.rows.T)
    best = jnp.min(jnp.where(bests.violation == 0, bests.objective, jnp.inf))
    return (
        state.step,
        best,
        jnp.mean(state.feasible),
        jnp.sum(swarm.evaluations),
        jnp.min(bests.violation),
    )


def _progress(problem: Problem, state: State, began: float) -> Progress:
    step, best, share, evaluations, violation = map(float, jax.device_get(_summary(state)))
    best = -best if problem.maximize else best
    seconds = time.monotonic() - began
    return Progress(
        int(step), state._options.steps, best, violation, share, int(evaluations), seconds
    )
