"""Plotting a Pareto front."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .saved_fronts import Discrete, columns_of
from .style import BLUE, COLOURS, GREY, PLAIN, axes_for, legend_beside, listed

_MARKERS = "osD^vP*X"


def front(front: Any, ax: Axes | None = None) -> Axes:
    """The second objective against the first, with a legend for the discrete choices.

    It takes a `Front`, or what its `to_dict` or `to_columns` gave, also as a data frame. Colour and
    marker show the two discrete variables that take the fewest values along the front. A third
    objective takes over the colour, and a fourth is the size.
    """
    objectives, discrete = columns_of(front)
    ax = axes_for(ax)
    names, (x, y, *more) = list(objectives), objectives.values()
    choices = _choices(discrete)
    look: dict[str, Any] = {"c": np.full(len(x), BLUE), "s": np.full(len(x), 24.0)}
    shades: dict[str, Any] = {}
    if more:
        look["c"], shades = more[0], {"vmin": more[0].min(), "vmax": more[0].max()}
    elif choices:
        entries, groups = choices.pop(0)
        look["c"] = np.take(COLOURS, groups)
        for entry, colour in zip(entries, COLOURS, strict=False):
            ax.plot([], [], color=colour, linewidth=6, label=entry)
    if more[1:]:
        look["s"] = 10 + 90 * (more[1] - more[1].min()) / (np.ptp(more[1]) or 1)
        ax.set_title(f"size: {names[3]}, {more[1].min():.4g} to {more[1].max():.4g}", **PLAIN)
    entries, groups = choices[0] if choices else ([""], np.zeros(len(x)))
    for group, (entry, marker) in enumerate(zip(entries, _MARKERS, strict=False)):
        rows = groups == group
        own = {name: values[rows] for name, values in look.items()}
        dots = ax.scatter(x[rows], y[rows], marker=marker, **own, **shades)
        ax.plot([], [], marker, color=GREY, label=entry)
    if more:
        ax.figure.colorbar(dots, ax=ax, location="bottom").set_label(names[2], **PLAIN)
    if ax.get_legend_handles_labels()[0]:
        legend_beside(ax)
    ax.set_xlabel(names[0], **PLAIN)
    ax.set_ylabel(names[1], **PLAIN)
    return ax


def _choices(discrete: list[Discrete]) -> list[tuple[list[str], np.ndarray]]:
    """For each discrete variable that varies, its legend entries and each design's place in them.

    One with more values than there are colours is cut into runs of them.
    """
    found = []
    for name, values, coordinates in discrete:
        _, firsts, places = np.unique(coordinates, return_index=True, return_inverse=True)
        if len(firsts) > 1:
            runs = np.array_split(firsts, min(len(firsts), len(COLOURS)))
            entries = [
                listed([(name, values[run[0]])], 1) + f" to {values[run[-1]]}" * (len(run) > 1)
                for run in runs
            ]
            groups = np.repeat(np.arange(len(runs)), list(map(len, runs)))[places]
            found.append((len(firsts), entries, groups))
    return [choice[1:] for choice in sorted(found, key=lambda choice: choice[0])]
