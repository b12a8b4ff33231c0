"""One smooth piece of a model that has kinks, as in Griewank's abs-normal form.

A branch is chosen for each `max`, `min` and `abs` of the real variables, and *switching
constraints* keep the others from overtaking it. Tied branches are then ordinary active constraints.
"""

import dataclasses
import itertools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..pytree import PyTree, register
from .model import Model
from .ranking import CONSTRAINTS


@register
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Piece(Model):
    """A model on the `chosen` branches, whose constraints end with the switching constraints."""

    chosen: Array  # for each element of each kink, the number of a branch
    holds: Any  # whether its values are those of the chosen branches, and not the model's own
    nudges: Array | None = None  # added to each element, to find the response to it

    @classmethod
    def around(cls, model: Model, chosen: Array | None = None) -> "Piece":
        count = model.functions.switching
        fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(Model)}
        fields["layout"] = dataclasses.replace(model.layout, switching=count)
        fields["tolerance"] = jnp.pad(model.tolerance, (0, count))
        if chosen is None:
            chosen = jnp.zeros(sum(kink.elements for kink in model.functions.kinks), jnp.int32)
        return cls(**fields, chosen=chosen, holds=np.True_)

    def values_of(self, x: PyTree, dtype: Any) -> Array:
        functions, inputs = self.functions, (*jax.tree.leaves(x), *self.arguments)
        ends = np.cumsum([0, *(kink.elements for kink in functions.kinks)])
        chosen = (
            jax.tree.map(operator.itemgetter(slice(*span)), (self.chosen, self.nudges))
            for span in itertools.pairwise(ends)
        )
        (objective, *simulated), first = functions.objective.on_branches(
            self.captured, chosen, self.holds, *inputs
        )
        separate, second = functions.constraints.on_branches(
            self.captured, chosen, self.holds, *inputs
        )
        limits = functions.arranged(separate, simulated)
        return jnp.concatenate([objective, *limits, *first, *second], dtype=dtype)

    def at(self, position: Array) -> "Piece":
        """The piece that a design lies in."""
        return self.switched(
            dataclasses.replace(self, holds=np.False_).values(position)[CONSTRAINTS]
        )

    def of_each_element(self, field: str) -> np.ndarray:
        kinks = self.functions.kinks
        return np.repeat(
            [getattr(kink, field) for kink in kinks], [kink.elements for kink in kinks]
        )

    @property
    def uncertain(self) -> np.ndarray:
        return np.pad(super().uncertain, (0, self.layout.switching))

    def switched(self, scores: Array, are_values: Any = True) -> "Piece":
        """The piece in which each kink takes the branch with the highest score, if it is positive.

        `scores` has one for each constraint, the switching constraints included. They are its
        values, or else its multipliers.
        """
        rest, chosen, new = scores[len(scores) - self.layout.switching :], self.chosen, []
        for kink in self.functions.kinks:
            own, rest = jnp.split(rest, [kink.switching])
            old, chosen = jnp.split(chosen, [kink.elements])
            new.append(kink.switched(old, own, are_values))
        return dataclasses.replace(self, chosen=jnp.concatenate(new))


def as_sqp_sees(model: Model) -> Model:
    """A piece of a model that has kinks, and otherwise the model."""
    return Piece.around(model) if model.functions.kinks else model
