"""Immutable pytrees whose constructors check their input."""

import dataclasses
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .xla.tracers import fresh_views, is_traced

PyTree: TypeAlias = Any
T = TypeVar("T")
STATIC = {"static": True}


def static(**options: Any) -> Any:
    """Mark a dataclass field as part of the structure: changing it compiles again."""
    return dataclasses.field(metadata=STATIC, **options)


def register(cls: type[T]) -> type[T]:
    """Make a frozen dataclass a pytree that JAX rebuilds without calling its constructor.

    JAX fills pytrees with placeholders and batched arrays, which no constructor should accept.
    """
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children = [
            (jax.tree_util.GetAttrKey(name), fresh_views(getattr(node, name))) for name in traced
        ]
        return children, tuple(getattr(node, name) for name in fixed)

    def unflatten(structure: tuple[Any, ...], children: Any) -> T:
        node = object.__new__(cls)
        assign(node, **dict(zip(fixed + traced, (*structure, *children), strict=True)))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def assign(node: object, **fields: Any) -> None:
    """Set fields of a frozen dataclass while it is being constructed."""
    for name, value in fields.items():
        object.__setattr__(node, name, value)


def as_floats(numbers: Any) -> Any:
    """Convert to a JAX float array if any number is traced, else losslessly to NumPy float64."""
    return jnp.asarray(numbers, float) if is_traced(numbers) else np.array(numbers, float)


def float_type() -> np.dtype:
    """The precision of a solve: float64 if JAX has it enabled, else float32."""
    return np.dtype(jnp.result_type(float))


def path_name(path: tuple[Any, ...], root: str) -> str:
    """A leaf's display name: `wire`, `stage.teeth`, or `x[2]` where no key names it."""
    name = ""
    for entry in path:
        key = getattr(entry, "key", getattr(entry, "name", getattr(entry, "idx", None)))
        name += f".{key}" if isinstance(key, str) else f"[{key}]"
    return name[1:] if name.startswith(".") else root + name


def check_size(name: str, value: Any, least: int = 1) -> int:
    """Refuse a count that is not a plain whole number, or is too small."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(
            f"`{name}` fixes the size of the computation, so it must be a plain integer, "
            f"not {type(value).__name__}. Pass a Python int such as {name}=32."
        )
    if value < least:
        raise ValueError(f"`{name}` is {value}. Pass {name}={least} or more.")
    return int(value)


def check_flag(name: str, value: Any) -> bool:
    """Refuse a word or a function, which would count as true whatever it said."""
    if isinstance(value, str | bytes) or callable(value):
        raise TypeError(f"`{name}` is {value!r:.60}. It is only on or off, so pass True or False.")
    return bool(value)
