"""Rounds of swarms, as a search that a plan can hold."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ..execution.designs import map_designs
from ..execution.rounds import Inputs, Round
from ..model.batch import Batch
from ..model.ranking import Scored
from ..nlp.feasibility import Solution
from ..nlp.incumbents import Incumbents, Scales
from ..nlp.repair import repair
from ..pytree import assign
from ..results.fields import Info
from ..variables.random import swarm_words
from ..xla.stages import stage
from ..xla.staging import fori_loop, traced_once
from . import step as swarm_step
from .state import Clock, Design, Swarm

_repair = traced_once(repair)


def _transposed(tree: Any) -> Any:
    """Switch between the swarm axis first, as it is stored, and last, as it is computed."""
    return jax.tree.map(jnp.transpose, tree)


@dataclasses.dataclass(frozen=True)
class Swarms:
    """Independent swarms, which are scattered afresh in each round."""

    name: ClassVar[str] = "swarms"
    is_exact: ClassVar[bool] = False
    jobs: int
    rounds: tuple[Round, ...]
    tries: int  # draws of a move, at most
    work: float = 0
    first_repair: int | None = None  # the step from which moves are repaired, if they ever are
    is_elitist: bool = False  # whether each swarm's incumbent joins it in the next round

    def __str__(self) -> str:
        steps, count = self.rounds[-1].last, len(self.rounds)
        length = f"up to {steps:,} steps in {count} rounds" if count > 1 else f"{steps:,} steps"
        return f"{self.jobs:,} swarm{'s' * (self.jobs > 1)}, {length}"

    def init(self, batch: Batch, inputs: Inputs, index: Array, kept: Incumbents | None) -> Swarm:
        """Scatter and evaluate the swarms of those numbers."""
        start, elite = inputs.start, None
        if start is not None:
            start = jnp.broadcast_to(start, (len(index), *start.shape[-2:])).T
        if kept and self.is_elitist:
            designs = kept.solution(batch.model)
            elite = jnp.where(designs.violation < jnp.inf, designs.position.T, jnp.nan)
        words = swarm_words(inputs.words, index)
        swarm = stage(swarm_step.init)(batch, inputs.method, words, index, start, elite)
        if kept:
            swarm = swarm._replace(evaluations=swarm.evaluations + kept.evaluations)
        return _transposed(swarm)

    def advance(
        self,
        batch: Batch,
        inputs: Inputs,
        state: tuple[Swarm, Info | None],
        round_: Round,
        span: tuple[Any, Any],
    ) -> tuple[Swarm, Info | None]:
        """Take a span of the round's steps, which are numbered on from those of earlier rounds."""

        def take_step(step: Array, carry: tuple[Swarm, Info | None]) -> tuple[Swarm, Info | None]:
            swarm, history = carry
            swarm, report = self._step(batch, inputs, swarm, round_, step)
            return swarm, history and history.with_step(step, report(), 0)

        return _transposed(stage(fori_loop)(*span, take_step, _transposed(state)))

    def step(self, batch: Batch, inputs: Inputs, swarm: Swarm, step: Array) -> tuple[Swarm, Info]:
        """Take one step of the first round, and report on it."""
        swarm, report = self._step(batch, inputs, _transposed(swarm), self.rounds[0], step)
        return _transposed((swarm, report()))

    def _step(
        self, batch: Batch, inputs: Inputs, swarm: Swarm, round_: Round, step: Array
    ) -> tuple[Swarm, Callable[[], Info]]:
        def repair_all(position: Array, wanted: Array) -> tuple[Array, Array]:
            wanted &= step >= self.first_repair if self.first_repair else True
            position, evaluations = map_designs(batch, _repair, position.T, wanted.T, depth=2)
            return position.T, jnp.sum(evaluations, 1)

        method, clock = copy.copy(inputs.method), Clock.of(step - round_.first, round_.steps)
        assign(method, max_tries=self.tries)
        repair = None if self.first_repair is None else repair_all
        most = inputs.allowance.evaluations if inputs.allowance else None
        return swarm_step.step(batch, method, swarm, clock, repair, most)

    def finish(
        self, batch: Batch, state: tuple[Swarm, Info | None]
    ) -> tuple[Incumbents, Info | None, None]:
        """Each swarm's best design, as the swarm judged it."""

        def best_of_one(swarm: Swarm) -> Incumbents:
            best, scales = Design(swarm.best.rows[0]), Scales(swarm.tolerance[0], swarm.weights[0])
            design = Solution.scored(batch.model, best.position, best.objective, best.violation)
            return Incumbents.of(scales, design, swarm.evaluations)

        return jax.vmap(best_of_one)(state[0]), state[1], None

    def progress(self, swarm: Swarm) -> tuple[Scored, Array, Array]:
        return Design(swarm.best.rows.T), swarm.violation == 0, swarm.evaluations
