"""A traced function split into its *outline* and its numbers.

An outline is hashable, and two are equal only if they compute the same from the same numbers. It
has a *slot* in place of each literal and captured array, in loops, branches and calls too. What
cannot be handed a number from outside, such as a custom rule, keeps its own in the outline.

Nothing here may keep a captured array alive, not even in a cycle of references. While JAX's float32
copy of a NumPy array lives, JAX hands out that copy again, whatever was written to the array since.
"""

import dataclasses
import functools
import hashlib
import itertools
import types
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from ..analysis.cost import operation_cost
from ..jaxprs import bind, equations, has_callbacks, interpret, is_jax_function
from ..tracers import is_traced
from .programs import with_own_settings

_BODIES = {
    "scan": ("jaxpr",),
    "while": ("cond_jaxpr", "body_jaxpr"),
    "cond": ("branches",),
    "remat2": ("jaxpr",),
}
_RULES = ("custom_jvp_call", "custom_vjp_call")
# Whole numbers in these are indices and divisors, which XLA needs to see.
_INDEXING = ("dynamic_", "gather", "scatter", "shift_", "div", "rem", "floor_divide", "_roll")
_WORTH_SHARING, _LEAST_SHARED = 1 / 4, 64  # of the work, as a share and in operations
_SHORT_RULE = 200  # operations; up to these, second derivatives are compared too
_BARRIER = "refuses every tangent"


class Slot(NamedTuple):
    """Where a number is: an array's place among the numbers, and a scalar's index in that array."""

    place: int
    entry: int | None
    shape: tuple[int, ...]
    dtype: Any


class Fixed(NamedTuple):
    """A literal that stays in the outline."""

    dtype: Any
    bits: bytes


@dataclasses.dataclass(frozen=True)
class Operation:
    meaning: Hashable
    operands: tuple[Any, ...]  # each a `Slot`, a `Fixed`, or the number of an input or a result
    bodies: tuple["Outline", ...]
    equation: Any = dataclasses.field(compare=False)


@dataclasses.dataclass(frozen=True)
class Outline:
    inputs: tuple[tuple[tuple[int, ...], Any], ...]  # their shapes and types
    operations: tuple[Operation, ...]
    results: tuple[Any, ...]

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.inputs, self.operations, self.results))

    def __hash__(self) -> int:
        return self._hash


class _Value(NamedTuple):
    number: int  # in its outline
    identity: Hashable  # shared by values that are known to be equal


class _Context(NamedTuple):
    depth: int  # of the custom rules around what is being read
    known: dict[Any, Any]  # what was made of each object so far, beside that object

    def once(self, source: Any, make: Callable[[], Hashable], *details: Hashable) -> Hashable:
        if (key := (id(source), self.depth, *details)) not in self.known:
            self.known[key] = source, make()
        return self.known[key][1]


def outlined(traces: Sequence[Any], known: Sequence[Any]) -> tuple[list[Outline], list[Any]]:
    """The outlines of closed jaxprs with the same inputs, and the `known` numbers with theirs.

    Equal literals get a slot each, so that an edit of one keeps the outline. But XLA then cannot
    see that work with them is repeated, so they share slots if that work is much.
    """

    context = _Context(0, {})

    def read(shares: bool) -> tuple[_Reader, list[Outline]]:
        reader = _Reader(context, known, shares)
        return reader, [reader.outline(traced, "input") for traced in traces]

    reader, outlines = read(shares=True)
    if reader.has_shared:
        apart, own = read(shares=False)
        if apart.work - reader.work < max(_WORTH_SHARING * apart.work, _LEAST_SHARED):
            reader, outlines = apart, own
    return outlines, reader.numbers()


def has_own_bodies(jaxpr: Any) -> bool:
    """Whether it has loops or calls of the user's own, and no callback that a copy would renew."""
    is_own = (e.primitive.name in (*_BODIES, "jit") and not is_jax_function(e) for e in jaxpr.eqns)
    return any(is_own) and not has_callbacks(jaxpr)


