"""The user's functions as jaxprs, in the parts that the search runs apart."""

import dataclasses
import enum
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from ..pytree import PyTree
from ..xla import sums
from ..xla.analysis.cost import arithmetic
from ..xla.analysis.kinks import Kink, find_kinks, on_branches
from ..xla.analysis.terms import Look, with_term_sizes
from ..xla.float64 import cast
from ..xla.jaxprs import (
    VIEWS,
    bind,
    calls_back,
    equations,
    interpret,
    is_plain,
    primitives,
    pruned,
    without_repeats,
)
from ..xla.reuse.outline import Outline, Slot
from ..xla.reuse.replay import replayed
from ..xla.staging import traced_once

_SMOOTH = VIEWS | frozenset(
    """add concatenate cos div dot_general exp integer_pow jit mul neg reduce_prod reduce_sum sin
    square stack sub tanh""".split()
)
_MOST_DEEP = 100  # elements of kinks
_LONG = 500  # operations


class Form(enum.Enum):
    """What a function is run for, which decides how its sums and products are written out."""

    DESIGN = enum.auto()
    SWARM = enum.auto()
    COLUMNS = enum.auto()  # as they were traced, for `map_columns` to decide


@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """A function of `(captured values, design, args)` that returns a list of arrays."""

    jaxpr: Any
    slots: tuple[Slot, ...]  # where its first inputs are, among the captured values
    measured: int = 0  # how many of its last results have the size of their terms found
    kinks: tuple[Kink, ...] = ()  # in the real variables, if local methods follow them

    def __call__(self, captured: list[Array], *inputs: Array, form: Form) -> list[Array]:
        if form is Form.SWARM:
            return self.with_term_sizes(captured, *inputs)[0]
        if form is Form.COLUMNS:
            return interpret(bind, self.jaxpr, *self._operands(self._own(captured), *inputs))
        return self._for_one_design(self._own(captured), *inputs)

    def with_term_sizes(self, captured: list[Array], *inputs: Array) -> tuple[list[Array], ...]:
        return self._for_lanes(self._own(captured), *inputs)

    def term_sizes(self, captured: list[Array], look: Look, *inputs: Array) -> list[Array]:
        first, operands = self.count - self.measured, self._operands(self._own(captured), *inputs)
        return with_term_sizes(sums.for_one_design, self.jaxpr, first, look, *operands)[1]

    def on_branches(
        self, captured: list[Array], chosen: Any, holds: Any, *inputs: Array
    ) -> tuple[list[Array], list[Array]]:
        operands = self._operands(self._own(captured), *inputs)
        return on_branches(self.jaxpr, self.kinks, chosen, holds, *operands)

    def operands(self, captured: list[Array], *inputs: Any) -> list[Any]:
        """What the jaxpr takes. An input that is not an array is left as it is."""
        return list(self._operands(self._own(captured), *inputs))

    def _own(self, captured: list[Array]) -> dict[int, Array]:
        return {slot.place: captured[slot.place] for slot in self.slots}

    def _operands(self, own: dict[int, Array], *inputs: Array) -> Iterator[Array]:
        numbers = [
            own[place] if entry is None else lax.index_in_dim(own[place], entry, keepdims=False)
            for place, entry, *_ in self.slots
        ]
        for x, variable in zip((*numbers, *inputs), self.jaxpr.invars, strict=True):
            yield cast(x, variable.aval.dtype) if hasattr(x, "dtype") else x

    # These are compiled, so that JAX batches and differentiates each once however often it is used.
    @functools.cached_property
    def _for_one_design(self) -> Callable[..., list[Array]]:
        return traced_once(
            lambda *inputs: interpret(sums.for_one_design, self.jaxpr, *self._operands(*inputs))
        )

    @functools.cached_property
    def _for_lanes(self) -> Callable[..., tuple[list[Array], ...]]:
        first = self.count - self.measured
        return traced_once(
            lambda *inputs: with_term_sizes(
                sums.for_lanes, self.jaxpr, first, Look.GUESSING, *self._operands(*inputs)
            )
        )

    @functools.cached_property
    def cost(self) -> int:
        return arithmetic(self.jaxpr)

    @functools.cached_property
    def calls_back(self) -> bool:
        return calls_back(self.jaxpr)

    @functools.cached_property
    def length(self) -> int:
        """The number of operations, which sets the cost of compiling."""
        return sum(1 for _ in equations(self.jaxpr))

    @property
    def count(self) -> int:
        """The number of results."""
        return len(self.jaxpr.outvars)

    @property
    def in_float64(self) -> bool:
        return all(variable.aval.dtype == np.float64 for variable in self.jaxpr.outvars)

    def part(self, results: range) -> "Traced":
        wanted = [i in results for i in range(self.count)]
        jaxpr, read = pruned(self.jaxpr, wanted, len(self.slots))
        jaxpr = without_repeats(jaxpr) if len(jaxpr.eqns) > _LONG else jaxpr
        return Traced(jaxpr, tuple(itertools.compress(self.slots, read)))


