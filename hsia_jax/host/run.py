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

from ..model.model import Model
from ..model.problem import Problem
from ..model.pytree import PyTree, check_size, is_traced
from ..model.rounding import values_and_errors
from ..model.tracing import Arguments
from ..solver import stepping
from ..solver.request import Request
from ..solver.result import Result
from ..solver.status import Status
from ..solver.stepping import State
from ..swarm.method import Method
from ..swarm.random import check_key
from .checkpoint import Checkpoint, named
from .progress import Bar, Progress
from .record import describe_search

_CHECK_EVERY = 10  # steps; fixed, so that a stop for a target or stagnation repeats exactly
_SAMPLES = 16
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
    request = Request.of(problem, method, swarms, steps, start, history, mesh)
    if is_traced((problem, check_key(key), args, request)):
        raise TypeError("`run` is driven from Python. Under jit, vmap or grad, use `solve`.")
    if mesh is not None and mesh.is_multi_process:
        raise ValueError("`run` drives one process. With a mesh that spans several, use `solve`.")
    every = check_size("checkpoint_every", checkpoint_every)
    stop = _Stop(problem.maximize, target, stagnation, time_limit, callback)
    arguments = Arguments.of(args)

    store = None if checkpoint is None else _Store(checkpoint, problem, key, args, request)
    state = store.load(stop) if store else None
    if state is None:
        state = stepping.begin(problem, key, arguments, request)
        if store:
            store.save(state, stop)

    step, chunk, request = int(state.step), 1, state._request
    bar = Bar(progress, step, request.steps)
    try:
        reason = stop.reason(_progress(problem, state, began), resuming=True)
        while reason is None and step < request.steps:
            ends = [step + chunk, request.steps, _next_multiple(step, every) if store else math.inf]
            last = int(min(*ends, _next_multiple(step, _CHECK_EVERY) if stop.watches else math.inf))
            tick = time.monotonic()
            state = stepping.advance(problem, state, arguments, np.int32(last))
            now = _progress(problem, state, began)
            pace = (last - step) / max(time.monotonic() - tick, 1e-6)
            step, chunk = last, max(min(int(pace * _CHUNK_SECONDS), 4 * chunk), 1)
            bar.show(now)
            reason = stop.reason(now)
            if store and (reason or step % every == 0 or step == request.steps):
                store.save(state, stop)
        result = jax.block_until_ready(stepping.conclude(problem, state, arguments))
    except KeyboardInterrupt:
        if store:
            store.save(state, stop)
        reason, result = Status.INTERRUPTED, stepping.conclude(problem, state, arguments)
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
    objective, violation = swarm.best.rows[..., -2], swarm.best.rows[..., -1]
    best = jnp.min(jnp.where(violation == 0, objective, jnp.inf))
    return (
        state.step,
        best,
        jnp.mean(state.feasible),
        jnp.sum(swarm.evaluations),
        jnp.min(violation),
    )


def _progress(problem: Problem, state: State, began: float) -> Progress:
    step, best, share, evaluations, violation = map(float, jax.device_get(_summary(state)))
    best, seconds = -best if problem.maximize else best, time.monotonic() - began
    return Progress(
        int(step), state._request.steps, best, violation, share, int(evaluations), seconds
    )


@dataclasses.dataclass
class _Stop:
    """The rules for stopping early, and the record that stagnation is measured against."""

    maximize: bool
    target: float | None
    stagnation: int | None
    time_limit: float | None
    callback: Callable[[Progress], Any] | None
    record: tuple[float, float, float] = (math.inf, math.inf, 0)  # violation, objective, step

    def __post_init__(self) -> None:
        if self.stagnation is not None:
            check_size("stagnation", self.stagnation)
        if self.time_limit is not None and not self.time_limit >= 0:
            raise ValueError(f"`time_limit` is {self.time_limit}. Give seconds, zero or more.")
        if self.target is not None and math.isnan(self.target):
            raise ValueError("`target` is NaN. Give the objective to stop at, or None.")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"`callback` is {self.callback!r}. Give a function of one argument.")

    @property
    def watches(self) -> bool:
        return any(rule is not None for rule in (self.target, self.stagnation, self.callback))

    def reason(self, now: Progress, resuming: bool = False) -> Status | None:
        sign, finished = -1 if self.maximize else 1, now.step == now.steps
        if (now.violation, sign * now.best) < self.record[:2] and now.step % _CHECK_EVERY == 0:
            self.record = (now.violation, sign * now.best, now.step)
        if now.step % _CHECK_EVERY == 0 or finished:
            asked = self.callback is not None and not resuming and self.callback(now)
            if self.target is not None and sign * now.best <= sign * self.target:
                return Status.TARGET_REACHED
            if asked and not finished:
                return Status.STOPPED_BY_CALLBACK
            if self.stagnation and now.step - self.record[2] >= self.stagnation and not finished:
                return Status.STAGNATED
        late = self.time_limit is not None and now.seconds >= self.time_limit
        return Status.TIME_LIMIT if late and not finished and not resuming else None


@jax.jit
def _sample(problem: Problem, args: Arguments) -> tuple[Array, Array]:
    """The model's values at some arbitrary designs, which tell it from another, and their error."""
    model = Model.of(problem, args)
    space = model.space
    fractions = np.arange(1, _SAMPLES * space.size + 1).reshape(_SAMPLES, -1) ** 2 * 0.618 % 1
    positions = space.low + fractions.astype(space.low.dtype) * (space.high - space.low)
    positions = jnp.where(space.whole, jnp.rint(positions), positions)
    return jax.vmap(lambda x: values_and_errors(model, x, space.reals(x)))(positions)


class _Store:
    """A run's state in a checkpoint."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        problem: Problem,
        key: PRNGKey,
        args: PyTree,
        request: Request,
    ) -> None:
        self.file = Checkpoint(path, "run", describe_search(problem, key, args, request))
        self.call = (problem, key, Arguments.of(args), request)
        self.sample, self.errors = jax.device_get(_sample(problem, Arguments.of(args)))

    @staticmethod
    def _contents(state: State) -> dict[str, Any]:
        return {"step": state.step, "swarm": state._swarm, "history": state._history}

    def save(self, state: State, stop: _Stop) -> None:
        extras = {"sample": self.sample, "record": np.array(stop.record, float)}
        budget = {"swarms": state._request.swarms, "steps": state._request.steps}
        self.file.save(named(self._contents(state)) | extras, budget)

    def load(self, stop: _Stop) -> State | None:
        if (stored := self.file.load()) is None:
            return None
        arrays, budget = stored
        sample = arrays.get("sample", np.zeros(0))
        if sample.shape != self.sample.shape or not np.allclose(
            sample, self.sample, 1e-4, 16 * self.errors, equal_nan=True
        ):
            raise self.file.refusal(
                "belongs to another objective or other constraints", "Undo the change"
            )
        # The stored budget holds, because the default may differ between releases.
        request = dataclasses.replace(self.call[-1], **budget)
        like = self._contents(stepping.begin.eval_shape(*self.call[:-1], request)) | {
            "record": np.zeros(3)
        }
        contents = self.file.restore(like, arrays)
        stop.record = tuple(contents["record"].tolist())
        return State(contents["step"], contents["swarm"], contents["history"], request)
