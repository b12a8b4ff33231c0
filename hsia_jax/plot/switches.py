"""Where the discrete choices change along a row of designs."""

from typing import NamedTuple

import numpy as np

from ..results.fields import ResultFields
from .style import listed


class Stretch(NamedTuple):
    first: int
    last: int
    words: str  # its values of the variables that change, led by those that just did


def same_choices(designs: ResultFields, wanted: np.ndarray) -> list[Stretch]:
    """The runs of `wanted` designs that share all the discrete values that they use."""
    labels, rows = designs._labels, np.flatnonzero(wanted)
    if not len(rows):
        return []
    columns = zip(labels.variable_columns(designs.x, designs._position), labels.whole, strict=True)
    discrete = [column for column, whole in columns if whole]
    choices = np.asarray(designs._position)[rows][:, labels.whole]
    used = ~np.asarray(designs._unused)[rows][:, labels.whole]
    switched = (choices[1:] != choices[:-1]) & used[1:] & used[:-1]
    starts = [0, *(np.flatnonzero(switched.any(1)) + 1)]
    changed = switched | (used[1:] & ~used[:-1])
    varies = changed.any(0) | ~changed.any()
    changed = np.vstack([varies, changed])
    stretches = []
    for start, end in zip(starts, [*starts[1:], len(rows)], strict=True):
        shown = [i for i in np.argsort(~changed[start], stable=True) if varies[i] & used[start, i]]
        words = listed([(discrete[i][0], discrete[i][1][rows[start]]) for i in shown], 3)
        stretches.append(Stretch(rows[start], rows[end - 1], words))
    return stretches
