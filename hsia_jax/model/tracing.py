"""Tracing the user's functions once, with errors that say what to change."""

import contextlib
import dataclasses
import inspect
import pickle
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .problem import Function
from .pytree import PyTree, float_type, path_name, register, static

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_NUMERIC = (jax.Array, np.ndarray, np.number, np.bool_, bool, int, float)


@dataclasses.dataclass(frozen=True)
class _Constant:
    """A leaf of `args` that is not a number. It is compared by what it holds when it is passed."""

    identity: Any
    value: Any = dataclasses.field(compare=False)

    @classmethod
    def of(cls, value: Any) -> "_Constant":
        by_value = type(value).__hash__ not in (None, object.__hash__)
        try:
            if by_value or inspect.isroutine(value) or inspect.isclass(value):
                hash(value)
                return cls(value, value)
            return cls(pickle.dumps(value), value)  # a snapshot, which is never loaded
        except (AttributeError, TypeError, pickle.PicklingError):
            return cls(value if inspect.ismodule(value) else object(), value)


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Arguments:
    """The user's `args`, with numbers traced and everything else, such as strings, static."""

    numbers: list[Any]
    constants: tuple[_Constant | None, ...] = static()
    structure: Any = static()

    @classmethod
    def of(cls, args: PyTree) -> "Arguments":
        leaves, structure = jax.tree.flatten(args)
        # A modulus written as 210_000_000_000 is a quantity, and does not fit JAX's integers.
        leaves = [float(x) if type(x) is int and abs(x) >= 2**31 else x for x in leaves]
        numeric = [
            isinstance(leaf, _NUMERIC)
            and getattr(getattr(leaf, "dtype", 0), "kind", "f") in "biufcV"
            for leaf in leaves
        ]
        pairs = list(zip(leaves, numeric, strict=True))
        constants = tuple(None if number else _Constant.of(leaf) for leaf, number in pairs)
        return cls([leaf for leaf, number in pairs if number], constants, structure)

    def restore(self) -> PyTree:
        numbers = iter(self.numbers)
        leaves = [next(numbers) if c is None else c.value for c in self.constants]
        return self.structure.unflatten(leaves)


def call(role: str, function: Function | None, x: PyTree, args: PyTree) -> PyTree:
    """Call one of the user's functions on traced values, and check what it returns."""
    if function is None:
        return None
    name = f"The {role} function `{getattr(function, '__name__', type(function).__name__)}`"
    _check_signature(name, function)
    try:
        returned = _call_with_floats(function, x, args)
    except _UNTRACEABLE as error:
        raise TypeError(
            f"{name} cannot be traced by JAX: {str(error).splitlines()[0]}\n"
            "Use jax.numpy in place of numpy and math, and jnp.where in place of `if`. To keep "
            "the model as it is, use hsia_jax.AskTell or hsia_jax.scipy.particle_swarm."
        ) from error
    except Exception as error:
        hint = " No `args` were passed." if args is None else ""
        error.add_note(f"{name} raised this when called as f(x, args) with JAX tracers.{hint}")
        raise
    return (
        _check_objective(name, returned) if role == "objective" else _check_limits(name, returned)
    )


def _call_with_floats(function: Function, x: PyTree, args: PyTree) -> PyTree:
    """Pass Python ints as floats, since int32 products overflow, unless the model needs ints."""

    def is_python_int(leaf: Any) -> bool:
        return getattr(leaf, "weak_type", False) and jnp.issubdtype(leaf.dtype, jnp.integer)

    if any(map(is_python_int, jax.tree.leaves(args))):
        with contextlib.suppress(Exception):  # an index or a loop count fails, and is tried again
            return function(x, jax.tree.map(lambda a: a * 1.0 if is_python_int(a) else a, args))
    return function(x, args)


def _check_signature(name: str, function: Callable[..., Any]) -> None:
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except ValueError:  # some built-in functions have none
        return
    try:
        signature.bind(None, None)
    except TypeError:
        raise TypeError(
            f"{name} takes {signature}, but is called with two arguments. Define it as "
            "f(x, args), even if it does not use `args`."
        ) from None


def _as_array(name: str, value: Any) -> Array:
    if not isinstance(value, _NUMERIC) or jnp.iscomplexobj(value):
        raise TypeError(f"{name} returned {value!r}. Return real numbers.")
    return jnp.asarray(value)


def _check_objective(name: str, value: Any) -> Array:
    if not isinstance(value, _NUMERIC) or np.shape(value) != ():
        found = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
        raise ValueError(
            f"{name} must return a scalar, but returned {found}. "
            "Return one number, for example with jnp.sum."
        )
    return _as_array(name, value).astype(float_type())


def _check_limits(name: str, values: PyTree) -> PyTree:
    if values is None:
        raise TypeError(f"{name} returned None. Return the constraint values.")

    def check(path: tuple[Any, ...], value: Any) -> Array:
        array = _as_array(name, value)
        if array.dtype == bool:
            raise TypeError(
                f"{name} returned booleans for '{path_name(path, 'constraint')}'. Return the "
                "amount `g` itself, not `g <= 0`: the search needs to know how far off it is."
            )
        return array.astype(float_type())

    return jax.tree.map_with_path(check, values)
