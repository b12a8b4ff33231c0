"""Reading a problem's functions, by tracing them, into a structure and the numbers that fill it."""

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..pytree import PyTree, float_type
from ..variables.base import is_variable
from ..xla.float64 import is_wide, to_bits, widened
from ..xla.jaxprs import (
    calls_back,
    captured_by,
    check_operations,
    inputs_read,
    is_stateful,
    primitives,
)
from ..xla.reuse.copies import unseen
from ..xla.reuse.outline import Outline, has_own_bodies, outlined
from ..xla.reuse.programs import with_own_settings
from ..xla.tracers import is_traced, shapes_of
from .advice import check_use, explaining_missing_columns, without_warnings
from .evaluation import merged
from .layout import Layout
from .problem import Problem
from .tracing import call, with_ints_as_floats

_OBJECTIVE, _CONSTRAINTS = _PARTS = ("objective",), ("inequalities", "equalities")
_RANDOM = frozenset({"random_bits", "random_gamma"})  # in float64 they draw other numbers


@dataclasses.dataclass(frozen=True)
class Structure:
    """All of a problem's functions but their numbers. Equal ones share their compiled code."""

    outlines: tuple[Outline, ...]  # of the objective's function, and of the constraints'
    precise: tuple[Outline, ...]  # the same in float64, where that can be had
    layout: Layout
    order: tuple[int, ...]  # of the layout's arrays, among the separate ones and then the others
    outputs: tuple[Any, tuple[Any, ...]]  # their tree, and their shapes
    varies: tuple[bool, ...]  # which captured values are traced by the caller
    wide: tuple[str | None, ...]  # the type of each that is passed as bits, lest it be rounded


class _Trace(NamedTuple):
    closed: Any  # the jaxpr, with the values that it captures
    shapes: PyTree  # of what the user's functions returned


class _Part(NamedTuple):
    """The objective's function or the constraints', with all that they are called with."""

    problem: Problem
    roles: tuple[str, ...]
    functions: list[Any]
    leaves: list[Any]  # of `args`, with None for each number
    structure: Any  # of `args`

    def trace(self, shapes: Any) -> _Trace:
        returned = []

        def flat(floats: set[int], x: PyTree, numbers: list[Array]) -> list[Array]:
            rest = (n * 1.0 if i in floats else n for i, n in enumerate(numbers))
            args = self.structure.unflatten([next(rest) if v is None else v for v in self.leaves])
            with explaining_missing_columns(self.problem.variables):
                values = [
                    call(*pair, x, args) for pair in zip(self.roles, self.functions, strict=True)
                ]
            returned.append(jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), values))
            if self.roles != _OBJECTIVE:
                return [leaf.ravel() for leaf in jax.tree.leaves(values)]
            objective, *limits, outputs = values[0]
            objective = -objective if self.problem.maximize else objective
            rows = [leaf.ravel() for leaf in jax.tree.leaves((objective, limits))]
            return rows + jax.tree.leaves(outputs)

        def attempt(floats: set[int]) -> _Trace:
            closed = jax.make_jaxpr(functools.partial(flat, floats))(*shapes)
            check_operations(closed.jaxpr)
            return _Trace(closed, returned[-1])

        return with_ints_as_floats(attempt, shapes[1])

    def copy(self, seen: _Trace | None) -> "_Part":
        """A copy that JAX has not seen. A model that calls back may count on its own objects."""
        if seen and calls_back(seen.closed.jaxpr):
            return self
        own, jaxpr = (self.functions, self.leaves), seen and seen.closed.jaxpr
        copies = unseen(own, bool(jaxpr and (has_own_bodies(jaxpr) or not is_stateful(jaxpr))))
        return self if copies is own else self._replace(functions=copies[0], leaves=copies[1])

    def afresh(self, shapes: Any) -> tuple[_Trace, _Trace]:
        """A trace of the functions as they are, and one that owes nothing to JAX's caches.

        Where a copy can serve as both, the user's own functions leave nothing in those caches.
        """
        with contextlib.suppress(Exception):
            functions, leaves = unseen((self.functions, self.leaves), functions_too=True)
            fresh = self._replace(functions=functions, leaves=leaves).trace(shapes)
            if not is_stateful(fresh.closed.jaxpr):
                return fresh, fresh
        try:
            first = self.trace(shapes)
        except TypeError:  # perhaps from an array that JAX remembers in the other precision
            with contextlib.suppress(Exception):
                return (self.copy(None).trace(shapes),) * 2
            raise
        if (copy := self.copy(first)) is not self:
            with contextlib.suppress(Exception), without_warnings():
                return first, copy.trace(shapes)
        return first, first

    @with_own_settings
    def in_float64(self, shapes: Any, first: _Trace, fresh: _Trace) -> _Trace | None:
        """What a user's own check would compute, or None if it cannot be traced.

        While `first` lives, JAX keeps any array that the copy missed in float32 for everyone.
        """
        if primitives(first.closed.jaxpr) & _RANDOM:
            return None
        try:
            with without_warnings():  # of mixed precisions, which we caused
                again = self.copy(first).trace(shapes)
        except Exception:  # it fixes float32 somewhere, such as in the state of a loop
            return None
        arrays = (x for x in captured_by(first.closed) if isinstance(x, np.ndarray))
        rounded = {id(x) for x in arrays if x.dtype.kind in "fc"}
        if not calls_back(first.closed.jaxpr) and rounded & set(map(id, captured_by(again.closed))):
            return None
        sizes = (jax.tree.map(lambda leaf: leaf.shape, found.shapes) for found in (fresh, again))
        return again if operator.eq(*sizes) else None


