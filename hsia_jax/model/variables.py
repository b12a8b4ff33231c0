"""What every kind of design variable provides, and the kinds that are ranges.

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
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..xla.tracers import is_traced
from .pytree import PyTree, as_floats, assign, path_name, register, static

Shape = int | tuple[int, ...]
FLOAT32 = np.finfo(np.float32)
_VAST = 1e7  # a range so many times its smallest values hides them, as float32's rounding would


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Variable(abc.ABC):
    """What the search needs to know about a kind of variable."""

    shape: tuple[int, ...] = static()
    fault: Exception | None = static(default=None, repr=False)
    float32_fault: str | None = static(default=None, repr=False)
    doubts: tuple[str, ...] = static(default=(), repr=False)  # to warn of

    whole: ClassVar[bool] = True  # coordinates are whole numbers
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

    def without_bounds(self) -> "Variable":
        """A copy that holds only what `decode` needs."""
        return self

    def decode(self, coordinates: Array) -> PyTree:
        """What the model sees."""
        return coordinates

    def legal(self, coordinates: Array) -> Array:
        """Allowed coordinates near these, which are within bounds. The last axis is the element."""
        return coordinates

    def relax(self, coordinates: Array) -> Array:
        """Points on a continuous scale, on which the model is likely to be smooth."""
        return coordinates

    def locate(self, relaxed: Array) -> Array:
        """The reverse of `relax`, with fractions between the allowed values."""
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
    """For a model that is given a list's labels and not their indices, so that none misleads."""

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


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class _Range(Variable):
    low: Any = None
    high: Any = None

    def _set(self, *definition: Any) -> None:
        huge = "Integer(0, 10**7)" if self.whole else "Real(0, 1e20) or Real(-1e20, 1e20)"
        hint = f"Where there is no limit, give a huge one, as in {huge}."
        low, high = (finite_numbers(bound, "bounds", hint) for bound in definition)
        try:
            shape = np.broadcast_shapes(low.shape, high.shape, self.shape)
        except ValueError:
            shape = None
        if shape is None or 0 in shape or self.shape not in ((), shape):
            raise ValueError(
                f"bounds of shapes {low.shape} and {high.shape} do not fit its shape "
                f"{self.shape}. Give single numbers, or one bound for each element."
            )
        if not is_traced((low, high)) and np.any(low > high):
            raise ValueError(f"its bounds are reversed: low {low} is above high {high}. Swap them.")
        assign(self, low=low, high=high, shape=shape)

    def without_bounds(self) -> Variable:
        return jax.tree.map(lambda bound: None, self)

    def _largest_bound(self) -> float:
        known = [np.abs(bound).max() for bound in (self.low, self.high) if not is_traced(bound)]
        return float(max(known, default=0))

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        return self.low, self.high


@register
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Real(_Range):
    """A continuous variable between inclusive bounds. Equal bounds fix it.

    With `log=True` the search gives each decade equal attention. Bounds may be arrays, one for
    each element, and may be traced. A range such as 0 to 1e20, which stands for "positive", is
    searched at every order of magnitude.
    """

    log: bool = static(default=False)
    _vast: bool = static(default=False, repr=False)
    whole: ClassVar[bool] = False

    def __init__(self, low: Any, high: Any, *, log: bool = False, shape: Shape = ()) -> None:
        assign(self, log=bool(log))
        self._define(shape, low, high)

    def _set(self, *definition: Any) -> None:
        super()._set(*definition)
        least = np.min(self.low) if self.log and not is_traced(self.low) else 1.0
        if least <= 0:
            raise ValueError(
                f"a log scale cannot reach zero or below, and its lower bound is {self.low}. "
                "Give a positive lower bound, or leave out log=True."
            )
        if not (self.log or is_traced(self)):
            nearest = np.abs(np.clip(0, self.low, self.high))
            vast = self.high / _VAST - self.low / _VAST > np.maximum(nearest, 1)
            assign(self, _vast=bool(vast.any()))
        if self._largest_bound() > float(FLOAT32.max) / 8 or least < float(FLOAT32.tiny):
            fault = (
                "its bounds are beyond the range of float32. Write 1e20 for no limit, rescale it"
            )
            assign(self, float32_fault=fault)


@register
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Integer(_Range):
    """A whole number between inclusive bounds.

    The model sees it as a float, because products of int32 values overflow silently.
    """

    def __init__(self, low: Any, high: Any, *, shape: Shape = ()) -> None:
        self._define(shape, low, high)

    def _set(self, *definition: Any) -> None:
        super()._set(*definition)
        if not is_traced(self) and np.any(np.ceil(self.low) > np.floor(self.high)):
            raise ValueError(
                f"there is no integer between {self.low} and {self.high}. Widen the bounds, "
                "or use Real."
            )
        remedy = "cannot tell such large integers apart. Count in larger units"
        if self._largest_bound() >= 2**53:
            raise ValueError(f"its bounds reach 2**53, and float64 {remedy}, or use Real.")
        if self._largest_bound() > 2**24:
            assign(self, float32_fault=f"its bounds exceed 2**24, and float32 {remedy}")

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        xp = jnp if is_traced(self) else np
        return xp.ceil(self.low) + 0.0, xp.floor(self.high)  # adding zero turns -0.0 into 0.0


@register
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Binary(Variable):
    """Zero or one, which the model sees as a float."""

    def __init__(self, *, shape: Shape = ()) -> None:
        self._define(shape)

    def _set(self, *definition: Any) -> None:
        """There is nothing to store."""

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, 1.0
