"""The last stage of a swarm: dive from its best design, walk from there, and make the end exact."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..model.model import Model
from ..xla.float64 import rounded_to
from ..xla.staging import map_rows
from .dive import dive
from .effort import Effort, Uniform
from .feasibility import Limits, Solution, best_of, cutoff_of
from .sqp import Goal, solve_reals
from .tabu import walk


def polish(
    model: Model, position: Array, believed_feasible: Array, uniform: Uniform, effort: Effort
) -> tuple[Solution, Array]:
    """The judged design, which is no worse than `position`, and the evaluations spent."""
    goal = Goal(believed_feasible=believed_feasible)
    if not effort.dive and not effort.walk:
        return solve_reals(model, position, goal, effort.iterations)
    starts, evaluations = position[None], jnp.zeros(())
    if effort.dive:
        dived, evaluations = dive(model, position, uniform, effort.dive)
        starts = jnp.stack([position, rounded_to(model.traits.grid, dived)])
    if effort.walk and not effort.iterations:
        walked, spent = walk(
            model, starts, functools.partial(_evaluate, model), uniform, effort.walk
        )
        starts = jnp.stack([position, walked.position])
        evaluations += spent

    def solve_each(
        designs: Array, wanted: Array, best: Solution, first: Array
    ) -> tuple[Solution, Array]:
        def solve(entry: tuple[Array, Array, Array]) -> tuple[Solution, Array]:
            lane, design, is_wanted = entry
            own = first & (lane == 0)  # the swarm's design, whose real variables a dive has solved
            goal = Goal(
                descend=~own if effort.dive else True,
                cutoff=cutoff_of(best),
                believed_feasible=own & believed_feasible,
                wanted=is_wanted,
            )
            return solve_reals(model, design, goal, effort.iterations)

        found, spent = map_rows(solve, (jnp.arange(len(designs)), designs, wanted))
        return found, jnp.sum(spent)

    if effort.walk and effort.iterations:
        best, spent = walk(model, starts, solve_each, uniform, effort.walk)
        return best, evaluations + spent
    blank = Solution.blank(position, model.layout.size, model.space.real_count)
    found, spent = solve_each(starts, jnp.ones(len(starts), bool), blank, jnp.array(True))
    return best_of(found), evaluations + spent


def _evaluate(model: Model, designs: Array, *_: Any) -> tuple[Solution, Array]:
    """Designs as they stand, all at once."""
    values = model.values_of_many(designs.T).T
    violation = jnp.sum(Limits.of(model).excess(values[:, 1:]), 1)
    violation = jnp.where(jnp.isfinite(values[:, 0]), violation, jnp.inf)
    multipliers = jnp.zeros((len(designs), model.layout.size + model.space.real_count))
    found = Solution(designs, values, jnp.zeros_like(values), multipliers, violation, violation < 0)
    return found, jnp.full((), len(designs), float)
