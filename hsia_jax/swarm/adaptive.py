"""The default method: the paper's swarm, with a mix of moves and restarts that adapt."""

import dataclasses
import enum
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from chex import Numeric
from jax import Array, lax

from ..model.ranking import beats, clearly_beats
from ..pytree import register, static
from ..variables.random import Attempt, Noise, Purpose, tick
from ..variables.sampling import at_every_scale
from ..variables.space import Box, in_rows
from ..xla.fusion import choose
from ..xla.lanes import clip, masked, rotated, total
from .method import Mover, Trial
from .moves import (
    bounce_back,
    categorical_move,
    creep,
    differential_mutation,
    move_arrangements,
    pso_move,
)
from .state import UNEVALUATED, Clock, Design, Ring, Swarm

_GUIDED = 0.8  # the share of moves that have a guide
_FIRST_FLIGHT_SHARE = 0.2
_FLIGHT_SHARE_RANGE = (0.03, 0.6)
_FIRST_SCALE_FACTOR = 0.65
_SCALE_FACTOR_RANGE = (0.15, 0.9)
_TIGHTENING_RATE = 0.15  # of epsilon, before the first restart
_CROWDED = 0.45  # epsilon shrinks while more than this share of the particles is within it
_NEGLIGIBLE_EPSILON = 1e-5  # relative to the first


class Parameters(NamedTuple):
    """What `Adaptive` adapts, with one value for each swarm."""

    flight_share: Array  # of the moves; the others are differential mutations
    scale_factor: Array  # F, the mean length of a mutation
    epsilon: Array  # violations up to this rank as none
    stall: Array  # steps without progress
    patience: Array  # the longest stall before a restart

    @classmethod
    def first(cls, epsilon: Array, patience: Numeric) -> "Parameters":
        values = (_FIRST_FLIGHT_SHARE, _FIRST_SCALE_FACTOR, epsilon, 0, patience)
        return cls(*(jnp.full_like(epsilon, value) for value in values))

    @property
    def restarting(self) -> Array:
        return self.stall > self.patience


class Memory(NamedTuple):
    leader: Design  # the best design since the last restart
    first_epsilon: Array
    stacked_parameters: Array  # so that one kernel updates them

    @property
    def parameters(self) -> Parameters:
        return Parameters(*self.stacked_parameters)


class _Tally(NamedTuple):
    """Sums over each swarm's particles in one step."""

    successes: Array
    successful_flights: Array
    scale_squares: Array  # of the successful mutations
    scale_cubes: Array
    within_epsilon: Array | None = None  # personal bests, if there are constraints
    infeasible_within_epsilon: Array | None = None

    @classmethod
    def of(
        cls, success: Array, scale_factor: Array, violation: Array | None, epsilon: Array
    ) -> "_Tally":
        """Count the successes. A flight is told by its `scale_factor` of zero."""
        flew = (scale_factor == 0).astype(float)
        terms = masked(success, [1, flew, scale_factor**2, scale_factor**3])
        if violation is not None:
            within = (violation <= epsilon).astype(float)
            terms += [within, within * (violation > 0).astype(float)]
        return cls(*total(jnp.stack(terms), axis=1))


def _learn_mix(old: Parameters, tally: _Tally, learning_rate: Numeric) -> Parameters:
    """Success-based adaptation: move the flight share and F toward those of the successes."""

    def follow(value: Array, observed: Array, limits: tuple[float, float]) -> Array:
        change = jnp.where(jnp.isnan(observed), 0, observed - value)
        return clip(value + learning_rate * change, *limits)

    flight_share = tally.successful_flights / tally.successes
    # A Lehmer mean favours long mutations, since short ones succeed too easily.
    scale_factor = tally.scale_cubes / tally.scale_squares
    return old._replace(
        flight_share=follow(old.flight_share, flight_share, _FLIGHT_SHARE_RANGE),
        scale_factor=follow(old.scale_factor, scale_factor, _SCALE_FACTOR_RANGE),
    )


def _tighten(
    memory: Memory, tally: _Tally, progress: Array, particles: int, first_patience: Numeric
) -> Parameters:
    """Shrink epsilon as the particles gather within it, and count the stall.

    After each restart it shrinks more slowly, and that time does not count as a stall.
    """
    old = memory.parameters
    if tally.within_epsilon is None or tally.infeasible_within_epsilon is None:
        return old._replace(stall=jnp.where(progress, 0, old.stall + 1))
    crowded = tally.within_epsilon > _CROWDED * particles
    rate = _TIGHTENING_RATE * (first_patience + 1) / (old.patience + 1)
    epsilon = old.epsilon * jnp.where(crowded, jnp.exp(-rate), 1)
    leaning = tally.infeasible_within_epsilon > particles / 4
    waiting = crowded & leaning & (epsilon > _NEGLIGIBLE_EPSILON * memory.first_epsilon)
    stall = jnp.where(progress, 0, old.stall + (~waiting).astype(float))
    return old._replace(epsilon=epsilon, stall=stall)