class _Reader:
    """Makes outlines. Unless it has `known` numbers to add to, it leaves them all in place."""

    def __init__(
        self, context: _Context, known: Sequence[Any] | None = None, shares: bool = False
    ) -> None:
        self.work = 0
        self.has_shared = False
        self._lifts, self._shares = known is not None, shares
        self._context = context
        self._arrays = list(known or ())
        self._places: dict[Any, int] = {id(x): i for i, x in enumerate(self._arrays)}
        self._seen: dict[Hashable, tuple[int, tuple[Any, ...]]] = {}
        self._barred: set[Hashable] = set()  # the identities of values that can have no tangent

    def numbers(self) -> list[Any]:
        return [np.array(x) if isinstance(x, list) else x for x in self._arrays]

    def outline(self, closed: Any, scope: Hashable = None) -> Outline:
        jaxpr, scope = getattr(closed, "jaxpr", closed), scope or object()
        operations: list[Operation] = []
        count = itertools.count(len(jaxpr.invars))

        def apply(equation: Any, *values: Any) -> list[Any]:
            if _changes_only_weakness(equation):
                return list(values)
            operation, identity = self._operation(equation, values)
            operations.append(operation)
            return [_Value(next(count), (identity, i)) for i in range(len(equation.outvars))]

        inputs = (_Value(i, (scope, i)) for i in range(len(jaxpr.invars)))
        results = interpret(apply, jaxpr, *getattr(closed, "consts", ()), *inputs, inline=_is_own)
        return Outline(
            tuple((x.aval.shape, x.aval.dtype) for x in jaxpr.invars),
            tuple(operations),
            tuple(self._operand(x, y.aval) for x, y in zip(results, jaxpr.outvars, strict=True)),
        )

    def _operation(self, equation: Any, values: Sequence[Any]) -> tuple[Operation, Hashable]:
        """An operation, and an identity that it shares with those that repeat it."""
        entered = _BODIES.get(equation.primitive.name, ()) if _can_rebuild(equation) else ()
        params = {name: x for name, x in equation.params.items() if name not in entered}
        plain: Any = None
        if equation.primitive.name in _RULES:
            barred = [self._identity(x) in self._barred for x in values]
            plain = _rule(equation, barred, self._context)
        meaning = (equation.primitive, plain or _plain(tuple(params.items()), self._context))
        bodies = tuple(map(self.outline, jax.tree.leaves([equation.params[x] for x in entered])))
        key = (meaning, *map(self._identity, values)) if not bodies else object()
        if key not in self._seen:
            self.work += operation_cost(equation) if self._lifts else 0
        identity, earlier = self._seen.get(key, (len(self._seen), values))
        operands = []
        for place, (x, old) in enumerate(zip(values, earlier, strict=True)):
            if is_shared := isinstance(old, Slot) and old.entry is not None:
                self.has_shared = True
            kind, stays = equation.invars[place].aval, _stays(equation, place, x)
            operands.append(old if is_shared else self._operand(x, kind, stays))
        self._seen.setdefault(key, (identity, tuple(operands)))
        if plain and plain[-1] is _BARRIER:
            self._barred |= {(identity, i) for i in range(len(equation.outvars))}
        return Operation(meaning, tuple(operands), bodies, equation), identity

    def _identity(self, x: Any) -> Hashable:
        if isinstance(x, _Value):
            return x.identity
        if not _is_literal(x):
            return id(x)
        return (np.asarray(x).dtype, np.asarray(x).tobytes()) if self._shares else object()

    def _operand(self, x: Any, kind: Any, stays: bool = False) -> Any:
        if isinstance(x, _Value):
            return x.number
        if _is_literal(x) and (stays or not self._lifts):
            return Fixed(kind.dtype, np.asarray(x, kind.dtype).tobytes())
        if not self._lifts:
            is_plain = isinstance(kind.dtype, np.dtype) and not is_traced(x)
            digest = hashlib.blake2b(np.asarray(x).tobytes()).digest() if is_plain else object()
            return kind.shape, kind.dtype, digest
        place = self._places.setdefault(
            kind.dtype.name if _is_literal(x) else id(x), len(self._arrays)
        )
        if place == len(self._arrays):
            self._arrays.append([] if _is_literal(x) else x)
        if not _is_literal(x):
            return Slot(place, None, kind.shape, kind.dtype)
        self._arrays[place].append(np.array(x, kind.dtype))
        return Slot(place, len(self._arrays[place]) - 1, (), kind.dtype)


