"""A problem and its arguments, traced into functions of the search coordinates."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..xla import sums
from ..xla.jaxprs import interpret, primitives
from ..xla.tracers import is_traced, shapes_of
from .layout import Layout
from .problem import Problem
from .pytree import PyTree, register, static
from .space import Space
from .tracing import Arguments, call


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
        x = self.space.decode(position, reals)
        both = (self.traced_objective, self.traced_constraints)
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
