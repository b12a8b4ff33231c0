"""A `Rule` as the swarm step takes it: its functions of one swarm, mapped over a block."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.ranking import Score, beats
from ..pytree import float_type, register, static
from ..variables.arrangements import Permutation
from ..variables.random import Attempt, Noise, Purpose, tick
from ..variables.space import Box, with_rows
from ..xla.reuse.programs import BoundedJit
from ..xla.reuse.replay import Outlined
from .method import Mover, Trial, strictly_feasible, with_new_bests
from .state import Clock, Design, Swarm


class SwarmView(NamedTuple):
    """One swarm, as a `Rule` sees it."""

    position: Array  # (particles, variables)
    velocity: Array  # the last move, or zero if that was refused
    personal_best: Array
    rank: Array  # (particles,): of the personal bests, with 0 the best
    best: Array  # (variables,)
    low: Array
    high: Array

    @classmethod
    def of(cls, box: Box, swarm: Swarm) -> "SwarmView":
        """The views of a block, along a last axis of swarms."""
        by_particle = (
            box.warp(swarm.position),
            swarm.velocity,
            box.warp(swarm.personal_best.position),
        )
        by_variable = jnp.broadcast_arrays(*map(box.warp, (swarm.best.position, box.low, box.high)))
        rows = [jnp.swapaxes(x, 0, 1) for x in by_particle]
        return cls._make([*rows, _ranks(swarm.personal_best), *(x[:, 0] for x in by_variable)])

    @classmethod
    def example(cls, particles: int, size: int) -> "SwarmView":
        """A fixed, arbitrary swarm."""
        numbers = np.arange(3 * particles * size).reshape(3, particles, size) ** 2 * 0.618 % 1
        by_particle, low = numbers.astype(float_type()), np.zeros(size, float_type())
        rank = np.arange(particles, dtype=np.int32)
        return cls._make([*by_particle, rank, by_particle[-1, 0], low, low + 1])


def _ranks(designs: Design) -> Array:
    """How many designs are ahead of each. Of equal ones, the first is ahead."""
    rival = Score(designs.objective[:, None], designs.violation[:, None])
    is_earlier = ~np.tri(len(designs.objective), dtype=bool)[..., None]
    is_ahead = jnp.where(is_earlier, ~beats(designs, rival), beats(rival, designs))
    return jnp.sum(is_ahead, 0, dtype=jnp.int32)


class _Turn(NamedTuple):
    box: Box
    view: SwarmView
    step: Array


@register
@dataclasses.dataclass(frozen=True, eq=False)
class TracedRule(Mover):
    """Its numbers are leaves, so rules that differ only in those share their compiled code."""

    move: Outlined
    learn: Outlined
    first_memory: Outlined
    particles: int = static()
    max_tries: int = static()
    polish: bool = static()
    size: int = static()  # of a position

    draws_apart = False

    def __post_init__(self) -> None:
        """Its `Rule` was checked."""

    def settings(self) -> dict[str, Any]:
        """The functions are told apart by what they make of one fixed swarm, to four digits."""
        sizes = {"particles": self.particles, "max_tries": self.max_tries, "polish": self.polish}
        marks = {name: f"{float(mark):.4g}" for name, mark in _fingerprints(self).items()}
        return {"method": "Rule", **sizes, **marks}

    def remember(self, first: Design, best: Design, constrained: bool) -> Any:
        return self.first_memory.in_lanes(first.rows.shape[-1])

    def plan(self, box: Box, swarm: Swarm, clock: Clock) -> tuple[_Turn, Array]:
        return _Turn(box, SwarmView.of(box, swarm), clock.step), strictly_feasible(swarm)

    def draw(self, box: Box, swarm: Swarm, plan: _Turn, attempt: Attempt) -> Array:
        words = Noise(swarm.words, tick(plan.step, attempt.number)).bits(Purpose.PULL, 2, 1)[:, 0]
        target = jnp.swapaxes(
            self.move.in_lanes(words.shape[1], plan.view, swarm.memory, words), 0, 1
        )
        position = jnp.where(jnp.isnan(target), swarm.position, box.land(target))
        for variable, part in box.space.arrangements():
            # An order is read from the coordinates as they came, which rounding would tie.
            wanted = jnp.where(jnp.isnan(target), position, target)[part]
            wanted = wanted if isinstance(variable, Permutation) else jnp.rint(wanted)
            position = with_rows(position, part, variable.legal(wanted.T).T)
        return position

    def update(self, swarm: Swarm, trial: Trial) -> Swarm:
        improved = beats(trial.design, swarm.personal_best)
        swarm = with_new_bests(swarm, trial)
        position = jnp.where(trial.accepted, trial.design.position, swarm.position)
        view = SwarmView.of(trial.plan.box, swarm._replace(position=position))
        return swarm._replace(
            memory=self.learn.in_lanes(improved.shape[1], view, swarm.memory, improved)
        )


@BoundedJit
def _fingerprints(rule: TracedRule) -> dict[str, Array]:
    def mark(tree: Any) -> Array:
        leaves = (jnp.nan_to_num(jnp.abs(x).astype(float)).ravel() for x in jax.tree.leaves(tree))
        return sum((jnp.sum(x * np.linspace(1, 2, len(x))) for x in leaves), jnp.zeros(()))

    view, memory = SwarmView.example(rule.particles, rule.size), rule.first_memory()
    return {
        "move": mark(rule.move(view, memory, np.array([1, 2], np.uint32))),
        "memory": mark(memory),
        "learn": mark([rule.learn(view, memory, view.rank % n == 0) for n in (2, 100)]),
    }