class _Guide(enum.IntEnum):
    """Whose best design a move is drawn toward."""

    OWN = 0
    NEXT = 1
    PREVIOUS = 2
    LEADER = 3


class _Plan(NamedTuple):
    """What each particle does in this step."""

    scale_factor: Array  # F of its differential mutation; zero if it flies
    crossover_rate: Array
    guide: Array
    pairing: Array  # random bits that choose the partners
    ring: Ring  # of the personal bests
    noise: Noise


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Adaptive(Mover):
    """The default method. docs/method.md explains each part.

    A particle either flies by the paper's Eq. 2 toward a good neighbour, or makes a differential
    mutation of its personal best with binomial crossover. The share that flies and the scale factor
    follow the moves that succeed. Designs are ranked by the epsilon-constrained rules. A swarm that
    stalls restarts, with twice the patience.

    Args:
        particles: in each swarm.
        polish: finish each swarm's best design with SQP, dives and a tabu walk.
        max_tries: draws of a move that breaks a constraint, each half as long as the last. By
            default one, or several if the objective costs far more than the constraint functions.
        repair: project moves onto the constraints. By default, if there are equalities and that
            is affordable.
        inertia, attraction: the coefficients of Eq. 2.
        patience: steps without progress before the first restart.
        relaxation: the first epsilon, relative to the violation of a random design.
        learning_rate: how fast the mix of moves adapts.
    """

    particles: int = static(default=32)
    polish: bool = static(default=True)
    _: dataclasses.KW_ONLY
    max_tries: int | None = static(default=None)
    repair: bool | None = static(default=None)
    inertia: Numeric = 0.62
    attraction: Numeric = 1.15
    patience: Numeric = 30.0
    relaxation: Numeric = 0.5
    learning_rate: Numeric = 0.1

    # `particle_swarm` and the ablation benchmark override these.
    _progress: ClassVar[float] = 1e-4  # a smaller relative gain is left to polish
    _leaps: ClassVar[float] = 0.0  # the chance that, after a discarded move, it starts at its guide
    _creeps: ClassVar[float] = 0.5  # discrete variables that creep, on average, in one mutation
    _following: ClassVar[float] = 0.25  # the share of moves guided by the leader
    _least_crossover: ClassVar[float] = 0.4
    _flying: ClassVar[float] = 1.0  # multiplies the share of flights
    _growth: ClassVar[float] = 2.0  # of the patience, at each restart

    @property
    def is_open(self) -> bool:
        return self.polish

    def repairs(self, by_default: bool) -> bool:
        return by_default if self.repair is None else bool(self.repair)

    def remember(self, first: Design, best: Design, constrained: bool) -> Memory:
        usual = _usual_violation(first) if constrained else jnp.ones_like(best.violation[0])
        epsilon = self.relaxation * usual
        return Memory(best, epsilon, jnp.stack(Parameters.first(epsilon, self.patience)))

    def plan(self, box: Box, swarm: Swarm, clock: Clock) -> tuple[_Plan, Array]:
        parameters = swarm.memory.parameters
        noise = Noise(swarm.words, tick(clock.step))
        draws = noise.fractions(Purpose.PLAN, 1, self.particles, 4)
        for_kind, for_scale, for_crossover, for_guide = (draw[0] for draw in draws)

        ring = swarm.personal_best.ring()
        guide = jnp.where(for_guide < _GUIDED, _best_in(ring, parameters.epsilon), _Guide.OWN.value)
        guide = jnp.where(for_guide < self._following, _Guide.LEADER.value, guide)
        flies = for_kind < self._flying * parameters.flight_share
        plan = _Plan(
            scale_factor=jnp.where(flies, 0, parameters.scale_factor * (0.6 + 0.8 * for_scale)),
            crossover_rate=self._least_crossover + for_crossover,
            guide=guide,
            pairing=tick(clock.step, 1),
            ring=ring,
            noise=noise,
        )
        return plan, jnp.where((swarm.violation > 0) | parameters.restarting, jnp.inf, 0.0)

    def draw(self, box: Box, swarm: Swarm, plan: _Plan, attempt: Attempt) -> Array:
        space = box.space
        r1, r2 = plan.noise.fractions(Purpose.PULL, space.size, self.particles, 2, attempt)
        own = box.warp(swarm.personal_best.position)
        guide = _guides(plan, own, box.warp(swarm.memory.leader.position))
        partners = _partners(plan, own)

        if self._leaps:
            is_stuck = total(jnp.abs(swarm.velocity)) == 0
            own = jnp.where(is_stuck & (r1[0] * 1024 % 1 < self._leaps), guide, own)
        mutates = plan.scale_factor > 0
        mutation = differential_mutation(own, guide, partners, plan.scale_factor)
        mutant = own + jnp.where(r1 < plan.crossover_rate, mutation, 0)
        momentum = self.inertia * swarm.velocity
        pulls = [self.attraction] * 2
        flight = pso_move(box.warp(swarm.position), momentum, (own, guide), pulls, (r1, r2))
        target = jnp.where(mutates, mutant, flight)
        if self.tries > 1:
            target = own + (target - own) * jnp.exp2(-attempt.number.astype(float))

        creep_rate = self._creeps / max(int(np.sum(space.discrete & ~space.arranged)), 1)

        def discrete_move() -> Array:
            creeps = mutates & (r2 < creep_rate)
            return jnp.where(creeps, creep(box, target, up=r2 < creep_rate / 2), target)

        def unordered_move() -> Array:
            theirs = jnp.where(mutates & (r1 < 0.5), partners[0], guide)
            share = plan.crossover_rate / 2
            return categorical_move(box, plan.noise, attempt, own, theirs, share, creep_rate)

        # Particles that stop on a bound can all gather there, and only polish would leave it.
        if not self.polish:
            unused_digits = r2 * 1024 % 1
            target = in_rows(
                ~space.discrete, lambda: bounce_back(box, own, target, unused_digits), target
            )
        target = in_rows(space.discrete, discrete_move, target)
        target = in_rows(space.unordered & ~space.arranged, unordered_move, target)
        restarting = swarm.memory.parameters.restarting
        position = box.land(jnp.where(restarting, at_every_scale(box, r1), target))
        if not space.arranged.any():
            return position
        parents = (jnp.where(mutates, own, guide), jnp.where(mutates, guide, partners[0]))
        return move_arrangements(space, plan.noise, attempt, position, parents, restarting)

    def update(self, swarm: Swarm, trial: Trial) -> Swarm:
        memory = swarm.memory
        restarting = memory.parameters.restarting
        new = trial.design
        improved = trial.accepted & beats(new, trial.plan.ring.own, memory.parameters.epsilon)
        top = new.leader()
        progress = (
            clearly_beats(top, memory.leader, self._progress, 10 * self._progress) | restarting
        )
        return swarm._replace(
            velocity=jnp.where(trial.accepted & ~restarting, swarm.velocity, 0),
            personal_best=swarm.personal_best.replaced(improved | restarting, new),
            best=swarm.best.replaced(beats(top, swarm.best), top),
            memory=memory._replace(
                leader=memory.leader.replaced(progress, top),
                stacked_parameters=self._adapt(memory, trial, improved, progress[0]),
            ),
        )

    def _adapt(self, memory: Memory, trial: Trial, improved: Array, progress: Array) -> Array:
        old = memory.parameters
        ring = trial.plan.ring
        # Short moves improve on a personal best too easily, so a success must beat its neighbours.
        success = improved & beats(trial.design, ring.next, old.epsilon)
        success &= beats(trial.design, ring.previous, old.epsilon)
        violation = ring.own.violation if trial.constrained else None
        tally = _Tally.of(success, trial.plan.scale_factor, violation, old.epsilon)
        adapted = _tighten(memory, tally, progress, self.particles, self.patience)
        adapted = _learn_mix(adapted, tally, self.learning_rate)
        restarted = Parameters.first(memory.first_epsilon, self._growth * old.patience)
        return jnp.stack(choose(old.restarting, restarted, adapted))


