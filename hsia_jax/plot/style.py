"""What the pictures share."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from .. import Result

BLUE, ORANGE, RED, GREEN, GREY = "#0072B2", "#E69F00", "#D55E00", "#009E73", "#8A8A8A"


def axes_for(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend_above(ax: Axes, *extra: Artist) -> None:
    """Outside the picture, where it hides nothing."""
    handles = [*extra, *ax.get_legend_handles_labels()[0]]
    ax.legend(handles=handles, loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)


def require_one(result: Result) -> None:
    if np.ndim(result.objective):
        raise ValueError(
            "This plot shows one result. Take one instance of the batch with "
            "jax.tree.map(lambda leaf: leaf[i], result)."
        )
