"""Parameter control for `Adaptive`: the mix of moves, the ranking's epsilon, and restarts."""

from typing import NamedTuple

import jax.numpy as jnp
from chex import Numeric
from jax import Array

from ..xla.lanes import clip, masked, total
from .state import Design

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


class Tally(NamedTuple):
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
    ) -> "Tally":
        """Count the successes. A flight is told by its `scale_factor` of zero."""
        flew = (scale_factor == 0).astype(float)
        terms = masked(success, [1, flew, scale_factor**2, scale_factor**3])
        if violation is not None:
            within = (violation <= epsilon).astype(float)
            terms += [within, within * (violation > 0).astype(float)]
        return cls(*total(jnp.stack(terms), axis=1))


def learn_mix(old: Parameters, tally: Tally, learning_rate: Numeric) -> Parameters:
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


def tighten(
    memory: Memory, tally: Tally, progress: Array, particles: int, first_patience: Numeric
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
