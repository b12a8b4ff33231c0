"""A slice of the design space through a result."""

import functools
import textwrap
from typing import Any

import jax
import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.ndimage import binary_dilation

from .. import Choice, Discrete, Problem, Result, State
from ..model.instance import Instance
from ..model.model import Model
from ..model.ranking import CONSTRAINTS, OBJECTIVE
from ..pytree import PyTree
from ..results.margins import margins
from ..variables.space import Space
from ..xla.reuse.programs import BoundedJit
from .style import (
    BLUE,
    COLOURS,
    GREY,
    ORANGE,
    PLAIN,
    axes_for,
    legend_beside,
    listed,
    require_one,
)

_CELLS = 300
_SAME_SLICE = 1e-3  # as a share of each real variable's range
_FEASIBLE = "#BFE6DA"


class _Axis:
    """One search coordinate, as it is drawn."""

    def __init__(self, space: Space, names: list[str], name: str) -> None:
        if name not in names:
            raise ValueError(f"There is no variable {name!r}. Use one of: {', '.join(names[:20])}.")
        self.name = name
        self.index = names.index(name)
        self.variable = next(v for _, v, part in space.parts() if self.index < part.stop)
        if space.arranged[self.index]:
            raise ValueError(
                f"{name!r} cannot change without its neighbours. Choose another to draw."
            )
        self.log = space.logarithmic[self.index]
        low, high = float(space.low[self.index]), float(space.high[self.index])
        if low == high:
            raise ValueError(f"Variable {name!r} has one value only. Choose another to draw.")
        grid = np.geomspace(low, high, _CELLS) if self.log else np.linspace(low, high, _CELLS)
        self.grid = np.unique(np.rint(grid)) if self.variable.discrete else grid

    def shown(self, coordinates: Any) -> np.ndarray:
        if isinstance(self.variable, Discrete):
            return np.asarray(self.variable.values)[np.asarray(coordinates, int)]
        return np.asarray(coordinates)

    def label(self, ax: Axes, side: str) -> None:
        getattr(ax, f"set_{side}label")(self.name, **PLAIN)
        ax.set(**{f"{side}scale": "log" if self.log else "linear"})
        if isinstance(self.variable, Choice):
            names = [str(self.variable.labels[int(i)]) for i in self.grid]
            getattr(ax, f"set_{side}ticks")(self.grid, names, **PLAIN)


@BoundedJit
@functools.partial(jax.vmap, in_axes=(None, 0))
def _evaluate(instance: Instance, position: Array) -> Array:
    return Model.of(instance).values(position)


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

    Variables are named as `print(result)` names them. The region is that of the inequalities, since
    an equality has no area and is a dashed line. The dots are those swarms' best designs that lie
    in the slice, or the particles of the first swarm of `state`, hollow if they lie outside it.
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
    values = jax.device_get(_evaluate(Instance.of(problem, args), grid.reshape(-1, len(names))))
    values = values.reshape(*grid.shape[:2], -1)
    excess = values[..., CONSTRAINTS] - np.asarray(result._tolerance)
    feasible = np.all((excess <= 0) | labels.layout.is_equality, -1)

    ax = axes_for(ax)
    x, y = across.shown(across.grid), up.shown(up.grid)
    shading = ListedColormap(["white", _FEASIBLE])
    ax.pcolormesh(x, y, feasible, cmap=shading, vmin=0, vmax=1, shading="nearest", rasterized=True)
    if not space.unordered[[across.index, up.index]].any():
        _draw_objective(ax, x, y, values[..., OBJECTIVE] * (-1 if problem.maximize else 1))
    boundaries = _draw_boundaries(ax, x, y, excess, feasible, result)
    _draw_designs(ax, across, up, result, state)
    across.label(ax, "x")
    up.label(ax, "y")
    columns = labels.variable_columns(result.x, result._position)
    if held := [(name, value[()]) for name, value in columns if name not in variables]:
        ax.set_title(textwrap.fill(f"with {listed(held, 8)}", 60), fontsize=10, **PLAIN)
    legend_beside(ax, Patch(color=_FEASIBLE, label="feasible"), *boundaries)
    return ax


def _draw_objective(ax: Axes, x: np.ndarray, y: np.ndarray, objective: np.ndarray) -> None:
    objective = np.ma.masked_invalid(objective)
    if objective.count():
        quantiles = np.quantile(objective.compressed(), np.linspace(0.05, 0.95, 8))
        levels = np.unique([float(f"{q:.2g}") for q in quantiles])
        lines = ax.contour(x, y, objective, levels, colors=GREY, linewidths=0.6)
        ax.clabel(lines, fontsize=8, fmt="%g")


def _draw_boundaries(
    ax: Axes, x: np.ndarray, y: np.ndarray, excess: np.ndarray, feasible: np.ndarray, result: Result
) -> list[Line2D]:
    """The equalities, and the inequalities that border on the region. It returns their legend."""
    is_equality = result._labels.layout.is_equality
    names = [margin.name for margin in margins(result)]
    near = binary_dilation(feasible) if feasible.any() else np.ones_like(feasible)
    crosses = np.any(excess > 0, (0, 1)) & np.any(excess <= 0, (0, 1))
    contact = np.where(is_equality, np.inf, np.sum(excess[near] > 0, 0))
    drawn = [i for i in np.argsort(-contact, stable=True) if crosses[i] and contact[i] > 0]
    legend = []
    for i, colour in zip(drawn, COLOURS[1:], strict=False):
        style: Any = "dashed" if is_equality[i] else "solid"
        levels = np.ma.masked_invalid(excess[..., i])
        ax.contour(x, y, levels, [0], colors=colour, linestyles=style, linewidths=1.6)
        legend.append(Line2D([], [], color=colour, linestyle=style, label=names[i]))
    if len(drawn) > len(legend):
        legend.append(Line2D([], [], alpha=0, label=f"and {len(drawn) - len(legend)} more limits"))
    return legend


def _draw_designs(ax: Axes, across: _Axis, up: _Axis, result: Result, state: State | None) -> None:
    def mark(points: Any, **style: Any) -> None:
        x, y = (axis.shown(points[:, axis.index]) for axis in (across, up))
        if len(points):
            ax.scatter(x, y, zorder=3, clip_on=False, **style)

    best = np.asarray(result._position)
    dots = np.asarray(result.swarms._position if state is None else state.position[0])
    reach = np.where(result._labels.discrete, 0, _SAME_SLICE * np.asarray(result._span))
    reach[[across.index, up.index]] = np.inf
    inside = np.all(np.abs(dots - best) <= reach, 1)
    mark(dots[inside], s=14, color=BLUE, label="swarms' bests" if state is None else "particles")
    if state is not None:
        hollow = {"facecolors": "none", "edgecolors": GREY}
        mark(dots[~inside], s=14, label="particles in other slices", **hollow)
    mark(best[None], s=160, marker="*", color=ORANGE, edgecolors="black", label="result")
