"""Spreading swarms over blocks and devices.

A caller's `jax.vmap` is folded into the axis of swarms, so that a batch of instances runs the
same code as a batch of swarms. Swarms in flight exchange nothing, so none of this changes a result.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from ..model.batch import Batch
from ..model.model import Model
from ..pytree import PyTree
from ..xla.fusion import unfolded
from ..xla.lanes import lanes_that_round_alike, take
from ..xla.platforms import by_platform
from ..xla.sharding import fits_context, is_on_cpus, mesh_to_share, replicated
from ..xla.stages import as_kernels
from ..xla.staging import fori_loop, map_rows, tracing_for
from ..xla.tracers import with_vmap_rule
from .memory import Footprint, share_of

# (batch, shared, own, index, *extras) -> results. `own`, `index` and the results lead with the
# block's swarms. A leaf of `shared` does too if it differs between instances. A block function
# must capture no traced value.
BlockFunction: TypeAlias = Callable[..., Any]


@dataclasses.dataclass(frozen=True)
class Jobs:
    """All the swarms of all the instances, numbered instance by instance."""

    swarms: int  # of each instance
    footprint: Footprint
    mesh: Mesh | None
    instances: int = 1
    structure: Any = None  # of the model and what else an instance's swarms share
    differs: tuple[bool, ...] = ()  # which of those leaves lead with the instances
    on_cpu: bool = True  # unless there is a mesh

    @property
    def count(self) -> int:
        return self.instances * self.swarms

    def model(self, leaves: list[Array]) -> Model:
        return jax.tree.unflatten(self.structure, leaves)[0]

    def map(
        self,
        function: BlockFunction,
        leaves: list[Array],
        own: PyTree,
        *extras: Any,
        wanted: Array | None = None,
    ) -> PyTree:
        """Run the function on blocks of swarms, and join its results along their leading axis.

        If only some swarms are `wanted`, their results replace their `own`, and the rest is kept.
        """
        run_block = functools.partial(self._run_block, function)
        on_device: Any = self._all_blocks if wanted is None else self._wanted_blocks
        inputs = ((leaves, extras), own, wanted)
        if self.mesh is None:
            return on_device(run_block, 0, self.on_cpu, *inputs)
        mesh = self.mesh

        def on_each_device(*inputs: Any) -> PyTree:
            first = lax.axis_index(mesh.axis_names) * self._share
            on_cpu = is_on_cpus(mesh)
            share = functools.partial(on_device, run_block, first, on_cpu)
            results = _in_form(self.model(leaves), on_cpu, share, *inputs)
            return jax.tree.map(
                lambda x: lax.all_gather(x, mesh.axis_names, tiled=True)[: self.count], results
            )

        everywhere = PartitionSpec()
        return jax.shard_map(
            on_each_device, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
        )(*inputs)

    @property
    def _share(self) -> int:
        """The number of swarms on each device."""
        return share_of(self.count, self.mesh.size if self.mesh else 1)

    def _run_block(
        self, function: BlockFunction, on_cpu: bool, common: Any, own: PyTree, jobs: Array
    ) -> PyTree:
        leaves, extras = common
        count = lanes = len(jobs)
        model = self.model(leaves)
        if on_cpu and model.traits.batches and model.is_cheap:
            lanes = lanes_that_round_alike(count)
        jobs = jnp.pad(jobs, (0, lanes - count), "edge") if lanes > count else jobs
        pairs = zip(leaves, self.differs, strict=True)
        mine = [take(x, jobs // self.swarms) if differs else x for x, differs in pairs]
        model, shared = jax.tree.unflatten(self.structure, mine)
        differs = self.differs[: len(jax.tree.leaves(model))]
        batch = Batch(model, differs, on_cpu, filled=count if lanes > count else None)
        own = jax.tree.map(lambda x: take(x, jobs), own)
        with jax.numpy_rank_promotion("allow"):  # arrays are laid out to broadcast over the lanes
            results = function(batch, shared, own, jobs % self.swarms, *extras)
        return jax.tree.map(lambda x: x[:count], results)

    def _all_blocks(
        self, run_block: Any, first: Array | int, on_cpu: bool, common: Any, own: PyTree, _: None
    ) -> PyTree:
        blocks, size = self.footprint.blocks(self._share, on_cpu)

        def block(number: Array | int) -> PyTree:
            return run_block(on_cpu, common, own, _span(first + number * size, size, self.count))

        if blocks == 1:
            return block(0)
        results = map_rows(block, np.arange(blocks, dtype=np.int32))
        return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[: self._share], results)

    def _wanted_blocks(
        self, run_block: Any, first: Array | int, on_cpu: bool, common: Any, own: Any, wanted: Array
    ) -> PyTree:
        """Run only the wanted swarms, packed into blocks so that the others cost nothing."""
        size = self.footprint.block_among(self._share, self.swarms, on_cpu)
        mine = _span(first, self._share, self.count)
        wanted = take(wanted, mine) & (first + jnp.arange(self._share) < self.count)
        queue = take(mine, jnp.argsort(~wanted, stable=True))
        length = jnp.sum(wanted, dtype=jnp.int32)

        def block(number: Array, own: PyTree) -> PyTree:
            jobs = take(queue, _span(number * size, size, length))
            results = run_block(on_cpu, common, own, jobs)
            return jax.tree.map(lambda old, new: old.at[jobs].set(new), own, results)

        own = fori_loop(jnp.int32(0), (length + size - 1) // size, block, own)
        return jax.tree.map(lambda x: take(x, mine), own) if self.mesh else own


def _in_form(model: Model, on_cpu: bool, function: Callable[..., PyTree], *inputs: Any) -> PyTree:
    traced = tracing_for(on_cpu, skips_jits=model.functions.is_plain)(function)
    return as_kernels(traced, *inputs) if on_cpu else traced(*inputs)


def _span(first: Array | int, size: int, end: Array | int) -> Array:
    """`size` consecutive indices from `first`, capped at `end - 1`."""
    return jnp.minimum(first + jnp.arange(size, dtype=jnp.int32), end - 1)


def for_each_swarm(
    function: BlockFunction, jobs: Jobs, model: Model, shared: PyTree, own: PyTree
) -> PyTree:
    return for_all_instances(
        lambda jobs, *rest: jobs.map(function, *rest), jobs, model, shared, own
    )


def for_all_instances(
    drive: Callable[[Jobs, list[Array], PyTree], PyTree],
    jobs: Jobs,
    model: Model,
    shared: PyTree,
    own: PyTree,
) -> PyTree:
    """Call `drive(jobs, leaves, own)` just once for the instances of all the caller's `vmap`s.

    `own` and the results lead with all the swarms.
    """

    def run(jobs: Jobs, leaves: list[Array], own: PyTree) -> PyTree:
        jobs.footprint.check(jobs.count)

        def fold(size: int, batched: Any, leaves: list[Array], own: PyTree) -> PyTree:
            flags = list(zip(batched[0], jobs.differs, strict=True))
            leaves = [
                _merge(x, size, jobs.instances, outer, inner) if outer or inner else x
                for x, (outer, inner) in zip(leaves, flags, strict=True)
            ]
            own = jax.tree.map(
                lambda x, outer: _merge(x, size, jobs.count, outer, True), own, batched[1]
            )
            differs = tuple(map(any, flags))
            mesh = jobs.mesh or mesh_to_share((leaves, own))
            folded = dataclasses.replace(
                jobs, instances=size * jobs.instances, differs=differs, mesh=mesh
            )
            results = run(folded, leaves, own)
            return jax.tree.map(lambda x: x.reshape(size, jobs.count, *x.shape[1:]), results)

        def form(on_cpu: bool, leaves: list[Array], own: PyTree) -> PyTree:
            call = functools.partial(drive, dataclasses.replace(jobs, on_cpu=on_cpu))
            return _in_form(jobs.model(leaves), on_cpu, call, leaves, own)

        def unmapped(*inputs: Any) -> PyTree:
            if jobs.mesh:
                return drive(jobs, *inputs)
            return replicated(functools.partial(by_platform, form), *inputs)

        return with_vmap_rule(unmapped, fold)(leaves, own)

    leaves, structure = jax.tree.flatten((model, shared))
    # The search is not differentiated: `solve` attaches the optimum's own derivative afterwards.
    leaves, own = lax.stop_gradient(jax.tree.map(jnp.asarray, (leaves, own)))
    leaves = unfolded(leaves)  # the same bits, whether or not the caller's `jit` captures them
    mesh = jobs.mesh if jobs.mesh and fits_context(jobs.mesh) else None
    jobs = dataclasses.replace(jobs, structure=structure, differs=(False,) * len(leaves), mesh=mesh)
    return run(jobs, leaves, own)


def _merge(x: Array, size: int, rows: int, outer: bool, inner: bool) -> Array:
    """Join an outer axis of `size` to an inner one of `rows`, repeating `x` for one it lacks."""
    x = x if outer else x[None]
    x = x if inner else x[:, None]
    return jnp.broadcast_to(x, (size, rows, *x.shape[2:])).reshape(size * rows, *x.shape[2:])
