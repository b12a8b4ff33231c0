"""Running swarms in blocks that fit the memory, on one device or on each of a mesh.

Swarms in flight exchange nothing, so how they are cut into blocks never changes a result.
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
from ..xla.analysis.memory import bytes_of, peak_bytes
from ..xla.devices.precision import with_default_precision
from ..xla.lanes import lanes_that_round_alike, take
from ..xla.stages import as_kernels
from ..xla.staging import fori_loop, map_rows, tracing_for
from ..xla.tracers import staged
from .memory import Footprint, check_memory, room_beside, share_of

# (batch, shared, own, index, *extras) -> results. `own`, `index` and the results lead with the
# block's swarms. A leaf of `shared` does too if it differs between instances. A block function
# must capture no traced value.
BlockFunction: TypeAlias = Callable[..., Any]
# (jobs, leaves, own) -> results. It runs block functions through `Jobs.map`.
Drive: TypeAlias = Callable[["Jobs", list[Array], PyTree], PyTree]

_COPIES = 1.25  # what is made from a search's results, such as the `Result`, in multiples of them


@dataclasses.dataclass(frozen=True)
class Jobs:
    """All the swarms of all the instances, numbered instance by instance."""

    swarms: int  # of each instance
    footprint: Footprint
    mesh: Mesh | None
    instances: int = 1
    structure: Any = None  # of the model and what else an instance's swarms share
    differs: tuple[bool, ...] = ()  # which of those leaves lead with the instances
    on_cpu: bool = True
    largest: int = 2**31  # swarms in a block, as memory allows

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
        on_device: Any = self._all_blocks if wanted is None else self._wanted_blocks
        inputs = ((leaves, extras), own, wanted)
        if self.mesh is None:
            return on_device(function, 0, *inputs)
        mesh = self.mesh

        def on_each_device(*inputs: Any) -> PyTree:
            first = lax.axis_index(mesh.axis_names) * self._share
            results = self.in_form(leaves, functools.partial(on_device, function, first), *inputs)
            return jax.tree.map(
                lambda x: lax.all_gather(x, mesh.axis_names, tiled=True)[: self.count], results
            )

        everywhere = PartitionSpec()
        return jax.shard_map(
            on_each_device, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
        )(*inputs)

    def in_form(self, leaves: list[Array], function: Callable[..., PyTree], *inputs: Any) -> PyTree:
        """Call a function in the form that suits the device."""
        traced = tracing_for(self.on_cpu, self.model(leaves).functions.is_plain)(function)
        if not self.on_cpu:
            return traced(*inputs)
        return as_kernels(functools.partial(with_default_precision, traced), *inputs)

    def within_memory(self, drive: Drive, leaves: list[Array], own: PyTree) -> PyTree:
        """Call `drive`, with smaller blocks if the program that it traces to would not fit."""
        call = functools.partial(drive, self)
        call = call if self.mesh else functools.partial(self.in_form, leaves, call)
        traced, results = staged(call, leaves, own)
        kept = bytes_of(traced.in_avals) + int(_COPIES * bytes_of(traced.out_avals))
        working = peak_bytes(traced.jaxpr)
        size = self.footprint.blocks(self._share, self.on_cpu, self.largest)[1]
        if working > (room := room_beside(kept, self.on_cpu)) and size > 1:
            smaller = dataclasses.replace(self, largest=max(int(0.8 * size * room / working), 1))
            return smaller.within_memory(drive, leaves, own)
        check_memory(self.count, kept + working, self.on_cpu)
        return results()

    @property
    def _share(self) -> int:
        """The number of swarms on each device."""
        return share_of(self.count, self.mesh.size if self.mesh else 1)

    def _run_block(self, function: BlockFunction, common: Any, own: PyTree, jobs: Array) -> PyTree:
        leaves, extras = common
        count = lanes = len(jobs)
        model = self.model(leaves)
        if self.on_cpu and model.traits.batches and model.is_cheap:
            lanes = lanes_that_round_alike(count)
        jobs = jnp.pad(jobs, (0, lanes - count), "edge") if lanes > count else jobs
        pairs = zip(leaves, self.differs, strict=True)
        mine = [take(x, jobs // self.swarms) if differs else x for x, differs in pairs]
        model, shared = jax.tree.unflatten(self.structure, mine)
        differs = self.differs[: len(jax.tree.leaves(model))]
        batch = Batch(model, differs, self.on_cpu, filled=count if lanes > count else None)
        own = jax.tree.map(lambda x: take(x, jobs), own)
        with jax.numpy_rank_promotion("allow"):  # arrays are laid out to broadcast over the lanes
            results = function(batch, shared, own, jobs % self.swarms, *extras)
        return jax.tree.map(lambda x: x[:count], results)

    def _all_blocks(
        self, function: BlockFunction, first: Array | int, common: Any, own: PyTree, _: None
    ) -> PyTree:
        blocks, size = self.footprint.blocks(self._share, self.on_cpu, self.largest)

        def block(number: Array | int) -> PyTree:
            jobs = _span(first + number * size, size, self.count)
            return self._run_block(function, common, own, jobs)

        if blocks == 1:
            return block(0)
        results = map_rows(block, np.arange(blocks, dtype=np.int32))
        return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[: self._share], results)

    def _wanted_blocks(
        self, function: BlockFunction, first: Array | int, common: Any, own: PyTree, wanted: Array
    ) -> PyTree:
        """Run only the wanted swarms, packed into blocks so that the others cost nothing."""
        sizes = self.footprint.blocks_among(self._share, self.swarms, self.on_cpu, self.largest)
        mine = _span(first, self._share, self.count)
        wanted = take(wanted, mine) & (first + jnp.arange(self._share) < self.count)
        queue = take(mine, jnp.argsort(~wanted, stable=True))
        length = jnp.sum(wanted, dtype=jnp.int32)

        def block(size: int, begin: Array, number: Array, own: PyTree) -> PyTree:
            jobs = take(queue, _span(begin + number * size, size, length))
            results = self._run_block(function, common, own, jobs)
            return jax.tree.map(lambda old, new: old.at[jobs].set(new), own, results)

        begin = jnp.int32(0)
        for size in sizes:  # a large block must be half full, and the smallest take what is left
            count = (length - begin + (size - 1 if size == sizes[-1] else size // 2)) // size
            own = fori_loop(jnp.int32(0), count, functools.partial(block, size, begin), own)
            begin += count * size
        return jax.tree.map(lambda x: take(x, mine), own) if self.mesh else own


def _span(first: Array | int, size: int, end: Array | int) -> Array:
    """`size` consecutive indices from `first`, capped at `end - 1`."""
    return jnp.minimum(first + jnp.arange(size, dtype=jnp.int32), end - 1)
