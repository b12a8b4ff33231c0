"""The tabu walk as a stage of polish: with the real variables held, or solved at every step."""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from chex import Numeric
from jax import Array

from ..model.model import Model
from ..model.ranking import CONSTRAINTS, OBJECTIVE
from ..nlp.feasibility import Limits, Solution
from ..variables.space import Uniform
from ..xla.staging import while_loop
from . import tabu
from .sqp import Sqp, starts_from

_FEW_NEIGHBOURS = 4  # those of two variables


@dataclasses.dataclass(frozen=True)
class Walk:
    """A tabu walk that holds any real variables, and so can evaluate many neighbours at once."""

    neighbours: int
    patience: int  # moves without a better design
    evaluations: float = math.inf  # at most, in a full search
    work: float = 0

    def __str__(self) -> str:
        return "tabu walk over the discrete variables"

    def improve(
        self, model: Model, design: Solution, origin: Solution, uniform: Uniform, share: Array
    ) -> tuple[Solution, Array]:
        evaluate = functools.partial(_as_they_stand, model)
        return self._walk(model, design.position[None], evaluate, uniform, share, self.patience)

    def _walk(
        self,
        model: Model,
        starts: Array,
        evaluate: tabu.Evaluate,
        uniform: Uniform,
        share: Array,
        patience: Numeric,
        weighted: bool = True,
    ) -> tuple[Solution, Array]:
        """The best design met on a walk from the best of `starts`, and the evaluations spent."""
        space, limits = model.space, Limits.of(model)
        is_rounded = space.real_count or limits.rough
        eps = float(np.finfo(model.traits.working_dtype if is_rounded else float).eps)

        def move(state: tabu.WalkState) -> tabu.WalkState:
            draws = uniform(-1 - state.moves, tabu.DRAWS, max(self.neighbours, len(starts)))
            offered = tabu.neighbours_of(space, state, starts, draws)
            found, spent = evaluate(offered.designs, offered.allowed, state.best, state.moves == 0)
            state = tabu.next_walk(space, limits, eps, state, offered, found, weighted)
            return state._replace(evaluations=state.evaluations + spent)

        def unfinished(state: tabu.WalkState) -> Array:
            return (state.stall < patience) & (state.evaluations < share * self.evaluations)

        first = tabu.first_walk(space, starts[0], model.layout.size, space.real_count)
        last = while_loop(unfinished, move, first)
        return last.best, last.evaluations


@dataclasses.dataclass(frozen=True, kw_only=True)
class WalkWithSqp(Walk):
    """A short walk that solves the real variables of each neighbour. It begins as `Sqp` does."""

    sqp: Sqp

    def __str__(self) -> str:
        return f"{self.sqp}, then for each neighbour of a tabu walk"

    def improve(
        self, model: Model, design: Solution, origin: Solution, uniform: Uniform, share: Array
    ) -> tuple[Solution, Array]:
        weighted = bool(model.space.arranged.any())  # only then is it long enough to learn weights
        solve = self.sqp.solver(model, design, origin, uniform, share, keeps_each=weighted)
        # A move is several runs of SQP, and outweighs a short search. It is still worth its cost
        # unless there are so few discrete variables that the swarm tries their values itself.
        patience: Numeric = self.patience
        if self.neighbours <= _FEW_NEIGHBOURS:
            patience = jnp.maximum(jnp.round(patience * jnp.minimum(share, 1)), 1)
        starts = starts_from(design, origin)
        return self._walk(model, starts, solve, uniform, share, patience, weighted)


def _as_they_stand(model: Model, designs: Array, *_: Any) -> tuple[Solution, Array]:
    """Judge designs as they stand, all at once."""
    values = model.values_of_many(designs.T).T
    violation = jnp.sum(Limits.of(model).excess(values[:, CONSTRAINTS]), 1)
    violation = jnp.where(jnp.isfinite(values[:, OBJECTIVE]), violation, jnp.inf)
    multipliers = jnp.zeros((len(designs), model.layout.size + model.space.real_count))
    found = Solution(designs, values, jnp.zeros_like(values), multipliers, violation, violation < 0)
    return found, jnp.full((), len(designs), float)
