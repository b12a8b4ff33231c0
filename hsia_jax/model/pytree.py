"""Immutable pytrees whose constructors check their input."""

import dataclasses
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

PyTree: TypeAlias = Any
T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a dataclass field as part of the structure: changing it compiles again."""
    return dataclasses.field(metadata={"static": True}, **options)


def register(cls: type[T]) -> type[T]:
    """Make a frozen dataclass a pytree that JAX rebuilds without calling its constructor.

    JAX fills pytrees with placeholders and batched arrays, which no constructor should accept.
    """
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), _view(getattr(node, name))) for name in traced]
        return children, tuple(getattr(node, name) for name in fixed)

    def unflatten(structure: tuple[Any, ...], children: Any) -> T:
        node = object.__new__(cls)
        assign(node, **dict(zip(fixed + traced, (*structure, *children), strict=True)))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def _view(child: Any) -> Any:
    """JAX remembers the precision that it last gave a NumPy array, by the array's identity.

    A new view each time lets one problem be solved in float32 and in float64.
    """
    if type(child) is dict:
        return {name: _view(value) for name, value in child.items()}
    if type(child) is list:
        return list(map(_view, child))
    return child.view() if type(child) is np.ndarray else child


def assign(node: object, **fields: Any) -> None:
    """Set fields of a frozen dataclass while it is being constructed."""
    for name, value in fields.items():
        object.__setattr__(node, name, value)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def shapes_of(tree: PyTree) -> PyTree:
    """Shapes and types alone, so that what is traced on them ignores how the caller shards."""

    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

    return jax.tree.map(shape, tree)


def as_floats(numbers: Any) -> Any:
    """A traced array if any of the numbers is traced, else NumPy float64, which loses nothing."""
    return jnp.asarray(numbers, float) if is_traced(numbers) else np.array(numbers, float)


def float_type() -> np.dtype:
    """The precision of a solve: float64 if JAX has it enabled, else float32."""
    return np.dtype(jnp.result_type(float))


def where(condition: jax.Array, chosen: T, other: T) -> T:
    """`jnp.where` over matching pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def path_name(path: tuple[Any, ...], root: str) -> str:
    """A leaf's name for people: `wire`, `stage.teeth`, or `x[2]` where no key names it."""
    name = ""
    for entry in path:
        key = getattr(entry, "key", getattr(entry, "name", getattr(entry, "idx", None)))
        name += f".{key}" if isinstance(key, str) else f"[{key}]"
    return name[1:] if name.startswith(".") else root + name


def check_size(name: str, value: Any) -> int:
    """Refuse a count that is not a plain whole number of at least one."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(
            f"`{name}` fixes the size of the computation, so it must be a plain integer, "
            f"not {type(value).__name__}. Pass a Python int such as {name}=32."
        )
    if value < 1:
        raise ValueError(f"`{name}` is {value}. Pass {name}=1 or more.")
    return int(value)
