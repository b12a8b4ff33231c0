"""A search that the host takes forward a few steps at a time, through its rounds."""

import math
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.ranking import feasible_objective
from ..nlp.incumbents import Incumbents
from ..results.result import Result
from ..solver.driver import Found, Pause, Task, begin, conclude
from ..solver.solve import finish_with
from ..solver.threads import advance_in_threads
from ..xla.float64 import unstowed
from ..xla.reuse.programs import BoundedJit
from .progress import Progress

_CHUNK_SECONDS = 0.1  # how long Ctrl-C and the time limit may have to wait, outside polish
_SLOWEST = 8e-9  # seconds for a unit of counted work: a slow machine, and a polish that runs long
_LEAST_SHARE = 1e-4  # of a polish
_CAUTION = 1.5  # a longer polish is expected to take so many times its proportion


class ChunkedSearch:
    """Its `pause` is always one to resume from. At the end of a round, it is from before polish."""

    def __init__(self, task: Task, pause: Pause, threads: int, began: float) -> None:
        self.task = task
        self.pause = pause
        self.finished = False
        self.deadline = math.inf  # for polish, on the clock of `time.monotonic`
        self.is_cut_short = False  # whether a round's polish was, so that the search cannot go on
        self._threads = threads
        self._began = began
        self._chunk = 1
        self._polished: Found | None = None  # of this very pause
        self._judged: tuple[Any, Any] = (None, None)  # a pause, and its result

    @property
    def step(self) -> int:
        return int(self.pause.step)

    @property
    def awaits_polish(self) -> bool:
        return self._polished is None and self.step == self._end_of(self.pause)

    def _end_of(self, pause: Pause) -> int:
        return self.task.plan.rounds[int(pause.round)].last

    def advance(self, limit: float) -> None:
        """Take a chunk of steps, up to `limit` at most. After a polish, the next round begins."""
        pause, first = self.pause, self.step
        if self._polished:
            pause = begin(self.task, pause.round + 1, self._polished)
        last = np.int32(min(first + self._chunk, self._end_of(pause), limit))
        tick = time.monotonic()
        state, history = jax.block_until_ready(
            advance_in_threads(self.task, pause, last, self._threads)
        )
        self.pause, self._polished = (
            pause._replace(step=jnp.asarray(last), state=state, history=history),
            None,
        )
        pace = (last - first) / max(time.monotonic() - tick, 1e-6)
        self._chunk = max(min(int(pace * _CHUNK_SECONDS), 4 * self._chunk), 1)

    def polish(self) -> None:
        """End the round, and with it the search if the swarms agree."""
        self._polished, settled, share = self._concluded()
        self.is_cut_short = share < 1
        self.finished = bool(settled) and not self.is_cut_short

    def _concluded(self) -> tuple[Found, Array, float]:
        """`conclude`, with the share of its work that fits before the deadline, and that share.

        If all of it may not fit, a brief polish is timed, and then longer ones while they fit.
        """
        task, pause = self.task, self.pause
        longest = _SLOWEST * task.plan.polish_work(task.plan.rounds[int(pause.round)])
        left = self.deadline - time.monotonic()
        if longest <= max(left, _CHUNK_SECONDS / 2):
            return *conclude(task, pause, 1.0), 1.0
        program = conclude.compiled_for(task, pause, 1.0)
        share = max((self.deadline - time.monotonic()) / 2 / longest, _LEAST_SHARE)
        while True:
            tick = time.monotonic()
            found, settled = jax.block_until_ready(program(task, pause, share))
            now = time.monotonic()
            longer = min(share * (self.deadline - now) / (_CAUTION * (now - tick + 1e-6)), 1)
            if share == 1 or longer < min(2 * share, 1):
                return found, settled, share
            share = float(longer)

    def result(self) -> Result:
        if self._judged[0] is not self.pause:
            found = self._polished or self._concluded()[0]
            self._judged = self.pause, jax.block_until_ready(finish_with(self.task, found))
        return self._judged[1]

    def progress(self) -> Progress:
        pause = self.pause
        kept = self._polished.incumbents if self._polished and pause.kept else pause.kept
        summary = jax.device_get(_summary(self.task, pause.state, kept))
        best, violation, share, evaluations = map(float, summary)
        return Progress(
            step=self.step,
            steps=self.step if self.finished else self.task.plan.steps,
            best=-best if self.task.model.maximize else best,
            violation=violation,
            feasible_share=share,
            evaluations=int(evaluations),
            seconds=time.monotonic() - self._began,
        )


@BoundedJit
def _summary(task: Task, state: Any, kept: Incumbents | None) -> tuple[Array, ...]:
    bests, feasible, evaluations = task.plan.algorithm.progress(unstowed(state))
    best = jnp.min(feasible_objective(bests))
    if kept:
        best = jnp.minimum(best, jnp.min(feasible_objective(kept.solution(task.model))))
        evaluations = jnp.maximum(evaluations, kept.evaluations)
    violation = jnp.where(best < jnp.inf, 0, jnp.min(bests.violation))
    return best, violation, jnp.mean(feasible), jnp.sum(evaluations)
