"""An instance of a problem, as functions of the search coordinates."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..pytree import PyTree, float_type, register, static
from ..variables.space import Space
from ..xla.analysis.modes import Mode, best_mode, by_cost
from ..xla.analysis.terms import Look
from ..xla.columns import map_columns, stacked, sum_rows
from ..xla.float64 import from_bits, rounded_to, widened
from ..xla.jaxprs import can_trace, is_plain
from ..xla.staging import map_rows
from ..xla.sums import reduce_rows
from ..xla.tracers import shapes_of
from .functions import Form, Functions, Traced
from .instance import Instance
from .layout import Layout
from .ranking import excess

_MOST_COMPARISONS = 2**24
_MUCH_DATA = 4096  # numbers
_CHEAP = 2000  # operations
LARGEST_JACOBIAN = 100_000  # entries; beyond this, dense local steps cost more than the search
# Operations, of any size. A chain of this many takes 2 GB to compile, and one of 729 over 24 GB.
_MOST_KINKS = 32


@dataclasses.dataclass(frozen=True, eq=False)
class Traits:
    """What is found out about a model once, when it is traced."""

    precise: Functions  # for local methods, which work in float64
    working_dtype: np.dtype  # the precision of the search, and so of every design
    is_exact: tuple[bool, ...]  # which leaves of the tables and arguments are in `Model.exact`
    varies: tuple[bool, ...]  # which captured values are traced, not constants
    wide: tuple[str | None, ...]  # the 64-bit type of each that is in bits until it is `precise`
    batches: bool  # whether `jax.vmap` can map it
    scalable: np.ndarray  # the constraints whose tolerance was left at its default
    ignores_kinks: bool = False  # whether it has some, but too many to follow
    mode: Mode = Mode.NONE  # for the Jacobian in the real variables
    piece_mode: Mode = Mode.NONE  # and for that of a piece, which has a row for each kink too


class Columns(NamedTuple):
    """A model's results at many designs, which are the last axis. Each array of them is flat."""

    objective: Array
    constraints: list[Array]  # as in the layout
    outputs: list[Array]

    def violation(self, layout: Layout, tolerance: Array) -> Array:
        """The sum of the constraints' excesses."""
        limits = (layout.split(x[:, None]) for x in (layout.is_equality, tolerance))
        parts = (excess(*part) for part in zip(self.constraints, *limits, strict=True))
        sums = [reduce_rows(lax.add, part) for part in parts if len(part)]
        return sum_rows(sums) if sums else jnp.zeros_like(self.objective)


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
    needs_digits: Array  # whether local methods must see the arguments unrounded
    functions: Functions = static()
    traits: Traits = static()
    layout: Layout = static()
    maximize: bool = static()

    @classmethod
    def of(cls, instance: Instance) -> "Model":
        structure, space = instance.structure, instance.space
        layout, outputs = structure.layout, jax.tree.unflatten(*structure.outputs)
        functions = precise = Functions.of(structure.outlines, structure.order, outputs)
        if structure.precise != structure.outlines:
            with jax.enable_x64(True):
                precise = Functions.of(structure.precise, structure.order, outputs)
        traits = Traits(
            precise=precise,
            working_dtype=float_type(),
            is_exact=instance.is_exact,
            varies=structure.varies,
            wide=structure.wide,
            batches=True,
            scalable=np.take(instance.default_tolerances, layout.is_equality.astype(int)),
        )
        model = cls(
            space=space if isinstance(space, Space) else Space.of(space),
            arguments=instance.numbers,
            captured=list(map(jnp.asarray, instance.captured)),
            tolerance=layout.tolerances(*instance.tolerances),
            exact=instance.exact_bits,
            needs_digits=jnp.any(instance.loses_digits),
            functions=functions,
            traits=traits,
            layout=layout,
            maximize=instance.maximize,
        )
        model = _with_kinks(model)._with_traits(batches=_batches(model))
        with jax.enable_x64(True):
            mode, switching = _jacobian_mode(model, 0), model.functions.switching
            piece_mode = _jacobian_mode(model, switching) if switching else mode
        return model._with_traits(mode=mode, piece_mode=piece_mode)

    def _with_traits(self, **found: Any) -> "Model":
        return dataclasses.replace(self, traits=dataclasses.replace(self.traits, **found))

    def with_tolerance(self, tolerance: Array) -> Self:
        return dataclasses.replace(self, tolerance=tolerance)

    def precise(self) -> "Model":
        """The same model in float64, with its tables as they were given.

        Unless it `needs_digits`, its arguments stay rounded, as a caller's `jit` would have left
        them. One that rounds to an entry of a table takes that entry's digits, so that they tie.
        """
        pairs = zip(self.captured, self.traits.wide, strict=True)
        captured = [from_bits(x, np.dtype(kind)) if kind else x for x, kind in pairs]
        model = widened(dataclasses.replace(self, captured=captured, functions=self.traits.precise))
        if self.exact is None:
            return model
        exact = from_bits(self.exact)
        tables = jax.tree.leaves(model.space.variables)
        entries = exact[: sum(t.size for t in itertools.compress(tables, self.traits.is_exact))]
        arguments = [_matched(argument, entries) for argument in model.arguments]
        model = dataclasses.replace(model, exact=exact, arguments=arguments)
        return model.unrounded(self.needs_digits)

    @property
    def holds_much_data(self) -> bool:
        copies = sum(x.size for x in itertools.compress(self.captured, self.traits.wide))
        return sum(map(np.size, jax.tree.leaves(self))) - copies > _MUCH_DATA

    @property
    def is_cheap(self) -> bool:
        """Whether a few more evaluations cost less than the bookkeeping around them."""
        return self.functions.cost <= _CHEAP

    @property
    def has_exact_arguments(self) -> bool:
        return any(self.traits.is_exact[len(self.traits.is_exact) - len(self.arguments) :])

    def as_given(self) -> "Model":
        """A `precise` model with every digit that its arguments were given with."""
        return self.unrounded(True) if self.has_exact_arguments else self

    def unrounded(self, wanted: Array | bool) -> "Model":
        """A `precise` model whose arguments too have all their digits, if that is `wanted`."""
        assert self.exact is not None
        data, structure = jax.tree.flatten((self.space.variables, self.arguments))
        end, tables = 0, len(data) - len(self.arguments)
        for i in np.flatnonzero(self.traits.is_exact):
            begin, end = end, end + data[i].size
            given = self.exact[begin:end].reshape(data[i].shape)
            is_given = wanted & (given.ndim > 0 or ~jnp.isnan(given))
            data[i] = given if i < tables else jnp.where(is_given, given, data[i])
        variables, arguments = jax.tree.unflatten(structure, data)
        space = dataclasses.replace(self.space, variables=variables)
        return dataclasses.replace(self, space=space, arguments=arguments)

    def _call(self, traced: Traced, x: PyTree, form: Form = Form.DESIGN) -> list[Array]:
        return traced(self.captured, *jax.tree.leaves(x), *self.arguments, form=form)

    def objective(self, position: Array) -> list[Array]:
        """For the lanes of a swarm: the objective, then the constraints of its `Evaluation`."""
        return self._call(self.functions.objective, self.space.decode(position), form=Form.SWARM)

    def constraints(self, position: Array) -> list[Array]:
        """For the lanes of a swarm: what the separate constraint functions return."""
        return self._call(self.functions.constraints, self.space.decode(position), form=Form.SWARM)

    def with_term_sizes(self, position: Array) -> tuple[Array, list[Array], list[Array]]:
        """For the lanes: the objective, the constraints, and the sizes of their terms."""
        functions = self.functions
        inputs: Any = (
            self.captured,
            *jax.tree.leaves(self.space.decode(position)),
            *self.arguments,
        )
        (objective, *simulated), simulated_sizes = functions.objective.with_term_sizes(*inputs)
        separate, sizes = functions.constraints.with_term_sizes(*inputs)
        sizes = functions.arranged(sizes, simulated_sizes)
        return objective, functions.arranged(separate, simulated), sizes

    def term_sizes(self, position: Array, look: Look) -> Array:
        """For each constraint at one design, the largest of the terms that it adds up."""
        functions, inputs = (
            self.functions,
            (*jax.tree.leaves(self.space.decode(position)), *self.arguments),
        )
        parts = (functions.constraints, functions.objective)
        sizes = functions.arranged(
            *(part.term_sizes(self.captured, look, *inputs) for part in parts)
        )
        return jnp.concatenate([position[:0], *sizes], dtype=position.dtype)

    def values(self, position: Array, reals: Array | None = None) -> Array:
        """The objective of one design, followed by every constraint."""
        return self.values_of(self.space.decode(position, reals), position.dtype)

    def relaxed_values(self, relaxed: Array) -> Array:
        return self.values_of(self.space.decode_relaxed(relaxed), relaxed.dtype)

    def values_of_many(self, positions: Array, *reals: Array) -> Array:
        """`values` for each column."""
        found = self.evaluate_many(positions, *reals)
        return stacked([found.objective[None], *found.constraints])

    def evaluate_many(self, positions: Array, *reals: Array, outputs: bool = False) -> Columns:
        """Run the model on each column, once, whether or not its `outputs` are wanted too."""
        functions, count = self.functions, self.functions.objective.count
        traced = functions.simulation if outputs else functions.objective
        at_once = self.traits.batches and (traced.count == count or is_plain(traced.jaxpr))
        form = Form.COLUMNS if at_once else Form.DESIGN

        def evaluate(position: Array, *reals: Array) -> Columns:
            x = self.space.decode(position, *reals)
            found = self._call(traced, x, form)
            limits = functions.arranged(self._call(functions.constraints, x, form), found[1:count])
            objective, *limits = (x.astype(position.dtype) for x in (found[0][0], *limits))
            return Columns(objective, limits, list(map(jnp.ravel, found[count:])))

        if at_once:
            return map_columns(evaluate, positions, *reals)
        rows = map_rows(lambda row: evaluate(*row), [x.T for x in (positions, *reals)])
        return jax.tree.map(jnp.transpose, rows)

    def values_of(self, x: PyTree, dtype: Any) -> Array:
        objective, *simulated = self._call(self.functions.objective, x)
        separate = self._call(self.functions.constraints, x)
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
            [self.traits.working_dtype == np.float32 and (part.calls_back or not part.in_float64)]
            * part.count
            for part in (precise.constraints, precise.objective)
        )
        flags = np.array(precise.arranged(separate, simulated), bool)
        return np.repeat(flags, [math.prod(shape) for shape in self.layout.shapes])

    def with_leaves(self, changed: Mapping[int, Array]) -> "Model":
        """A copy with other values for the leaves of those numbers."""
        leaves, structure = jax.tree.flatten(self)
        return jax.tree.unflatten(structure, [changed.get(i, x) for i, x in enumerate(leaves)])


