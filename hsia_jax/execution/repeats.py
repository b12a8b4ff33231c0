"""Running swarms again and again, until each instance in a batch is done."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..model.model import Model
from ..pytree import PyTree
from ..xla.staging import while_loop
from .blocks import BlockFunction, Jobs, for_all_instances
from .memory import Footprint


def repeat_swarms(
    function: BlockFunction,
    is_done: Callable[[Model, PyTree, Array], Array],
    jobs: Jobs,
    model: Model,
    shared: PyTree,
    own: PyTree,
    review: tuple[BlockFunction, Footprint] | None = None,
) -> PyTree:
    """Replace `own` by the function's results, with the number of the turn as its extra argument.

    An instance drops out once `is_done(model, own, turn)`, which must hold in the end. Before that
    is asked, a `review` may replace it again, on blocks of whole instances with that footprint.
    """

    def drive(jobs: Jobs, leaves: list[Array], own: PyTree) -> PyTree:
        def ask(leaves: list[Array], own: PyTree, turn: Array) -> Array:
            return is_done(jobs.model(leaves), own, turn)

        def take_turn(carry: tuple[Array, Array, PyTree]) -> tuple[Array, Array, PyTree]:
            turn, done, own = carry

            def run(function: BlockFunction, jobs: Jobs, own: PyTree) -> PyTree:
                wanted = jnp.repeat(~done, jobs.swarms) if jobs.instances > 1 else None
                return jobs.map(function, leaves, own, turn, wanted=wanted)

            own = run(function, jobs, own)
            each = jax.tree.map(lambda x: x.reshape(len(done), jobs.swarms, *x.shape[1:]), own)
            if review:
                whole = dataclasses.replace(jobs, swarms=1, footprint=review[1])
                each = run(review[0], whole, each)
                own = jax.tree.map(lambda x: lax.collapse(x, 0, 2), each)
            axes: Any = [0 if differs else None for differs in jobs.differs]
            return turn + 1, done | jax.vmap(ask, (axes, 0, None))(leaves, each, turn), own

        first = (jnp.int32(0), jnp.zeros(jobs.instances, bool), own)
        return while_loop(lambda carry: ~jnp.all(carry[1]), take_turn, first)[2]

    return for_all_instances(drive, jobs, model, shared, own)