def _plain(param: Any, context: _Context) -> Hashable:
    """A parameter of an operation, in a form that is equal when it is made again."""
    if isinstance(param, ClosedJaxpr | Jaxpr):
        return context.once(param, lambda: _Reader(context).outline(param))
    if isinstance(param, tuple):
        return tuple(_plain(x, context) for x in param)
    if isinstance(param, types.FunctionType):  # a `lambda` is a new object in every trace
        held = (param.__globals__, param.__defaults__, param.__kwdefaults__)
        return param.__code__, *map(id, (*held, *(param.__closure__ or ())))
    if hasattr(param, "callback_func"):
        return _plain(param.callback_func, context), param.in_tree
    try:
        hash(param)
    except TypeError:
        return "object", id(param)  # its `Operation` keeps it alive
    return param


def _rule(equation: Any, barred: Sequence[bool], context: _Context) -> Hashable:
    """What a custom rule computes, and its derivative in the operands that are not `barred`.

    Equinox guards some operands of its rules by passing them through a rule that always raises.
    That is a *barrier*. For any other rule that gives no derivative, the result is None.
    """
    primal, inner = equation.params["call_jaxpr"], context._replace(depth=context.depth + 1)
    own = _plain(primal, inner), equation.params["num_consts"]
    is_long = any(itertools.islice(equations(primal.jaxpr), _SHORT_RULE, None))
    if context.depth >= (1 if is_long else 2):
        return own
    kinds = [x.aval for x in equation.invars]
    places = [i for i in range(own[1], len(kinds)) if _is_float(kinds[i]) and not barred[i]]

    def derivative(places: Sequence[int]) -> Any:
        try:
            return jax.make_jaxpr(functools.partial(_derivative, equation, places))(*kinds)
        except Exception:  # JAX raises a different type for each missing rule
            return None

    def with_derivative() -> Hashable:
        if (traced := derivative(places)) is not None:
            return own, _plain(traced, inner)
        return (own, _BARRIER) if all(derivative([i]) is None for i in places) else None

    return context.once(equation, with_derivative, *places)


def _is_float(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


@with_own_settings  # JAX remembers the rule as it was first traced
def _derivative(equation: Any, places: Sequence[int], *operands: Any) -> Any:
    def call(moving: dict[int, Any]) -> list[Any]:
        results = bind(equation, *(moving.get(i, x) for i, x in enumerate(operands)))
        return list(filter(_is_float, results))

    moving = {i: operands[i] for i in places}
    if equation.primitive.name == "custom_jvp_call":
        tangents = jax.tree.map(jnp.negative, moving)  # which the outline can tell from them
        return jax.jvp(call, (moving,), (tangents,))
    results, pull = jax.vjp(call, moving)
    return results, pull(results)


def _is_literal(x: Any) -> bool:
    return not isinstance(x, jax.Array | _Value) and not np.ndim(x)


def _changes_only_weakness(equation: Any) -> bool:
    is_conversion = equation.primitive.name == "convert_element_type"
    return is_conversion and equation.invars[0].aval.dtype == equation.outvars[0].aval.dtype


def _is_own(equation: Any) -> bool:
    return not is_jax_function(equation)


def _can_rebuild(equation: Any) -> bool:
    """`lax` cannot make a branch by platform again, nor a loop that `vmap` has batched."""
    test = equation.params.get("cond_jaxpr")
    return not (equation.params.get("branches_platforms") or (test and test.out_avals[0].shape))


def _stays(equation: Any, place: int, x: Any) -> bool:
    """Whether an operand is a literal that XLA makes far quicker code for if it can see it."""
    if not _is_literal(x):
        return False
    name, kind = equation.primitive.name, equation.invars[place].aval.dtype.kind
    if name == "pow" and place == 1 and kind == "f":
        return float(x) in (-1, 0.5, 1, 2, 3)
    return kind in "iu" and str(equation.params.get("name", name)).startswith(_INDEXING)
