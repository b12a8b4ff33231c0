"""A problem and its `args`, in the form in which they cross `jax.jit`."""

import dataclasses
import inspect
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..xla.float64 import to_bits
from ..xla.tracers import is_traced
from .problem import Problem, without_bounds
from .pytree import PyTree, float_type, register, static
from .snapshot import Snapshot
from .space import Space
from .tracing import NUMERIC


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Instance:
    """The numbers of `args` are traced, and everything else, such as strings, is static."""

    problem: Problem
    space: Space | None  # if its bounds are concrete: laying them end to end takes long to compile
    numbers: list[Any]
    # A float32 `jit` rounds the tables and the numbers, so the bits of those in float64 go too.
    exact_bits: Any
    is_exact: tuple[bool, ...] = static()  # for each leaf of the tables, then for each number
    constants: tuple[Snapshot | None, ...] = static()
    structure: Any = static()
    functions: tuple[Snapshot, ...] = static()  # an edited object behind one is traced again

    @classmethod
    def of(cls, problem: Problem, args: PyTree) -> "Instance":
        leaves, structure = jax.tree.flatten(args)
        # A modulus written as 210_000_000_000 is a quantity, and does not fit JAX's integers.
        leaves = [float(x) if type(x) is int and abs(x) >= 2**31 else x for x in leaves]
        numbers = list(filter(_is_number, leaves))
        data = [*jax.tree.leaves(without_bounds(problem.variables)), *numbers]
        rounds = float_type() == np.float32
        is_exact = tuple(rounds and _is_float64(leaf) for leaf in data)
        exact = [np.ravel(leaf) for leaf in itertools.compress(data, is_exact)]
        functions = (problem.objective, problem.inequalities, problem.equalities)
        return cls(
            problem=problem,
            space=None if is_traced(problem.variables) else Space.of(problem.variables),
            numbers=numbers,
            exact_bits=to_bits(np.concatenate(exact)) if exact else None,
            is_exact=is_exact,
            constants=tuple(None if _is_number(leaf) else Snapshot(leaf) for leaf in leaves),
            structure=structure,
            functions=tuple(Snapshot(f) for f in functions if f and not inspect.isfunction(f)),
        )

    def args(self, numbers: Sequence[Any]) -> PyTree:
        """What the user passed, with these in place of its numbers."""
        rest = iter(numbers)
        leaves = [next(rest) if c is None else c.value for c in self.constants]
        return self.structure.unflatten(leaves)

    def note_traced(self) -> None:
        for snapshot in filter(None, (*self.constants, *self.functions)):
            snapshot.refresh()


def _is_number(leaf: Any) -> bool:
    kind = getattr(getattr(leaf, "dtype", None), "kind", "f")
    return isinstance(leaf, NUMERIC) and kind in "biufcV"


def _is_float64(leaf: Any) -> bool:
    return isinstance(leaf, float) or (isinstance(leaf, np.ndarray) and leaf.dtype == np.float64)
