"""A model's linear form: its shape, which the trace fixes, and its numbers, which are traced."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...variables.arrangements import Arrangement, Permutation, Subset
from ...variables.base import Variable
from ...variables.ranges import Binary, Integer
from ...variables.space import Space
from ...xla.lanes import finite
from ...xla.sparse import sum_of
from ...xla.tracers import shapes_of
from ..functions import Traced
from ..model import Model
from .envelopes import envelopes
from .program import Affine, ColumnKind, LinearProgram, NotLinearError, Role, RowBlock
from .reader import Reader
from .tables import Table

MOST_COLUMNS, MOST_ROWS = 1200, 1200  # of a form that the planner gives to branch and bound
_MOST_TERMS = 2**24  # in any array of the reading
_MOST_OPERATIONS = 3000  # in the model; a longer formula would take minutes to compile
_FEW_LEVELS = 8  # an `Integer` with more is tabulated only where nothing else will do


@dataclasses.dataclass(frozen=True)
class FormShape:
    """All that is known of a form without its numbers."""

    levels: tuple[int, ...]  # for each variable, the values that its tables hold, or zero if none
    indicated: frozenset[int]  # the variables that have a zero-one column for each value
    kinds: tuple[ColumnKind, ...] = ()  # of the columns, as they were read
    counts: tuple[int, ...] = ()  # of the rows that were read, for each `Role`

    @property
    def order(self) -> np.ndarray:
        """The columns as they were read, in the order that the form has them."""
        return np.argsort(self.kinds, stable=True)

    @property
    def integers(self) -> int:
        """How many columns are integers. They come first, and the model's own before the rest."""
        return self.kinds.count(ColumnKind.INTEGER)

    @property
    def pairs(self) -> int:
        """How many maxima there are. Row `i` or row `pairs + i` must be zero for each of them."""
        return self.kinds.count(ColumnKind.MAXIMUM)

    @property
    def rows(self) -> int:
        return sum(self.counts[: Role.PRODUCT]) + self.pairs + 4 * self.counts[Role.PRODUCT]

    def rows_of(self, *roles: Role) -> np.ndarray:
        read = np.repeat(np.arange(Role.PRODUCT), self.counts[: Role.PRODUCT])
        return np.pad(np.isin(read, roles), (0, self.rows - len(read)))

    def columns_of(self, space: Space) -> Iterator[tuple[slice, np.ndarray]]:
        """Each variable's coordinates, and for each of those its one column or its indicators."""
        places, first = np.argsort(self.order), 0
        for number, (_, _, part) in enumerate(space.parts()):
            count, size = (
                part.stop - part.start,
                self.levels[number] if number in self.indicated else 1,
            )
            yield part, places[first : first + count * size].reshape(count, size)
            first += count * size

    def position(self, space: Space, x: Array) -> Array:
        """The design at a point of the form."""
        rows = [
            x[columns[:, 0]] if columns.shape[1] == 1 else jnp.argmax(x[columns], 1)
            for _, columns in self.columns_of(space)
        ]
        position = jnp.concatenate(rows, dtype=x.dtype) + jnp.where(space.discrete, space.low, 0)
        return space.legal(position[None])[0]

    def integers_at(self, space: Space, position: Array) -> Array:
        """The integer columns of a design's own discrete variables. NaN stays NaN."""
        offsets = position - space.low
        parts = [
            jnp.maximum(1 - jnp.abs(offsets[part, None] - np.arange(columns.shape[1])), 0)
            if columns.shape[1] > 1
            else offsets[part]
            for part, columns in self.columns_of(space)
            if space.discrete[part.start]
        ]
        return jnp.concatenate([position[:0], *(x.ravel() for x in parts)], dtype=position.dtype)


class LinearForm(NamedTuple):
    """Minimise `offset + cost @ x`, with `x` and then `matrix @ x` between `low` and `high`."""

    cost: Array
    offset: Array
    matrix: Array
    low: Array
    high: Array
    margin: Array  # for each row: how far below `high` a strict comparison keeps a design
    tolerance: Array  # for each row: by how much the model lets it miss
    is_defined: Array  # if not, the model is NaN or infinite at every design
    is_exact: Array  # if not, large numbers stand for some that are not finite


