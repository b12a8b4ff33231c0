"""Charts of what a result holds."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes

from .. import Result
from ..results.fields import ResultFields
from ..results.front import FrontDesign
from ..results.margins import margins, tightest_first
from .style import BLUE, GREY, ORANGE, PLAIN, RED, axes_for, legend_beside, listed, require_one

_MOST_BARS = 30
_SHARES = (-1, -0.1, -0.01, 0, 0.01, 0.1, 1)
_LABEL_WIDTH = 0.025  # of the feasible part of the parameter's range


def slack(result: Result | FrontDesign, ax: Axes | None = None) -> Axes:
    """Each constraint's slack as a bar, tightest first. At most 30 are shown.

    A bar is the slack as a share of the constraint's largest term at the design, which is usually
    its limit. The scale is logarithmic beyond 0.1%. In brackets is the slack in its own units. It
    takes a result, or one design of a front.
    """
    require_one(result)
    found = tightest_first(margins(result))
    if not found:
        raise ValueError("This problem has no constraints, so there is no slack to show.")
    ax = axes_for(ax)
    shown, rows = found[:_MOST_BARS], range(min(len(found), _MOST_BARS))
    lengths = np.nan_to_num([m.relative for m in shown], posinf=0, neginf=0)
    ax.barh(rows, lengths, color=[RED if m.state == "BROKEN" else BLUE for m in shown])
    for row, margin in enumerate(shown):
        words, colour = (margin.state, ORANGE) if margin.state else ("", "black")
        words = words or f"{float(f'{100 * margin.relative:.2g}'):g}%  ({margin.slack:.4g})"
        if margin.state == "BROKEN":
            words, colour = f"broken by {abs(margin.slack):.4g}", RED
        place = (max(lengths[row], 0), row)
        ax.annotate(words, place, (4, 0), textcoords="offset points", va="center", color=colour)
    ax.set_xscale("symlog", linthresh=1e-3, linscale=0.5)
    ax.xaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    ax.set_yticks(rows, [m.name for m in shown], **PLAIN)
    ax.axvline(0, color=GREY, linewidth=1)
    ax.set_xlim(2 * min(lengths.min(), 0), 30 * max(lengths.max(), 0.1))
    ax.minorticks_off()
    ax.set_xticks([x for x in _SHARES if ax.get_xlim()[0] <= x <= 1])
    ax.set(ylim=(len(shown) - 0.4, -0.6), xlabel="slack, as a share of the limit")
    if rest := found[_MOST_BARS:]:
        broken = sum(m.state == "BROKEN" for m in rest)
        words = f"the tightest {len(shown)} of {len(found):,}; {len(rest):,} more not shown"
        ax.set_title(words + f", {broken:,} of them broken" * bool(broken), fontsize=10)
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
    feasible = np.asarray(results.feasible)
    stretches = _same_choices(results, feasible)
    for stretch in stretches:  # the line breaks at each switch, because the optimum may jump there
        rows = slice(stretch.first, stretch.last + 1)
        objective = np.where(feasible, results.objective, np.nan)[rows]
        is_alone = len(objective) == 1
        ax.plot(values[rows], objective, color=BLUE, marker="." * (len(values) <= 100 or is_alone))
    room = -np.inf  # where the next label may begin
    for before, stretch in zip([None, *stretches], stretches, strict=False):
        left = values[stretch.first]
        if before:
            left = (values[before.last] + left) / 2
            ax.axvline(left, color=GREY, linewidth=0.7, linestyle=":")
        if stretch.words and left >= room:
            room = left + _LABEL_WIDTH * np.ptp(values[feasible])
            high = np.mean(results.objective[feasible] > results.objective[stretch.first]) > 0.5
            place: Any = {"y": 0.99, "va": "top"} if high else {"y": 0.01, "va": "bottom"}
            style: Any = {"rotation": 90, "fontsize": 8, "transform": ax.get_xaxis_transform()}
            ax.text(x=left, s=stretch.words, **place, **style, **PLAIN)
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
        legend_beside(ax)
    ax.set_xlabel(name, **PLAIN)
    ax.set_ylabel("best objective")
    return ax


class _Stretch(NamedTuple):
    first: int
    last: int
    words: str  # its values of the variables that change, led by those that just did


def _same_choices(designs: ResultFields, wanted: np.ndarray) -> list[_Stretch]:
    """The runs of `wanted` designs that share all the discrete values that they use."""
    labels, rows = designs._labels, np.flatnonzero(wanted)
    if not len(rows):
        return []
    columns = zip(
        labels.variable_columns(designs.x, designs._position), labels.discrete, strict=True
    )
    discrete = [column for column, is_discrete in columns if is_discrete]
    choices = np.asarray(designs._position)[rows][:, labels.discrete]
    used = ~np.asarray(designs._unused)[rows][:, labels.discrete]
    switched = (choices[1:] != choices[:-1]) & used[1:] & used[:-1]
    starts = [0, *(np.flatnonzero(switched.any(1)) + 1)]
    changed = switched | (used[1:] & ~used[:-1])
    varies = changed.any(0) | ~changed.any()
    changed = np.vstack([varies, changed])
    stretches = []
    for start, end in zip(starts, [*starts[1:], len(rows)], strict=True):
        shown = [i for i in np.argsort(~changed[start], stable=True) if varies[i] & used[start, i]]
        words = listed([(discrete[i][0], discrete[i][1][rows[start]]) for i in shown], 3)
        stretches.append(_Stretch(int(rows[start]), int(rows[end - 1]), words))
    return stretches
