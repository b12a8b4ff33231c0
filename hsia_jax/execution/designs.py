"""Running a local method, written for one design, on many."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from ..model.batch import Batch
from ..xla.kernels import as_one_kernel


def map_designs(batch: Batch, function: Callable[..., Any], *designs: Array, depth: int = 1) -> Any:
    """Apply `function(model, *arrays)` along `depth` leading axes, of which the first is the swarm.

    A CPU takes the designs in turn, so that each stops as soon as it is done. Other devices take
    them all at once.
    """

    def over(function: Callable[..., Any], *arrays: Any) -> Any:
        if batch.on_cpu and len(jax.tree.leaves(arrays)[0]) == 1:
            results = function(*jax.tree.map(lambda x: x[0], arrays))
            return jax.tree.map(lambda x: x[None], results)
        if batch.on_cpu:
            return lax.map(lambda entry: function(*entry), arrays)
        return jax.vmap(function)(*arrays)

    def run(batch: Batch, *designs: Array) -> Any:
        own, assemble = batch.split()

        def one_swarm(own: list[Array], *arrays: Array) -> Any:
            bound = functools.partial(function, assemble(own))
            return bound(*arrays) if depth == 1 else over(bound, *arrays)

        return over(one_swarm, own, *designs)

    return as_one_kernel(run, batch, *designs) if batch.on_cpu else run(batch, *designs)
