"""How near a design is to each of its limits, in a measure that is free of units."""

import math
from typing import Any, NamedTuple

import numpy as np


class Margin(NamedTuple):
    name: str
    group: str  # the array that it is an element of
    slack: float  # in the constraint's own units
    relative: float  # as a share of its largest term; negative if it is broken
    state: str
    price: float


def margins(design: Any) -> list[Margin]:
    """Those of one `Result`, or of one design of a front, which has no prices."""
    labels = design._labels
    layout = labels.layout
    columns = list(labels.constraint_columns(design.inequalities, design.equalities))
    prices = [0.0] * layout.size
    if hasattr(design, "multipliers"):
        prices = [float(price) for _, price in labels.constraint_columns(*design.multipliers)]
    weights, broken, active = map(np.asarray, (design._weights, design._broken, design._active))
    found = []
    for i, equality in enumerate(layout.is_equality):
        name, value = columns[i][0], float(columns[i][1])
        state = "BROKEN" if broken[i] else "equality" if equality else "active" if active[i] else ""
        relative = float(weights[i]) * (-abs(value) if broken[i] else 0 if state else -value)
        group = name.rpartition("[")[0] if name.endswith("]") else name
        relative = -math.inf if math.isnan(relative) else relative
        found.append(Margin(name, group, 0 - value, relative, state, prices[i]))
    return found


def tightest_first(found: list[Margin]) -> list[Margin]:
    """Sort by relative slack. An equality that is met comes last, since it is always tight."""
    return sorted(found, key=lambda m: (m.state == "equality", m.relative, not m.price))