def _usual_violation(designs: Design) -> Array:
    """The geometric mean of the violations of the designs that break a constraint."""
    broken = (designs.violation > 0) & (designs.objective < UNEVALUATED)
    logs = jnp.log(jnp.where(broken, designs.violation, 1))
    log_sum, count = total(jnp.stack([logs, broken.astype(float)]), axis=1)
    return jnp.exp(log_sum / jnp.maximum(count, 1))


def _best_in(ring: Ring, epsilon: Array) -> Array:
    """The `_Guide` that is best in each particle's neighbourhood."""
    next_wins = beats(ring.next, ring.own, epsilon) & ~beats(ring.previous, ring.next, epsilon)
    previous_wins = beats(ring.previous, ring.own, epsilon)
    others = jnp.where(previous_wins, _Guide.PREVIOUS.value, _Guide.OWN.value)
    return jnp.where(next_wins, _Guide.NEXT.value, others)


def _guides(plan: _Plan, own: Array, of_leader: Array) -> Array:
    """The position of each particle's guide."""
    guide = jnp.where(plan.guide == _Guide.LEADER.value, of_leader, own)
    guide = jnp.where(plan.guide == _Guide.NEXT.value, rotated(own, 1), guide)
    return jnp.where(plan.guide == _Guide.PREVIOUS.value, rotated(own, -1), guide)


def _partners(plan: _Plan, own: Array) -> tuple[Array, Array]:
    """Two other personal bests. All particles use the same offsets, so that whole rows move."""
    others = np.uint32(max(own.shape[1] - 1, 1))
    first = 1 + lax.rem(plan.pairing & 0xFFFF, others).astype(jnp.int32)
    second = first + 1 + lax.rem(plan.pairing >> 16, others).astype(jnp.int32)
    return rotated(own, first), rotated(own, second)
