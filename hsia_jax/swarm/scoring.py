"""Evaluating the model at the particles' positions."""

import functools

import jax.numpy as jnp
from jax import Array

from ..model.batch import Batch
from ..model.model import Model
from . import storage
from .state import Design, Swarm
from .violation import any_broken, constraint_weights, tolerance_factors, weighted_excess


def score_first(batch: Batch, position: Array) -> tuple[Design, Array, Array]:
    """Evaluate the first positions, which also set the constraints' weights and tolerances."""
    model = batch.model
    position, objective, values, term_sizes = storage.first_values(batch, position)
    weights, tolerance = scales_at(batch, values, term_sizes)
    violation = weighted_excess(values, model.layout.is_equality, tolerance, weights)
    return Design.of(position, objective, violation), weights, tolerance


def scales_at(batch: Batch, values: Array, term_sizes: Array) -> tuple[Array, Array]:
    """The constraints' weights and tolerances, from their values at scattered designs."""
    scalable = batch.model.traits.scalable
    weights = constraint_weights(values)
    tolerance = jnp.broadcast_to(batch.tolerance, weights.shape)
    if scalable.any():
        tolerance *= jnp.where(scalable[:, None, None], tolerance_factors(values, term_sizes), 1)
    return weights, tolerance


def screen(batch: Batch, swarm: Swarm, position: Array) -> Array:
    """The violation of the separate constraints, which does not cost a run of the objective."""
    absent = [None] * batch.model.functions.objective.count
    constraints = batch.model.functions.arranged(batch.map(Model.constraints, position), absent)
    return _violation(batch, swarm, constraints, position.shape[1:])


def breaks(batch: Batch, swarm: Swarm, position: Array) -> Array:
    """Whether `screen` would be above zero, which takes less work to find."""
    absent = [None] * batch.model.functions.objective.count
    constraints = batch.model.functions.arranged(batch.map(Model.constraints, position), absent)
    layout = batch.model.layout
    parts = zip(
        constraints, layout.split(layout.is_equality), layout.split(swarm.tolerance), strict=True
    )
    found = (any_broken(*part) for part in parts if part[0] is not None)
    return functools.reduce(jnp.logical_or, found, jnp.zeros(position.shape[1:], bool))


def score(
    batch: Batch, swarm: Swarm, position: Array, screened: Array, wanted: Array | None = None
) -> Design:
    """Run the objective function, and add any violation in its `Evaluation` to `screened`."""
    objective, *simulated = batch.map(Model.objective, position, wanted)
    if not simulated:
        return Design.of(position, objective[0], screened)
    absent = [None] * batch.model.functions.constraints.count
    constraints = batch.model.functions.arranged(absent, simulated)
    violation = screened + _violation(batch, swarm, constraints, screened.shape)
    return Design.of(position, objective[0], violation)


def _violation(
    batch: Batch, swarm: Swarm, constraints: list[Array | None], shape: tuple[int, ...]
) -> Array:
    """Sum the violation straight from the model's results, so that they are never stored."""
    layout = batch.model.layout
    limits = map(layout.split, (layout.is_equality, swarm.tolerance, swarm.weights))
    parts = [part for part in zip(constraints, *limits, strict=True) if part[0] is not None]
    return functools.reduce(jnp.add, (weighted_excess(*part) for part in parts), jnp.zeros(shape))
