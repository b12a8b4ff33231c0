"""Variables that range between two bounds. Their coordinate is the value itself."""

import contextlib
import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..pytree import assign, check_flag, register, static
from ..xla.tracers import is_traced
from .base import FLOAT32, Shape, Variable, finite_numbers

_INFINITY = 1e20  # stands for an infinite bound
NO_BOUND = 1e15  # in an unbounded range, a bound of this size stands for none
_VAST = 1e7  # a range so many times its smallest values hides them, as float32's rounding would


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class _Range(Variable):
    low: Any = None
    high: Any = None

    def _set(self, *definition: Any) -> None:
        hint = "Where there is no limit, give a huge one, as in Integer(0, 10**7)." * self.discrete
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


def _with_a_limit(bound: Any, side: int, other: Any) -> Any:
    """The bound itself, or with a huge number in place of each infinity on its own side."""
    with contextlib.suppress(TypeError, ValueError):  # which `finite_numbers` will explain
        if not is_traced(bound) and (is_open := np.asarray(bound, float) == side * np.inf).any():
            beyond = (
                0
                if is_traced(other)
                else np.nan_to_num(np.asarray(other, float), posinf=0, neginf=0)
            )
            return np.where(is_open, side * max(_INFINITY, 1e8 * np.abs(beyond).max()), bound)
    return bound


@register
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Real(_Range):
    """A continuous variable between inclusive bounds. Equal bounds fix it.

    With `log=True` the search gives each decade equal attention. Bounds may be arrays, one for
    each element, and may be traced. Where there is no natural bound, give an infinite one. Such a
    range is searched at every order of magnitude, up to 1e20.
    """

    log: bool = static(default=False)
    _vast: bool = static(default=False, repr=False)  # unbounded; stored pickles fix the name
    discrete: ClassVar[bool] = False

    def __init__(self, low: Any, high: Any, *, log: bool = False, shape: Shape = ()) -> None:
        assign(self, log=check_flag("log", log))
        self._define(shape, low, high)

    def _set(self, *definition: Any) -> None:
        low, high = definition
        ends = [_with_a_limit(low, -1, high), _with_a_limit(high, 1, low)]
        super()._set(*ends)
        is_open = ends[0] is not low or ends[1] is not high
        assign(self, _vast=is_open and not self.log)
        least = np.min(self.low) if self.log and not is_traced(self.low) else 1.0
        if least <= 0:
            raise ValueError(
                f"a log scale cannot reach zero or below, and its lower bound is {self.low}. "
                "Give a positive lower bound, or leave out log=True."
            )
        if not (self.log or is_traced(self)):
            nearest = np.abs(np.clip(0, self.low, self.high))
            vast = self.high / _VAST - self.low / _VAST > np.maximum(nearest, 1)
            assign(self, _vast=is_open or bool(vast.any()))
        if self._largest_bound() > float(FLOAT32.max) / 8 or least < float(FLOAT32.tiny):
            fault = "its bounds are beyond the range of float32. Write inf for no limit, rescale it"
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
