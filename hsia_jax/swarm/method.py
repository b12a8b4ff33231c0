"""What a caller passes as a method, and what the swarm step asks of one."""

import abc
import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..model.ranking import beats
from ..pytree import assign, check_flag, check_size
from ..variables.random import Attempt
from ..variables.space import Box
from ..xla.tracers import is_traced
from .state import Clock, Design, Swarm


class Trial(NamedTuple):
    """Where the particles tried to go, and which of them got there."""

    design: Design
    accepted: Array
    plan: Any
    constrained: bool = True


class Method(abc.ABC):
    """Settings of a search. Sizes and switches are static; numbers are traced."""

    particles: int
    max_tries: int | None
    polish: bool

    @abc.abstractmethod
    def for_size(self, size: int) -> "Mover":
        """The method as the step takes it, for positions of so many coordinates."""


class Mover(Method):
    """The parts of a step that differ between methods."""

    # Whether one draw can take a different try for each particle.
    draws_apart: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if field.type is int or (field.type == int | None and value is not None):
                assign(self, **{field.name: check_size(field.name, value)})
            elif field.type in (bool, bool | None):
                check_flag(field.name, value)
            elif not field.metadata.get("static") and not is_traced(value):
                assign(self, **{field.name: _check_number(field.name, value)})

    def for_size(self, size: int) -> "Mover":
        return self

    def settings(self) -> dict[str, Any]:
        """What tells it from another method, for a record or a checkpoint."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        settings = {field.name: getattr(self, field.name) for field in fields}
        # Left open, it is described as its usual value. A run's notes hold the value that it took.
        return {"method": type(self).__name__, **settings, "max_tries": self.tries}

    @property
    def is_open(self) -> bool:
        """Whether the planner may choose the search and its rounds."""
        return False

    @property
    def tries(self) -> int:
        return self.max_tries or 1

    def repairs(self, by_default: bool) -> bool:
        """Whether moves are projected onto the constraints."""
        return False

    def remember(self, first: Design, best: Design, constrained: bool) -> Any:
        """The method's memory, given the first particles and the best of them."""
        return ()

    @abc.abstractmethod
    def plan(self, box: Box, swarm: Swarm, clock: Clock) -> tuple[Any, Array]:
        """A named tuple that this step's tries share, and the violation that each may accept.

        That is zero or infinite.
        """

    @abc.abstractmethod
    def draw(self, box: Box, swarm: Swarm, plan: Any, attempt: Attempt) -> Array:
        """One try at a move: a legal position for each particle."""

    @abc.abstractmethod
    def update(self, swarm: Swarm, trial: Trial) -> Swarm:
        """Update the bests and the memory."""


def strictly_feasible(swarm: Swarm) -> Array:
    """The paper's allowance of violation: a particle that is feasible must stay so."""
    return jnp.where(swarm.violation > 0, jnp.inf, 0.0)


def with_new_bests(swarm: Swarm, trial: Trial) -> Swarm:
    improved = beats(trial.design, swarm.personal_best)
    personal_best = swarm.personal_best.replaced(improved, trial.design)
    return swarm._replace(personal_best=personal_best, best=personal_best.leader())


def _check_number(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(
            f"`{name}` is {value!r}. Give one number; to try several, use jax.vmap."
        ) from None
    if not (math.isfinite(number) and number >= 0):
        raise ValueError(f"`{name}` is {number}. Give a finite number, zero or more.")
    return number
