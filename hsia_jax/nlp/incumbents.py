"""The best designs so far, one from each swarm, and whether they agree."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.model import Model
from ..model.ranking import OBJECTIVE, beats, feasible_objective
from ..xla.float64 import rounded_to
from ..xla.lanes import entry_of, finite, first_of
from .feasibility import Solution

_SAME_OBJECTIVE = 1e-5  # relative
_WEAK = 0.05  # a relative gap
# Shares of polish. After a proof, it only makes an infeasible design miss by less.
_NEAR_A_PROOF, _AFTER_A_PROOF = 0.1, 1e-3
_SAME_PLACE = 1e-4  # as a share of each real variable's range


class Scales(NamedTuple):
    """Each constraint's tolerance and weight, as a search set them from its first sample."""

    tolerance: Array
    weights: Array


class Proof(NamedTuple):
    """What an exact search has shown about one instance."""

    bound: Array  # no design that meets the limits has a lower objective
    is_complete: Array  # whether the search ended by its own rule

    def doubt(self, designs: Solution) -> Array:
        """The share of polish that is worth making. It pays where the bound is weak."""
        objective = feasible_objective(designs)
        gap = (objective - self.bound) / jnp.abs(objective)
        share = jnp.where(gap < _WEAK, jnp.maximum(gap / _WEAK, _NEAR_A_PROOF), 1)
        return jnp.where(self.is_complete, _AFTER_A_PROOF, share)


class Incumbents(NamedTuple):
    """Judged designs, each packed into a row, so that moving them about compiles quickly."""

    rows: Array  # the last axis holds `Scales`, a `Solution`, a remainder, and the evaluations

    @classmethod
    def of(cls, scales: Scales, solution: Solution, evaluations: Array) -> "Incumbents":
        """The remainder is what float32 rounds off the objective. It ranks close designs."""
        objective = solution.values[OBJECTIVE]
        remainder = finite(objective - rounded_to(np.float32, objective))
        scalars = (solution.violation, solution.converged, remainder, evaluations)
        rest = first_of([np.arange(4) == place for place in range(3)], scalars)
        return cls(jnp.concatenate([*scales, *solution[:4], rest], dtype=float))

    @classmethod
    def blank(cls, model: Model, swarms: int) -> "Incumbents":
        """Designs that any other beats."""
        row = np.append(np.zeros(sum(_widths(model))), [np.inf, 0, 0, 0])
        return cls(jnp.asarray(np.tile(row, (swarms, 1)), float))

    def scales(self, model: Model) -> Scales:
        return Scales(*jnp.split(self.rows[..., : 2 * model.layout.size], 2, -1))

    def solution(self, model: Model) -> Solution:
        _, position, values, noise, multipliers, rest = jnp.split(
            self.rows, np.cumsum(_widths(model)), -1
        )
        if self.rows.dtype != model.traits.working_dtype:
            exact = rounded_to(np.float32, values) + rest[..., 2:3]
            values = jnp.where(np.arange(values.shape[-1]) == OBJECTIVE, exact, values)
        return Solution(position, values, noise, multipliers, rest[..., 0], rest[..., 1] > 0)

    @property
    def evaluations(self) -> Array:
        return self.rows[..., -1]

    def unless_worse_than(self, model: Model, kept: "Incumbents") -> "Incumbents":
        """This one design, or `kept` if that is better, with this one's count of evaluations."""
        new, old = self.solution(model), kept.solution(model)
        loses = beats(old, new)
        is_count = np.arange(len(self.rows)) == len(self.rows) - 1
        return Incumbents(jnp.where(loses & ~is_count, kept.rows, self.rows))


def _widths(model: Model) -> list[int]:
    count = model.layout.size
    return [2 * count, model.space.size, count + 1, count + 1, count + model.space.real_count]


def agreeing(model: Model, designs: Solution, best: Solution | None = None) -> Array:
    """Which of the designs are feasible, and as good as the best or in the same place."""
    space = model.space
    objective = feasible_objective(designs)
    if best is None:
        best = entry_of(designs, jnp.argmin(objective))
    # Near an objective of zero, designs that differ only in unused variables agree by its noise.
    noise = designs.noise[:, OBJECTIVE] + best.noise[OBJECTIVE]
    as_good = objective - best.objective <= _SAME_OBJECTIVE * jnp.abs(best.objective) + 2 * noise
    reach = jnp.where(space.discrete, 0, _SAME_PLACE * space.span_at(best.position))
    alike = jnp.all(jnp.abs(designs.position - best.position[None]) <= reach[None], 1)
    return (as_good | alike) & (objective < jnp.inf)
