"""How a design moves when its problem changes: the KKT conditions, differentiated.

With the discrete variables and the active set held, the free real variables `x` and the
multipliers `p` of the held constraints `c` satisfy `grad(f + p.c) = 0` and `c = 0`. So they
respond to a change in the problem's data by one linear solve with the matrix `[[H, J'], [J, 0]]`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.catalogues import Choice
from ..model.model import Model
from ..xla.lanes import times
from .feasibility import Solution
from .jacobian import Reals, has_local_steps
from .kkt import System
from .projection import peak

_LARGEST_HESSIAN = 4096  # real variables
_NEAR = 1e-3  # as a share of the range


class ActiveSet(NamedTuple):
    constraints: Array  # which are held at their limit
    side: Array  # for each real variable: -1 held low, +1 held high, 0 free


class Change(NamedTuple):
    """A first-order change in a design."""

    reals: Array
    values: Array  # the objective and the constraints
    multipliers: Array


def has_sensitivities(model: Model) -> bool:
    size = model.space.real_count
    small = size == 0 or (has_local_steps(model) and size <= _LARGEST_HESSIAN)
    return small and (model.forward or model.reverse)


class Expansion:
    """The KKT conditions, linearised at a design."""

    def __init__(
        self, model: Model, position: Array, multipliers: Array, active: ActiveSet
    ) -> None:
        self.model = model
        self.multipliers = multipliers
        self.active = active
        self.position = jax.lax.stop_gradient(position)
        self.reals = Reals.of(model.space, position)
        self.value = self.reals.off_the_bounds()

        def twice(value: Array) -> tuple[Any, Array]:
            gradient, values = self._conditions(model, value)
            return (gradient, values), gradient

        differentiate = jax.jacfwd if model.forward else jax.jacrev
        if len(self.value):
            (hessian, jacobian), gradient = differentiate(twice, has_aux=True)(self.value)
        else:
            hessian, jacobian, gradient = (
                jnp.zeros(s) for s in ((0, 0), (len(multipliers) + 1, 0), 0)
            )
        self.hessian, self.jacobian, self.gradient = map(_finite, (hessian, jacobian, gradient))
        unit = jnp.where(active.side == 0, self.reals.unit, 0)
        self.system = System.of(self.hessian, self.jacobian[1:], active.constraints, unit)

    def _conditions(self, model: Model, value: Array) -> tuple[Array, Array]:
        """The gradient of the Lagrangian, and the objective and constraints."""

        def lagrangian(value: Array) -> tuple[Array, Array]:
            values = model.values(self.position, value)
            held = jnp.where(self.active.constraints, values[1:], 0)
            return values[0] + jnp.sum(self.multipliers * held), values

        if not len(value):
            return value, lagrangian(value)[1]
        return (jax.grad if model.reverse else jax.jacfwd)(lagrangian, has_aux=True)(value)

    def respond(
        self, moving: Sequence[int], tangents: Sequence[Array], free: Array | bool = True
    ) -> tuple[Change, Array]:
        """The change that is linear in changes to the model's leaves numbered `moving`.

        Unless `free`, variables only follow their bounds. Also say whether the change keeps the
        KKT conditions, which it cannot if the optimum jumps.
        """
        leaves, structure = jax.tree.flatten(self.model)

        def at(chosen: list[Array]) -> tuple[Array, ...]:
            changed = dict(zip(moving, chosen, strict=True))
            model = jax.tree.unflatten(
                structure, [changed.get(i, leaf) for i, leaf in enumerate(leaves)]
            )
            bounds = (model.space.reals(bound) for bound in (model.space.low, model.space.high))
            return *self._conditions(model, self.value), *bounds

        chosen = [jnp.asarray(leaves[i]) for i in moving]
        gradient, values, low, high = _push(self.model, at, chosen, list(tangents))
        side = self.active.side
        held = self.active.constraints
        jacobian = self.jacobian[1:]
        bound = jnp.where(side > 0, high, jnp.where(side < 0, low, 0))
        reals, multipliers, unmet = self.system.solve(
            gradient + times(self.hessian, bound), values[1:] + times(jacobian, bound)
        )
        reals = bound + jnp.where(free, reals, 0)
        # The envelope theorem gives the objective's change without the solve and its error.
        objective = values[0] + jnp.sum(self.multipliers * jnp.where(held, values[1:], 0))
        objective += jnp.sum(self.gradient * bound)
        values = jnp.concatenate([objective[None], values[1:] + times(jacobian, reals)])
        return Change(reals, values, jnp.where(free, multipliers, 0)), unmet < _accuracy(
            unmet
        ) ** 0.5

    def probe(self, moving: Sequence[int]) -> tuple[Change, Array]:
        """Respond to an arbitrary change of each number by about its own size."""
        leaves = jax.tree.leaves(self.model)
        generator = np.random.default_rng(0)
        sizes = [jnp.where(leaves[i] == 0, 1, jnp.abs(leaves[i])) for i in moving]
        weights = [generator.uniform(0.5, 1.5, size.shape).astype(size.dtype) for size in sizes]
        return self.respond(moving, list(map(jnp.multiply, sizes, weights)))


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def _accuracy(like: Array) -> float:
    return 1e-3 if like.dtype == np.float32 else 1e-6


def _push(
    model: Model, function: Callable[..., Any], leaves: list[Array], tangents: list[Array]
) -> Any:
    """`jax.jvp`, in a form that JAX can both evaluate and transpose for this model."""
    if not leaves:
        return jax.tree.map(jnp.zeros_like, function(leaves))
    if model.forward and model.reverse:
        return jax.jvp(function, (leaves,), (tangents,))[1]
    jacobians = (jax.jacfwd if model.forward else jax.jacrev)(function)(leaves)
    return [
        sum(jnp.tensordot(block, t, t.ndim) for block, t in zip(row, tangents, strict=True))
        for row in jacobians
    ]


def _data_leaves(model: Model) -> list[int]:
    """The numbers of the leaves that hold `args`, traced captured values and `Choice` tables."""
    leaves, structure = jax.tree.flatten(model)
    numbered = jax.tree.unflatten(structure, range(len(leaves)))
    tables = [v.table for _, v, _ in numbered.space.parts() if isinstance(v, Choice)]
    captured = [i for i, varies in zip(numbered.captured, model.varies, strict=True) if varies]
    candidates = jax.tree.leaves((numbered.arguments, captured, tables))
    return [i for i in candidates if jnp.issubdtype(jax.typeof(leaves[i]).dtype, jnp.floating)]


def diagnosis_cost(model: Model) -> int:
    """Evaluations: the values and the gradient, their slopes in each real variable, and a probe."""
    return 2 * (model.space.real_count + 2) if has_sensitivities(model) else 0


class Diagnosis(NamedTuple):
    active: ActiveSet
    multipliers: Array
    differentiable: Array


def diagnose(model: Model, design: Solution) -> Diagnosis:
    """Settle a design's active set and multipliers, and find whether it has a derivative."""
    count = model.layout.size
    is_equality = model.layout.is_equality
    reals = Reals.of(model.space, design.position)
    constraints = design.values[1:]
    feasible = design.violation == 0
    accuracy = _accuracy(constraints)
    at_low = reals.value - reals.low <= _NEAR * reals.unit
    at_high = reals.high - reals.value <= _NEAR * reals.unit
    estimates = _finite(design.multipliers[:count])
    pressure = design.multipliers[count:]
    side = jnp.where(at_high & (pressure > 0), 1.0, jnp.where(at_low & (pressure < 0), -1.0, 0.0))
    side = jnp.where((reals.unit == 0) & (side == 0), -1.0, side)
    held = is_equality | (estimates > 0)
    active = ActiveSet(held, side)
    estimates = jnp.where(held & feasible, estimates, 0)
    if not has_sensitivities(model):
        return Diagnosis(active, estimates, jnp.array(False))

    # One Newton step on the KKT conditions turns the estimates into multipliers.
    expansion = Expansion(model, design.position, estimates, active)
    jacobian = expansion.jacobian[1:]
    _, correction, _ = expansion.system.solve(expansion.gradient, jnp.zeros(count))
    multipliers = jnp.where(feasible, _finite(estimates + correction), 0)
    residual = (expansion.gradient + times(jacobian.T, correction)) * reals.unit
    forces = jnp.abs(expansion.jacobian[0]) + times(jnp.abs(jacobian.T), jnp.abs(multipliers))
    forces += times(jnp.abs(expansion.hessian), jnp.abs(reals.value) + _NEAR * reals.unit)
    bearable = accuracy * peak(jnp.where(side == 0, forces * reals.unit, 0))
    stationary = jnp.all(jnp.where(side == 0, jnp.abs(residual), 0) <= bearable)
    slack = (
        model.tolerance
        + 4 * design.errors
        + accuracy * times(jnp.abs(jacobian), jnp.abs(reals.value))
    )
    touching = is_equality | (constraints >= -slack)
    complementary = jnp.all(is_equality | ~held | (touching & (multipliers >= 0)))

    differentiable = feasible & stationary & complementary
    if moving := _data_leaves(model):
        differentiable &= _moves_smoothly(expansion, moving, touching, design.errors)
    multipliers = jnp.where(is_equality, multipliers, jnp.maximum(multipliers, 0))
    return Diagnosis(active, multipliers, differentiable)


def _moves_smoothly(
    expansion: Expansion, moving: list[int], touching: Array, errors: Array
) -> Array:
    """A limit that is reached but not held must stay reached, or the derivative is one-sided."""
    change, solvable = expansion.probe(moving)
    reals = expansion.reals
    accuracy = _accuracy(errors)
    drift = accuracy * times(jnp.abs(expansion.jacobian[1:]), jnp.abs(change.reals))
    drift = drift + 100 * errors + 1e-3 * expansion.model.tolerance
    keeps_limits = jnp.all(~touching | (jnp.abs(change.values[1:]) <= drift))
    hair = accuracy**1.5 * reals.unit
    on_bound = jnp.minimum(reals.value - reals.low, reals.high - reals.value) <= hair
    keeps_bounds = jnp.all(~on_bound | (jnp.abs(change.reals) <= hair))
    return solvable & keeps_limits & keeps_bounds & jnp.isfinite(change.values[0])
