"""The last stage of a swarm: dive from its best design, walk from there, and make the end exact."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..budget.effort import Effort
from ..dives.dive import dive
from ..model.model import Model
from ..model.ranking import CONSTRAINTS, OBJECTIVE, beats, feasible_objective
from ..nlp.feasibility import Limits, Solution, best_of
from ..nlp.solve import solve_reals
from ..nlp.sqp import Goal
from ..swarm.moves import anywhere
from ..variables.space import Box, Uniform
from ..walk.either_or import flip
from ..walk.tabu import walk
from ..xla.float64 import rounded_to
from ..xla.fusion import choose
from ..xla.lanes import clip, row_of
from ..xla.staging import fori_loop, map_rows

_REACHES = np.tile([2, 3, 1e30, 10, 1, 100, 1e30, 1e4], 3)
_LEAST_RESTARTS = 2  # where variables have no natural bounds
_FRESH_TURN = 2**19  # of the random numbers, beyond those of dives


def polish(
    model: Model, position: Array, believed_feasible: Array, uniform: Uniform, effort: Effort
) -> tuple[Solution, Array]:
    """The judged design, which is no worse than `position`, and the evaluations spent."""
    goal = Goal(believed_feasible=believed_feasible)
    if not (effort.dive or effort.walk or effort.iterations):
        return solve_reals(model, position, goal)
    starts, evaluations = position[None], jnp.zeros(())
    if effort.dive:
        dived, evaluations = dive(model, position, uniform, effort.dive)
        starts = jnp.stack([position, rounded_to(model.traits.grid, dived)])
    if effort.flips:
        flipped, spent = flip(model, starts[-1], uniform, effort.flips)
        starts, evaluations = jnp.concatenate([starts, flipped[None]]), evaluations + spent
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
    wanted: Any = len(starts)
    if effort.iterations:
        wanted += jnp.maximum(effort.restarts, _LEAST_RESTARTS * model.space.vast.any())
        starts = jnp.concatenate([starts, _fresh_starts(model, position, uniform)])
    found, spent = solver.best(
        starts, jnp.arange(len(starts)) < wanted, _blank(model), jnp.array(True)
    )
    return best_of(found), evaluations + spent


def _fresh_starts(model: Model, position: Array, uniform: Uniform) -> Array:
    """Random starts for the real variables, each with all of them within a reach of its own.

    A swarm may lead a variable far out on a plateau, as of `exp(x)`, from where SQP sees no slope.
    """
    space, box = model.space, Box.of(model.space)
    fractions = uniform(jnp.int32(_FRESH_TURN), space.size, len(_REACHES))[..., None]
    is_positive = np.arange(len(_REACHES))[:, None] % 3 == 0
    near = box.within(_REACHES[:, None], ~space.logarithmic[:, None, None])
    near = Box(space, jnp.where(is_positive, jnp.clip(0, near.low, near.high), near.low), near.high)
    starts = rounded_to(model.traits.grid, near.land(anywhere(near, fractions))[..., 0].T)
    return jnp.where(space.whole, position, clip(starts, space.low, space.high))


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
            descend=~own if self.effort.dive and not self.model.functions.kinks else True,
            cutoff=feasible_objective(best),
            believed_feasible=own & self.believed_feasible,
            wanted=row_of(wanted, lane),
        )
        return solve_reals(self.model, row_of(designs, lane), goal, self.effort.iterations)

    def each(self, designs: Array, *rest: Any) -> tuple[Solution, Array]:
        lanes = jnp.arange(len(designs))
        found, spent = map_rows(lambda lane: self.one(lane, designs, *rest), lanes)
        return found, jnp.sum(spent)

    def best(
        self, designs: Array, wanted: Array, best: Solution, first: Array
    ) -> tuple[Solution, Array]:
        """Solve each wanted design, and keep only the best, along an axis of one.

        One that ties with the best so far has changed only an unused variable, and is passed over.
        """

        def keep_better(lane: Array, carry: tuple[Solution, Array]) -> tuple[Solution, Array]:
            top, spent_before = carry
            found, spent = self.one(lane, designs, wanted, best, first)
            ties = jnp.abs(feasible_objective(found) - best.objective) <= found.noise[OBJECTIVE]
            found = found._replace(
                violation=jnp.where(ties & (best.violation == 0), jnp.inf, found.violation)
            )
            return choose((lane == 0) | beats(found, top), found, top), spent_before + spent

        top, spent = fori_loop(0, len(designs), keep_better, (_blank(self.model), jnp.zeros(())))
        return jax.tree.map(lambda field: field[None], top), spent


def _blank(model: Model) -> Solution:
    space = model.space
    return Solution.blank(jnp.zeros(space.size), model.layout.size, space.real_count)


def _evaluate(model: Model, designs: Array, *_: Any) -> tuple[Solution, Array]:
    """Judge designs as they stand, all at once."""
    values = model.values_of_many(designs.T).T
    violation = jnp.sum(Limits.of(model).excess(values[:, CONSTRAINTS]), 1)
    violation = jnp.where(jnp.isfinite(values[:, OBJECTIVE]), violation, jnp.inf)
    multipliers = jnp.zeros((len(designs), model.layout.size + model.space.real_count))
    found = Solution(designs, values, jnp.zeros_like(values), multipliers, violation, violation < 0)
    return found, jnp.full((), len(designs), float)
