"""The constraints as one flat vector."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..pytree import PyTree, float_type


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where the constraints lie in one flat vector: inequalities first, then equalities."""

    structure: Any  # of the pair (inequalities, equalities)
    shapes: tuple[tuple[int, ...], ...]
    switching: int = 0  # more inequalities at the end, which keep a model on one smooth piece

    @classmethod
    def of(cls, inequalities: PyTree, equalities: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten((inequalities, equalities))
        return cls(structure, tuple(leaf.shape for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes)) + self.switching

    @property
    def is_equality(self) -> np.ndarray:
        inequalities = self.shapes[: self.structure.children()[0].num_leaves]
        return (np.arange(self.size) >= sum(map(math.prod, inequalities))) & ~self.is_switching

    @property
    def is_switching(self) -> np.ndarray:
        return np.arange(self.size) >= self.size - self.switching

    def split(self, flat: Any) -> list[Any]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes], dtype=int)
        return [flat[end - math.prod(s) : end] for s, end in zip(self.shapes, ends, strict=True)]

    def unflatten(self, flat: Any) -> tuple[PyTree, PyTree]:
        rows = zip(self.split(flat), self.shapes, strict=True)
        return self.structure.unflatten([row.reshape(shape) for row, shape in rows])

    def tolerances(self, *given: PyTree) -> Array:
        """Spread the inequality and the equality tolerance over the flat vector."""
        shapes = self.structure.unflatten([jax.ShapeDtypeStruct(s, float) for s in self.shapes])
        rows: list[Array] = []

        def spread(tolerance: Any, constraints: PyTree) -> None:
            for leaf in jax.tree.leaves(constraints):
                rows.append(jnp.broadcast_to(tolerance, leaf.shape).ravel())

        for kind, tolerance, constraints in zip(("in", ""), given, shapes, strict=True):
            try:
                jax.tree.map(spread, tolerance, constraints)
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"`{kind}equality_tolerance` does not match what `{kind}equalities` returns. "
                    "Give one number, or a tolerance for each constraint in the same structure."
                ) from error
        return jnp.concatenate([jnp.zeros(0), *rows]).astype(float_type())