def shape_of(model: Model, levels: tuple[int, ...], is_limited: bool = True) -> FormShape:
    """Read a model without its numbers. `levels` bounds the values of each discrete variable."""
    functions = model.functions
    effects = functions.objective.jaxpr.effects | functions.constraints.jaxpr.effects
    if effects or functions.calls_back:
        raise NotLinearError("a callback")
    if is_limited and max(model.space.size, model.layout.size) > max(MOST_COLUMNS, MOST_ROWS):
        raise NotLinearError(_too_large(model.space.size, model.layout.size))
    if is_limited and functions.length > _MOST_OPERATIONS:
        raise NotLinearError(f"more than {_MOST_OPERATIONS:,} operations, too many to read quickly")
    if is_limited and functions.is_network:
        raise NotLinearError("a network of many kinks, whose relaxation would prove nothing")
    listed = {
        i
        for i, (_, v, _) in enumerate(model.space.parts())
        if not isinstance(v, Integer) and levels[i] > 2 - isinstance(v, Arrangement)
    }

    shape, curved, largest = _counted(model, FormShape(levels, frozenset(listed)))
    if curved:
        shape, _, largest = _counted(model, FormShape(levels, frozenset(listed | curved)))
    columns, rows = len(shape.kinds), shape.rows
    if is_limited and (columns > MOST_COLUMNS or rows > MOST_ROWS):
        raise NotLinearError(_too_large(columns, rows))
    if is_limited and columns * largest > _MOST_TERMS:
        raise NotLinearError(f"an array of {largest:,} values, too many to read quickly")
    return shape


def _counted(model: Model, shape: FormShape) -> tuple[FormShape, set[int], int]:
    """The shape with its columns and rows, and the reader's `curved` and `largest`."""
    found = []

    def count(model: Model) -> None:
        reader, _ = _read(model.precise(), shape)
        rows, kinds = reader.program.rows, tuple(reader.program.kinds)
        counts = tuple(sum(len(block.low) for own, block in rows if own is role) for role in Role)
        whole = dataclasses.replace(shape, kinds=kinds, counts=counts)
        found.append((whole, reader.curved, reader.largest))

    with jax.enable_x64(True):
        jax.eval_shape(count, shapes_of(model))
    return found[0]


def _too_large(columns: int, rows: int) -> str:
    limits = f"{MOST_COLUMNS:,} and {MOST_ROWS:,}"
    return f"{columns:,} columns and {rows:,} rows, where the limits are {limits}"


def form_of(model: Model, shape: FormShape) -> LinearForm:
    """The numbers of a `precise` model's form. Call it in float64."""
    reader, objective = _read(model.as_given(), shape)
    program, columns = reader.program, np.append(0, 1 + shape.order)
    rows = program.by_role()
    read = [rows[role] for role in Role if role < Role.PRODUCT]
    terms, low, high, margin = RowBlock.joined([*read, *envelopes(rows)])
    terms, objective, box = terms[columns].T, objective[columns, 0], program.box[:2, shape.order]

    # An option at which the objective is undefined, or a limit is broken without end, is ruled out.
    is_limit, limits = (
        shape.rows_of(Role.LIMIT),
        slice(2 * shape.pairs, 2 * shape.pairs + model.layout.size),
    )
    is_undefined = jnp.any(~(terms[limits] < jnp.inf), 0) | ~jnp.isfinite(objective)
    is_option = np.zeros(len(columns), bool)
    for _, own in shape.columns_of(model.space):
        is_option[1 + own] = own.shape[1] > 1
    rules_out = (is_undefined & is_option)[1:]
    matrix = program.tamed(jnp.where(rules_out, 0, terms[:, 1:]))
    constants = jnp.where(is_limit, terms[:, 0], program.tamed(jnp.where(is_limit, 0, terms[:, 0])))
    reach = jnp.max(jnp.abs(box), 0)
    tolerance = _tolerances(model, constants[limits], jnp.abs(matrix[limits]) * reach)
    return LinearForm(
        cost=jnp.where(rules_out, 0, finite(objective[1:])),
        offset=finite(objective[0]),
        matrix=matrix,
        low=jnp.append(finite(box[0]), jnp.where(low > -jnp.inf, low - constants, low)),
        high=jnp.append(jnp.where(rules_out, 0, finite(box[1])), high - constants),
        margin=margin,
        tolerance=jnp.pad(tolerance, (limits.start, shape.rows - limits.stop)),
        is_defined=~jnp.any(is_undefined & ~is_option) & model.space.valid,
        is_exact=program.is_exact,
    )


def _tolerances(model: Model, constants: Array, sizes: Array) -> Array:
    """A default tolerance shrinks with a constraint in small units, as in other searches."""
    largest = jnp.maximum(jnp.abs(constants), sum_of(sizes) / 2)
    return model.tolerance * jnp.where(
        model.traits.scalable & (largest > 0), jnp.minimum(largest, 1), 1
    )


