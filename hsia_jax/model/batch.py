"""Evaluating a model over a block of swarms, one swarm in each vector lane."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..pytree import register, static
from ..variables.space import Box
from ..xla.fusion import pack, pin
from ..xla.staging import map_rows
from .model import Model
from .ranking import constraint_weights, tolerance_factors


class Sample(NamedTuple):
    """A model's values at scattered positions. The last two axes are the design and the swarm."""

    position: Array
    objective: Array
    constraints: Array
    terms: Array  # for each constraint, the size of the largest that it adds up
    weights: Array  # the reciprocal of each constraint's usual size
    tolerance: Array


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """A model for a block of swarms, which may belong to different instances.

    The leaves that differ between instances have a leading axis of swarms.
    """

    model: Model
    differs: tuple[bool, ...] | None = static(default=None)
    on_cpu: bool = static(default=True)
    filled: int | None = static(default=None)  # swarms in use, if the rest repeat the last

    @property
    def box(self) -> Box:
        return Box.of(self.model.space)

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

    def map(
        self, function: Callable[[Model, Array], Any], position: Array, wanted: Array | None = None
    ) -> Any:
        """Apply `function(model, design)` over `(variables, particles, swarms)`.

        A model that calls back is not called for designs that are not `wanted`, which get zeros.
        """
        own, assemble = self.split()

        def one(own: list[Array], x: Array) -> Any:
            return function(assemble(own), x)

        if not self.model.traits.batches or (
            wanted is not None and self.model.functions.calls_back
        ):
            return _in_turn(one, own, position, wanted)
        in_each_swarm = functools.partial(jax.vmap(one, (0, -1), -1), own)
        # Operations that move the mapped axes to the front then keep the swarms innermost.
        return jax.vmap(in_each_swarm, -2, -2)(position)

    def each(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """Apply `function(model, *arrays)` for each swarm. The arrays lead with the swarms."""
        own, assemble = self.split()

        def one(entry: tuple[list[Array], Any]) -> Any:
            return function(assemble(entry[0]), *entry[1])

        at_once = self.model.traits.batches and len(jax.tree.leaves(arrays)[0]) > 1
        return jax.vmap(one)((own, arrays)) if at_once else map_rows(one, (own, arrays))

    def sample(self, position: Array) -> "Sample":
        """Evaluate scattered positions, whose values set the scale of each constraint."""
        position, scalable = pin(position), self.model.traits.scalable
        objective, *arrays = self.map(Model.with_term_sizes, position)
        constraints, terms = (pack(rows or [position[:0]]) for rows in arrays)
        weights = constraint_weights(constraints)
        tolerance = jnp.broadcast_to(jnp.atleast_2d(self.model.tolerance).T[:, None], weights.shape)
        if scalable.any():
            factors = tolerance_factors(constraints, terms)
            tolerance *= jnp.where(scalable[:, None, None], factors, 1)
        return Sample(position, objective[0], constraints, terms, weights, tolerance)

    def without_spares(self) -> "Batch":
        own, assemble = self.split()
        model = assemble([leaf[: self.filled] for leaf in own])
        return dataclasses.replace(self, model=model, filled=None)

    def precise(self) -> "Batch":
        return dataclasses.replace(self, model=self.model.precise())


def _in_turn(one: Callable[..., Any], own: list[Array], position: Array, wanted: Any) -> Any:
    def in_swarm(entry: tuple[list[Array], Array, Any]) -> Any:
        own, designs, wanted = entry
        evaluate = functools.partial(one, own)
        if wanted is None:
            return map_rows(evaluate, designs)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, designs[0]))
        return map_rows(
            lambda e: lax.cond(e[0], evaluate, lambda _: blank, e[1]), (wanted, designs)
        )

    results = map_rows(in_swarm, (own, position.T, None if wanted is None else wanted.T))
    return jax.tree.map(jnp.transpose, results)
