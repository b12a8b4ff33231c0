"""Inputs that the caller has already spread over a mesh of devices."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def mesh_of(tree: Any) -> Any:
    """The abstract mesh that any of the leaves lies on, outside a `shard_map`, or None."""
    leaves = jax.tree.leaves(tree) if jax.device_count() > 1 else ()
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in leaves)
    return next((mesh for mesh in meshes if not (mesh.empty or mesh.manual_axes)), None)


def mesh_to_share(tree: Any) -> Any:
    """The leaves' mesh, if work can be shared out over it. A `vmap` may own the context's axes."""
    return mesh_of(tree) if jax.sharding.get_abstract_mesh().empty else None


def is_on_cpus(mesh: Any) -> bool:
    return getattr(mesh, "abstract_mesh", mesh).abstract_device.device_kind == "cpu"


def fits_context(mesh: Any) -> bool:
    """Whether the code being traced can be mapped over that mesh."""
    context = jax.sharding.get_abstract_mesh()
    return context.empty or context == mesh.abstract_mesh


def with_automatic_sharding(function: Callable[..., T], *inputs: Any) -> T:
    """Call a function without the sharding in its inputs' types, which it could not follow."""
    mesh = mesh_of(inputs)
    if mesh is None or not mesh.explicit_axes:
        return function(*inputs)
    with jax.sharding.use_abstract_mesh(mesh):
        axes = mesh.explicit_axes
        return jax.sharding.auto_axes(function, axes=axes, out_sharding=jax.P())(*inputs)


def replicated(function: Callable[..., T], *inputs: Any) -> T:
    """Call a function on whole arrays, so that XLA puts no exchange of data inside its loops."""
    if (mesh := mesh_of(inputs)) is None:
        return function(*inputs)
    whole = jax.NamedSharding(mesh, jax.P())
    results = function(*jax.lax.with_sharding_constraint(inputs, whole))
    return jax.lax.with_sharding_constraint(results, whole)