def _matched(numbers: Array, entries: Array) -> Array:
    if numbers.dtype != np.float64 or not 0 < numbers.size * len(entries) <= _MOST_COMPARISONS:
        return numbers
    same = numbers.reshape(-1, 1) == rounded_to(np.float32, entries)[None]
    matches = jnp.max(jnp.where(same, entries[None], -jnp.inf), 1).reshape(numbers.shape)
    return jnp.where(matches > -jnp.inf, matches, numbers)


def _with_kinks(model: Model) -> Model:
    """The model with its kinks found, unless they are too many, or differ in float64."""
    space = model.space
    x = jax.eval_shape(lambda space: space.decode(space.low), shapes_of(space))
    seen = zip(space.parts(), space.structure.flatten_up_to(x), strict=True)
    varied = [not v.discrete for (_, v, _), own in seen for _ in jax.tree.leaves(own)]
    varied += [False] * len(model.arguments)
    functions, precise = (f.with_kinks(varied) for f in (model.functions, model.traits.precise))
    entries = space.real_count * (model.layout.size + functions.switching + 1)
    are_alike = [k[1:3] for k in functions.kinks] == [k[1:3] for k in precise.kinks]
    if entries > LARGEST_JACOBIAN or len(functions.kinks) > _MOST_KINKS or not are_alike:
        return model._with_traits(ignores_kinks=bool(functions.kinks))
    return dataclasses.replace(model, functions=functions)._with_traits(precise=precise)


def _batches(model: Model) -> bool:
    """Whether `vmap` can map it: a callback may lack a `vmap_method`, or a foreign call a rule."""
    if model.functions.is_plain:
        return True

    def mapped(model: Model) -> Array:
        return jax.vmap(model.values)(jnp.stack([model.space.low] * 2))

    return can_trace(mapped, model)


def _jacobian_mode(model: Model, switching: int) -> Mode:
    def jacobian(mode: Mode, model: Model) -> Array:
        model = model.precise()
        position = model.space.low
        values = functools.partial(model.values, position)
        return mode.jacobian(values)(model.space.reals(position))

    size, rows = model.space.real_count, model.layout.size + switching + 1
    if not size or model.functions.is_plain:
        return by_cost(size, rows)[0]
    return best_mode(jacobian, size, rows, model)
