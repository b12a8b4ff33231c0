"""What every kind of design variable provides.

Each element of a variable is one *coordinate* of the search: the value itself for `Real`,
`Integer` and `Binary`, and an index for `Discrete` and `Choice`. A variable does not know its own
name, so it only notes what is wrong with it and `Problem` raises the error.
"""

import abc
import copy
import dataclasses
import reprlib
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..pytree import PyTree, as_floats, assign, path_name, static
from ..xla.tracers import is_traced

Shape = int | tuple[int, ...]
FLOAT32 = np.finfo(np.float32)


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Variable(abc.ABC):
    """What the search needs to know about a kind of variable."""

    shape: tuple[int, ...] = static()
    fault: Exception | None = static(default=None, repr=False)
    float32_fault: str | None = static(default=None, repr=False)
    doubts: tuple[str, ...] = static(default=(), repr=False)  # warnings for `Problem` to issue

    discrete: ClassVar[bool] = True  # coordinates are whole numbers
    ordered: ClassVar[bool] = True  # near coordinates mean similar designs

    def _define(self, shape: Shape, *definition: Any) -> None:
        try:
            sizes = (shape,) if isinstance(shape, int | np.integer) else tuple(shape)
            if not all(isinstance(size, int | np.integer) and size >= 1 for size in sizes):
                raise ValueError(f"its shape is {shape}. Give whole sizes of one or more.")
            assign(self, shape=tuple(map(int, sizes)))
            self._set(*definition)
        except (TypeError, ValueError) as fault:
            assign(self, fault=fault)

    @abc.abstractmethod
    def _set(self, *definition: Any) -> None:
        """Check and store the constructor's arguments."""

    @abc.abstractmethod
    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        """The least and greatest coordinate."""

    def radices(self) -> list[int] | None:
        """How many values each digit of its numbering takes, or None if its bounds are traced."""
        if is_traced(bounds := self.bounds()):
            return None
        counts = np.broadcast_to(np.subtract(*bounds[::-1]) + 1, self.shape)
        return counts.astype(np.int64).ravel().tolist()

    def numbered(self, digits: Array) -> Array:
        """How far above their lower bounds those digits put its coordinates, which are rows."""
        return digits

    def without_bounds(self) -> "Variable":
        """A copy that holds only what `decode` needs."""
        return self

    def decode(self, coordinates: Array) -> PyTree:
        """Convert coordinates to the value that the model sees."""
        return coordinates

    def legal(self, coordinates: Array) -> Array:
        """Map in-bounds coordinates to nearby allowed ones. The last axis is the element."""
        return coordinates

    def relax(self, coordinates: Array) -> Array:
        """Map coordinates to a continuous scale, on which the model is likely to be smooth."""
        return coordinates

    def locate(self, relaxed: Array) -> Array:
        """The inverse of `relax`, with fractional coordinates between the allowed values."""
        return relaxed

    def decode_relaxed(self, relaxed: Array) -> PyTree:
        return self.decode(relaxed)

    def encode(self, value: Any) -> Any:
        """The coordinates of a value given by the user; NaN where it has none."""
        return as_floats(value)


def is_variable(node: Any) -> bool:
    return isinstance(node, Variable)


def named_variables(variables: PyTree) -> list[tuple[str, Variable]]:
    """Each variable with its name, in the order of the search coordinates."""
    leaves = jax.tree.leaves_with_path(variables, is_leaf=is_variable)
    return [(path_name(path, "x"), variable) for path, variable in leaves]


def with_labels_shown(variables: PyTree) -> PyTree:
    """Drop the warning that labels are seen as indices, for a model that is given the labels."""

    def shown(variable: Any) -> Any:
        if getattr(variable, "labels", None) and variable.table is None:
            variable = copy.copy(variable)
            assign(variable, doubts=())
        return variable

    return jax.tree.map(shown, variables, is_leaf=is_variable)


def finite_numbers(given: Any, what: str, if_infinite: str = "") -> Any:
    try:
        numbers = as_floats(given)
    except (TypeError, ValueError):
        raise TypeError(
            f"its {what} must be numbers, not {reprlib.repr(given)}. For labels, use Choice."
        ) from None
    if not is_traced(numbers) and not np.isfinite(numbers).all():
        first = numbers[~np.isfinite(numbers)][0]
        hint = f" {if_infinite}" if if_infinite and np.isinf(first) else ""
        raise ValueError(f"its {what} include {first}. Give finite numbers.{hint}")
    return numbers


def without_bounds(variables: PyTree) -> PyTree:
    """Copy the variables with only their tables, which is all that decoding needs."""
    return jax.tree.map(lambda variable: variable.without_bounds(), variables, is_leaf=is_variable)
