"""A final design's active set and multipliers, and whether it has a derivative."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..model.model import Model
from ..model.ranking import CONSTRAINTS, OBJECTIVE
from ..nlp.feasibility import Solution
from ..nlp.jacobian import Reals
from ..variables.catalogues import Choice
from ..xla.analysis.modes import Mode
from ..xla.lanes import finite, peak, times
from .expansion import JUMP_SAMPLES, first_order_mode, jump_in_slope
from .response import ActiveSet, Sensitivity, accuracy_of, has_sensitivities

_NEAR = 1e-3  # as a share of the range


class Diagnosis(NamedTuple):
    active: ActiveSet
    multipliers: Array
    differentiable: Array
    evaluations: int


def diagnose(model: Model, design: Solution, polished: bool) -> Diagnosis:
    """Find a design's active set and multipliers, and whether it moves smoothly with the data.

    A polished design with no data to follow needs nothing that SQP has not found already.
    """
    is_equality = model.layout.is_equality
    feasible = design.violation == 0
    active, estimates = _active_set(model, design)
    if not has_sensitivities(model):
        return Diagnosis(active, estimates, jnp.array(False), 0)
    data = _data_leaves(model)
    if not data and not model.space.real_count:
        return Diagnosis(active, estimates, feasible, 0)
    if not data and polished:
        return Diagnosis(active, estimates, feasible & design.converged, 0)
    mode = first_order_mode(model, data) if data else model.traits.mode
    follows_data = mode is not Mode.NONE
    if not follows_data and not model.space.real_count:
        return Diagnosis(active, estimates, jnp.array(False), 0)
    if not follows_data:
        data, mode = [], model.traits.mode

    # One Newton step on the KKT conditions turns the estimates into multipliers.
    kkt = Sensitivity(model, design.position, estimates, active, data, mode, prefer_exact=False)
    _, correction, _ = kkt.system.solve(kkt.gradient, jnp.zeros(len(estimates)))
    usable = feasible & jnp.all(jnp.isfinite(kkt.expansion.gradient))
    multipliers = jnp.where(usable, finite(estimates + correction), estimates)

    reach = accuracy_of(model) * times(jnp.abs(kkt.jacobian[CONSTRAINTS]), jnp.abs(kkt.reals.value))
    # A near tie is no tie.
    reach = jnp.where(model.layout.is_switching & ~active.constraints, 0, reach)
    margin = model.tolerance + 4 * design.noise[CONSTRAINTS] + reach
    touching = (design.constraints >= -margin) | is_equality
    complementary = jnp.all(is_equality | ~active.constraints | (touching & (multipliers >= 0)))
    differentiable = feasible & complementary & _is_stationary(kkt, multipliers, correction)
    # A design may be the best of its piece, and not of the pieces beyond the kinks that it is on.
    differentiable &= design.converged | ~jnp.any(model.layout.is_switching & active.constraints)
    if data:
        differentiable &= _moves_smoothly(kkt, touching, design.noise[CONSTRAINTS])
    evaluations = kkt.expansion.evaluations
    if model.functions.has_thresholds:  # so it is not known to be smooth
        differentiable &= ~_is_on_a_kink(kkt, mode)
        evaluations += 2 * len(JUMP_SAMPLES)
    multipliers = jnp.where(is_equality, multipliers, jnp.maximum(multipliers, 0))
    return Diagnosis(active, multipliers, differentiable & follows_data, evaluations)


def _is_on_a_kink(kkt: Sensitivity, mode: Mode) -> Array:
    """Whether the design is at a kink that its piece does not hold, or where the model ends."""
    jump, line = jump_in_slope(kkt.model, kkt.position, kkt.weights, kkt.moving, mode)
    terms = times(jnp.abs(finite(kkt.expansion.jacobian)), jnp.abs(line))
    return ~(jump <= accuracy_of(kkt.model) * jnp.sum(jnp.abs(kkt.weights) * terms))


def _active_set(model: Model, design: Solution) -> tuple[ActiveSet, Array]:
    """The limits that hold a design, and SQP's estimates of the constraints' multipliers."""
    reals = Reals.of(model, design.position)
    estimates, of_bounds = jnp.split(finite(design.multipliers), [model.layout.size])
    at_low = reals.value - reals.low <= _NEAR * reals.unit
    at_high = reals.high - reals.value <= _NEAR * reals.unit
    side = jnp.where(at_high & (of_bounds > 0), 1.0, jnp.where(at_low & (of_bounds < 0), -1.0, 0.0))
    side = jnp.where((reals.unit == 0) & (side == 0), -1.0, side)
    is_active = (estimates > 0) | model.layout.is_equality
    return ActiveSet(is_active, side), jnp.where(is_active & (design.violation == 0), estimates, 0)


def _data_leaves(model: Model) -> list[int]:
    """The numbers of the leaves that hold `args`, traced captured values and `Choice` tables."""
    leaves, structure = jax.tree.flatten(model)
    numbered = jax.tree.unflatten(structure, range(len(leaves)))
    tables = [v.table for _, v, _ in numbered.space.parts() if isinstance(v, Choice)]
    captured = list(itertools.compress(numbered.captured, model.traits.varies))
    candidates = jax.tree.leaves((numbered.arguments, captured, tables))
    return [i for i in candidates if jnp.issubdtype(jax.typeof(leaves[i]).dtype, jnp.floating)]


def _is_stationary(kkt: Sensitivity, multipliers: Array, correction: Array) -> Array:
    """Whether what is left of the Lagrangian's gradient is small beside the terms in it."""
    reals = kkt.reals
    free = kkt.active.side == 0
    normals = kkt.jacobian[CONSTRAINTS].T
    residual = kkt.gradient + times(normals, correction)
    terms = jnp.abs(kkt.jacobian[OBJECTIVE]) + times(jnp.abs(normals), jnp.abs(multipliers))
    terms += times(jnp.abs(kkt.hessian), jnp.abs(reals.value) + _NEAR * reals.unit)
    bearable = accuracy_of(kkt.model) * peak(jnp.where(free, terms * reals.unit, 0))
    return peak(jnp.where(free, residual * reals.unit, 0)) <= bearable


def _moves_smoothly(kkt: Sensitivity, touching: Array, noise: Array) -> Array:
    """Whether each limit that is reached stays so as the data move. If not, there is a kink."""
    change, solvable = kkt.probe()
    reals = kkt.reals
    accuracy = accuracy_of(kkt.model)
    hair = accuracy**1.5 * reals.unit
    drift = accuracy * times(jnp.abs(kkt.jacobian[CONSTRAINTS]), jnp.abs(change.reals) + hair)
    drift = drift + 100 * noise + 1e-3 * kkt.model.tolerance
    # Branches that tie by algebra, as the real parts of conjugate roots do, differ by rounding.
    drift += jnp.where(kkt.model.layout.is_switching, 1e-12 * peak(jnp.abs(change.values)), 0)
    keeps_limits = jnp.all(~touching | (jnp.abs(change.values[CONSTRAINTS]) <= drift))
    on_bound = jnp.minimum(reals.value - reals.low, reals.high - reals.value) <= hair
    keeps_bounds = jnp.all(~on_bound | (jnp.abs(change.reals) <= hair))
    return solvable & keeps_limits & keeps_bounds & jnp.isfinite(change.values[OBJECTIVE])
