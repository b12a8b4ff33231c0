"""The swarms' polished designs, and whether they agree."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..local.feasibility import Solution, cutoff_of
from ..model.model import Model
from ..swarm.ranking import beats
from ..swarm.state import Score
from ..xla.lanes import row_of

_SAME_OBJECTIVE = 1e-5  # relative
_SAME_PLACE = 1e-4  # as a share of each real variable's range


class Scales(NamedTuple):
    """Of each constraint, as a swarm found them at its first scatter."""

    tolerance: Array
    weights: Array


class Finals(NamedTuple):
    """Judged designs, each packed into a row, so that moving them about compiles quickly."""

    rows: Array  # the last axis holds `Scales`, the fields of a `Solution`, and the evaluations

    @classmethod
    def of(cls, scales: Scales, solution: Solution, evaluations: Array) -> "Finals":
        fields = (*scales, *solution, evaluations)
        return cls(jnp.concatenate([jnp.ravel(x).astype(float) for x in fields]))

    @classmethod
    def blank(cls, model: Model, swarms: int) -> "Finals":
        """Designs that any other beats."""
        row = np.append(np.zeros(sum(_widths(model))), [np.inf, 0, 0])
        return cls(jnp.asarray(np.tile(row, (swarms, 1)), float))

    def scales(self, model: Model) -> Scales:
        return Scales(*jnp.split(self.rows[..., : 2 * model.layout.size], 2, -1))

    def solution(self, model: Model) -> Solution:
        _, position, values, noise, prices, rest = jnp.split(
            self.rows, np.cumsum(_widths(model)), -1
        )
        return Solution(position, values, noise, prices, rest[..., 0], rest[..., 1] > 0)

    @property
    def evaluations(self) -> Array:
        return self.rows[..., -1]

    def unless_worse_than(self, model: Model, kept: "Finals") -> "Finals":
        """Of single designs. The count of evaluations is this one's either way."""
        new, old = self.solution(model), kept.solution(model)
        loses = beats(Score(old.objective, old.violation), Score(new.objective, new.violation))
        is_count = np.arange(len(self.rows)) == len(self.rows) - 1
        return Finals(jnp.where(loses & ~is_count, kept.rows, self.rows))


def _widths(model: Model) -> list[int]:
    count = model.layout.size
    return [2 * count, model.space.size, count + 1, count + 1, count + model.space.real_count]


def agreeing(model: Model, designs: Solution, best: Solution | None = None) -> Array:
    """How many of the designs are feasible, and as good as the best or in the same place."""
    space = model.space
    objective = cutoff_of(designs)
    index = jnp.argmin(objective)
    least, place = (
        (row_of(objective, index), row_of(designs.position, index))
        if best is None
        else (best.objective, best.position)
    )
    as_good = objective - least <= _SAME_OBJECTIVE * jnp.abs(least)
    reach = jnp.where(space.whole, 0, _SAME_PLACE * space.span_at(place))
    alike = jnp.all(jnp.abs(designs.position - place[None]) <= reach[None], 1)
    return jnp.sum(((as_good | alike) & (objective < jnp.inf)).astype(float))
