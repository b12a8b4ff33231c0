"""The last stage of a swarm: make its best design exact, then try the neighbouring ones."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.model import Model
from ..xla.fusion import choose
from .feasibility import Solution
from .sqp import Goal, solve_reals

MOST_NEIGHBOURS = 200
MOST_FAILURES = 48


class _Walk(NamedTuple):
    turn: Array  # -1 for the swarm's own design
    failures: Array  # in a row
    best: Solution
    evaluations: Array


def cutoff_of(best: Solution) -> Array:
    return jnp.where(best.violation == 0, best.objective, jnp.inf)


def improves(found: Solution, best: Solution, eps: float) -> Array:
    """It must win by more than rounding, or equal designs would take turns for ever."""
    handicap = 16 * eps * jnp.abs(found.objective)
    cheaper = (found.violation == 0) & (found.objective + handicap < cutoff_of(best))
    return cheaper | (found.violation < 0.999 * best.violation)


def polish(
    model: Model,
    position: Array,
    goal: Goal,
    neighbour: Callable[[Array, Array], Array],
    patience: int,
) -> tuple[Solution, Array]:
    """Solve the real variables, then again for each neighbour, moving to any that is better.

    `neighbour(design, turn)` changes the discrete variables. The walk ends after `patience`
    neighbours in a row have failed. Also return the evaluations spent.
    """
    if not patience:
        return solve_reals(model, position, goal)

    def try_next(walk: _Walk) -> _Walk:
        first = walk.turn < 0
        start = choose(first, walk.best.position, neighbour(walk.best.position, walk.turn))
        found, spent = solve_reals(
            model,
            start,
            Goal(cutoff=cutoff_of(walk.best), believed_feasible=first & goal.believed_feasible),
        )
        wins = first | improves(found, walk.best, float(np.finfo(model.traits.grid).eps))
        best, failures = choose(wins, (found, jnp.int32(0)), (walk.best, walk.failures + 1))
        return _Walk(walk.turn + 1, failures, best, walk.evaluations + spent)

    def unfinished(walk: _Walk) -> Array:
        return (walk.turn < MOST_NEIGHBOURS) & (walk.failures < min(patience, MOST_FAILURES))

    blank = Solution.blank(position, model.layout.size, model.space.real_count)
    walk = _Walk(jnp.int32(-1), jnp.int32(0), blank, jnp.zeros(()))
    walk = lax.while_loop(unfinished, try_next, walk)
    return walk.best, walk.evaluations
