"""One objective out of several: a smooth, augmented Chebyshev function.

Its minimum is a Pareto-optimal design near the line through a reference point, on concave parts of
the front too. Being smooth, it needs no extra variable or constraint, and SQP can polish it.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.evaluation import Evaluation
from ..model.problem import Function, Problem
from ..model.tracing import NUMERIC, check_signature
from ..pytree import PyTree, assign

MOST_OBJECTIVES = 4


class Target(NamedTuple):
    """A Chebyshev subproblem. Each field has a last axis of objectives, all of them minimised."""

    reference: Array
    rates: Array  # the reciprocal of each objective's scale
    counted: Array  # 1 where the objective is in the maximum, else 0
    augmentation: Array  # weights in a sum which keeps the result from being dominated
    softness: Array  # of the maximum; the same for each objective

    def value(self, objectives: Array) -> Array:
        gaps = (objectives - self.reference) * self.rates
        counted = jnp.where(self.counted > 0, gaps, -jnp.inf)
        largest = jax.lax.stop_gradient(
            functools.reduce(jnp.maximum, jnp.unstack(counted, axis=-1))
        )
        spread = jnp.sum(jnp.exp((counted - largest[..., None]) / self.softness), -1)
        return (
            largest
            + self.softness[..., 0] * jnp.log(spread)
            + jnp.sum(self.augmentation * gaps, -1)
        )

    def packed(self) -> Array:
        """Stack the fields into one array, padded to one shape for any number of objectives."""
        rows = jnp.stack(self, -2)
        return jnp.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, MOST_OBJECTIVES - rows.shape[-1])])


BLANK = np.ones((len(Target._fields), MOST_OBJECTIVES), np.float32)


class Outputs(NamedTuple):
    minimised: Array
    objective: PyTree  # as the user's function gave it
    own: PyTree


@dataclasses.dataclass(frozen=True)
class _WithoutTarget:
    """Wraps a user's function to take `(args, packed target)` and ignore the target."""

    function: Function

    def __post_init__(self) -> None:
        assign(self, __name__=getattr(self.function, "__name__", type(self.function).__name__))

    def __call__(self, x: PyTree, args: tuple[PyTree, Array]) -> Any:
        return self.function(x, args[0])


@dataclasses.dataclass(frozen=True)
class _Scalarised(_WithoutTarget):
    maximize: Any

    def __call__(self, x: PyTree, args: tuple[PyTree, Array]) -> Evaluation:
        found = super().__call__(x, args)
        found = found if isinstance(found, Evaluation) else Evaluation(found)
        objective = _checked(found.objective)
        values = jnp.hstack(jax.tree.leaves(objective))
        minimised = jnp.where(flags_for(self.maximize, objective), -values, values)
        value = Target(*args[1][:, : len(values)]).value(minimised)
        return found._replace(objective=value, outputs=Outputs(minimised, objective, found.outputs))


def _checked(objective: Any) -> PyTree:
    """Check for two to four real objectives, and return a dict of scalars or a flat array."""
    leaves = jax.tree.leaves(objective)
    are_numbers = all(isinstance(x, NUMERIC) and not jnp.iscomplexobj(x) for x in leaves)
    count = sum(map(np.size, leaves)) if are_numbers else 0
    is_flat = not isinstance(objective, dict) or len(objective) == len(leaves) == count
    if not (is_flat and 2 <= count <= MOST_OBJECTIVES):
        remedy = "For one objective, use hsia_jax.solve." if count == 1 else ""
        raise ValueError(
            f"For `pareto`, the objective must be an array or a dict of two to four real numbers, "
            f"not {jax.tree.map(np.shape, objective)!r:.200} in shape. {remedy}"
        )
    if isinstance(objective, dict):
        return {name: jnp.asarray(value, float).reshape(()) for name, value in objective.items()}
    return jnp.concatenate([jnp.asarray(leaf, float).ravel() for leaf in leaves])


def flags_for(maximize: Any, objective: PyTree) -> np.ndarray:
    """Which objectives are maximised, in the order of their leaves."""
    names = sorted(objective) if isinstance(objective, dict) else range(objective.shape[-1])
    if isinstance(maximize, dict) and isinstance(objective, dict) and set(maximize) <= set(names):
        return np.array([maximize.get(name, False) for name in names])
    if (
        isinstance(maximize, tuple)
        and not isinstance(objective, dict)
        and len(maximize) == len(names)
    ):
        return np.array(maximize)
    if isinstance(maximize, dict | tuple):
        like = dict.fromkeys(names, False) if isinstance(objective, dict) else [False] * len(names)
        raise ValueError(
            f"`maximize` is {maximize!r}, which does not match the objectives. Give one flag for "
            f"all, or one for each, as in {like}."
        )
    return np.full(len(names), bool(maximize))


def scalarised(problem: Problem) -> Problem:
    """The single-objective problem whose `args` are the user's own and a packed `Target`."""
    for role in ("objective", "inequalities", "equalities"):
        if function := getattr(problem, role):
            check_signature(role, function)
    leaves, structure = jax.tree.flatten(problem)
    copy = jax.tree.unflatten(structure, leaves)  # which skips the checks, and their warnings
    assign(copy, objective=_Scalarised(problem.objective, problem.maximize), maximize=False)
    for role in ("inequalities", "equalities"):
        function = getattr(problem, role)
        assign(copy, **{role: function and _WithoutTarget(function)})
    return copy
