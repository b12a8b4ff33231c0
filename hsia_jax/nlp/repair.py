"""Projecting a move onto the equalities and toward broken inequalities."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.model import Model
from ..model.ranking import CONSTRAINTS
from ..xla.lanes import peak
from ..xla.staging import while_loop
from .jacobian import Reals, jacobian_cost, values_and_jacobian
from .qp import find_direction

NEWTON_STEPS = 4


def newton_step(
    is_equality: Array | np.ndarray, reals: Reals, values: Array, jacobian: Array, count: Array
) -> tuple[Array, Array]:
    """The nearest point that meets the linearised constraints, and whether to step again."""
    between = (jnp.where(is_equality, -values, -jnp.inf), -values)
    found = find_direction(reals, jnp.zeros_like(reals.value), jacobian * reals.unit[None], between)
    length = peak(found.step)
    # Newton's method squares the error, so after a short step another would change nothing.
    again = (length > 1e-4) & (found.consistent | (count == 0)) & (count + 1 < NEWTON_STEPS)
    return jnp.where(length < jnp.inf, reals.moved(found.step), reals.value), again


def repair(model: Model, position: Array, wanted: Array) -> tuple[Array, Array]:
    """Move the real variables of a design that is `wanted`, and count the evaluations."""
    reals = Reals.of(model, position)

    def iterate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, value, _ = carry
        here = reals.at(value)
        values, jacobian = values_and_jacobian(model, position, here)
        return count + 1, *newton_step(
            model.layout.is_equality, here, values[CONSTRAINTS], jacobian[CONSTRAINTS], count
        )

    count, value, _ = while_loop(
        lambda carry: carry[2], iterate, (jnp.zeros(()), reals.value, wanted)
    )
    return model.space.with_reals(position, value), count * jacobian_cost(model)
