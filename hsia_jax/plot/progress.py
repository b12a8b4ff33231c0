"""Plotting how searches converge."""

import numpy as np
from matplotlib.axes import Axes

from .. import Comparison, Result
from ..runs.compare import final_objectives, quartiles
from .style import COLOURS, GREY, ORANGE, axes_for, legend_beside, require_one

_POINTS = 400  # on the axis of evaluations
_STYLES = ("-", "--", ":", "-.")  # once the colours have run out


def convergence(result: Result | Comparison, ax: Axes | None = None) -> Axes:
    """The best feasible objective as a search goes on.

    For a `Result`, it is drawn by step, with the median swarm and the band of the middle 80%. For
    a `Comparison`, it is drawn by evaluations, with each method's median run and its quartiles.
    """
    if isinstance(result, Comparison):
        return _of_methods(result, axes_for(ax))
    require_one(result)
    if result.history is None:
        raise ValueError("This result has no history. Solve with history=True.")
    ax = axes_for(ax)
    earlier = sum(line.get_gid() == "median" for line in ax.lines)
    colour = COLOURS[earlier % len(COLOURS)]
    best, final = (colour, colour) if earlier else (ORANGE, GREY)
    spent = np.asarray(result.history.evaluations)
    taken = np.searchsorted(spent, spent[-1]) + 1 if len(spent) else 0  # the rounds may end early
    swarms = np.asarray(result.history.swarm_best)[:, :taken]
    steps = np.arange(1, swarms.shape[1] + 1)
    band = np.quantile(swarms, [0.1, 0.5, 0.9], axis=0, method="nearest")
    _band(ax, steps, band, colour, "middle 80% of swarms")
    ax.plot(steps, band[1], color=colour, linewidth=1, label="median swarm", gid="median")
    ax.plot(steps, result.history.best[:taken], color=best, linewidth=2, label="best swarm")
    if result.feasible:
        value = float(result.objective)
        ax.axhline(value, color=final, linestyle="--", linewidth=1, label=f"result, {value:.6g}")
    _scale(ax, swarms, "no swarm was feasible")
    last = max(len(steps), ax.get_xlim()[1] if earlier else 2)
    ax.set(xscale="log", xlim=(1, last), xlabel="step")
    ax.legend(frameon=False)
    return ax


def _of_methods(study: Comparison, ax: Axes) -> Axes:
    histories = (runs.history for runs in study.results.values())
    first = min(np.min(history.evaluations) for history in histories if history)
    counts, bands = np.geomspace(first, study.evaluations, _POINTS), []
    for i, (name, runs) in enumerate(study.results.items()):
        bands.append(quartiles(_best_within(runs, counts)))
        colour, style = COLOURS[i % len(COLOURS)], _STYLES[i // len(COLOURS) % len(_STYLES)]
        _band(ax, counts, bands[-1], colour)
        ax.plot(counts, bands[-1][1], color=colour, linestyle=style, label=str(name))
    ax.axhline(study.target, color=GREY, linestyle="--", linewidth=1, label="target")
    shown = np.append(bands, [study.target] * bool(np.isfinite(np.stack(bands)).any()))
    _scale(ax, shown, "too few runs were feasible")
    ax.set(xscale="log", xlabel="evaluations")
    legend_beside(ax)
    return ax


def _best_within(runs: Result, counts: np.ndarray) -> np.ndarray:
    """Each run's best objective after each count of evaluations. The last is after its polish."""
    assert runs.history
    worst = np.full(len(runs.objective), -np.inf if runs._labels.maximize else np.inf)
    values = np.column_stack([worst, runs.history.best, final_objectives(runs)])
    spent = np.column_stack([runs.history.evaluations, runs.evaluations])
    return np.take_along_axis(values, np.array([x.searchsorted(counts, "right") for x in spent]), 1)


def _band(ax: Axes, x: np.ndarray, band: np.ndarray, colour: str, label: str | None = None) -> None:
    """Shade between the outer two of three curves. Where one is infinite, the band is open."""
    low, median, high = band
    if np.isfinite(median).any():
        shown = band[np.isfinite(band)]
        low, high = np.clip([low, high], shown.min(), shown.max())
        low = np.where(np.isfinite(band).any(0), low, np.nan)
    ax.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0, label=label)


def _scale(ax: Axes, values: np.ndarray, if_empty: str) -> None:
    finite = values[np.isfinite(values)]
    if not finite.size:
        ax.text(0.5, 0.5, if_empty, ha="center", transform=ax.transAxes)
    elif finite.min() > 0 and finite.max() > 20 * finite.min():
        ax.set_yscale("log")
    ax.set_ylabel("best feasible objective")
