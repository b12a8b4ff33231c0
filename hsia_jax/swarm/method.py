"""What the swarm step asks of a method."""

import abc
import dataclasses
import math
from typing import Any, NamedTuple

from jax import Array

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

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if field.type is int or (field.type == int | None and value is not None):
                assign(self, **{field.name: check_size(field.name, value)})
            elif field.type in (bool, bool | None):
                check_flag(field.name, value)
            elif not field.metadata.get("static") and not is_traced(value):
                assign(self, **{field.name: _check_number(field.name, value)})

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