@dataclasses.dataclass(frozen=True, eq=False)
class Functions:
    """A problem's traced functions, with flat constraint arrays and an objective to minimise."""

    objective: Traced  # returns the objective, then the constraints of its `Evaluation`
    constraints: Traced  # returns those of the `inequalities` and `equalities` functions
    outputs: Traced
    simulation: Traced  # the objective's results and then the outputs, from one run
    order: tuple[int, ...]  # of the layout's arrays, among the separate ones and then the others
    output_shapes: PyTree

    @classmethod
    def of(
        cls, outlines: Sequence[Outline], order: tuple[int, ...], outputs: PyTree
    ) -> "Functions":
        """From the outlines of the objective's function and of the constraints' functions."""
        whole, separate = (Traced(*replayed(outline)) for outline in outlines)
        first_output = whole.count - len(jax.tree.leaves(outputs))
        objective = dataclasses.replace(whole.part(range(first_output)), measured=first_output - 1)
        constraints = separate.part(range(separate.count))
        return cls(
            objective=objective,
            constraints=dataclasses.replace(constraints, measured=constraints.count),
            outputs=whole.part(range(first_output, whole.count)),
            simulation=whole.part(range(whole.count)) if first_output < whole.count else objective,
            order=order,
            output_shapes=outputs,
        )

    def with_kinks(self, varied: list[bool]) -> "Functions":
        """With the kinks found that depend on those leaves of the design and the arguments."""
        objective, constraints = (
            dataclasses.replace(
                part, kinks=find_kinks(part.jaxpr, [False] * len(part.slots) + varied)
            )
            for part in (self.objective, self.constraints)
        )
        return dataclasses.replace(self, objective=objective, constraints=constraints)

    @property
    def kinks(self) -> tuple[Kink, ...]:
        return self.objective.kinks + self.constraints.kinks

    @property
    def is_network(self) -> bool:
        """Whether it has many kinks behind a layer of others, as a ReLU network has."""
        return sum(kink.elements for kink in self.kinks if kink.is_deep) > _MOST_DEEP

    @property
    def switching(self) -> int:
        """The number of switching constraints: one for each branch of a kink but the chosen one."""
        return sum(kink.switching for kink in self.kinks)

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
        """Whether the model has only basic operations, for which JAX has every rule."""
        return is_plain(self.objective.jaxpr) and is_plain(self.constraints.jaxpr)

    @property
    def has_thresholds(self) -> bool:
        """Whether a value may jump, or be undefined on one side of some number."""
        return not self.primitives <= _SMOOTH

    def arranged(self, separate: Sequence[Any], simulated: Sequence[Any]) -> list[Any]:
        """Merge two lists with an entry for each array of constraints into the layout's order."""
        entries = [*separate, *simulated]
        return [entries[i] for i in self.order]
