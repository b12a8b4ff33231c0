"""The last stage of a swarm: make its best design exact, then try the neighbouring ones."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from ..model.lanes import pinned
from ..model.model import Model
from ..model.pytree import where
from .sqp import Goal, solve_reals
from .verdict import Outcome

MOST_NEIGHBOURS = 200
MOST_FAILURES = 48


def cutoff_of(best: Outcome) -> Array:
    return jnp.where(best.violation == 0, best.objective, jnp.inf)


def improves(found: Outcome, best: Outcome) -> Array:
    """It must win by more than rounding, or equal designs would take turns for ever."""
    handicap = 16 * jnp.finfo(found.values.dtype).eps * jnp.abs(found.objective)
    cheaper = (found.violation == 0) & (found.objective + handicap < cutoff_of(best))
    return cheaper | (found.violation < 0.999 * best.violation)


def polish(
    model: Model, position: Array, neighbour: Callable[[Array, Array], Array], patience: int
) -> tuple[Outcome, Array]:
    """Solve the real variables, then again for each neighbour, moving to any that is better.

    `neighbour(design, turn)` changes the discrete variables. The walk ends after `patience`
    neighbours in a row have failed. Also return the evaluations spent.
    """
    if not patience:
        return solve_reals(model, position, Goal())
    Carry = tuple[Array, Array, Outcome, Array]

    def try_next(carry: Carry) -> Carry:
        turn, failures, best, evaluations = carry
        start = jnp.where(turn < 0, best.position, neighbour(best.position, turn))
        found, spent = solve_reals(model, start, Goal(cutoff=cutoff_of(best)))
        wins = pinned((turn < 0) | improves(found, best))
        return (
            turn + 1,
            jnp.where(wins, 0, failures + 1),
            where(wins, found, best),
            evaluations + spent,
        )

    _, _, best, evaluations = lax.while_loop(
        lambda carry: (carry[0] < MOST_NEIGHBOURS) & (carry[1] < min(patience, MOST_FAILURES)),
        try_next,
        (
            jnp.int32(-1),
            jnp.int32(0),
            Outcome.blank(position, model.layout.size, model.space.real_count),
            jnp.zeros(()),
        ),
    )
    return best, evaluations
