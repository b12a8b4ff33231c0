"""What a step stores, and what it overwrites in place. Nothing here changes a value.

XLA would compute a cheap array again for each of its readers. So what passes between a method's
`plan`, `draw` and `update` is pinned here, and neither the methods nor the step need care.
"""

from typing import Any

from jax import Array

from ..variables.random import Attempt
from ..variables.space import Box
from ..xla.fusion import ordered_after, overwrite, pin
from .method import Mover, Trial
from .state import Clock, Swarm


def plan(method: Mover, box: Box, swarm: Swarm, clock: Clock) -> tuple[Any, Array]:
    """`Mover.plan`, with all that it holds for each particle stored."""
    record, allowed = method.plan(box, swarm, clock)
    fields = (pin(x) if getattr(x, "shape", None) == allowed.shape else x for x in record)
    return record._make(fields), allowed


def draw(method: Mover, box: Box, swarm: Swarm, plan: Any, attempt: Attempt) -> Array:
    """`Mover.draw`, stored."""
    return pin(method.draw(box, swarm, plan, attempt))


def replaced(condition: Array, new: Array, old: Array) -> Array:
    """`jnp.where`, in place."""
    return overwrite(pin(condition), new, old)


def moved(swarm: Swarm, trial: Trial) -> Swarm:
    """The swarm, with its accepted particles at their new positions."""
    new, accepted, velocity = trial.design, trial.accepted, pin(swarm.velocity)
    return swarm._replace(
        position=overwrite(ordered_after(velocity[0], accepted), new.position, swarm.position),
        velocity=velocity,
        violation=overwrite(accepted, new.violation, swarm.violation),
    )
