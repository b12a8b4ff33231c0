"""A mixed-integer linear program under construction, and the devices that keep it linear.

A maximum, a comparison and a product with a zero-one factor each add columns and rows. Their bounds
come from interval arithmetic on the columns so far.
"""

import dataclasses
import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...xla.lanes import finite
from ...xla.sparse import any_of, sum_of

_ROUNDINGS = 8  # of a threshold, by which a strict comparison must clear it
_LARGE = 1e8


class NotLinearError(Exception):
    """The model has no linear form. Its arguments are what it has in the way, and where."""

    def __str__(self) -> str:
        where = "".join(f", in {source}" for source in self.args[1:])
        return f"The model has no linear form, since it has {self.args[0]}{where}."


class ColumnKind(enum.IntEnum):
    """The kinds of column, in the order that the solver has them."""

    INTEGER = 0
    MAXIMUM = 1
    REAL = 2


class Role(enum.IntEnum):
    """The kinds of row, in the order that the solver has them."""

    FIRST_BRANCH = 0  # how far a maximum is above its first operand
    SECOND_BRANCH = 1  # and above its second. One of each pair must be zero
    LIMIT = 2  # a constraint of the model
    THRESHOLD = 3  # one side of a comparison
    DEFINITION = 4
    # These are not limits, but the parts of products and comparisons, which `envelopes` relates.
    PRODUCT, SWITCH, FACTOR, OUTCOME, COMPARED = range(5, 10)


@dataclasses.dataclass(frozen=True)
class Affine:
    """An array whose entries are affine functions of the columns."""

    terms: Array  # (1 + columns, *shape): the constant, and then each column's coefficient
    is_unbounded: bool = False  # whether it may depend on a variable that has no natural bound


class RowBlock(NamedTuple):
    """Limits `low <= terms <= high`. A design must stay a `margin` further below `high`."""

    terms: Array  # (1 + columns, rows)
    low: Array
    high: Array
    margin: Array

    @classmethod
    def of(cls, terms: Array, low: Any, high: Any, margin: Any = 0.0) -> "RowBlock":
        return cls(terms, *(jnp.full(terms.shape[1], x, float) for x in (low, high, margin)))

    @classmethod
    def joined(cls, blocks: Sequence["RowBlock"]) -> "RowBlock":
        return cls(*(jnp.concatenate(x, -1) for x in zip(*blocks, strict=True)))


