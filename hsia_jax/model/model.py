"""A problem and its arguments, traced into functions of the search coordinates."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import sums
from .interpreter import interpret
from .problem import Problem
from .pytree import PyTree, float_type, is_traced, register, shapes_of, static
from .space import Box, Space
from .tracing import Arguments, call, primitives


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where the constraints lie in one flat vector: inequalities first, then equalities."""

    structure: Any  # of the pair (inequalities, equalities)
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, inequalities: PyTree, equalities: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten((inequalities, equalities))
        return cls(structure, tuple(leaf.shape for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_equality(self) -> np.ndarray:
        inequalities = self.shapes[: self.structure.children()[0].num_leaves]
        return np.arange(self.size) >= sum(map(math.prod, inequalities))

    def split(self, flat: Any) -> list[Any]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes], dtype=int)
        return [flat[end - math.prod(s) : end] for s, end in zip(self.shapes, ends, strict=True)]

    def unflatten(self, flat: Any) -> tuple[PyTree, PyTree]:
        rows = zip(self.split(flat), self.shapes, strict=True)
        return self.structure.unflatten([row.reshape(shape) for row, shape in rows])

    def tolerances(self, *given: PyTree) -> Array:
        """Spread the inequality and the equality tolerance over the flat vector."""
        shapes = self.structure.unflatten([jax.ShapeDtypeStruct(s, float) for s in self.shapes])
        rows: list[Array] = []

        def spread(tolerance: Any, constraints: PyTree) -> None:
            for leaf in jax.tree.leaves(constraints):
                rows.append(jnp.broadcast_to(tolerance, leaf.shape).ravel())

        for kind, tolerance, constraints in zip(("in", ""), given, shapes, strict=True):
            try:
                jax.tree.map(spread, tolerance, constraints)
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"`{kind}equality_tolerance` does not match what `{kind}equalities` returns. "
                    "Give one number, or a tolerance for each constraint in the same structure."
                ) from error
        return jnp.concatenate([jnp.zeros(0), *rows]).astype(float_type())


@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """A function of `(captured values, design, args)` that returns a list of flat arrays."""

    jaxpr: Any
    captured: slice  # where its captured values lie in `Model.captured`

    # These are compiled, so that JAX batches and differentiates each once however often it is used.
    @functools.cached_property
    def for_one_design(self) -> Callable[..., list[Array]]:
        return jax.jit(functools.partial(interpret, sums.for_one_design, _same, self.jaxpr))

    @functools.cached_property
    def for_lanes(self) -> Callable[..., list[Array]]:
        return jax.jit(functools.partial(interpret, sums.for_lanes, _same, self.jaxpr))


