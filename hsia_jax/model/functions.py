"""The user's functions, traced once in the search's precision and, if need be, once in float64."""

import dataclasses
import functools
import operator
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from ..xla import sums
from ..xla.cost import arithmetic
from ..xla.float64 import widened
from ..xla.jaxprs import (
    VIEWS,
    calls_back,
    check_seeds,
    equations,
    inputs_read,
    interpret,
    primitives,
    pruned,
    trace,
    without_repeats,
)
from ..xla.kernels import is_plain
from ..xla.staging import traced_once
from ..xla.terms import with_term_sizes
from ..xla.tracers import is_traced, shapes_of
from .advice import check_use, explaining_missing_columns
from .evaluation import merged
from .instance import Instance
from .layout import Layout
from .pytree import PyTree
from .space import Space
from .tracing import call, with_ints_as_floats

_OBJECTIVE, _CONSTRAINTS = _PARTS = ("objective",), ("inequalities", "equalities")
_SMOOTH = VIEWS | frozenset(
    """add concatenate cos div dot_general exp integer_pow jit mul neg reduce_prod reduce_sum sin
    square stack sub tanh""".split()
)
_LONG = 500  # operations
_RANDOM = frozenset({"random_bits", "random_gamma"})  # in float64 they draw other numbers


@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """A function of `(captured values, design, args)` that returns a list of arrays."""

    jaxpr: Any
    sources: tuple[Any, ...]  # for each value that it captures: a place in `captured`, or the value
    measured: int = 0  # how many of its last results have the size of their terms found

    def __call__(self, captured: list[Array], *inputs: Array, lanes: bool = False) -> list[Array]:
        if lanes:
            return self.with_term_sizes(captured, *inputs)[0]
        return self._for_one_design(*self._operands(captured, inputs))

    def with_term_sizes(self, captured: list[Array], *inputs: Array) -> tuple[list[Array], ...]:
        return self._for_lanes(*self._operands(captured, inputs))

    def _operands(self, captured: list[Array], inputs: Sequence[Array]) -> Iterator[Array]:
        own = [captured[source] if type(source) is int else source for source in self.sources]
        return (
            x
            if x.dtype == variable.aval.dtype
            else lax.convert_element_type(x, variable.aval.dtype)
            for x, variable in zip((*own, *inputs), self.jaxpr.invars, strict=True)
        )

    # These are compiled, so that JAX batches and differentiates each once however often it is used.
    @functools.cached_property
    def _for_one_design(self) -> Callable[..., list[Array]]:
        return traced_once(lambda *inputs: interpret(sums.for_one_design, self.jaxpr, *inputs))

    @functools.cached_property
    def _for_lanes(self) -> Callable[..., tuple[list[Array], ...]]:
        first = self.count - self.measured
        return traced_once(
            lambda *inputs: with_term_sizes(sums.for_lanes, self.jaxpr, first, *inputs)
        )

    @functools.cached_property
    def cost(self) -> int:
        return arithmetic(self.jaxpr)

    @functools.cached_property
    def calls_back(self) -> bool:
        return calls_back(self.jaxpr)

    @functools.cached_property
    def length(self) -> int:
        """In operations, which is what compiling it costs."""
        return sum(1 for _ in equations(self.jaxpr))

    @property
    def count(self) -> int:
        """Of its results."""
        return len(self.jaxpr.outvars)

    @property
    def in_float64(self) -> bool:
        return all(variable.aval.dtype == np.float64 for variable in self.jaxpr.outvars)

    def part(self, results: range) -> "Traced":
        jaxpr = pruned(self.jaxpr, [i in results for i in range(self.count)])
        return Traced(without_repeats(jaxpr) if len(jaxpr.eqns) > _LONG else jaxpr, self.sources)


@dataclasses.dataclass(frozen=True, eq=False)
class Functions:
    """Each array of constraints is flat, and the objective is one to minimise."""

    objective: Traced  # and then the constraints of its `Evaluation`
    constraints: Traced  # of the separate functions
    outputs: Traced
    order: tuple[int, ...]  # of the layout's arrays, among the separate ones and then the others
    output_shapes: PyTree

    @property
    def cost(self) -> int:
        return self.objective.cost + self.constraints.cost

    @property
    def length(self) -> int:
        return self.objective.length + self.constraints.length

    @property
    def calls_back(self) -> bool:
        return self.objective.calls_back or self.constraints.calls_back

    @property
    def primitives(self) -> set[str]:
        return primitives(self.objective.jaxpr) | primitives(self.constraints.jaxpr)

    @property
    def is_plain(self) -> bool:
        """Whether JAX is known to have every rule for it."""
        return is_plain(self.objective.jaxpr) and is_plain(self.constraints.jaxpr)

    @property
    def has_thresholds(self) -> bool:
        """Whether a value may jump, or be undefined on one side of some number."""
        return not self.primitives <= _SMOOTH

    def arranged(self, separate: Sequence[Any], simulated: Sequence[Any]) -> list[Any]:
        """An entry for each array of constraints, in the layout's order."""
        entries = [*separate, *simulated]
        return [entries[i] for i in self.order]


