"""Running a traced function on tables and affine forms, in place of numbers.

A value is a constant, a `Table` or an `Affine`. An operation keeps tables as tables where it can,
since that adds nothing to the program. Otherwise it must be linear, or have a rule here.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...xla.jaxprs import (
    IDENTITIES,
    as_from,
    bind,
    called_jaxpr,
    depends_on,
    interpret,
    is_jax_function,
    scan_counts,
    source_of,
)
from ...xla.staging import scan
from .program import Affine, LinearProgram, NotLinearError, RowBlock
from .rewrites import REWRITES
from .tables import MOVES, NOBODY, Table, owners_after, sole_owners, tabulate

# For each operation, the operands in which it is linear, all together.
_LINEAR = dict.fromkeys([*MOVES, *IDENTITIES], slice(None)) | {
    **dict.fromkeys(
        "add add_any sub neg pad reduce_sum cumsum reduce_window_sum".split(), slice(2)
    ),
    **dict.fromkeys(["gather", "dynamic_slice"], slice(1)),
    **dict.fromkeys(["scatter", "scatter-add"], slice(0, 3, 2)),
    "dynamic_update_slice": slice(2),
    "select_n": slice(1, None),
}
# And those of which it is linear in any one, if the others are constant.
_FACTORS = {
    **dict.fromkeys(["mul", "dot_general", "conv_general_dilated"], (0, 1)),
    **dict.fromkeys(["div", "convert_element_type", "integer_pow"], (0,)),
    "triangular_solve": (1,),
}
_PIECEWISE = frozenset("abs clamp ge gt le lt max min".split())


def _varies(x: Any) -> bool:
    return isinstance(x, Table | Affine)


def _linear_operands(equation: Any, varied: set[int]) -> set[int] | None:
    """The operands that an operation is linear in, if the `varied` ones are among them."""
    name, source, result = equation.primitive.name, equation.invars[0], equation.outvars[0]
    if name in _LINEAR:
        places = set(range(len(equation.invars))[_LINEAR[name]])
        return places if varied <= places else None
    is_float = jnp.issubdtype(result.aval.dtype, jnp.floating)
    widens = source.aval.dtype == bool or source.aval.dtype.kind == result.aval.dtype.kind
    rounds = not is_float and (name == "div" or (name == "convert_element_type" and not widens))
    if rounds or equation.params.get("y", 1) != 1 or result.aval.dtype.kind == "c":
        return None
    return varied if len(varied) == 1 and varied <= set(_FACTORS.get(name, ())) else None


class Reader:
    """Reads functions into one program. Tables have so many `levels`."""

    def __init__(self, program: LinearProgram, levels: int) -> None:
        self.program, self.levels = program, levels
        self.curved: set[int] = set()  # the `Integer` variables that turned out to need indicators
        self.wide: set[int] = set()  # those that have many levels
        self.largest = 0  # the most entries in any affine array
        self._columns = jnp.zeros((2, 0), int)  # each owner's first, and its count of indicators

    def new_owners(self, first: Any, indicators: Any) -> np.ndarray:
        """Number some elements. One that has no indicators has one column, which is its level."""
        numbers = self._columns.shape[1] + np.arange(first.size).reshape(first.shape)
        new = jnp.stack([first.ravel(), jnp.broadcast_to(indicators, first.shape).ravel()])
        self._columns = jnp.hstack([self._columns, new.astype(int)])
        return numbers

    def _columns_of(self, table: Table) -> Array:
        return self._columns[:, np.maximum(table.owners, 0)]

    def terms(self, x: Any, shape: tuple[int, ...] | None = None) -> Array:
        """Any value as flat terms, after broadcasting it to a shape."""
        if isinstance(x, Table):
            terms = self._terms_of_table(x)
        else:
            terms = (
                x.terms
                if _varies(x)
                else self.program.constant(x).reshape(1 + self.program.width, *np.shape(x))
            )
        if shape is not None:
            terms = terms.reshape(
                len(terms), *[1] * (len(shape) + 1 - terms.ndim), *terms.shape[1:]
            )
            terms = jnp.broadcast_to(terms, (len(terms), *shape))
        self.largest = max(self.largest, size := math.prod(terms.shape[1:]))
        return terms.reshape(len(terms), size)

    def _terms_of_table(self, table: Table) -> Array:
        self.curved |= table.curved
        values, (first, indicators) = table.values.astype(float), self._columns_of(table)
        level = jnp.arange(self.program.width).reshape(-1, *[1] * first.ndim) - first
        own = jnp.take_along_axis(values, jnp.clip(level, 0, self.levels - 1), 0)
        is_line = (indicators == 0) & (table.owners != NOBODY)
        ends = self.program.tamed(jnp.where(is_line, values[:2], 0))
        slopes = jnp.where(is_line, ends[1] - ends[0], own)
        is_own = (level >= 0) & (level < jnp.maximum(indicators, 1)) & (table.owners != NOBODY)
        constant = jnp.where(table.owners == NOBODY, values[0], ends[0])
        return jnp.concatenate([constant[None], jnp.where(is_own, slopes, 0)])

    def _affine(self, terms: Array, shape: tuple[int, ...], *sources: Any) -> Affine:
        is_unbounded = any(isinstance(x, Affine) and x.is_unbounded for x in sources)
        return Affine(terms.reshape(len(terms), *shape), is_unbounded)

    def _switches(self, first: Any, result: Any) -> Table:
        """The table of new zero-one columns, which are numbered from `first`."""
        owners = self.new_owners(first + jnp.arange(result.size).reshape(result.shape), 0)
        levels = np.arange(self.levels).reshape(-1, *[1] * result.ndim) > 0
        values = jnp.broadcast_to(levels.astype(result.dtype), (self.levels, *result.shape))
        return Table(values, owners, is_binary=True, is_zero_one=True)

    def read(self, jaxpr: Any, *inputs: Any) -> list[Any]:
        def located(equation: Any, *operands: Any) -> list[Any]:
            try:
                return self._apply(equation, *operands)
            except NotLinearError as error:
                if (len(error.args) < 2 or is_jax_function(equation)) and source_of(equation):
                    error.args = (error.args[0], source_of(equation))
                raise
            except (NotImplementedError, TypeError, ValueError) as error:  # as without a vmap rule
                what = f"a use of `{equation.primitive.name}` that cannot be read"
                raise NotLinearError(what, *filter(None, [source_of(equation)])) from error

        return interpret(located, jaxpr, *inputs, inline=False)

    def _apply(self, equation: Any, *operands: Any) -> list[Any]:
        name = equation.primitive.name
        varied = {place for place, x in enumerate(operands) if _varies(x)}
        if not varied:
            return bind(equation, *operands)
        if not any(math.prod(result.aval.shape) for result in equation.outvars):
            return [jnp.zeros(result.aval.shape, result.aval.dtype) for result in equation.outvars]
        if called := called_jaxpr(equation):
            return self.read(called[0], *called[1], *operands)
        linear = _linear_operands(equation, varied)
        if tables := self._tabulated(equation, operands, linear is not None):
            return tables
        if linear is not None:
            return self._linear(equation, operands, linear)
        if name == "scan":
            return self._scan(equation, operands)
        if name == "select_n":  # it becomes a sum, which an infinite case would swamp
            operands = (operands[0], *map(self._tamed, operands[1:]))
        result = equation.outvars[0].aval
        is_logic = name in ("and", "not", "or", "xor", "reduce_and", "reduce_or")
        if result.dtype == bool or not is_logic:
            if rule := getattr(self, f"_rule_for_{name}", None):
                return [rule(result, *operands)]
            if name in REWRITES:
                return self._rewritten(equation, operands)
        raise NotLinearError(f"`{name}` of the variables")

    def _rewritten(self, equation: Any, operands: Sequence[Any]) -> list[Any]:
        rewrite = functools.partial(REWRITES[equation.primitive.name], equation)
        with as_from(equation):
            traced = jax.make_jaxpr(rewrite)(*(x.aval for x in equation.invars))
        return self.read(traced.jaxpr, *traced.consts, *operands)

    def _tabulated(self, equation: Any, operands: Sequence[Any], is_linear: bool) -> list[Table]:
        """The results as tables, or none."""
        name, tables = equation.primitive.name, [x for x in operands if isinstance(x, Table)]
        if any(isinstance(x, Affine) for x in operands):
            return []
        if name in _PIECEWISE and any((x.integers & self.wide) - x.curved for x in tables):
            return []
        if name == "dot_general" and is_linear:
            side = isinstance(operands[1], Table)
            contracted = equation.params["dimension_numbers"][0][side]
            is_alone = sole_owners(operands[side].owners, contracted) is not None
            return self._rewritten(equation, operands) if is_alone else []
        owners = owners_after(equation, operands)
        if owners is None and name in ("gather", "dynamic_slice") and is_linear:
            # The indices are data, so each entry gets a new owner, whose columns they pick.
            picked = jax.vmap(lambda x: bind(equation, x, *operands[1:])[0])
            owners = [self.new_owners(*jnp.maximum(picked(self._columns_of(tables[0])), 0))]
        return tabulate(equation, operands, owners, is_linear) if owners else []

    def _linear(self, equation: Any, operands: Sequence[Any], places: set[int]) -> list[Affine]:
        """Apply the operation to the constants and to each column's coefficients."""
        name, shapes = equation.primitive.name, [x.aval.shape for x in equation.invars]
        arrays = [
            self.terms(x).reshape(1 + self.program.width, *shape) if place in places else x
            for place, (x, shape) in enumerate(zip(operands, shapes, strict=True))
        ]
        if name in ("convert_element_type", "integer_pow"):
            return [self._affine(arrays[0], shapes[0], *operands)]
        if name in _FACTORS:
            arrays = [jnp.asarray(x, float) for x in arrays]
        if "preferred_element_type" in equation.params:
            equation = equation.replace(params=equation.params | {"preferred_element_type": None})
        axes = [0 if place in places else None for place in range(len(arrays))]
        results = jax.vmap(lambda arrays: bind(equation, *arrays), (axes,))(arrays)
        return [self._affine(terms, terms.shape[1:], *operands) for terms in results]

    def _tamed(self, x: Any) -> Any:
        if isinstance(x, Affine):
            return dataclasses.replace(x, terms=self.program.tamed(x.terms))
        values = x.values if isinstance(x, Table) else x
        if not jnp.issubdtype(jnp.result_type(values), jnp.floating):
            return x
        values = self.program.tamed(values)
        return dataclasses.replace(x, values=values) if isinstance(x, Table) else values

    def _bounded(self, x: Any, shape: tuple[int, ...], what: str) -> Array:
        if isinstance(x, Affine) and x.is_unbounded:
            raise NotLinearError(f"{what} a variable that has no bounds")
        return self.terms(x, shape)

    def _rule_for_max(self, result: Any, *pair: Any) -> Affine:
        column = self.program.maximum(*(self.terms(x, result.shape) for x in pair))
        return self._affine(column, result.shape, *pair)

    def _rule_for_gt(self, result: Any, *pair: Any) -> Table:
        left, right = (self._bounded(x, result.shape, "a comparison of") for x in pair)
        return self._switches(self.program.exceeds_zero(left - right), result)

    def _rule_for_is_finite(self, result: Any, x: Affine) -> Array:
        return jnp.all(jnp.isfinite(x.terms), 0)

    def _rule_for_not(self, result: Any, x: Affine) -> Affine:
        return self._affine(self.terms(1.0, result.shape) - self.terms(x), result.shape)

    def _rule_for_and(self, result: Any, *pair: Any) -> Table:
        return self._switches(
            self.program.both(*(self.terms(x, result.shape) for x in pair)), result
        )

    def _rule_for_mul(self, result: Any, *pair: Any) -> Table | Affine:
        """A product of two values that vary. One of them must take only two values."""
        shape = result.shape
        is_zero_one = [isinstance(x, Table) and x.is_zero_one for x in pair]
        is_binary = [isinstance(x, Table) and x.is_binary for x in pair]
        if all(is_zero_one):
            return self._rule_for_and(result, *pair)
        if not any(is_zero_one + is_binary):
            raise NotLinearError("a product of two variables, of which neither is zero or one")
        side = (is_zero_one if any(is_zero_one) else is_binary).index(True)
        factor, other = pair[side], self._bounded(pair[1 - side], shape, "a zero-one factor of")
        if factor.is_zero_one:
            return self._affine(self.program.switched(self.terms(factor, shape), other), shape)
        off, on = (jnp.broadcast_to(values, shape).ravel() for values in factor.values[:2])
        levels = np.arange(self.levels).reshape(-1, *[1] * factor.owners.ndim) > 0
        switch = Table(jnp.broadcast_to(levels, factor.values.shape), factor.owners)
        product = self.program.switched(self.terms(switch, shape), other)
        return self._affine(off * other + (on - off) * product, shape)

    def _scan(self, equation: Any, operands: Sequence[Any]) -> list[Any]:
        """Read the body once, in a loop whose every trip adds the same numbers of columns."""
        body, length, program = equation.params["jaxpr"], equation.params["length"], self.program
        shared, count = scan_counts(equation)
        carried = slice(shared, shared + count)
        varies = list(map(_varies, operands))
        for _ in range(count):  # what is carried varies if it ever comes to depend on what does
            later = depends_on(body.jaxpr, varies)[:count]
            varies[carried] = [a or b for a, b in zip(varies[carried], later, strict=True)]
        flags = [*varies[carried], *depends_on(body.jaxpr, varies)[count:]]
        is_unbounded = any(isinstance(x, Affine) and x.is_unbounded for x in operands)

        def packed(values: Sequence[Any], variables: Sequence[Any]) -> list[Any]:
            return [
                self.terms(x).reshape(1 + self.program.width, *v.aval.shape)
                if flag
                else jnp.asarray(x, v.aval.dtype)
                for x, v, flag in zip(values, variables, flags, strict=False)
            ]

        def stacked(x: Any) -> Any:
            if isinstance(x, Table):
                return x.values.swapaxes(0, 1), self._columns_of(x).swapaxes(0, 1)
            return x.terms.swapaxes(0, 1) if isinstance(x, Affine) else x

        def unstacked(like: Any, row: Any) -> Any:
            if isinstance(like, Table):
                return dataclasses.replace(like, values=row[0], owners=self.new_owners(*row[1]))
            return Affine(row, is_unbounded) if isinstance(like, Affine) else row

        kinds, rows, columns = program.kinds, program.rows, self._columns

        def trip(state: Any, entries: Any) -> Any:
            carry, program.next, program.box, program.is_exact = state
            program.kinds, program.rows, self._columns = [], [], columns
            carry = [
                Affine(x, is_unbounded) if flag else x
                for x, flag in zip(carry, flags, strict=False)
            ]
            entries = map(unstacked, operands[carried.stop :], entries)
            results = self.read(body.jaxpr, *body.consts, *operands[:shared], *carry, *entries)
            results = packed(results, body.jaxpr.outvars)
            state = (results[:count], program.next, program.box, program.is_exact)
            return state, (results[count:], [block for _, block in program.rows])

        start = program.next
        carry = packed(operands[carried], equation.outvars)
        first = (carry, jnp.asarray(start, int), program.box, program.is_exact)
        entries = list(map(stacked, operands[carried.stop :]))
        (carry, _, program.box, program.is_exact), (stacks, added) = scan(
            trip, first, entries, length=length, reverse=equation.params["reverse"]
        )
        program.next, self._columns = start + length * len(program.kinds), columns
        program.kinds = kinds + program.kinds * length
        blocks = (
            RowBlock(*(lax.collapse(jnp.moveaxis(x, 0, -2), -2) for x in block)) for block in added
        )
        program.rows = rows + [(role, next(blocks)) for role, _ in program.rows]
        stacks = [
            x.swapaxes(0, 1) if flag else x for x, flag in zip(stacks, flags[count:], strict=True)
        ]
        pairs = zip([*carry, *stacks], flags, strict=True)
        return [Affine(x, is_unbounded) if flag else x for x, flag in pairs]
