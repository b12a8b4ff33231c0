"""The method of Guo, Hu, Ye and Cao (2004)."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from chex import Numeric
from jax import Array

from ..model.lanes import pinned
from ..model.pytree import register, static
from ..model.space import Box, select
from .method import Method, Trial
from .moves import fly, inherit
from .random import Attempt, Noise, Purpose, fractions, tick
from .ranking import beats, leader, replace
from .state import Clock, Swarm

_NOVELTY = 0.25  # times the inertia: how often a `Choice` tries an option that it did not inherit


class _Aim(NamedTuple):
    seeds: Array  # hashed once for all the tries
    noise: Noise
    inertia: Array


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Classic(Method):
    """The paper's method and parameters, with nothing added.

    Each variable of each particle moves by Eq. 2 to 4, with fresh uniform `r1` and `r2`::

        inertia  = inertia_start - (inertia_start - inertia_end) * step / steps
        velocity = inertia * velocity + cognitive * r1 * (personal_best - position)
                                      + social * r2 * (swarm_best - position)
        position = nearest allowed value to (position + velocity)

    A move that breaks a constraint is drawn again, `max_tries` times in all. After that the
    particle stays where it is and loses its velocity.
    """

    particles: int = static(default=30)
    max_tries: int = static(default=20)
    _: dataclasses.KW_ONLY
    inertia_start: Numeric = 0.9
    inertia_end: Numeric = 0.4
    cognitive: Numeric = 1.496
    social: Numeric = 1.496

    polish = False

    def aim(self, box: Box, swarm: Swarm, clock: Clock) -> tuple[_Aim, Array]:
        inertia = self.inertia_start - (self.inertia_start - self.inertia_end) * clock.progress
        noise = Noise(swarm.words, tick(clock.step))
        aim = _Aim(noise.bits(Purpose.PULL, box.space.size, self.particles), noise, inertia)
        return aim, jnp.where(swarm.violation > 0, jnp.inf, 0.0)

    def draw(self, box: Box, swarm: Swarm, aim: _Aim, attempt: Attempt) -> Array:
        r1, r2 = fractions(aim.seeds, 2, attempt)
        bests = (swarm.personal_best.position, swarm.best.position)
        coefficients = (self.cognitive, self.social)
        target = fly(
            box.warp(swarm.position),
            aim.inertia * swarm.velocity,
            map(box.warp, bests),
            coefficients,
            (r1, r2),
        )

        def choose() -> Array:
            share = self.social * r2 / (self.cognitive * r1 + self.social * r2)
            return inherit(box, aim.noise, attempt, *bests, share, _NOVELTY * aim.inertia)

        return box.land(select(box.space.unordered, choose, target))

    def learn(self, swarm: Swarm, trial: Trial) -> Swarm:
        improved = pinned(beats(trial.design, swarm.personal_best))
        personal_best = replace(improved, trial.design, swarm.personal_best)
        return swarm._replace(personal_best=personal_best, best=leader(personal_best))
