"""Inputs that the caller has already spread over a mesh of devices."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def mesh_of(tree: Any) -> Any:
    """The abstract mesh that any of the leaves lies on, outside a `shard_map`, or None."""
    leaves = jax.tree.leaves(tree) if jax.device_count() > 1 else ()
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in leaves)
    return next((mesh for mesh in meshes if not (mesh.empty or mesh.manual_axes)), None)


def mesh_to_split(tree: Any, count: int) -> Any:
    """`mesh_to_share`, if its devices can each take an equal share of so many rows."""
    mesh = mesh_to_share(tree)
    return mesh if mesh and count % mesh.size == 0 else None


def split_over(mesh: Any, function: Callable[..., T], is_split: Any, *inputs: Any) -> T:
    """Call a function on each device, with its own rows of the inputs that are flagged."""
    rows = jax.P(mesh.axis_names)
    specs = jax.tree.map(lambda flag: rows if flag else jax.P(), is_split)
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False)(
        *inputs
    )


def mesh_to_share(tree: Any) -> Any:
    """The leaves' mesh, if work can be shared out over it.

    Its axes are explicit only if no leaf is sharded, as `with_automatic_sharding` leaves them.
    """
    mesh = mesh_of(tree)
    return mesh if mesh and not mesh.explicit_axes and fits_context(mesh) else None


def is_on_cpus(mesh: Any) -> bool:
    return getattr(mesh, "abstract_mesh", mesh).abstract_device.device_kind == "cpu"


def fits_context(mesh: Any) -> bool:
    """Whether the code being traced can be mapped over that mesh. A `vmap` may own some axes."""
    context, free = jax.sharding.get_abstract_mesh(), []
    if not (context.empty or context == getattr(mesh, "abstract_mesh", mesh)):
        return False

    def probe() -> None:
        free.extend(jax.sharding.get_abstract_mesh().manual_axes)

    with contextlib.suppress(ValueError):  # if it owns them all
        jax.eval_shape(jax.shard_map(probe, mesh=mesh, in_specs=(), out_specs=None))
    return len(free) == len(mesh.axis_names)


def with_automatic_sharding(function: Callable[..., T], *inputs: Any, rows: Any = ()) -> T:
    """Call a function without the sharding in its inputs' types, which it could not follow.

    Only a rule of `vmap` sees the mapped axis. It passes those `rows`, and its results are spread
    as they are.
    """
    mesh = mesh_of(inputs)
    if mesh is None or not any(map(any, _specs(inputs))):
        return function(*inputs)
    spread = next((jax.P(spec[0]) for spec in _specs(rows) if any(spec[:1])), jax.P())
    with jax.sharding.use_abstract_mesh(mesh):
        call = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=spread)
        return call(*inputs)


def _specs(tree: Any) -> list[tuple[Any, ...]]:
    return [tuple(jax.typeof(leaf).sharding.spec) for leaf in jax.tree.leaves(tree)]


def replicated(function: Callable[..., T], *inputs: Any) -> T:
    """Call a function on whole arrays, so that XLA puts no exchange of data inside its loops."""
    if (mesh := mesh_of(inputs)) is None:
        return function(*inputs)
    whole = jax.NamedSharding(mesh, jax.P())
    results = function(*jax.lax.with_sharding_constraint(inputs, whole))
    return jax.lax.with_sharding_constraint(results, whole)
