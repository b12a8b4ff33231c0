"""Charts of what a result holds."""

from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes

from .. import Result
from .style import BLUE, GREY, ORANGE, RED, axes_for, legend_above, require_one

_MOST_BARS = 30
_MOST_LABELS = 14


def convergence(result: Result, ax: Axes | None = None) -> Axes:
    """The best objective by step, with the median swarm and the band of the middle 80%."""
    require_one(result)
    if result.history is None:
        raise ValueError("This result has no history. Solve with history=True.")
    ax = axes_for(ax)
    swarms = np.asarray(result.history.swarm_best)
    steps = np.arange(1, swarms.shape[1] + 1)
    finite = swarms[np.isfinite(swarms)]
    low, median, high = np.quantile(swarms, [0.1, 0.5, 0.9], axis=0, method="nearest")
    if np.isfinite(median).any():  # where some swarms are not yet feasible, the band is open
        shown = np.concatenate([low, median, high])
        shown = shown[np.isfinite(shown)]
        low, high = np.clip([low, high], shown.min(), shown.max())
    ax.fill_between(
        steps, low, high, color=BLUE, alpha=0.2, linewidth=0, label="middle 80% of swarms"
    )
    ax.plot(steps, median, color=BLUE, linewidth=1, label="median swarm")
    ax.plot(steps, result.history.best, color=ORANGE, linewidth=2, label="best swarm")
    if result.feasible:
        final = float(result.objective)
        ax.axhline(final, color=GREY, linestyle="--", linewidth=1, label=f"result, {final:.6g}")
    if not finite.size:
        ax.text(0.5, 0.5, "no swarm was feasible", ha="center", transform=ax.transAxes)
    elif finite.min() > 0 and finite.max() > 20 * finite.min():
        ax.set_yscale("log")
    ax.set(
        xscale="log", xlim=(1, max(len(steps), 2)), xlabel="step", ylabel="best feasible objective"
    )
    ax.legend(frameon=False)
    return ax


def slack(result: Result, ax: Axes | None = None) -> Axes:
    """Each constraint's slack in its own units, tightest first. Of many, the tightest 30."""
    require_one(result)
    ax = axes_for(ax)
    labels = result._labels
    columns = dict(enumerate(labels.constraint_columns(result.inequalities, result.equalities)))
    if not columns:
        raise ValueError("This problem has no constraints, so there is no slack to show.")
    values = np.array([value for _, value in columns.values()])
    values = np.where(labels.layout.is_equality, -np.abs(values), -values)
    broken = np.asarray(result._broken)
    active = ~broken & (np.asarray(result._active) | labels.layout.is_equality)
    order = np.lexsort((values, ~active, ~broken))[:_MOST_BARS]
    lengths = np.where(active | ~np.isfinite(values), 0, values)[order]
    ax.barh(range(len(order)), lengths, color=np.where(broken, RED, BLUE)[order])
    for row, i in enumerate(order):
        words = "active" if active[i] else f"{values[i]:.4g}" + ", broken" * int(broken[i])
        colour = RED if broken[i] else ORANGE if active[i] else "black"
        place = (max(lengths[row], 0), row)
        ax.annotate(words, place, (4, 0), textcoords="offset points", va="center", color=colour)
    sizes = np.abs(lengths[lengths != 0])
    ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(sizes.min())) if sizes.size else 1)
    ax.set_yticks(range(len(order)), [columns[i][0] for i in order])
    ax.axvline(0, color=GREY, linewidth=1)
    ax.margins(x=0.15)
    ax.locator_params(axis="x", numticks=7)
    ax.set(ylim=(len(order) - 0.4, -0.6), xlabel="slack, in each constraint's own units")
    return ax


def sweep(
    parameter: ArrayLike, results: Result, ax: Axes | None = None, *, name: str = "parameter"
) -> Axes:
    """The optimum against a parameter, with a line wherever a discrete variable switches.

    `results` is a batch with one instance for each value of `parameter`.
    """
    values = np.asarray(parameter)
    if values.ndim != 1 or values.shape != np.shape(results.objective):
        raise ValueError(
            f"`parameter` has shape {values.shape} and the results {np.shape(results.objective)}. "
            "Give one value for each instance of a batch with one axis."
        )
    ax = axes_for(ax)
    order = np.argsort(values)
    values = values[order]
    results = jax.tree.map(lambda leaf: np.asarray(leaf)[order], results)
    labels = results._labels
    feasible = np.asarray(results.feasible)
    columns = zip(labels.variable_columns(results.x, results._position), labels.whole, strict=True)
    discrete = {label: column for (label, column), whole in columns if whole}
    choices = np.asarray(results._position)[:, labels.whole]
    switches = (
        np.flatnonzero(np.any(choices[1:] != choices[:-1], 1) & feasible[1:] & feasible[:-1]) + 1
    )

    # The line breaks at each switch, because the optimum may jump there.
    objective = np.insert(np.where(feasible, results.objective, np.nan), switches, np.nan)
    marker = "." if len(values) <= 100 else ""
    ax.plot(np.insert(values, switches, values[switches]), objective, color=BLUE, marker=marker)
    for i in switches:
        middle = (values[i - 1] + values[i]) / 2
        ax.axvline(middle, color=GREY, linewidth=0.7, linestyle=":")
        if len(switches) <= _MOST_LABELS:
            text = ", ".join(f"{k} {v[i]}" for k, v in discrete.items() if v[i] != v[i - 1])
            high = np.mean(results.objective[feasible] > results.objective[i]) > 0.5
            place: dict[str, Any] = (
                {"y": 0.99, "va": "top"} if high else {"y": 0.01, "va": "bottom"}
            )
            ax.text(
                x=middle,
                s=text,
                rotation=90,
                fontsize=8,
                transform=ax.get_xaxis_transform(),
                **place,
            )
    if not feasible.all():
        bottom = np.full(np.sum(~feasible), 0.02)
        ax.plot(
            values[~feasible],
            bottom,
            "x",
            color=RED,
            transform=ax.get_xaxis_transform(),
            label="infeasible",
        )
        legend_above(ax)
    ax.set(xlabel=name, ylabel="best objective")
    return ax
