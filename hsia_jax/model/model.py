"""An instance of a problem, as functions of the search coordinates."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..xla.float64 import float64_mode, from_bits, rounded_to, widened
from ..xla.jaxprs import can_trace
from ..xla.staging import map_rows
from ..xla.tracers import is_traced
from .functions import Functions, Traced, Tracing
from .instance import Instance
from .layout import Layout
from .modes import Mode, best_mode, by_cost
from .pytree import PyTree, float_type, register, static
from .space import Space

_MOST_COMPARISONS = 2**24
_MUCH_DATA = 4096  # numbers


@dataclasses.dataclass(frozen=True, eq=False)
class Traits:
    """What is found out about a model once, when it is traced."""

    precise: Functions  # for local methods, which work in float64
    grid: np.dtype  # the precision of the search, and so of every design
    is_exact: tuple[bool, ...]  # which leaves of the tables and arguments are in `Model.exact`
    varies: tuple[bool, ...]  # which captured values are traced, not constants
    batches: bool  # whether `jax.vmap` can map it
    scalable: np.ndarray  # the constraints whose tolerance was left at its default
    mode: Mode = Mode.NONE  # for the Jacobian in the real variables
    memo: dict[Any, Any] = dataclasses.field(default_factory=dict)  # what other layers find out


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """One instance of a problem. Its objective is always minimised.

    Values that the user's functions capture are leaves here, like `args`, so that they can be
    batched and differentiated.
    """

    space: Space
    arguments: list[Array]
    captured: list[Array]
    tolerance: Array
    exact: Array | None  # what float32 rounds off the data: as bits, or in float64 once `precise`
    functions: Functions = static()
    traits: Traits = static()
    layout: Layout = static()
    maximize: bool = static()

    @classmethod
    def of(cls, instance: Instance) -> "Model":
        problem = instance.problem
        space = instance.space or Space.of(problem.variables)
        tracing = Tracing(instance, space)
        layout = tracing.layout
        varies = tuple(map(is_traced, tracing.captured))
        traits = Traits(
            precise=tracing.functions,
            grid=float_type(),
            is_exact=instance.is_exact,
            varies=varies,
            batches=True,
            scalable=np.take(problem._default_tolerances, layout.is_equality.astype(int)),
        )
        model = cls(
            space=space,
            arguments=instance.numbers,
            captured=[jnp.asarray(value) for value in tracing.captured],
            tolerance=layout.tolerances(problem.inequality_tolerance, problem.equality_tolerance),
            exact=instance.exact_bits,
            functions=tracing.functions,
            traits=traits,
            layout=layout,
            maximize=problem.maximize,
        )
        model = model._with_traits(batches=_batches(model))
        runs_users_code = bool(layout.size) or not model.functions.is_plain
        with float64_mode(captures=runs_users_code):
            if traits.grid == np.float32:
                model = model._with_traits(precise=tracing.in_float64())
            model = model._with_traits(mode=_jacobian_mode(model))
        instance.note_traced()
        return model

    def _with_traits(self, **found: Any) -> "Model":
        return dataclasses.replace(self, traits=dataclasses.replace(self.traits, **found))

    def with_tolerance(self, tolerance: Array) -> "Model":
        return dataclasses.replace(self, tolerance=tolerance)

    def precise(self) -> "Model":
        """The same model in float64, with its tables as they were given.

        Its arguments stay rounded, as a caller's `jit` would have left them, except that one which
        rounds to an entry of a table takes that entry's digits, so that the two still tie.
        """
        model = dataclasses.replace(widened(self), functions=self.traits.precise)
        if self.exact is None:
            return model
        exact = from_bits(self.exact)
        model = dataclasses.replace(model, exact=exact)
        tables = jax.tree.leaves(model.space.variables)
        entries = exact[: sum(t.size for t in itertools.compress(tables, self.traits.is_exact))]
        arguments = [_matched(argument, entries) for argument in model.arguments]
        space = model._with_exact(range(len(tables)), True).space
        return dataclasses.replace(model, space=space, arguments=arguments)

    @property
    def holds_much_data(self) -> bool:
        return sum(map(np.size, jax.tree.leaves(self))) > _MUCH_DATA

    @property
    def has_exact_arguments(self) -> bool:
        return any(self.traits.is_exact[len(self.traits.is_exact) - len(self.arguments) :])

    def unrounded(self, wanted: Array) -> "Model":
        """Of a `precise` model: if `wanted`, with the arguments as they were given too."""
        return self._with_exact(range(len(self.traits.is_exact)), wanted)

    def _with_exact(self, chosen: range, wanted: Array | bool) -> "Model":
        assert self.exact is not None
        data, structure = jax.tree.flatten((self.space.variables, self.arguments))
        end = 0
        for i in itertools.compress(chosen, self.traits.is_exact):
            begin, end = end, end + data[i].size
            data[i] = jnp.where(wanted, self.exact[begin:end].reshape(data[i].shape), data[i])
        variables, arguments = jax.tree.unflatten(structure, data)
        space = dataclasses.replace(self.space, variables=variables)
        return dataclasses.replace(self, space=space, arguments=arguments)

    def _call(self, traced: Traced, x: PyTree, lanes: bool = False) -> list[Array]:
        return traced(self.captured, *jax.tree.leaves(x), *self.arguments, lanes=lanes)

    def objective(self, position: Array) -> list[Array]:
        """For the lanes of a swarm: the objective, then the constraints of its `Evaluation`."""
        return self._call(self.functions.objective, self.space.decode(position), lanes=True)

    def constraints(self, position: Array) -> list[Array]:
        """For the lanes of a swarm: what the separate constraint functions return."""
        return self._call(self.functions.constraints, self.space.decode(position), lanes=True)

    def with_term_sizes(self, position: Array) -> tuple[Array, list[Array], list[Array]]:
        """For the lanes: the objective, the constraints, and the sizes of their terms if needed."""
        functions = self.functions
        inputs: Any = (
            self.captured,
            *jax.tree.leaves(self.space.decode(position)),
            *self.arguments,
        )
        (objective, *simulated), simulated_sizes = functions.objective.with_term_sizes(*inputs)
        separate, sizes = functions.constraints.with_term_sizes(*inputs)
        sizes = functions.arranged(sizes, simulated_sizes) if sizes or simulated_sizes else []
        return objective, functions.arranged(separate, simulated), sizes

    def values(self, position: Array, reals: Array | None = None) -> Array:
        """The objective of one design, followed by every constraint."""
        return self.values_of(self.space.decode(position, reals), position.dtype)

    def relaxed_values(self, relaxed: Array) -> Array:
        return self.values_of(self.space.decode_relaxed(relaxed), relaxed.dtype)

    def values_of_many(self, positions: Array) -> Array:
        """`values` for each column."""
        if not self.traits.batches:
            return map_rows(self.values, positions.T).T

        def in_lane(position: Array) -> Array:
            return self.values_of(self.space.decode(position), position.dtype, lanes=True)

        return jax.vmap(in_lane, -1, -1)(positions)

    def values_of(self, x: PyTree, dtype: Any, lanes: bool = False) -> Array:
        objective, *simulated = self._call(self.functions.objective, x, lanes)
        separate = self._call(self.functions.constraints, x, lanes)
        limits = self.functions.arranged(separate, simulated)
        return jnp.concatenate([objective, *limits], dtype=dtype)

    def outputs(self, position: Array, reals: Array | None = None) -> PyTree:
        shapes, structure = jax.tree.flatten(self.functions.output_shapes)
        if not shapes:
            return jax.tree.unflatten(structure, [])
        found = self._call(self.functions.outputs, self.space.decode(position, reals))
        types = (shape.dtype for shape in shapes)
        return jax.tree.unflatten(structure, map(lax.convert_element_type, found, types))

    @property
    def uncertain(self) -> np.ndarray:
        """The constraints that are computed in float32, or may be, even by the `precise` model."""
        precise = self.traits.precise
        separate, simulated = (
            [self.traits.grid == np.float32 and (part.calls_back or not part.in_float64)]
            * part.count
            for part in (precise.constraints, precise.objective)
        )
        flags = np.array(precise.arranged(separate, simulated), bool)
        return np.repeat(flags, [math.prod(shape) for shape in self.layout.shapes])

    def with_leaves(self, changed: Mapping[int, Array]) -> "Model":
        """With other values for the leaves of those numbers."""
        leaves, structure = jax.tree.flatten(self)
        return jax.tree.unflatten(structure, [changed.get(i, x) for i, x in enumerate(leaves)])


def _matched(numbers: Array, entries: Array) -> Array:
    if numbers.dtype != np.float64 or not 0 < numbers.size * len(entries) <= _MOST_COMPARISONS:
        return numbers
    same = numbers.reshape(-1, 1) == rounded_to(np.float32, entries)[None]
    matches = jnp.max(jnp.where(same, entries[None], -jnp.inf), 1).reshape(numbers.shape)
    return jnp.where(matches > -jnp.inf, matches, numbers)


def _batches(model: Model) -> bool:
    """A callback may lack a `vmap_method`, and a foreign function a rule."""
    if model.functions.is_plain:
        return True

    def mapped(model: Model) -> Array:
        return jax.vmap(model.values)(jnp.stack([model.space.low] * 2))

    return can_trace(mapped, model)


def _jacobian_mode(model: Model) -> Mode:
    def jacobian(mode: Mode, model: Model) -> Array:
        model = model.precise()
        position = model.space.low
        values = functools.partial(model.values, position)
        return mode.jacobian(values)(model.space.reals(position))

    size = model.space.real_count
    if not size or model.functions.is_plain:
        return by_cost(size, model.layout.size + 1)[0]
    return best_mode(jacobian, size, model.layout.size + 1, model)
