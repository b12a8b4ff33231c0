"""A search that the host takes forward a few steps at a time, through its rounds."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array

from ..model.instance import Instance
from ..model.model import Model
from ..model.ranking import feasible_objective
from ..results.result import Result
from ..solver import state as stages
from ..solver.exhaustive import Scan
from ..solver.finals import Finals, Found
from ..solver.state import State
from ..swarm.state import Design
from ..xla.reuse.programs import BoundedJit
from .progress import Progress

_CHUNK_SECONDS = 0.2  # how long Ctrl-C and the time limit may have to wait, outside polish


class ChunkedSearch:
    """Its `state` is always one to resume from. At the end of a round, it is from before polish."""

    def __init__(self, instance: Instance, key: PRNGKey, state: State, began: float) -> None:
        self.state = state
        self.finished = False
        self._instance = instance
        self._key = key
        self._began = began
        self._chunk = 1
        self._polished: Found | None = None  # of this very state

    @property
    def step(self) -> int:
        return int(self.state.step)

    @property
    def awaits_polish(self) -> bool:
        return self._polished is None and self.step == self._end_of(self.state)

    @staticmethod
    def _end_of(state: State) -> int:
        options = state._options
        return options.rounds[int(state._round)].last if options.rounds else options.steps

    def advance(self, limit: float) -> None:
        """Take a chunk of steps, up to `limit` at most. After a polish, the next round begins."""
        state = self.state
        if self._polished:
            state = stages.begin_next(self._instance, self._key, state, self._polished)
        first = self.step
        last = int(min(first + self._chunk, self._end_of(state), limit))
        tick = time.monotonic()
        state = jax.block_until_ready(stages.advance(self._instance, state, np.int32(last)))
        self.state, self._polished = state, None
        pace = (last - first) / max(time.monotonic() - tick, 1e-6)
        self._chunk = max(min(int(pace * _CHUNK_SECONDS), 4 * self._chunk), 1)

    def polish(self) -> None:
        """End the round, and with it the search if the swarms agree."""
        found, settled = stages.conclude(self._instance, self.state)
        self.finished, self._polished = bool(settled), found

    def result(self) -> Result:
        found = self._polished or stages.conclude(self._instance, self.state)[0]
        return jax.block_until_ready(stages.result_of(self._instance, self.state._options, found))

    def progress(self) -> Progress:
        state = self.state
        kept = self._polished[0] if self._polished and state._kept else state._kept
        summary = jax.device_get(_summary(self._instance, state, kept))
        best, violation, share, evaluations = map(float, summary)
        return Progress(
            step=self.step,
            steps=self.step if self.finished else state._options.steps,
            best=-best if self._instance.maximize else best,
            violation=violation,
            feasible_share=share,
            evaluations=int(evaluations),
            seconds=time.monotonic() - self._began,
        )


@BoundedJit
def _summary(instance: Instance, state: State, kept: Finals | None) -> tuple[Array, ...]:
    swarm = state._swarm
    is_scan = isinstance(swarm, Scan)
    bests = swarm.bests if is_scan else Design(swarm.best.rows.T)
    best = jnp.min(feasible_objective(bests))
    evaluations = swarm.evaluations
    if kept:
        best = jnp.minimum(best, jnp.min(feasible_objective(kept.solution(Model.of(instance)))))
        evaluations = jnp.maximum(evaluations, kept.evaluations)
    violation = jnp.where(best < jnp.inf, 0, jnp.min(bests.violation))
    return (
        best,
        violation,
        jnp.mean(bests.violation == 0 if is_scan else state.feasible),
        jnp.sum(evaluations),
    )
