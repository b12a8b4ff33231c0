"""Every combination of the discrete variables, numbered in a mixed radix and laid out in a grid."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..pytree import PyTree
from ..xla.tracers import is_traced
from .base import Variable, is_variable
from .ranges import Integer
from .space import Space

_MOST = 2**31 - 1  # combinations, so that their numbers are 32-bit integers
_MOST_LEVELS = 1024  # of an `Integer` that a linear form may tabulate


@dataclasses.dataclass(frozen=True)
class Numbering:
    """A digit for each coordinate. That of a real variable has only one value."""

    radices: tuple[int, ...]
    continuous: bool  # whether any real variable is free to move

    @classmethod
    def of(cls, variables: PyTree) -> "Numbering | None":
        """None if there are too many combinations, or if traced bounds hide how many."""
        radices: list[int] = []
        continuous, size = False, 1
        for variable in jax.tree.leaves(variables, is_leaf=is_variable):
            own = variable.radices() if variable.discrete else [1] * math.prod(variable.shape)
            if own is None or (size := size * math.prod(own)) > _MOST:
                return None
            radices += own
            if not variable.discrete:
                continuous |= is_traced(variable) or bool(np.any(variable.low < variable.high))
        return cls(tuple(radices), continuous)

    @property
    def size(self) -> int:
        return math.prod(self.radices)


@dataclasses.dataclass(frozen=True)
class Grid:
    """The combinations in rows of equal length, so that a row is a block to evaluate at once.

    The last digits change along a row, and the first from row to row. The one between them may do
    both, and then the grid has a few spare cells.
    """

    radices: tuple[int, ...]
    across: tuple[int, ...]  # how many values each digit takes in one row

    @classmethod
    def of(cls, radices: Sequence[int], most_lanes: int) -> "Grid":
        across: list[int] = []
        for radix in reversed(radices):
            parts = math.ceil(radix / most_lanes)
            across.append(math.ceil(radix / parts))
            most_lanes = most_lanes // radix if parts == 1 else 1
        return cls(tuple(radices), tuple(across[::-1]))

    @property
    def size(self) -> int:
        return math.prod(self.radices)

    @property
    def lanes(self) -> int:
        return math.prod(self.across)

    @property
    def rows(self) -> int:
        return math.prod(self._down)

    @property
    def _down(self) -> list[int]:
        return [math.ceil(r / a) for r, a in zip(self.radices, self.across, strict=True)]

    def cells(self, space: Space, origin: Array, row: Any, lane: Any) -> tuple[Array, Array]:
        """Positions as columns, counted from `origin`, and which of those cells are not spare.

        `row` and `lane` are each a traced number, or None for all. A spare cell repeats another.
        """
        across, radices = (np.array(x, np.int32)[:, None] for x in (self.across, self.radices))
        digits = jnp.asarray(_digits(row, self._down) * across + _digits(lane, self.across))
        used = jnp.ones(digits.shape[1], bool)
        if self.rows * self.lanes > self.size:
            used, digits = jnp.all(digits < radices, 0), jnp.minimum(digits, radices - 1)
        if space.arranged.any():
            digits = jnp.concatenate([v.numbered(digits[part]) for _, v, part in space.parts()])
        return origin[:, None] + digits.astype(origin.dtype), used


def _digits(number: Array | None, radices: Sequence[int]) -> Any:
    """A column of digits for a number, or for every number if it is None."""
    products = np.cumprod([1, *radices[:0:-1]])[::-1]
    strides, limits = (np.array(x, np.int32)[:, None] for x in (products, radices))
    if number is None:
        return np.arange(math.prod(radices), dtype=np.int32)[None] // strides % limits
    return lax.rem(lax.div(number.astype(jnp.int32), strides), limits)


def levels_of(variables: PyTree, exactly: bool) -> tuple[int, ...]:
    """For each variable, the most values that an element takes. It is zero if they are too many.

    Unless it is wanted `exactly`, that of an `Integer` is rounded up to a power of two, so that
    most edits of its bounds keep the compiled code.
    """

    def levels(variable: Variable) -> int:
        if not variable.discrete or is_traced(bounds := variable.bounds()):
            return 0
        count = int(np.max(np.subtract(*bounds[::-1]))) + 1
        if not isinstance(variable, Integer):
            return count
        count = count if exactly else 2 ** (count - 1).bit_length()
        return count if count <= _MOST_LEVELS else 0

    return tuple(map(levels, jax.tree.leaves(variables, is_leaf=is_variable)))
