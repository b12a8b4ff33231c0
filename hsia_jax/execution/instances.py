"""Joining the instances of a caller's `vmap`s into one batch, and placing it on the devices.

A caller's `jax.vmap` is folded into the axis of swarms, so that a batch of instances runs the
same code as a batch of swarms.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..model.model import Model
from ..pytree import PyTree
from ..xla.devices.platforms import by_platform
from ..xla.devices.sharding import (
    fits_context,
    is_on_cpus,
    mesh_to_share,
    mesh_to_split,
    replicated,
    split_over,
)
from ..xla.fusion import unfolded
from ..xla.tracers import with_vmap_rule
from .blocks import BlockFunction, Drive, Jobs


def for_each_swarm(
    function: BlockFunction, jobs: Jobs, model: Model, shared: PyTree, own: PyTree
) -> PyTree:
    return for_all_instances(
        lambda jobs, *rest: jobs.map(function, *rest), jobs, model, shared, own
    )


def for_all_instances(
    drive: Drive, jobs: Jobs, model: Model, shared: PyTree, own: PyTree
) -> PyTree:
    """Call `drive(jobs, leaves, own)` just once for the instances of all the caller's `vmap`s.

    `own` and the results lead with all the swarms.
    """

    def run(jobs: Jobs, leaves: list[Array], own: PyTree) -> PyTree:
        jobs.footprint.check(jobs.count // (mesh.size if (mesh := _home(jobs, leaves, own)) else 1))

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
            folded = dataclasses.replace(jobs, instances=size * jobs.instances, differs=differs)
            results = run(folded, leaves, own)
            return jax.tree.map(lambda x: x.reshape(size, jobs.count, *x.shape[1:]), results)

        return with_vmap_rule(functools.partial(_place, drive, jobs), fold)(leaves, own)

    leaves, structure = jax.tree.flatten((model, shared))
    # The search is not differentiated: `solve` attaches the optimum's own derivative afterwards.
    leaves, own = lax.stop_gradient(jax.tree.map(jnp.asarray, (leaves, own)))
    leaves = unfolded(leaves)  # the same bits, whether or not the caller's `jit` captures them
    jobs = dataclasses.replace(jobs, structure=structure, differs=(False,) * len(leaves))
    return run(jobs, leaves, own)


def _home(jobs: Jobs, leaves: list[Array], own: PyTree) -> Any:
    """The mesh on which a batch already lies, if each device can keep its own instances.

    With a `mesh` that spans machines, each of them is promised the whole result.
    """
    if jobs.instances == 1 or (jobs.mesh and jobs.mesh.is_multi_process):
        return None
    return mesh_to_split((leaves, own), jobs.instances)


def _place(drive: Drive, jobs: Jobs, leaves: list[Array], own: PyTree) -> PyTree:
    """Call `drive` for each device's own instances, for swarms that a mesh shares, or just once."""

    def form(jobs: Jobs, on_cpu: bool, leaves: list[Array], own: PyTree) -> PyTree:
        return dataclasses.replace(jobs, on_cpu=on_cpu).within_memory(drive, leaves, own)

    if mesh := _home(jobs, leaves, own):
        local = dataclasses.replace(jobs, instances=jobs.instances // mesh.size, mesh=None)
        on_each = functools.partial(form, local, is_on_cpus(mesh))
        return split_over(mesh, on_each, (list(jobs.differs), True), leaves, own)
    if jobs.mesh and not fits_context(jobs.mesh):
        jobs = dataclasses.replace(jobs, mesh=None)
    if mesh := jobs.mesh or (mesh_to_share((leaves, own)) if jobs.instances > 1 else None):
        return form(dataclasses.replace(jobs, mesh=mesh), is_on_cpus(mesh), leaves, own)
    return replicated(functools.partial(by_platform, functools.partial(form, jobs)), leaves, own)


def _merge(x: Array, size: int, rows: int, outer: bool, inner: bool) -> Array:
    """Join an outer axis of `size` to an inner one of `rows`, repeating `x` for one it lacks."""
    x = x if outer else x[None]
    x = x if inner else x[:, None]
    return jnp.broadcast_to(x, (size, rows, *x.shape[2:])).reshape(size * rows, *x.shape[2:])
