"""What a model's values say about a design: how far it misses, and whether it beats another.

Designs rank by the feasibility rules (Deb, 2000): less violation first, then less objective. There
is no penalty to tune. The functions that need no loop take NumPy arrays as well as JAX's.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..xla.lanes import least, total

# The objective and the constraints are stacked along one axis, and so are their derivatives.
OBJECTIVE, CONSTRAINTS = 0, slice(1, None)


def magnitudes(constraints: Any, is_equality: Any) -> Any:
    """What each constraint's tolerance bounds: its value, or for an equality its size."""
    if isinstance(is_equality, np.ndarray) and not is_equality.any():
        return constraints
    return constraints.__array_namespace__().where(is_equality, abs(constraints), constraints)


def excess(constraints: Any, is_equality: Any, tolerance: Any, margins: Any = None) -> Any:
    """How far each constraint is beyond its tolerance, in the user's units. NaN is infinitely far.

    With `margins`, each must be that far inside its tolerance.
    """
    xp = constraints.__array_namespace__()
    sizes = magnitudes(constraints, is_equality)
    sizes = sizes if margins is None else sizes + margins
    return xp.where(sizes <= tolerance, 0, xp.where(sizes > tolerance, sizes - tolerance, xp.inf))


class Scored(Protocol):
    """Anything that can be ranked: one design, or many along the same axes."""

    @property
    def objective(self) -> Array: ...

    @property
    def violation(self) -> Array: ...


class Score(NamedTuple):
    objective: Array  # minimised; infinite if the model is undefined there
    violation: Array  # zero if the design is feasible


def beats(new: Scored, old: Scored, epsilon: Array | None = None) -> Array:
    """Whether `new` is strictly better. With `epsilon`, violations up to it count as equal."""
    ours, theirs = new.violation, old.violation
    if epsilon is not None:
        ours, theirs = jnp.maximum(ours, epsilon), jnp.maximum(theirs, epsilon)
    return (ours < theirs) | ((ours == theirs) & (new.objective < old.objective))


def clearly_beats(new: Scored, old: Scored, gain: Any, relief: float) -> Array:
    """Whether the objective falls by over the share `gain`, or the violation by over `relief`."""
    cheaper = new.objective < old.objective - gain * abs(old.objective)
    nearer = new.violation < old.violation * (1 - relief)
    return nearer | (cheaper & (new.violation <= old.violation))


def best_index(designs: Scored) -> Array:
    """The place of the best of some designs, and of the first if several tie."""
    if len(designs.objective) == 1:
        return jnp.int32(0)
    in_the_running = designs.violation == least(designs.violation)
    objective = jnp.minimum(designs.objective, jnp.finfo(designs.objective.dtype).max)
    return jnp.argmin(jnp.where(in_the_running, objective, jnp.inf)).astype(jnp.int32)


def best_first(designs: Scored) -> Any:
    """The places of some designs, from the best to the worst."""
    return designs.objective.__array_namespace__().lexsort((designs.objective, designs.violation))


def feasible_objective(designs: Scored) -> Array:
    """The objective of each design, or infinity if it is not feasible."""
    xp: Any = designs.objective.__array_namespace__()
    return xp.where(designs.violation == 0, designs.objective, np.inf)


def constraint_weights(values: Array) -> Array:
    """The reciprocal of each constraint's geometric mean size over the particles.

    It makes the search indifferent to units, and a few wild values cannot dominate it.
    """
    usable = jnp.isfinite(values) & (values != 0)
    logs = jnp.where(usable, jnp.log(jnp.abs(values)), 0)
    logs, count = total(jnp.stack([logs, usable.astype(values.dtype)]), axis=2)
    mean = logs / jnp.maximum(count, 1)
    # The limit keeps a weighted excess from underflowing to zero, which would read as feasible.
    limit = np.log(np.finfo(values.dtype).max) / 2
    return jnp.exp(-jnp.clip(mean, -limit, limit))[:, None]


def tolerance_factors(values: Array, term_sizes: Array) -> Array:
    """What scales each default tolerance: one, or for a constraint in small units, their size."""
    small = total((jnp.abs(values) >= 1).astype(values.dtype), axis=1)[:, None] == 0
    return jnp.where(small, jnp.minimum(1 / constraint_weights(term_sizes), 1), 1)