def _same(constant: Any) -> Any:
    return constant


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
    varies: tuple[bool, ...] = static()  # which captured values are traced, not constants
    traced_objective: Traced = static()
    traced_constraints: Traced = static()
    layout: Layout = static()
    maximize: bool = static()
    forward: bool = static(default=True)  # whether JAX can differentiate it in that mode
    reverse: bool = static(default=True)

    @classmethod
    def of(cls, problem: Problem, args: Arguments) -> "Model":
        space = Space.of(problem.variables)
        layouts = []

        def objective(x: PyTree, args: Arguments) -> list[Array]:
            value = call("objective", problem.objective, x, args.restore())
            return [(-value if problem.maximize else value)[None]]

        def constraints(x: PyTree, args: Arguments) -> list[Array]:
            roles = ("inequalities", "equalities")
            values = [call(role, getattr(problem, role), x, args.restore()) for role in roles]
            layouts.append(Layout.of(*values))
            return [leaf.ravel() for leaf in jax.tree.leaves(values)]

        x = jax.eval_shape(lambda space: space.decode(space.low), shapes_of(space))
        first, second = (jax.make_jaxpr(f)(x, shapes_of(args)) for f in (objective, constraints))
        captured = [*first.consts, *second.consts]
        model = cls(
            space=space,
            arguments=args.numbers,
            captured=[jnp.asarray(value) for value in captured],
            tolerance=layouts[0].tolerances(
                problem.inequality_tolerance, problem.equality_tolerance
            ),
            varies=tuple(map(is_traced, captured)),
            traced_objective=Traced(first.jaxpr, slice(len(first.consts))),
            traced_constraints=Traced(second.jaxpr, slice(len(first.consts), None)),
            layout=layouts[0],
            maximize=problem.maximize,
        )
        return _with_derivative_modes(model)

    def inputs(self, traced: Traced, x: PyTree) -> tuple[Any, ...]:
        return self.captured[traced.captured], *jax.tree.leaves(x), *self.arguments

    def objective(self, position: Array) -> Array:
        """For use in the lanes of a swarm, like `constraints`."""
        traced = self.traced_objective
        return traced.for_lanes(*self.inputs(traced, self.space.decode(position)))[0][0]

    def constraints(self, position: Array) -> list[Array]:
        """One flat array for each leaf that the user returned."""
        traced = self.traced_constraints
        return traced.for_lanes(*self.inputs(traced, self.space.decode(position)))

    def values(self, position: Array, reals: Array | None = None) -> Array:
        """The objective of one design, followed by every constraint."""
        x, both = (
            self.space.decode(position, reals),
            (self.traced_objective, self.traced_constraints),
        )
        return jnp.concatenate([row for t in both for row in t.for_one_design(*self.inputs(t, x))])


def _with_derivative_modes(model: Model) -> Model:
    """Find out which derivatives JAX can take: loops, callbacks and custom rules limit them."""

    def works(jacobian: Callable[..., Any]) -> bool:
        def slopes(model: Model) -> Any:
            position = model.space.low
            return jacobian(lambda reals: model.values(position, reals))(
                model.space.reals(position)
            )

        try:
            found = primitives(jax.make_jaxpr(slopes)(shapes_of(model)).jaxpr)
        except Exception:  # JAX raises a different type for each missing rule
            return False
        return not found & {"custom_lin", "raise_custom_vjp_error_on_jvp"}

    used = {*primitives(model.traced_objective.jaxpr), *primitives(model.traced_constraints.jaxpr)}
    forward = works(jax.jacfwd)
    reverse = (forward and "while" not in used) or works(jax.jacrev)
    return dataclasses.replace(model, forward=forward, reverse=reverse)


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """A model for a block of swarms, which may belong to different instances.

    The leaves that differ between instances have a leading axis of swarms.
    """

    model: Model
    differs: tuple[bool, ...] | None = static(default=None)
    on_cpu: bool = static(default=True)

    @property
    def box(self) -> Box:
        return Box.of(self.model.space)

    @property
    def tolerance(self) -> Array:
        return jnp.atleast_2d(self.model.tolerance).T[:, None]

    def split(self) -> tuple[list[Array], Callable[[list[Array]], Model]]:
        """The leaves that differ, and a function from one swarm's share of them to its model."""
        leaves, structure = jax.tree.flatten(self.model)
        pairs = list(zip(leaves, self.differs or [False] * len(leaves), strict=True))

        def assemble(own: list[Array]) -> Model:
            rest = iter(own)
            return jax.tree.unflatten(
                structure, [next(rest) if differs else leaf for leaf, differs in pairs]
            )

        return [leaf for leaf, differs in pairs if differs], assemble

    def map(self, function: Callable[[Model, Array], Any], position: Array) -> Any:
        """Apply `function(model, design)` over `(variables, particles, swarms)`."""
        own, assemble = self.split()

        def in_each_swarm(position: Array) -> Any:
            return jax.vmap(lambda own, x: function(assemble(own), x), (0, -1), -1)(own, position)

        # Operations that move the mapped axes to the front then keep the swarms innermost.
        return jax.vmap(in_each_swarm, -2, -2)(position)
