"""The last stage of a swarm: dive from its best design, walk from there, and make the end exact."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..model.model import Model
from ..xla.float64 import rounded_to
from ..xla.fusion import choose
from ..xla.lanes import row_of
from ..xla.staging import fori_loop, map_rows
from .dive import dive
from .effort import Effort, Uniform
from .feasibility import Limits, Solution, best_of, cutoff_of, is_better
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
    solver = _Solver(model, effort, believed_feasible)
    if effort.walk and effort.iterations:
        solve = solver.each if effort.walk.weighted else solver.best
        best, spent = walk(model, starts, solve, uniform, effort.walk)
        return best, evaluations + spent
    if effort.walk:
        evaluate = functools.partial(_evaluate, model)
        walked, spent = walk(model, starts, evaluate, uniform, effort.walk)
        starts = jnp.stack([position, walked.position])
        evaluations += spent
        if not model.layout.size:  # there is no verdict that a closer look could overturn
            judged, spent = solve_reals(model, walked.position, goal, effort.iterations)
            return judged, evaluations + spent
    found, spent = solver.best(starts, jnp.ones(len(starts), bool), _blank(model), jnp.array(True))
    return best_of(found), evaluations + spent


class _Solver(NamedTuple):
    """Solves the real variables of several designs. `each` and `best` are a walk's `Evaluate`."""

    model: Model
    effort: Effort
    believed_feasible: Array

    def one(
        self, lane: Array, designs: Array, wanted: Array, best: Solution, first: Array
    ) -> tuple[Solution, Array]:
        own = first & (lane == 0)  # the swarm's design, whose real variables a dive has solved
        goal = Goal(
            descend=~own if self.effort.dive else True,
            cutoff=cutoff_of(best),
            believed_feasible=own & self.believed_feasible,
            wanted=row_of(wanted, lane),
        )
        return solve_reals(self.model, row_of(designs, lane), goal, self.effort.iterations)

    def each(self, designs: Array, *rest: Any) -> tuple[Solution, Array]:
        lanes = jnp.arange(len(designs))
        found, spent = map_rows(lambda lane: self.one(lane, designs, *rest), lanes)
        return found, jnp.sum(spent)

    def best(self, designs: Array, *rest: Any) -> tuple[Solution, Array]:
        """Only the best is kept, along an axis of one."""

        def keep_better(lane: Array, carry: tuple[Solution, Array]) -> tuple[Solution, Array]:
            top, spent_before = carry
            found, spent = self.one(lane, designs, *rest)
            return choose((lane == 0) | is_better(found, top), found, top), spent_before + spent

        top, spent = fori_loop(0, len(designs), keep_better, (_blank(self.model), jnp.zeros(())))
        return jax.tree.map(lambda field: field[None], top), spent


def _blank(model: Model) -> Solution:
    space = model.space
    return Solution.blank(jnp.zeros(space.size), model.layout.size, space.real_count)


def _evaluate(model: Model, designs: Array, *_: Any) -> tuple[Solution, Array]:
    """Designs as they stand, all at once."""
    values = model.values_of_many(designs.T).T
    violation = jnp.sum(Limits.of(model).excess(values[:, 1:]), 1)
    violation = jnp.where(jnp.isfinite(values[:, 0]), violation, jnp.inf)
    multipliers = jnp.zeros((len(designs), model.layout.size + model.space.real_count))
    found = Solution(designs, values, jnp.zeros_like(values), multipliers, violation, violation < 0)
    return found, jnp.full((), len(designs), float)
