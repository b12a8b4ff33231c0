"""Searching in rounds, from which each instance of a batch drops out as soon as it is done."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..model.model import Model
from ..pytree import PyTree
from ..xla.lanes import row_of
from ..xla.staging import while_loop
from .blocks import BlockFunction, Jobs
from .instances import for_all_instances
from .memory import Footprint


class Round(NamedTuple):
    """A search starts afresh, takes some steps and is polished. A fixed budget is one round."""

    first: Any  # steps in the rounds before it
    steps: Any
    polish: Any = 1.0  # multiplies the usual work of polish
    quorum: Any = 0  # if so many swarms agree on the best design after it, the search ends

    @property
    def last(self) -> Any:
        return self.first + self.steps

    @classmethod
    def at(cls, rounds: tuple["Round", ...], number: Any) -> "Round":
        """The round of that number, which may be traced."""
        if len(rounds) == 1:
            return rounds[0]
        kinds: tuple[Any, ...] = (jnp.int32, jnp.int32, float, float)
        columns = zip(zip(*rounds, strict=True), kinds, strict=True)
        return cls(*(row_of(jnp.array(column, kind), number) for column, kind in columns))


class Allowance(NamedTuple):
    """What a swarm may spend, where methods are compared at equal cost."""

    evaluations: Any  # before polish
    polish: Any  # multiplies the usual work of polish


class Inputs(NamedTuple):
    """What a search is given besides the model. All of it may be traced."""

    method: Any
    words: Array  # of the key
    start: Array | None  # known designs, as rows of legal positions with NaN in any gaps
    first: Any = 0  # the number of the first swarm, where threads share them
    allowance: Allowance | None = None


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
        return while_loop(lambda carry: ~jnp.all(carry[1]), take_turn, first, hoists=False)[2]

    return for_all_instances(drive, jobs, model, shared, own)