def _read(model: Model, shape: FormShape) -> tuple[Reader, Array]:
    """The reader after it has read the model, and the terms of the objective."""
    eps = float(np.finfo(model.traits.working_dtype).eps)
    program = LinearProgram(len(shape.kinds) or 1, eps)
    reader = Reader(program, max([2, *(shape.levels[number] for number in shape.indicated)]))
    functions, space = model.functions, model.space
    with jax.numpy_rank_promotion("allow"):
        x = [
            leaf
            for entry in enumerate(space.parts())
            for leaf in _declare(reader, shape, space, *entry)
        ]
        (objective, *simulated), separate = (
            reader.read(
                part.jaxpr, *part.operands(model.captured, *_as_inputs(x, part), *model.arguments)
            )
            for part in (functions.objective, functions.constraints)
        )
        limits = [reader.terms(x) for x in functions.arranged(separate, simulated)]
        objective = reader.terms(objective)
        low = np.where(model.layout.is_equality, 0, -np.inf)
        program.add_rows(jnp.hstack([objective[:, :0], *limits]), low, 0, Role.LIMIT)
        if not any(len(block.low) for _, block in program.rows):  # the solver needs one
            program.add_rows(0 * objective, -1, 1, Role.DEFINITION)
        return reader, objective


def _as_inputs(x: list[Any], part: Traced) -> Iterator[Any]:
    """The design in the types that a function takes, which may not be float64."""
    for leaf, variable in zip(x, part.jaxpr.invars[len(part.slots) :], strict=False):
        is_table = isinstance(leaf, Table)
        yield (
            dataclasses.replace(leaf, values=leaf.values.astype(variable.aval.dtype))
            if is_table
            else leaf
        )


def _declare(reader: Reader, shape: FormShape, space: Space, number: int, entry: Any) -> list[Any]:
    """Add a variable's columns, and return each array that the model sees of it."""
    (_, variable, part), program, levels = entry, reader.program, shape.levels[number]
    low, high, first = space.low[part], space.high[part], program.next
    if not variable.discrete:
        terms = program.add_columns(low, high, ColumnKind.REAL)
        is_unbounded = bool(space.unbounded[part].any())
        return [Affine(terms.reshape(-1, *variable.shape), is_unbounded)]
    size = levels if number in shape.indicated else 1
    if size > 1:
        _add_indicators(program, variable, high - low, size)
    else:
        terms = program.add_columns(0.0, high - low, ColumnKind.INTEGER) + program.constant(low)
        if not levels:
            return [Affine(terms.reshape(-1, *variable.shape))]
    firsts = first + size * np.arange(len(low)).reshape(variable.shape)
    owners = reader.new_owners(firsts, size if size > 1 else 0)
    coordinates = jnp.minimum(low + np.arange(reader.levels)[:, None], high)
    seen = jax.vmap(variable.decode)(coordinates.reshape(-1, *variable.shape))
    integers = frozenset([number] if isinstance(variable, Integer) and levels > 2 else [])
    reader.wide |= integers if levels > _FEW_LEVELS else frozenset()
    traits = (levels <= 2, isinstance(variable, Binary), integers)
    return [Table(values, _spread(owners, values), *traits) for values in jax.tree.leaves(seen)]


def _spread(owners: np.ndarray, values: Array) -> np.ndarray:
    """The owners of a table's column, whose cells may be arrays."""
    extra = values.ndim - 1 - owners.ndim
    return np.broadcast_to(owners.reshape(owners.shape + (1,) * extra), values.shape[1:])


def _add_indicators(program: LinearProgram, variable: Variable, highest: Array, size: int) -> None:
    """A zero-one column for each level of each element, of which exactly one is set."""
    count = len(highest)
    program.groups.append((program.next, count, size))
    allowed = (np.arange(size) <= highest[:, None]).ravel().astype(float)
    indicators = program.add_columns(0.0, allowed, ColumnKind.INTEGER).reshape(-1, count, size)
    program.add_rows(indicators.sum(2), 1, 1, Role.DEFINITION)
    if isinstance(variable, Permutation):
        program.add_rows(indicators.sum(1), 1, 1, Role.DEFINITION)
    elif isinstance(variable, Subset):  # each member skips at least as many options as the last
        up_to = indicators @ np.tri(size)[:-1].T
        program.add_rows(lax.collapse(up_to[:, 1:] - up_to[:, :-1], 1), -1, 0, Role.DEFINITION)
