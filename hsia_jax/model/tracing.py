"""Calling the user's functions on traced values, with errors that say what to change."""

import contextlib
import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..pytree import PyTree, float_type, path_name
from .evaluation import Evaluation
from .problem import Function

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
T = TypeVar("T")
_MOST_INTS = 16  # to try one by one, at a trace each
NUMERIC = (jax.Array, np.ndarray, np.number, np.bool_, bool, int, float)


class SeveralObjectivesError(ValueError):
    """A problem for `pareto` was given to a function that takes one objective."""


def call(role: str, function: Function | None, x: PyTree, args: PyTree) -> PyTree:
    """Call one of the user's functions on traced values, and check what it returns."""
    if function is None:
        return None
    name = _described(role, function)
    check_signature(role, function)
    try:
        # By default a GPU multiplies float32 matrices with only three digits.
        with jax.default_matmul_precision("highest"):
            returned = function(x, args)
    except UNTRACEABLE as error:
        raise TypeError(
            f"{name} cannot be traced by JAX: {str(error).splitlines()[0]}\n"
            "Use jax.numpy in place of numpy and math, and jnp.where in place of `if`. To keep "
            "the model as it is, use hsia_jax.AskTell or hsia_jax.scipy.particle_swarm."
        ) from error
    except Exception as error:
        if args is None:
            error.add_note("No `args` were passed.")
        error.add_note(f"{name} raised this when called as f(x, args) with JAX tracers.")
        raise
    return (_check_evaluation if role == "objective" else _check_limits)(name, returned)


def with_ints_as_floats(attempt: Callable[[set[int]], T], numbers: Sequence[Any]) -> T:
    """Pass the Python ints in `args` as floats, since int32 products overflow silently.

    `attempt` gets the places of those to convert. An index, a count or a seed makes it fail, and
    is then left as it is.
    """
    ints = [
        i for i, x in enumerate(numbers) if x.weak_type and jnp.issubdtype(x.dtype, jnp.integer)
    ]
    if ints:
        with contextlib.suppress(Exception):
            return attempt(set(ints))
    converted: set[int] = set()
    found = attempt(converted)
    for i in ints if 1 < len(ints) <= _MOST_INTS else ():
        with contextlib.suppress(Exception):
            found = attempt(converted | {i})
            converted.add(i)
    return found


def _described(role: str, function: Function) -> str:
    return f"The {role} function `{getattr(function, '__name__', type(function).__name__)}`"


def check_signature(role: str, function: Function) -> None:
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except ValueError:  # some built-in functions have none
        return
    try:
        signature.bind(None, None)
    except TypeError:
        raise TypeError(
            f"{_described(role, function)} takes {signature}, but is called with two arguments. "
            "Define it as f(x, args), even if it does not use `args`."
        ) from None


def _as_array(name: str, value: Any) -> Array:
    if not isinstance(value, NUMERIC) or jnp.iscomplexobj(value):
        raise TypeError(f"{name} returned {value!r}. Return real numbers.")
    return jnp.asarray(value)


def _check_objective(name: str, value: Any) -> Array:
    if not isinstance(value, NUMERIC) or np.size(value) != 1:
        found = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
        count = sum(np.size(leaf) for leaf in jax.tree.leaves(value))
        raise (SeveralObjectivesError if 2 <= count <= 4 else ValueError)(
            f"{name} must return a scalar, but returned {found}. Return one number, for example "
            "with jnp.sum, or a hsia_jax.Evaluation. For several objectives, use hsia_jax.pareto."
        )
    return _as_array(name, value).astype(float_type()).reshape(())


def _check_evaluation(name: str, returned: Any) -> Evaluation:
    if not isinstance(returned, Evaluation):
        return Evaluation(_check_objective(name, returned))

    def check_output(path: tuple[Any, ...], value: Any) -> Array:
        if not isinstance(value, NUMERIC):
            raise TypeError(
                f"{name} returned {value!r} for the output '{path_name(path, 'outputs')}'. "
                "Outputs are numbers or arrays: return an index in place of a label."
            )
        return jnp.asarray(value)

    def check_limits(values: PyTree) -> PyTree:
        return None if values is None else _check_limits(name, values)

    return Evaluation(
        objective=_check_objective(name, returned.objective),
        inequalities=check_limits(returned.inequalities),
        equalities=check_limits(returned.equalities),
        outputs=jax.tree.map_with_path(check_output, returned.outputs),
    )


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
