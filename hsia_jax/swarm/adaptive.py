"""The default method: the paper's swarm, with a mix of moves and restarts that adapt."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from chex import Numeric
from jax import Array

from ..model.lanes import clip, pin, pinned, total
from ..model.pytree import register, static, where
from ..model.space import Box, select
from .method import Method, Trial
from .moves import anywhere, around, fly, hop, inherit, turned
from .random import Attempt, Noise, Purpose, tick
from .ranking import beats, leader, replace
from .state import UNEVALUATED, Clock, Design, Swarm

_FIRST_MIX = (0.2, 0.65)  # the share of moves that fly, and the stride of the others
_FLY_SHARES, _STRIDES = (0.03, 0.6), (0.15, 0.9)  # the least and the most that each may become
_GUIDED = 0.8  # the share of moves that have a guide
_PROGRESS = 1e-4  # a smaller relative gain is left to polish
_PACE = 0.15  # how fast the slack shrinks in a swarm's first life
_CROWDED = 0.45  # it shrinks while more than this share of the particles is within it


class _Dials(NamedTuple):
    """The numbers by which each swarm adapts."""

    fly_share: Array
    stride: Array
    slack: Array  # violations up to this rank as none
    stall: Array  # steps without progress
    patience: Array

    @classmethod
    def fresh(cls, slack: Array, patience: Numeric) -> "_Dials":
        return cls(*(jnp.full_like(slack, dial) for dial in (*_FIRST_MIX, slack, 0, patience)))

    @property
    def restarting(self) -> Array:
        return self.stall > self.patience


class Memory(NamedTuple):
    leader: Design  # the best design since the last restart
    first_slack: Array
    dials: Array  # stacked, so that one kernel updates them

    def read(self) -> _Dials:
        return _Dials(*self.dials)


class _Recipe(NamedTuple):
    """What each particle does in this step."""

    stride: Array  # zero if it flies
    crossover: Array
    guide: Array  # 0: none, 1 and 2: a neighbour, 3: the leader
    pairing: Array  # random bits that choose the partners
    ring: tuple[Design, ...]  # the scores of each left neighbour, particle and right neighbour
    noise: Noise


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Adaptive(Method):
    """The default method. docs/method.md explains each part and what it is worth.

    A particle either flies by the paper's Eq. 2 toward a good neighbour, or strides from its
    personal best along a difference of two others. The share that flies and the length of a
    stride follow the moves that succeed. A swarm that stalls starts again, with twice the patience.

    Args:
        particles: in each swarm.
        polish: finish each swarm's best design with derivatives, and try its neighbours.
        max_tries: draws of a move that breaks a constraint, each half as long as the last.
        repair: project moves onto the constraints. By default, only if there are equalities.
        inertia, attraction: the coefficients of Eq. 2.
        patience: steps without progress before the first restart.
        relaxation: the violation overlooked at first, relative to that of a random design.
        learning_rate: how fast the mix of moves adapts.
    """

    particles: int = static(default=32)
    polish: bool = static(default=True)
    _: dataclasses.KW_ONLY
    max_tries: int = static(default=1)
    repair: bool | None = static(default=None)
    inertia: Numeric = 0.62
    attraction: Numeric = 1.15
    patience: Numeric = 30.0
    relaxation: Numeric = 0.5
    learning_rate: Numeric = 0.1

    # The ablation benchmark overrides these.
    _hops: ClassVar[float] = 0.5  # discrete variables that hop, on average, in one stride
    _following: ClassVar[float] = 0.25  # the share of moves guided by the leader
    _least_crossover: ClassVar[float] = 0.4
    _flying: ClassVar[float] = 1.0  # multiplies the share of flights
    _growth: ClassVar[float] = 2.0  # of the patience, at each restart

    def repairs(self, has_equalities: bool) -> bool:
        return has_equalities if self.repair is None else bool(self.repair)

    def remember(self, first: Design, best: Design) -> Memory:
        broken = (first.violation > 0) & (first.objective < UNEVALUATED)
        logs = jnp.log(jnp.where(broken, first.violation, 1))
        logs, count = total(jnp.stack([logs, broken.astype(float)]), 1)
        slack = self.relaxation * jnp.exp(logs / jnp.maximum(count, 1))
        return Memory(best, slack, jnp.stack(_Dials.fresh(slack, self.patience)))

    def aim(self, box: Box, swarm: Swarm, clock: Clock) -> tuple[_Recipe, Array]:
        dials, noise = swarm.memory.read(), Noise(swarm.words, tick(clock.step))
        draws = noise.fractions(Purpose.RECIPE, 1, self.particles, 4)
        kind, length, crossover, follow = (draw[0] for draw in draws)
        ring = left, own, right = tuple(map(Design, around(swarm.personal_best.rows[-2:])))
        to_left = beats(left, own, dials.slack) & ~beats(right, left, dials.slack)
        guide = jnp.where(to_left, 1, jnp.where(beats(right, own, dials.slack), 2.0, 0.0))
        guide = jnp.where(follow < self._following, 3, jnp.where(follow < _GUIDED, guide, 0))
        flies, crossover = kind < self._flying * dials.fly_share, self._least_crossover + crossover
        stride = jnp.where(flies, 0, dials.stride * (0.6 + 0.8 * length))
        allowed = jnp.where((swarm.violation > 0) | dials.restarting, jnp.inf, 0.0)
        recipe = _Recipe(pin(stride), pin(crossover), pin(guide), tick(clock.step, 1), ring, noise)
        return recipe, allowed

    def draw(self, box: Box, swarm: Swarm, aim: _Recipe, attempt: Attempt) -> Array:
        recipe, pairing, noise, space = aim, aim.pairing, aim.noise, box.space
        memory, dials = swarm.memory, swarm.memory.read()
        own = box.warp(swarm.personal_best.position)
        guide = jnp.where(recipe.guide == 3, box.warp(memory.leader.position), own)
        for code, shift in ((1, 1), (2, -1)):
            guide = jnp.where(recipe.guide == code, turned(own, shift), guide)
        # All particles take partners at the same offsets, so that whole rows move, not elements.
        others = np.uint32(max(self.particles - 1, 1))
        first = 1 + ((pairing & 0xFFFF) % others).astype(jnp.int32)
        second = first + 1 + ((pairing >> 16) % others).astype(jnp.int32)
        partner = turned(own, first)

        r1, r2 = noise.fractions(Purpose.PULL, space.size, self.particles, 2, attempt)
        strides = recipe.stride > 0
        difference = recipe.stride * (guide - own + partner - turned(own, second))
        position, momentum = box.warp(swarm.position), self.inertia * swarm.velocity
        flight = fly(position, momentum, (own, guide), [self.attraction] * 2, (r1, r2))
        target = jnp.where(strides, own + jnp.where(r1 < recipe.crossover, difference, 0), flight)
        if self.max_tries > 1:
            target = own + (target - own) * jnp.exp2(-attempt.number.astype(float))

        rate = self._hops / max(int(space.whole.sum()), 1)
        hops = strides & (r2 < rate)
        target = select(
            space.whole, lambda: jnp.where(hops, hop(box, target, r2 < rate / 2), target), target
        )

        def choose() -> Array:
            theirs = jnp.where(strides & (r1 < 0.5), partner, guide)
            return inherit(box, noise, attempt, own, theirs, recipe.crossover / 2, rate)

        target = select(space.unordered, choose, target)
        return box.land(jnp.where(dials.restarting, anywhere(box, r1), target))

    def learn(self, swarm: Swarm, trial: Trial) -> Swarm:
        memory, new = swarm.memory, trial.design
        dials = memory.read()
        improved = trial.accepted & beats(new, trial.aim.ring[1], dials.slack)
        top, held = leader(new), memory.leader
        cheaper = top.objective < held.objective - _PROGRESS * jnp.abs(held.objective)
        nearer = top.violation < held.violation * (1 - 10 * _PROGRESS)
        progress = pinned(nearer | (cheaper & (top.violation <= held.violation)) | dials.restarting)
        adapted = self._adapt(memory, trial, improved, progress[0])
        return swarm._replace(
            velocity=jnp.where(pinned(trial.accepted & ~dials.restarting), swarm.velocity, 0),
            personal_best=replace(pinned(improved | dials.restarting), new, swarm.personal_best),
            best=replace(pinned(beats(top, swarm.best)), top, swarm.best),
            memory=Memory(replace(progress, top, held), memory.first_slack, adapted),
        )

    def _adapt(self, memory: Memory, trial: Trial, improved: Array, progress: Array) -> Array:
        dials, stride, (left, old, right) = memory.read(), trial.aim.stride, trial.aim.ring
        # Short moves improve on a personal best too easily, so a success must beat its neighbours.
        left, right = (beats(trial.design, side, dials.slack) for side in (left, right))
        success = pin((improved & left & right).astype(float))
        inside = (old.violation <= dials.slack).astype(float)
        flew, broken = (stride == 0).astype(float), (old.violation > 0).astype(float)
        terms = [success * term for term in (1, flew, stride**2, stride**3)]
        terms += [inside, inside * broken]
        wins, flights, squares, cubes, inside, leaning = total(jnp.stack(terms), 1)

        def follow(dial: Array, observed: Array, limits: tuple[float, float]) -> Array:
            change = jnp.where(jnp.isnan(observed), 0, observed - dial)
            return clip(dial + self.learning_rate * change, *limits)

        # Each longer life tightens more slowly, and does not count that time as a stall.
        crowded = inside > _CROWDED * self.particles
        pace = _PACE * (self.patience + 1) / (dials.patience + 1)
        slack = pin(dials.slack * jnp.where(crowded, jnp.exp(-pace), 1))
        tightening = crowded & (leaning > self.particles / 4) & (slack > 1e-5 * memory.first_slack)
        adapted = _Dials(
            fly_share=follow(dials.fly_share, flights / wins, _FLY_SHARES),
            # The mean stride is weighted toward long ones, since short ones succeed too easily.
            stride=follow(dials.stride, cubes / squares, _STRIDES),
            slack=slack,
            stall=jnp.where(progress, 0, dials.stall + (~tightening).astype(float)),
            patience=dials.patience,
        )
        fresh = _Dials.fresh(memory.first_slack, self._growth * dials.patience)
        return jnp.stack(where(dials.restarting, fresh, adapted))
