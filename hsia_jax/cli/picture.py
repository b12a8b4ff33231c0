"""The picture that `hsia solve --plot` writes."""

import os
from pathlib import Path

from .. import Front, Result, plot


def check_path(path: Path) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"Cannot tell the picture format of {path}. End it in .png, .svg or .pdf.")
    if not path.parent.is_dir():
        raise ValueError(f"There is no folder {path.parent} for the picture. Create it first.")
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise ValueError(f"The picture {path} cannot be written. Choose another path.")


def save(result: Result | Front, path: Path) -> None:
    try:
        _draw(result, path)
    except (OSError, RuntimeError, ValueError) as error:  # such as a format that needs LaTeX
        words = f"The result is above, but {path} was not written: {error}"
        raise ValueError(f"{words}\nTry another path or format, such as .png.") from None


def _draw(result: Result | Front, path: Path) -> None:
    from matplotlib.figure import Figure

    if isinstance(result, Front):
        if len(result):
            figure = Figure(figsize=(7, 4.6), layout="constrained")
            plot.front(result, figure.add_subplot())
            figure.savefig(path, dpi=150)
        return
    panels = 2 if result._labels.layout.size else 1
    figure = Figure(figsize=(6 * panels, 4.2), layout="constrained")
    plot.convergence(result, ax=figure.add_subplot(1, panels, 1))
    if panels == 2:
        plot.slack(result, ax=figure.add_subplot(1, panels, 2))
    figure.savefig(path, dpi=150)
