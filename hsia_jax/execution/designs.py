"""Running a local method, written for one design, on many."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..model.batch import Batch
from ..model.model import Model
from ..xla.devices.lockstep import with_flat_loops
from ..xla.float64 import in_float64, widened
from ..xla.stages import end_stage
from ..xla.staging import map_rows
from .blocks import Jobs
from .instances import for_each_swarm
from .memory import Footprint

_PARTICLES = 32  # a local method is taken to need the memory of a swarm of so many


def map_designs(
    batch: Batch, function: Callable[..., Any], *designs: Any, depth: int = 1, narrows: bool = True
) -> Any:
    """Apply `function(model, *arrays)` along `depth` leading axes, of which the first is the swarm.

    It gets the model and the arrays in float64, and its results come back in the search's
    precision if it `narrows`. A CPU takes the designs in turn, so that each stops as soon as it is
    done. Other devices take them all at once.
    """
    if batch.filled:
        lanes = np.minimum(np.arange(len(jax.tree.leaves(designs)[0])), batch.filled - 1)
        designs = jax.tree.map(lambda x: x[: batch.filled], designs)
        filled = batch.without_spares()
        results = map_designs(filled, function, *designs, depth=depth, narrows=narrows)
        return jax.tree.map(lambda x: x[lanes], results)
    on_cpu = batch.on_cpu
    in_turn = on_cpu or batch.model.functions.calls_back or not batch.model.traits.batches

    def over(function: Callable[..., Any], *arrays: Any) -> Any:
        if in_turn:
            return map_rows(lambda entry: function(*entry), arrays)
        return jax.vmap(function)(*arrays)

    def for_one(model: Model, *arrays: Any) -> Any:
        return function(model, *arrays) if in_turn else with_flat_loops(function, model, *arrays)

    def run(batch: Batch, *designs: Any) -> Any:
        own, assemble = batch.split()

        def one_swarm(own: list[Array], *arrays: Array) -> Any:
            bound = functools.partial(for_one, assemble(own))
            return bound(*arrays) if depth == 1 else over(bound, *arrays)

        return over(one_swarm, own, *designs)

    def precisely(batch: Batch, *designs: Any) -> Any:
        batch = batch.precise()
        if batch.model.holds_much_data:
            batch = end_stage(batch)  # so that it is widened once, and not for each block
        return run(batch, *widened(designs))

    return in_float64(precisely, batch, *designs, narrows=narrows)


def for_each_design(
    function: Callable[..., Any], model: Model, mesh: Mesh | None, designs: Any
) -> Any:
    """`map_designs` from outside a search, on blocks that any `vmap` of the caller's joins."""

    def block(batch: Batch, shared: Any, designs: Any, index: Array) -> Any:
        return map_designs(batch, function, designs)

    footprint = Footprint.of(model, _PARTICLES, designs=0)
    jobs = Jobs(len(jax.tree.leaves(designs)[0]), footprint, mesh)
    return for_each_swarm(block, jobs, model, (), designs)
