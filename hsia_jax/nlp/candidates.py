"""Solving the real variables of one design after another, each against a cutoff."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from chex import Numeric
from jax import Array

from ..model.model import Model
from ..xla.float64 import rounded_to
from ..xla.lanes import clip
from ..xla.staging import while_loop
from .feasibility import Solution
from .solve import solve_reals
from .sqp import Goal

T = TypeVar("T")
_NEAR = 5e-3  # relative; an estimate so near the cutoff may still beat it


class Candidate(NamedTuple):
    """A start for SQP. Its goal's cutoff is lifted if its `estimate` promises to beat that."""

    position: Array
    goal: Goal
    estimate: Numeric = jnp.inf  # of the objective that SQP will reach


def solve_in_turn(
    model: Model,
    candidate: Callable[[T, Array], Candidate],
    keep: Callable[[T, Array, Solution, Array], tuple[T, Any]],
    state: T,
    span: tuple[Any, Any],
    iterations: Numeric,
    patience: tuple[Numeric, Numeric] = (jnp.inf, 0),
) -> T:
    """Solve `candidate(state, number)` for each number in the span, in one loop around SQP.

    `keep(state, number, solution, evaluations)` gives the next state, and whether it is a gain.
    `patience` is how many candidates without promise may fail in a row, and the number to skip to.
    """

    def attempt(carry: tuple[Array, Array, T]) -> tuple[Array, Array, T]:
        number, stall, state = carry
        position, goal, estimate = candidate(state, number)
        is_outsider = estimate >= goal.cutoff + _NEAR * jnp.abs(goal.cutoff)
        goal = goal._replace(cutoff=jnp.where(is_outsider, goal.cutoff, jnp.inf))
        position = rounded_to(model.traits.working_dtype, position)
        position = clip(position, model.space.low, model.space.high)
        state, gained = keep(state, number, *solve_reals(model, position, goal, iterations))
        stall = jnp.where(gained, 0, stall + (is_outsider & goal.wanted))
        following = jnp.maximum(number + 1, jnp.where(stall < patience[0], 0, patience[1]))
        return following.astype(number.dtype), stall, state

    first = (jnp.int32(span[0]), jnp.zeros(()), state)
    return while_loop(lambda carry: carry[0] < span[1], attempt, first, hoists=not model.is_cheap)[
        2
    ]
