"""What a step stores, and what it overwrites in place. Nothing here changes a value.

XLA would compute a cheap array again for each of its readers. So what passes between a method's
`plan`, `draw` and `update` is pinned here, and neither the methods nor the step need care.
"""

from typing import Any

from jax import Array

from ..model.batch import Batch
from ..model.model import Model
from ..variables.space import Box
from ..xla.fusion import ordered_after, overwrite, pack, pin
from .method import Method, Trial
from .random import Attempt
from .state import Clock, Swarm


def first_values(batch: Batch, position: Array) -> tuple[Array, Array, Array, Array]:
    """The positions, and there the objective, the constraints and the sizes of their terms."""
    position = pin(position)
    objective, constraints, term_sizes = batch.map(Model.with_term_sizes, position)
    none = [position[:0]]
    return position, objective[0], pack(constraints or none), pack(term_sizes or none)


def plan(method: Method, box: Box, swarm: Swarm, clock: Clock) -> tuple[Any, Array]:
    """`Method.plan`, with all that it holds for each particle stored."""
    record, allowed = method.plan(box, swarm, clock)
    fields = (pin(x) if getattr(x, "shape", None) == allowed.shape else x for x in record)
    return record._make(fields), allowed


def draw(method: Method, box: Box, swarm: Swarm, plan: Any, attempt: Attempt) -> Array:
    """`Method.draw`, stored."""
    return pin(method.draw(box, swarm, plan, attempt))


def moved(swarm: Swarm, trial: Trial) -> Swarm:
    """The swarm, with its accepted particles at their new positions."""
    new, accepted, velocity = trial.design, trial.accepted, pin(swarm.velocity)
    return swarm._replace(
        position=overwrite(ordered_after(velocity[0], accepted), new.position, swarm.position),
        velocity=velocity,
        violation=overwrite(accepted, new.violation, swarm.violation),
    )
