"""What a block of swarms carries from step to step. The last axis of every array is the swarm."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..model.ranking import Score
from ..xla.fusion import overwrite, pin, unfolded
from ..xla.lanes import first_least, pick, rotations

UNEVALUATED = 3e38  # the objective of a design whose constraints ruled it out first
_OBJECTIVE, _VIOLATION = -2, -1  # their rows in a `Design`


class Design(NamedTuple):
    """Evaluated positions, packed into one array so that one kernel updates them."""

    rows: Array  # (variables + 2, particles, swarms): the position, then the score

    @classmethod
    def of(cls, position: Array, objective: Array, violation: Array) -> "Design":
        """Pack them. A failed evaluation gets an infinite score, so that NaN goes no further."""
        violation = pin(violation)
        defined = (jnp.abs(objective) < jnp.inf) & (violation < jnp.inf)
        objective = pin(jnp.where(defined, objective, jnp.inf))
        violation = jnp.where(objective < jnp.inf, violation, jnp.inf)
        return cls(jnp.concatenate([position, objective[None], violation[None]]))

    @property
    def position(self) -> Array:
        return self.rows[:_OBJECTIVE]

    @property
    def objective(self) -> Array:
        return self.rows[_OBJECTIVE]

    @property
    def violation(self) -> Array:
        return self.rows[_VIOLATION]

    def leader(self) -> "Design":
        """Each swarm's best design, as a swarm of one particle."""
        violation, objective, index = first_least(self.violation, self.objective)
        rows = [pick(self.position, index), objective[None], violation[None]]
        return Design(jnp.concatenate(rows)[:, None])

    def within(self, allowed: Array) -> Array:
        """Which designs have no more than the `allowed` violation."""
        return pin(self.violation <= allowed)

    def ring(self) -> "Ring":
        """The scores in each particle's neighbourhood."""
        return Ring(*(Score(*rows) for rows in rotations(self.rows[_OBJECTIVE:])))

    def replaced(self, condition: Array, new: "Design") -> "Design":
        """These designs, with the `new` ones in their place where the condition holds."""
        return Design(overwrite(pin(condition), new.rows, self.rows))


class Ring(NamedTuple):
    """The ring topology: a particle's neighbours are the next one and the previous one."""

    next: Score
    own: Score
    previous: Score


class Swarm(NamedTuple):
    position: Array  # (variables, particles, swarms)
    velocity: Array
    violation: Array  # (particles, swarms), at `position`
    personal_best: Design
    best: Design  # the best that each swarm has evaluated, with one particle
    weights: Array  # (constraints, 1, swarms): the reciprocal of each constraint's usual size
    tolerance: Array  # the same shape
    words: Array  # (2, swarms): the seed of the swarm's random numbers
    evaluations: Array  # (swarms,)
    memory: Any  # whatever else the method keeps


class Clock(NamedTuple):
    step: Array  # how many steps have been taken
    steps: Array  # how many there will be
    spent: Array | None = None  # the share of each swarm's evaluations, if those are limited

    @classmethod
    def of(cls, step: Any, steps: Any) -> "Clock":
        """Hide the numbers from XLA, so that `solve`, which knows them early, rounds as `run`."""
        return unfolded(cls(jnp.int32(step), jnp.int32(steps)))

    @property
    def progress(self) -> Array:
        if self.spent is not None:
            return self.spent
        return jnp.minimum(self.step.astype(float) / self.steps.astype(float), 1)