class _Trace(NamedTuple):
    jaxpr: Any
    captured: list[Any]
    shapes: PyTree  # of what the user's functions returned


def _trace(instance: Instance, roles: tuple[str, ...], shapes: Any) -> _Trace:
    returned = []

    def flat(floats: set[int], x: PyTree, numbers: list[Array]) -> list[Array]:
        args = instance.args([n * 1.0 if i in floats else n for i, n in enumerate(numbers)])
        with explaining_missing_columns(instance.problem.variables):
            values = [call(role, getattr(instance.problem, role), x, args) for role in roles]
        returned.append(shapes_of(values))
        if roles != _OBJECTIVE:
            return [leaf.ravel() for leaf in jax.tree.leaves(values)]
        objective, *limits, outputs = values[0]
        objective = -objective if instance.problem.maximize else objective
        rows = [leaf.ravel() for leaf in jax.tree.leaves((objective, limits))]
        return rows + jax.tree.leaves(outputs)

    def attempt(floats: set[int]) -> _Trace:
        jaxpr, captured = trace(functools.partial(flat, floats), *shapes)
        check_seeds(jaxpr)
        return _Trace(jaxpr, captured, returned[-1])

    return with_ints_as_floats(attempt, shapes[1])


def _input_shapes(space: Space, numbers: list[Array], prepare: Callable[..., Any]) -> Any:
    def inputs(space: Space, numbers: list[Array]) -> Any:
        space, numbers = prepare((space, numbers))
        return space.decode(space.low), numbers

    return jax.eval_shape(inputs, *shapes_of((space, numbers)))


def _split(whole: Traced, outputs: PyTree) -> tuple[Traced, Traced]:
    """The objective with its constraints, and the outputs. Neither pays for the other."""
    first_output = whole.count - len(jax.tree.leaves(outputs))
    return whole.part(range(first_output)), whole.part(range(first_output, whole.count))


class Tracing:
    """The work of tracing an instance. It holds tracers, so it must not be kept."""

    def __init__(self, instance: Instance, space: Space) -> None:
        self._instance = instance
        self._space = space
        shapes = _input_shapes(space, instance.numbers, lambda tree: tree)
        self._traces = first, second = [_trace(instance, roles, shapes) for roles in _PARTS]
        self.captured = [*first.captured, *second.captured]
        places = range(len(self.captured))
        read = [inputs_read(found.jaxpr)[len(found.captured) :] for found in self._traces]
        check_use(space.variables, shapes[0], np.any(read, 0).tolist())

        (evaluation,) = first.shapes
        sources = (second.shapes, [evaluation.inequalities, evaluation.equalities])
        leaves, structure = jax.tree.flatten(sources)
        numbered = list(
            map(merged, _CONSTRAINTS, *jax.tree.unflatten(structure, range(len(leaves))))
        )
        self.layout = Layout.of(*jax.tree.map(leaves.__getitem__, numbered))

        whole = Traced(first.jaxpr, tuple(places[: len(first.captured)]))
        objective, outputs = _split(whole, evaluation.outputs)
        constraints = Traced(second.jaxpr, tuple(places[len(first.captured) :]))
        constraints = constraints.part(range(constraints.count))
        if any(instance.problem._default_tolerances):
            objective = dataclasses.replace(objective, measured=objective.count - 1)
            constraints = dataclasses.replace(constraints, measured=constraints.count)
        self.functions = Functions(
            objective=objective,
            constraints=constraints,
            outputs=outputs,
            order=tuple(jax.tree.leaves(numbered)),
            output_shapes=evaluation.outputs,
        )

    def in_float64(self) -> Functions:
        """The functions traced again, which is what a user's own check would compute.

        A function that cannot be stays as it is, and so does an objective with nothing to judge,
        unless it has a rule of its own that would run in both precisions.
        """
        functions = self.functions
        if not self.layout.size and "custom_vjp_call" not in functions.primitives:
            return functions
        shapes = _input_shapes(self._space, self._instance.numbers, widened)
        if whole := self._again(_OBJECTIVE, self._traces[0], shapes):
            objective, outputs = _split(whole, functions.output_shapes)
            functions = dataclasses.replace(functions, objective=objective, outputs=outputs)
        if whole := self._again(_CONSTRAINTS, self._traces[1], shapes):
            functions = dataclasses.replace(functions, constraints=whole.part(range(whole.count)))
        return functions

    def _again(self, roles: tuple[str, ...], first: _Trace, shapes: Any) -> Traced | None:
        if primitives(first.jaxpr) & _RANDOM:
            return None
        places = {id(value): i for i, value in enumerate(self.captured)}
        try:
            with warnings.catch_warnings(action="ignore"):  # of mixed precisions, which we caused
                again = _trace(self._instance, roles, shapes)
            sources = tuple(places[id(v)] if is_traced(v) else v for v in again.captured)
        except Exception:  # it fixes float32 somewhere, such as in the state of a loop
            return None
        sizes = (jax.tree.map(lambda leaf: leaf.shape, found.shapes) for found in (first, again))
        return Traced(again.jaxpr, sources) if operator.eq(*sizes) else None
