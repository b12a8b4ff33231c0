"""Spreading swarms over blocks and devices.

A caller's `jax.vmap` is folded into the axis of swarms, so that a batch of instances runs the
same code as a batch of swarms. Swarms never exchange anything, so none of this changes a result.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from ..model.batch import Batch
from ..model.model import Model
from ..model.pytree import PyTree
from ..xla.fusion import unfolded
from ..xla.lanes import take
from ..xla.platforms import by_platform
from ..xla.tracers import with_vmap_rule
from .memory import Footprint, share_of

# (batch, shared, own, index) -> results. `own`, `index` and the results lead with the block's
# swarms. A leaf of `shared` does too if it differs between instances.
BlockFunction: TypeAlias = Callable[[Batch, Any, Any, Array], Any]


def for_each_swarm(
    function: BlockFunction,
    model: Model,
    shared: PyTree,
    own: PyTree,
    *,
    swarms: int,
    footprint: Footprint,
    mesh: Mesh | None,
) -> PyTree:
    """Run `function` on blocks of swarms, and join its results along their leading axis.

    The function must capture no traced value.
    """
    leaves, structure = jax.tree.flatten((model, shared))
    model_leaves = len(jax.tree.leaves(model))

    def run_block(
        differs: tuple[bool, ...], on_cpu: bool, leaves: list[Array], own: PyTree, jobs: Array
    ) -> PyTree:
        mine = [take(x, jobs // swarms) if d else x for x, d in zip(leaves, differs, strict=True)]
        model, shared = jax.tree.unflatten(structure, mine)
        batch = Batch(model, differs[:model_leaves], on_cpu)
        own = jax.tree.map(lambda x: take(x, jobs), own)
        with jax.numpy_rank_promotion("allow"):  # arrays are laid out to broadcast over the lanes
            return function(batch, shared, own, jobs % swarms)

    def run(instances: int, differs: tuple[bool, ...], leaves: list[Array], own: PyTree) -> PyTree:
        """Leaves that differ lead with the instances; `own` and the results with all swarms."""
        count = instances * swarms
        footprint.check(count)

        def spread(leaves: list[Array], own: PyTree) -> PyTree:
            return _over_devices(
                functools.partial(run_block, differs), leaves, own, count, footprint, mesh
            )

        def fold(size: int, batched: Any, leaves: list[Array], own: PyTree) -> PyTree:
            flags = list(zip(batched[0], differs, strict=True))
            leaves = [
                _merge(x, size, instances, outer, inner) if outer or inner else x
                for x, (outer, inner) in zip(leaves, flags, strict=True)
            ]
            own = jax.tree.map(
                lambda x, outer: _merge(x, size, count, outer, True), own, batched[1]
            )
            results = run(size * instances, tuple(map(any, flags)), leaves, own)
            return jax.tree.map(lambda x: x.reshape(size, count, *x.shape[1:]), results)

        return with_vmap_rule(spread, fold)(leaves, own)

    # The search is not differentiated: `solve` attaches the optimum's own derivative afterwards.
    leaves, own = lax.stop_gradient(jax.tree.map(jnp.asarray, (leaves, own)))
    leaves = unfolded(leaves)  # the same bits, whether or not the caller's `jit` captures them
    return run(1, (False,) * len(leaves), leaves, own)


def _merge(x: Array, size: int, rows: int, outer: bool, inner: bool) -> Array:
    """Join an outer axis of `size` to an inner one of `rows`, repeating `x` for one it lacks."""
    x = x if outer else x[None]
    x = x if inner else x[:, None]
    return jnp.broadcast_to(x, (size, rows, *x.shape[2:])).reshape(size * rows, *x.shape[2:])


def _over_devices(
    run_block: Callable[..., PyTree],
    leaves: list[Array],
    own: PyTree,
    count: int,
    footprint: Footprint,
    mesh: Mesh | None,
) -> PyTree:
    share = share_of(count, mesh.size if mesh else 1)

    def on_one_device(
        on_cpu: bool, leaves: list[Array], own: PyTree, first: Array | int = 0
    ) -> PyTree:
        blocks, size = footprint.blocks(share, on_cpu)

        def block(number: Array | int) -> PyTree:
            # Spare places repeat the last swarm, and are cut off below.
            jobs = jnp.minimum(first + number * size + jnp.arange(size, dtype=jnp.int32), count - 1)
            return run_block(on_cpu, leaves, own, jobs)

        if blocks == 1:
            return block(0)
        results = lax.map(block, jnp.arange(blocks, dtype=jnp.int32))
        return jax.tree.map(lambda x: x.reshape(blocks * size, *x.shape[2:])[:share], results)

    if mesh is None:
        return by_platform(on_one_device, leaves, own)

    def on_each_device(leaves: list[Array], own: PyTree) -> PyTree:
        on_cpu = mesh.devices.flat[0].platform == "cpu"
        results = on_one_device(on_cpu, leaves, own, lax.axis_index(mesh.axis_names) * share)
        return jax.tree.map(
            lambda x: lax.all_gather(x, mesh.axis_names, tiled=True)[:count], results
        )

    everywhere = PartitionSpec()
    return jax.shard_map(
        on_each_device, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
    )(leaves, own)
