"""What `pareto` returns."""

import dataclasses
import textwrap
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from ..pytree import PyTree, register
from . import export, report
from .fields import DesignFields
from .labels import decimal
from .result import is_concrete
from .status import Status


@register
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FrontDesign(DesignFields):
    """One design of a front."""

    inequalities: PyTree
    equalities: PyTree
    outputs: PyTree
    status: Array
    _side: Array

    def __repr__(self) -> str:
        rows = [*objective_columns(self).items(), *export.described(self)]
        return report.table(["", "value"], rows) + report.on_bounds(self, self._side)


@register
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Front(FrontDesign):
    """Designs along a leading axis of `points`, best first in the first objective.

    `len`, indexing, iteration, `print`, `to_columns` and `to_dict` cover the optimal ones only.

    Attributes:
        x, objective, inequalities, equalities, outputs, feasible, status: as in a `Result`.
        optimal: which are feasible, distinct, and not dominated by any design that was found.
            They come first, and any rows left over repeat the first.
        evaluations: of the model, in all.
    """

    optimal: Array
    evaluations: Array

    def __len__(self) -> int:
        if not is_concrete(self) or np.ndim(self.optimal) != 1:
            raise ValueError(
                "This needs one finished front. Use it outside jit and vmap, and take one of a "
                "batch with jax.tree.map(lambda leaf: leaf[i], fronts)."
            )
        return int(np.sum(self.optimal))

    def __getitem__(self, index: Any) -> FrontDesign:
        rows = np.arange(len(self))[index]
        fields = {
            field.name: getattr(self, field.name) for field in dataclasses.fields(FrontDesign)
        }
        return jax.tree.map(lambda leaf: np.asarray(leaf)[rows], FrontDesign(**fields))

    def __iter__(self) -> Iterator[FrontDesign]:
        return (self[i] for i in range(len(self)))

    def to_columns(self) -> dict[str, np.ndarray]:
        """Plain columns, a row a design, as `pandas.DataFrame` takes them."""
        designs = self[:]
        return _main_columns(designs, export.value_columns(designs, 1))

    def to_dict(self) -> dict[str, Any]:
        """Plain Python data, ready for JSON, with an entry of `points` for each design."""

        def plain(point: FrontDesign) -> dict[str, Any]:
            fields = ("objective", "inequalities", "equalities", "outputs")
            data = {"x": export.shown_design(point)} | {n: getattr(point, n) for n in fields}
            return {name: export.nested(value) for name, value in data.items()}

        points = list(map(plain, self))
        status = Status(int(self.status[0]))
        summary = {"status": status.name.lower(), "message": status.message}
        return summary | {"evaluations": int(self.evaluations), "points": points}

    def __repr__(self) -> str:
        if not is_concrete(self):
            return "Front(traced)"
        counts = np.sum(self.optimal, -1)
        if counts.ndim:
            batch = " x ".join(map(str, counts.shape))
            return f"{batch} fronts, of {counts.min()} to {counts.max()} designs"
        status = Status(int(self.status[0]))
        heading = f"{status.name.lower()}: a front of {counts} design{'s' * int(counts != 1)}"
        heading += f" after {int(self.evaluations):,} evaluations"
        if not counts:
            return f"{heading}\n{textwrap.fill(status.message, 88)}"
        designs = self[:]
        table = report.table_of(_main_columns(designs, {}), evenly=True)
        return f"{heading}\n\n{table}{report.on_bounds(designs, designs._side)}"


def objective_columns(designs: FrontDesign) -> dict[str, np.ndarray]:
    if isinstance(designs.objective, dict):
        return {str(name): decimal(values) for name, values in designs.objective.items()}
    columns = np.moveaxis(decimal(designs.objective), -1, 0)
    return {f"objective[{i}]": column for i, column in enumerate(columns)}


def _main_columns(designs: FrontDesign, more: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    objectives = objective_columns(designs)
    variables = export.beside(export.described(designs), objectives | more)
    return export.by_name([*objectives.items(), *variables.items(), *more.items()])
