"""A slice of the design space through a result."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from .. import Choice, Discrete, Problem, Result, State
from ..local.feasibility import Limits
from ..model.instance import Instance
from ..model.model import Model
from ..model.pytree import PyTree
from ..model.space import Space
from .style import BLUE, GREY, ORANGE, axes_for, legend_above, require_one

_CELLS = 300
_FEASIBLE = "#BFE6DA"


class _Axis:
    """One search coordinate, as it is drawn."""

    def __init__(self, space: Space, names: list[str], name: str) -> None:
        if name not in names:
            raise ValueError(f"There is no variable {name!r}. Use one of: {', '.join(names[:20])}.")
        self.name = name
        self.index = names.index(name)
        self.variable = next(v for _, v, part in space.parts() if self.index < part.stop)
        self.log = space.logarithmic[self.index]
        low, high = float(space.low[self.index]), float(space.high[self.index])
        if low == high:
            raise ValueError(f"Variable {name!r} has one value only. Choose another to draw.")
        grid = (np.geomspace if self.log else np.linspace)(low, high, _CELLS)
        self.grid = np.unique(np.rint(grid)) if self.variable.whole else grid

    def shown(self, coordinates: Any) -> np.ndarray:
        if isinstance(self.variable, Discrete):
            return np.asarray(self.variable.values)[np.asarray(coordinates, int)]
        return np.asarray(coordinates)

    def label(self, ax: Axes, side: str) -> None:
        ax.set(**{f"{side}label": self.name, f"{side}scale": "log" if self.log else "linear"})
        if isinstance(self.variable, Choice):
            getattr(ax, f"set_{side}ticks")(
                self.grid, [str(self.variable.labels[int(i)]) for i in self.grid]
            )


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0))
def _evaluate(instance: Instance, position: Array) -> tuple[Array, Array]:
    model = Model.of(instance)
    values = model.values(position)
    return values[0], Limits.of(model).excess(values[1:])


def region(
    problem: Problem,
    result: Result,
    variables: tuple[str, str],
    args: PyTree = None,
    ax: Axes | None = None,
    *,
    state: State | None = None,
) -> Axes:
    """The feasible region and the objective in two variables, with the others as in `result`.

    Variables are named as `print(result)` names them. The dots are the particles of the first
    swarm of `state`, or else each swarm's best design. The region is that of the inequalities,
    since an equality has no area.
    """
    require_one(result)
    space = Space.of(problem.variables)
    labels = result._labels
    names = [name for name, _ in labels.variable_columns(result.x, result._position)]
    if isinstance(variables, str) or len(set(variables)) != 2:
        raise ValueError(
            f"`variables` is {variables!r}. Give the names of two different variables."
        )
    across, up = (_Axis(space, names, name) for name in variables)
    grid = np.tile(np.asarray(result._position), (len(up.grid), len(across.grid), 1))
    grid[..., across.index], grid[..., up.index] = np.meshgrid(across.grid, up.grid)
    objective, excess = jax.device_get(
        _evaluate(Instance.of(problem, args), grid.reshape(-1, len(names)))
    )
    objective = np.ma.masked_invalid(
        objective.reshape(grid.shape[:2]) * (-1 if problem.maximize else 1)
    )
    feasible = ~excess[:, ~labels.layout.is_equality].any(1).reshape(grid.shape[:2])

    ax = axes_for(ax)
    x = across.shown(across.grid)
    y = up.shown(up.grid)
    shading = ListedColormap(["white", _FEASIBLE])
    ax.pcolormesh(x, y, feasible, cmap=shading, vmin=0, vmax=1, shading="nearest", rasterized=True)
    if space.unordered[[across.index, up.index]].sum() == 0 and objective.count():
        levels = np.unique(
            [
                float(f"{q:.2g}")
                for q in np.quantile(objective.compressed(), np.linspace(0.05, 0.95, 8))
            ]
        )
        ax.clabel(
            ax.contour(x, y, objective, levels, colors=GREY, linewidths=0.6), fontsize=8, fmt="%g"
        )
    dots, label = (
        (result.swarms._position, "swarms' bests")
        if state is None
        else (state.position[0], "particles")
    )

    def mark(points: Any, **style: Any) -> None:
        x, y = (axis.shown(np.atleast_2d(points)[:, axis.index]) for axis in (across, up))
        ax.scatter(x, y, zorder=3, clip_on=False, **style)

    mark(dots, s=14, color=BLUE, label=label)
    mark(result._position, s=160, marker="*", color=ORANGE, edgecolors="black", label="result")
    across.label(ax, "x")
    up.label(ax, "y")
    legend_above(ax, Patch(color=_FEASIBLE, label="feasible"))
    return ax
