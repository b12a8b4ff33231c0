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
    _weights: Array  # these three are as in a `Result`
    _broken: Array
    _active: Array

    def to_columns(self) -> dict[str, np.ndarray]:
        """Plain columns, a row a design, as `pandas.DataFrame` takes them."""
        columns = _main_columns(self, export.value_columns(self, np.ndim(self.feasible)))
        return {name: np.ravel(column) for name, column in columns.items()}

    def to_dict(self) -> dict[str, Any]:
        """Plain Python data, ready for JSON."""
        fields = ("objective", "inequalities", "equalities", "outputs")
        data = {"x": export.shown_design(self)} | {name: getattr(self, name) for name in fields}
        return {name: export.nested(value) for name, value in data.items()}

    def __repr__(self) -> str:
        rows = [*objective_columns(self).items(), *export.described(self)]
        summary = report.table(["", "value"], rows) + report.on_bounds(self, self._side)
        return "\n\n".join([summary, *report.value_tables(self)])


@register
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Front(FrontDesign):
    """Designs along a leading axis of `points`, best first in the first objective.

    `len`, indexing, iteration, `print`, `to_columns` and `to_dict` cover the optimal ones only. A
    number gives one design. A slice, a list of numbers or a mask gives a `Front`.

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

    def __getitem__(self, index: Any) -> Any:
        count = len(self)
        if np.ndim(index) == 1 and np.asarray(index).dtype == bool:
            index = np.asarray(index)
            index = index[:count] if len(index) == len(self.optimal) else index
        rows = np.arange(count)[index]
        if rows.ndim != 1:
            return FrontDesign(**self._rows(rows))
        fields = self._rows(rows)
        if not count:
            fields["status"] = self.status[:1]  # which says why
        return Front(**fields, optimal=rows >= 0, evaluations=self.evaluations)

    def _rows(self, rows: Any) -> dict[str, Any]:
        own = {field.name: getattr(self, field.name) for field in dataclasses.fields(FrontDesign)}
        return vars(jax.tree.map(lambda leaf: np.asarray(leaf)[rows], FrontDesign(**own)))

    @property
    def _status(self) -> Status:
        return Status(int(self.status[0])) if len(self.status) else Status.SUCCESS

    def __iter__(self) -> Iterator[FrontDesign]:
        return (self[i] for i in range(len(self)))

    def to_columns(self) -> dict[str, np.ndarray]:
        """Plain columns, a row a design, as `pandas.DataFrame` takes them."""
        return FrontDesign(**self._rows(np.arange(len(self)))).to_columns()

    def to_dict(self) -> dict[str, Any]:
        """Plain Python data, ready for JSON, with an entry of `points` for each design."""
        points = [design.to_dict() for design in self]
        summary = {"status": self._status.name.lower(), "message": self._status.message}
        return summary | {"evaluations": int(self.evaluations), "points": points}

    def __repr__(self) -> str:
        if not is_concrete(self):
            return "Front(traced)"
        counts = np.sum(self.optimal, -1)
        if counts.ndim:
            batch = " x ".join(map(str, counts.shape))
            return f"{batch} fronts, of {counts.min()} to {counts.max()} designs"
        status = self._status
        heading = f"{status.name.lower()}: a front of {counts} design{'s' * int(counts != 1)}"
        heading += f" after {int(self.evaluations):,} evaluations"
        if not counts:
            return heading + f"\n{textwrap.fill(status.message, 88)}" * (status != Status.SUCCESS)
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