def _input_shapes(variables: PyTree, numbers: Sequence[Any], prepare: Callable[..., Any]) -> Any:
    def inputs(tree: Any) -> Any:
        variables, numbers = prepare(tree)
        x = jax.tree.map(lambda v: v.decode(jnp.zeros(v.shape)), variables, is_leaf=is_variable)
        return x, numbers

    return jax.eval_shape(inputs, shapes_of((variables, numbers)))


def read(
    problem: Problem, leaves: list[Any], tree: Any, numbers: Sequence[Any]
) -> tuple[Structure, list[Any]]:
    """Trace the functions. `leaves` and `tree` make their `args`, with None for the `numbers`."""
    parts = [_Part(problem, r, [getattr(problem, x) for x in r], leaves, tree) for r in _PARTS]
    shapes = _input_shapes(problem.variables, numbers, lambda tree: tree)
    firsts, traces = zip(*(part.afresh(shapes) for part in parts), strict=True)
    is_read = [inputs_read(found.closed.jaxpr) for found in traces]
    check_use(problem.variables, shapes[0], np.any(is_read, 0).tolist())

    (evaluation,) = traces[0].shapes
    sources = (traces[1].shapes, [evaluation.inequalities, evaluation.equalities])
    limits, nest = jax.tree.flatten(sources)
    numbered = list(map(merged, _CONSTRAINTS, *jax.tree.unflatten(nest, range(len(limits)))))
    layout = Layout.of(*jax.tree.map(limits.__getitem__, numbered))

    outlines, captured = outlined([found.closed for found in traces], [])
    precise = outlines
    rounds = float_type() == np.float32
    if rounds:
        with jax.enable_x64(True):
            shapes = _input_shapes(problem.variables, numbers, widened)
            again = [
                part.in_float64(shapes, *pair)
                for part, *pair in zip(parts, firsts, traces, strict=True)
            ]
            found, captured = outlined([x.closed for x in again if x], captured)
        precise = [found.pop(0) if x else old for x, old in zip(again, outlines, strict=True)]

    wide = tuple(
        x.dtype.name if rounds and not is_traced(x) and is_wide(x) else None for x in captured
    )
    outputs, nest = jax.tree.flatten(evaluation.outputs)
    structure = Structure(
        outlines=tuple(outlines),
        precise=tuple(precise),
        layout=layout,
        order=tuple(jax.tree.leaves(numbered)),
        outputs=(nest, tuple(outputs)),
        varies=tuple(map(is_traced, captured)),
        wide=wide,
    )
    own = (
        to_bits(np.asarray(x)) if kind else x if isinstance(x, jax.Array) else np.array(x)
        for x, kind in zip(captured, wide, strict=True)
    )
    return structure, list(own)
