"""The method of Guo, Hu, Ye and Cao (2004)."""

import dataclasses
from typing import Any, NamedTuple

from chex import Numeric
from jax import Array

from ..pytree import register, static
from ..variables.random import Attempt, Noise, Purpose, fractions, tick
from ..variables.space import Box, in_rows
from .method import Mover, Trial, strictly_feasible, with_new_bests
from .moves import categorical_move, move_arrangements, pso_move
from .state import Clock, Swarm

_NOVELTY = 0.25  # times the inertia: how often a `Choice` tries an option that it did not inherit


class _Flight(NamedTuple):
    seeds: Array  # hashed once for all the tries
    noise: Noise
    inertia: Array


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Classic(Mover):
    """The paper's method and parameters, with nothing added.

    Each variable of each particle moves by Eq. 2 to 4, with fresh uniform `r1` and `r2`::

        inertia  = inertia_start - (inertia_start - inertia_end) * step / steps
        velocity = inertia * velocity + cognitive * r1 * (personal_best - position)
                                      + social * r2 * (swarm_best - position)
        position = nearest allowed value to (position + velocity)

    A move that breaks a constraint is drawn again, `max_tries` times in all. After that the
    particle stays where it is and loses its velocity. With `polish`, the swarms' best designs get
    the same local search as those of `Adaptive`.
    """

    particles: int = static(default=30)
    max_tries: int = static(default=20)
    _: dataclasses.KW_ONLY
    inertia_start: Numeric = 0.9
    inertia_end: Numeric = 0.4
    cognitive: Numeric = 1.496
    social: Numeric = 1.496
    polish: bool = static(default=False)

    def settings(self) -> dict[str, Any]:
        """Checkpoints from before version 0.4 have no `polish`, so it is named only if it is on."""
        return {name: x for name, x in super().settings().items() if name != "polish" or x}

    def plan(self, box: Box, swarm: Swarm, clock: Clock) -> tuple[_Flight, Array]:
        inertia = self.inertia_start - (self.inertia_start - self.inertia_end) * clock.progress
        noise = Noise(swarm.words, tick(clock.step))
        plan = _Flight(noise.bits(Purpose.PULL, box.space.size, self.particles), noise, inertia)
        return plan, strictly_feasible(swarm)

    def draw(self, box: Box, swarm: Swarm, plan: _Flight, attempt: Attempt) -> Array:
        r1, r2 = fractions(plan.seeds, 2, attempt)
        bests = (swarm.personal_best.position, swarm.best.position)
        coefficients = (self.cognitive, self.social)
        target = pso_move(
            box.warp(swarm.position),
            plan.inertia * swarm.velocity,
            map(box.warp, bests),
            coefficients,
            (r1, r2),
        )

        def choose() -> Array:
            share = self.social * r2 / (self.cognitive * r1 + self.social * r2)
            return categorical_move(
                box, plan.noise, attempt, *bests, share, _NOVELTY * plan.inertia
            )

        position = box.land(in_rows(box.space.unordered, choose, target))
        return move_arrangements(box.space, plan.noise, attempt, position, bests)

    def update(self, swarm: Swarm, trial: Trial) -> Swarm:
        return with_new_bests(swarm, trial)
