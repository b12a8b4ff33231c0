"""Colours, axes and legends that the plots share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from .. import Front
from ..results.fields import DesignFields

BLUE, ORANGE, RED, GREEN, GREY = "#0072B2", "#E69F00", "#D55E00", "#009E73", "#8A8A8A"
COLOURS = (BLUE, RED, GREEN, "#CC79A7", "#56B4E9", "#882255", "#999933")
PLAIN: dict[str, Any] = {"parse_math": False}  # a name with two dollar signs is not a formula


def axes_for(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend_beside(ax: Axes, *extra: Artist) -> None:
    """Put the legend outside the axes, where it hides nothing."""
    handles = [*extra, *ax.get_legend_handles_labels()[0]]
    legend = ax.legend(handles=handles, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    for text in legend.get_texts():
        text.set(**PLAIN)


def listed(values: Sequence[tuple[str, Any]], most: int) -> str:
    """Format the first `most` variables as "name value", and count the rest."""
    words = [f"{n} {v:.4g}" if isinstance(v, float) else f"{n} {v}" for n, v in values[:most]]
    return ", ".join(words) + f" and {len(values) - most} more" * (len(values) > most)


def require_one(result: DesignFields) -> None:
    if isinstance(result, Front):
        raise ValueError("This plot shows one design. Pick one of the front, as in front[0].")
    if np.ndim(result.feasible):
        raise ValueError(
            "This plot shows one result. Take one instance of the batch with "
            "jax.tree.map(lambda leaf: leaf[i], result)."
        )
