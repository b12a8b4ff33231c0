"""What a solve returns."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from ..pytree import PyTree, check_size, register
from ..xla.tracers import is_traced
from . import export, report
from .fields import DesignFields, ResultFields

_SAME_DESIGN = 1e-3  # real variables closer than this share of their range are the same


@register
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Designs(DesignFields):
    """Designs along a leading axis. Indexing and iterating give single ones."""

    _unused: Array  # for each coordinate

    def __len__(self) -> int:
        return len(self.objective)

    def __getitem__(self, index: Any) -> "Designs":
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __iter__(self) -> Iterator["Designs"]:
        return (self[i] for i in range(len(self)))

    def to_columns(self) -> dict[str, np.ndarray]:
        """Plain columns, a row a design, as `pandas.DataFrame` takes them."""
        return export.design_columns(self, {})

    def __repr__(self) -> str:
        return report.table_of(self.to_columns()) if is_concrete(self) else "Designs(traced)"


@register
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result(ResultFields):
    """The best design found. Under `vmap`, every array gains the batch's leading axes.

    Attributes:
        x: the design, as the model sees it.
        objective, inequalities, equalities: the problem's functions at `x`.
        outputs: those of the objective's `Evaluation` at `x`, or None.
        feasible: whether every constraint is met, judged in float64.
        violation: the sum of the amounts by which the constraints exceed their tolerances.
        status: a `Status` code; `message` explains it.
        evaluations: of the model, in all swarms, with retries and derivatives. It is a float,
            because large batches overflow int32.
        multipliers: the constraints' shadow prices.
        differentiable: whether `x` is a KKT point that moves smoothly with the problem's data.
        exhaustive: whether every design was evaluated, so the answer is certain up to rounding.
        bound: no design that meets the limits as written, tolerances aside, is better. It is the
            worst infinity if it is proven that there is none, and the best one if nothing is known.
        gap: `abs(objective - bound) / abs(objective)`. It is zero where they are equal up to
            rounding, and infinite with no bound or no feasible design.
        settled: whether the search stopped by its own rule, and not because its work ran out.
        unused: booleans shaped like `x`, true where any other value of that element gives the same
            objective and outputs, and is as feasible.
        swarms: each swarm's own best `x`, `objective` and `feasible`. After an exhaustive search,
            the best few designs.
        history: the progress of each step, if it was asked for.
    """

    swarms: Designs

    @property
    def message(self) -> str:
        """The status in words, with the remedy and the names of any broken constraints."""
        self._require_single("message")
        return export.message(self)

    def distinct(self, k: int) -> Designs:
        """The best feasible designs of the swarms, at most `k`, best first and no two alike.

        Designs are alike if they agree in every discrete variable, and in every real one to a
        thousandth of its range. Unused variables do not count.
        """
        self._require_single("distinct")
        k = check_size("k", k)
        swarms = jax.device_get(self.swarms)
        left = np.argsort(
            -swarms.objective if self._labels.maximize else swarms.objective, stable=True
        )
        left = left[swarms.feasible[left]]
        chosen: list[int] = []
        resolution = np.where(self._labels.discrete, 0, _SAME_DESIGN * np.asarray(self._span))
        while len(left) and len(chosen) < k:
            chosen.append(left[0])
            distance = np.abs(swarms._position[left] - swarms._position[left[0]])
            left = left[np.any((distance > resolution) & ~swarms._unused[left[0]], 1)]
        return swarms[np.array(chosen, int)]

    def to_dict(self) -> dict[str, Any]:
        """Plain Python data, ready for JSON: labels for choices, and None for NaN or infinity."""
        return export.to_dict(self)

    def to_columns(self) -> dict[str, np.ndarray]:
        """Plain columns, a row an instance, as `pandas.DataFrame` takes them."""
        return export.result_columns(self)

    def _require_single(self, what: str) -> None:
        if not is_concrete(self) or np.ndim(self.objective):
            raise ValueError(
                f"`{what}` needs one finished result. Use it outside jit and vmap, and take one "
                "instance of a batch with jax.tree.map(lambda leaf: leaf[i], result)."
            )

    def __repr__(self) -> str:
        if not is_concrete(self):
            return "Result(traced)"
        if np.ndim(self.objective) == 1 and self._labels.are_alternatives:
            return report.alternatives_report(self)
        if np.ndim(self.objective):
            return report.batch_report(self)
        return report.single_report(self, len(self.swarms))


def is_concrete(tree: PyTree) -> bool:
    arrays = all(
        isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in jax.tree.leaves(tree)
    )
    return arrays and not is_traced(tree)
