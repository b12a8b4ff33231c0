"""One swarm whose designs are evaluated in Python, by the parts of the compiled step."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.ranking import best_first
from ..pytree import PyTree
from ..swarm.method import Mover, Trial
from ..swarm.state import Clock, Design, Swarm
from ..swarm.step import accept, first_positions, first_swarm
from ..variables.random import Attempt, key_words, swarm_words
from ..variables.sampling import at_every_scale
from ..variables.space import Box, Space
from .on_host import compiled, on_host, padded


@compiled
def _scatter(
    space: Space, method: Mover, key: Array, start: Array | None, fractions: Array | None
) -> tuple[Array, Array]:
    box, index = Box.of(space), jnp.zeros(1, np.int32)
    words = swarm_words(key, index)
    if fractions is not None:
        return words, box.land(at_every_scale(box, fractions.T[..., None]))[..., 0].T
    seeds = None if start is None else start.T[..., None]
    return words, first_positions(box, method.particles, words, index, seeds)[..., 0].T


def _design(position: Array, objective: Array, violation: Array) -> Design:
    return Design.of(position.T[..., None], objective[:, None], violation[:, None])


@compiled
def _begin(space: Space, method: Mover, words: Array, *evaluated: Array) -> Swarm:
    none = jnp.zeros((0, 1, 1))  # the host weighs the constraints
    return first_swarm(Box.of(space), method, words, _design(*evaluated), none, none)


@compiled
def _draw(
    space: Space, method: Mover, swarm: Swarm, clock: Clock, attempt: Array
) -> tuple[Array, Array]:
    box = Box.of(space)
    plan, allowed = method.plan(box, swarm, clock)
    return method.draw(box, swarm, plan, Attempt(attempt, method.tries))[..., 0].T, allowed[:, 0]


@compiled
def _accept(
    space: Space, method: Mover, swarm: Swarm, clock: Clock, originals: Array, *evaluated: Array
) -> Swarm:
    box = Box.of(space)
    design = _design(*evaluated)
    plan, allowed = method.plan(box, swarm, clock)
    plan = jax.tree.map(lambda x: x[originals] if jnp.shape(x) == allowed.shape else x, plan)
    return accept(box, method, swarm, Trial(design, design.violation <= allowed, plan))


class HostSwarm:
    """Call `draw`, evaluate the positions, and hand the results to `accept`.

    It may have more `places` than particles, so that swarms of many sizes share one compilation.
    The spare ones repeat the particles.
    """

    def __init__(
        self, variables: PyTree, method: Mover, steps: int, places: int | None = None
    ) -> None:
        self.space: Space = on_host(Space.of)(variables)
        self.particles = method.particles
        self.method = dataclasses.replace(method, particles=places or self.particles)  # type: ignore[type-var]
        self.steps = steps
        self.step = 0
        self.swarm: Any = None
        self._originals = np.arange(self.method.particles) % self.particles

    def scatter(self, key: Any, start: Any = None, fractions: np.ndarray | None = None) -> None:
        """Set the `first` positions: at random with some at `start`, or at those `fractions`."""
        if start is not None:
            start = np.clip(start, self.space.low, self.space.high)
        if fractions is not None:
            fractions = padded(fractions, self.method.particles, self.space.size)
        # A key that was made on a GPU would take the work there.
        key, start = jax.device_get((key_words(key), start))
        self.words, first = _scatter(self.space, self.method, key, start, fractions)
        self.first = first[: self.particles].copy()

    @property
    def _clock(self) -> Clock:
        return Clock(np.int32(self.step), np.int32(self.steps))  # type: ignore[arg-type]

    def draw(self, attempt: int) -> tuple[np.ndarray, np.ndarray]:
        """One try at each particle's move, and the violation that it may accept."""
        if self.swarm is None:
            return self.first, np.full(self.particles, np.inf)
        drawn, allowed = _draw(self.space, self.method, self.swarm, self._clock, attempt)
        return drawn[: self.particles], allowed[: self.particles]

    def accept(self, *evaluated: np.ndarray) -> None:
        """Take the positions, their objectives and their violations."""
        in_places = [array[self._originals] for array in evaluated]
        if self.swarm is None:
            self.swarm = _begin(self.space, self.method, self.words, *in_places)
            return
        context = (self.space, self.method, self.swarm, self._clock, self._originals)
        self.swarm = _accept(*context, *in_places)
        self.step += 1

    def personal_bests(self) -> Any:
        """A `Design` with a column for each particle."""
        return Design(self.swarm.personal_best.rows[:, : self.particles, 0])

    def ranked(self) -> Any:
        """The personal bests, best first, with the best ever found in the first place."""
        bests = self.personal_bests()
        rows = bests.rows[:, best_first(bests)]
        rows[:, 0] = self.swarm.best.rows[:, 0, 0]
        return Design(rows)

    def shapes(self) -> Swarm:
        """A swarm to restore a checkpoint into."""
        zeros = np.zeros(self.method.particles)
        return _begin(self.space, self.method, self.words, self.first, zeros, zeros)
