"""The swarms' polished designs, and whether they agree."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.model import Model
from ..model.ranking import OBJECTIVE, beats, feasible_objective
from ..nlp.feasibility import Solution
from ..swarm.state import Info
from ..xla.float64 import rounded_to
from ..xla.lanes import finite, row_of

_SAME_OBJECTIVE = 1e-5  # relative
_SAME_PLACE = 1e-4  # as a share of each real variable's range


class Scales(NamedTuple):
    """Each constraint's tolerance and weight, as a swarm set them at its first scatter."""

    tolerance: Array
    weights: Array


class Finals(NamedTuple):
    """Judged designs, each packed into a row, so that moving them about compiles quickly."""

    rows: Array  # the last axis holds `Scales`, a `Solution`, a remainder, and the evaluations

    @classmethod
    def of(cls, scales: Scales, solution: Solution, evaluations: Array) -> "Finals":
        """The remainder is what float32 rounds off the objective. It ranks close designs."""
        objective = solution.values[OBJECTIVE]
        fields = (
            *scales,
            *solution,
            finite(objective - rounded_to(np.float32, objective)),
            evaluations,
        )
        return cls(jnp.concatenate([jnp.ravel(x).astype(float) for x in fields]))

    @classmethod
    def blank(cls, model: Model, swarms: int) -> "Finals":
        """Designs that any other beats."""
        row = np.append(np.zeros(sum(_widths(model))), [np.inf, 0, 0, 0])
        return cls(jnp.asarray(np.tile(row, (swarms, 1)), float))

    def scales(self, model: Model) -> Scales:
        return Scales(*jnp.split(self.rows[..., : 2 * model.layout.size], 2, -1))

    def solution(self, model: Model) -> Solution:
        _, position, values, noise, prices, rest = jnp.split(
            self.rows, np.cumsum(_widths(model)), -1
        )
        if self.rows.dtype != model.traits.grid:
            whole = rounded_to(np.float32, values) + rest[..., 2:3]
            values = jnp.where(np.arange(values.shape[-1]) == OBJECTIVE, whole, values)
        return Solution(position, values, noise, prices, rest[..., 0], rest[..., 1] > 0)

    @property
    def evaluations(self) -> Array:
        return self.rows[..., -1]

    def unless_worse_than(self, model: Model, kept: "Finals") -> "Finals":
        """This one design, or `kept` if that is better, with this one's count of evaluations."""
        new, old = self.solution(model), kept.solution(model)
        loses = beats(old, new)
        is_count = np.arange(len(self.rows)) == len(self.rows) - 1
        return Finals(jnp.where(loses & ~is_count, kept.rows, self.rows))


Found = tuple[Finals, Info | None]  # with the history, if it is wanted


def _widths(model: Model) -> list[int]:
    count = model.layout.size
    return [2 * count, model.space.size, count + 1, count + 1, count + model.space.real_count]


def agreeing(model: Model, designs: Solution, best: Solution | None = None) -> Array:
    """Which of the designs are feasible, and as good as the best or in the same place."""
    space = model.space
    objective = feasible_objective(designs)
    if best is None:
        best = jax.tree.map(lambda rows: row_of(rows, jnp.argmin(objective)), designs)
    # Near an objective of zero, designs that differ only in unused variables agree by its noise.
    noise = designs.noise[:, OBJECTIVE] + best.noise[OBJECTIVE]
    as_good = objective - best.objective <= _SAME_OBJECTIVE * jnp.abs(best.objective) + 2 * noise
    reach = jnp.where(space.whole, 0, _SAME_PLACE * space.span_at(best.position))
    alike = jnp.all(jnp.abs(designs.position - best.position[None]) <= reach[None], 1)
    return (as_good | alike) & (objective < jnp.inf)
