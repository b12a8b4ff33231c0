"""A model in the lanes of a block of swarms."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .model import Model
from .pytree import register, static
from .space import Box


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """A model for a block of swarms, which may belong to different instances.

    The leaves that differ between instances have a leading axis of swarms.
    """

    model: Model
    differs: tuple[bool, ...] | None = static(default=None)
    on_cpu: bool = static(default=True)

    @property
    def box(self) -> Box:
        return Box.of(self.model.space)

    @property
    def tolerance(self) -> Array:
        return jnp.atleast_2d(self.model.tolerance).T[:, None]

    def split(self) -> tuple[list[Array], Callable[[list[Array]], Model]]:
        """The leaves that differ, and a function from one swarm's share of them to its model."""
        leaves, structure = jax.tree.flatten(self.model)
        pairs = list(zip(leaves, self.differs or [False] * len(leaves), strict=True))

        def assemble(own: list[Array]) -> Model:
            rest = iter(own)
            return jax.tree.unflatten(
                structure, [next(rest) if differs else leaf for leaf, differs in pairs]
            )

        return [leaf for leaf, differs in pairs if differs], assemble

    def map(self, function: Callable[[Model, Array], Any], position: Array) -> Any:
        """Apply `function(model, design)` over `(variables, particles, swarms)`."""
        own, assemble = self.split()

        def in_each_swarm(position: Array) -> Any:
            return jax.vmap(lambda own, x: function(assemble(own), x), (0, -1), -1)(own, position)

        # Operations that move the mapped axes to the front then keep the swarms innermost.
        return jax.vmap(in_each_swarm, -2, -2)(position)
