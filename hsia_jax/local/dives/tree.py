"""The tree of a depth-first branch and bound. Bounds are in search coordinates."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_WHOLE = 1e-6  # a relaxed variable this near an allowed value has that value


class Rule(NamedTuple):
    """How one dive branches. Each draws its own, since no rule suits every model."""

    kind: Array  # in [0, 1]: the largest fraction first, the most fractional, or the least
    noise: Array  # for each variable
    guided: Array  # whether to branch toward the design that the dive began from


class Tree(NamedTuple):
    """The node in hand, and a stack of those that wait."""

    low: Array
    high: Array
    waiting: Array  # (depth, 3, variables): each one's bounds, and its parent's relaxed point
    objectives: Array  # of each one's parent
    depth: Array

    @classmethod
    def of(cls, low: Array, high: Array, deepest: int) -> "Tree":
        waiting = jnp.zeros((deepest, 3, len(low)))
        return cls(low, high, waiting, jnp.zeros(deepest), jnp.zeros((), int))

    def branched(
        self,
        wanted: Array,
        relaxed: np.ndarray,
        place: Array,
        point: Array,
        objective: Array,
        rule: Rule,
        guide: Array,
    ) -> "Tree":
        """If `wanted`, go to one child and stack the other. With no fraction, fix all and go on."""
        nearest = jnp.rint(place)
        distance = jnp.where(relaxed, jnp.abs(place - nearest), 0)
        fractional = distance > _WHOLE
        fraction = place - jnp.floor(place)
        upward = rule.kind < 0.4  # which settles a one-of-n choice at once
        priority = jnp.where(
            upward, fraction, jnp.where(rule.kind < 0.8, distance, 0.55 - distance)
        )
        chosen = jnp.argmax(jnp.where(fractional, priority * (1 + rule.noise / 2), -1))
        up = fraction[chosen] > jnp.where(upward, 0.1, 0.5)
        up = jnp.where(rule.guided, guide[chosen] > place[chosen], up)

        here = jnp.arange(len(place)) == chosen
        raised = jnp.where(here, jnp.ceil(place), self.low)
        lowered = jnp.where(here, jnp.floor(place), self.high)
        other = jnp.stack(
            [jnp.where(up, self.low, raised), jnp.where(up, lowered, self.high), point]
        )
        splits = wanted & jnp.any(fractional)
        fixes = wanted & ~splits & relaxed
        places = jnp.arange(len(self.objectives))
        return Tree(
            low=jnp.where(splits & up, raised, jnp.where(fixes, nearest, self.low)),
            high=jnp.where(splits & ~up, lowered, jnp.where(fixes, nearest, self.high)),
            waiting=lax.dynamic_update_index_in_dim(self.waiting, other, self.depth, 0),
            objectives=jnp.where(places == self.depth, objective, self.objectives),
            depth=jnp.minimum(self.depth + splits, len(places) - 1),
        )

    def backtracked(
        self, wanted: Array, cutoff: Array, point: Array
    ) -> tuple["Tree", Array, Array]:
        """If `wanted`, go to the deepest node that is not cut off.

        Returns the tree, that node's starting point, and whether no such node was left.
        """
        places = jnp.arange(len(self.objectives))
        deepest = jnp.max(jnp.where((places < self.depth) & (self.objectives < cutoff), places, -1))
        depth = jnp.maximum(deepest, 0)
        low, high, point = jnp.where(
            wanted, self.waiting[depth], jnp.stack([self.low, self.high, point])
        )
        tree = self._replace(low=low, high=high, depth=jnp.where(wanted, depth, self.depth))
        return tree, point, deepest < 0