class LinearProgram:
    """The columns and rows so far. Only `width` columns are stored, but all are counted.

    Arrays of terms are flat here: they have the shape `(1 + width, entries)`.
    """

    def __init__(self, width: int, eps: float) -> None:
        self.width, self._eps = width, eps
        self.kinds: list[ColumnKind] = []
        self.rows: list[tuple[Role, RowBlock]] = []
        self.groups: list[tuple[int, int, int]] = []  # of indicators: first, groups, size of each
        # These are traced in a loop of the model's, where each trip adds columns.
        self.next: Any = 0
        self.box = jnp.zeros((3, width))  # each column's bounds, and whether it is an integer
        self.is_exact = jnp.array(True)  # until a number has to be `tamed`

    def add_columns(self, low: Any, high: Any, kind: ColumnKind) -> Array:
        """Add a column for each pair of bounds, and return its terms."""
        first, count = self.next, len(high)
        self.kinds += [kind] * count
        self.next = first + count
        if count <= self.width:
            new = jnp.stack(jnp.broadcast_arrays(low, high, float(kind is ColumnKind.INTEGER)))
            self.box = lax.dynamic_update_slice(self.box, new, (0, first))
        return (jnp.arange(-1, self.width)[:, None] == first + jnp.arange(count)).astype(float)

    def add_rows(self, terms: Array, low: Any, high: Any, role: Role, margin: Any = 0.0) -> None:
        self.rows.append((role, RowBlock.of(terms, low, high, margin)))

    def by_role(self) -> dict[Role, RowBlock]:
        none = RowBlock.of(jnp.zeros((1 + self.width, 0)), 0, 0)
        return {
            role: RowBlock.joined([none, *(x for own, x in self.rows if own is role)])
            for role in Role
        }

    def constant(self, values: Any) -> Array:
        return jnp.where(np.arange(1 + self.width)[:, None] == 0, jnp.ravel(values), 0.0)

    def tamed(self, values: Array) -> Array:
        """Large numbers in place of infinity and NaN. They steer a search, but prove nothing."""
        self.is_exact &= ~any_of(~jnp.isfinite(values))
        return jnp.where(jnp.isfinite(values), values, jnp.where(values < 0, -_LARGE, _LARGE))

    def bounds(self, terms: Array) -> tuple[Array, Array]:
        """The least and the greatest values. Exactly one of each group of indicators is set."""
        terms = finite(terms)
        ends = terms[1:] * self.box[:2, :, None]
        least, most = jnp.minimum(*ends), jnp.maximum(*ends)
        is_alone, low, high = np.ones((self.width, 1), bool), terms[0], terms[0]
        for first, count, size in self.groups:
            if (end := first + count * size) <= self.width:
                is_alone[first:end] = False
                options = terms[1:][first:end].reshape(count, size, -1)
                low, high = low + options.min(1).sum(0), high + options.max(1).sum(0)
        return low + sum_of((least * is_alone).T), high + sum_of((most * is_alone).T)

    def maximum(self, first: Array, second: Array) -> Array:
        """A column that is at least both operands. The solver sees that it equals one of them."""
        # An operand of minus infinity, as in a `clip` with an open end, leaves the other.
        first = jnp.where(first[0] == -jnp.inf, second, first)
        second = jnp.where(second[0] == -jnp.inf, first, second)
        ends = self.bounds(jnp.hstack([first, second, first - second]))
        lows, highs = (x.reshape(3, -1) for x in ends)
        column = self.add_columns(
            jnp.maximum(*lows[:2]), jnp.maximum(*highs[:2]), ColumnKind.MAXIMUM
        )
        self.add_rows(column - first, 0, jnp.maximum(-lows[2], 0), Role.FIRST_BRANCH)
        self.add_rows(column - second, 0, jnp.maximum(highs[2], 0), Role.SECOND_BRANCH)
        return column

    def exceeds_zero(self, terms: Array) -> Any:
        """Add a zero-one column for `terms > 0`, and return the number of the first."""
        terms = jnp.where(jnp.isinf(terms[0]), self.constant(jnp.sign(terms[0])), terms)
        slopes = terms[1:]
        # A sum of whole numbers that is above zero is at least one.
        is_whole = jnp.all(slopes == jnp.round(slopes) * self.box[2, :, None], 0)
        terms = terms + self.constant(jnp.where(is_whole, jnp.ceil(terms[0]) - terms[0], 0))
        low, high = self.bounds(terms)
        size = jnp.abs(terms[0]) + 0.01 * jnp.minimum(high - low, 1)
        margin = jnp.where(is_whole, 0, _ROUNDINGS * max(self._eps, 1e-8) * size)
        first = self.next
        switch = self.add_columns(
            (low > 0).astype(float), (high > 0).astype(float), ColumnKind.INTEGER
        )
        self.add_rows(terms - jnp.maximum(high, 0) * switch, -jnp.inf, 0, Role.THRESHOLD)
        depth = jnp.maximum(is_whole + margin - low, 0)
        self.add_rows(depth * switch - terms, -jnp.inf, depth - is_whole, Role.THRESHOLD, margin)
        self.add_rows(switch, 0, 1, Role.OUTCOME)
        self.add_rows(terms, low, high, Role.COMPARED)
        return first

    def both(self, first: Array, second: Array) -> Any:
        """Add a zero-one column for the product of two such values, and return its number."""
        number, ones = self.next, jnp.ones(first.shape[1])
        column = self.add_columns(0.0, ones, ColumnKind.INTEGER)
        self.add_rows(jnp.hstack([column - first, column - second]), -1, 0, Role.DEFINITION)
        self.add_rows(first + second - column, -jnp.inf, 1, Role.DEFINITION)
        return number

    def switched(self, switch: Array, terms: Array) -> Array:
        """A column for the product of a zero-one value and any other."""
        low, high = self.bounds(terms)
        column = self.add_columns(jnp.minimum(low, 0), jnp.maximum(high, 0), ColumnKind.REAL)
        self.add_rows(column, low, high, Role.PRODUCT)
        self.add_rows(switch, 0, 1, Role.SWITCH)
        self.add_rows(terms, low, high, Role.FACTOR)
        return column
