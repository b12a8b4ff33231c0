"""When a default search goes through every combination of the discrete variables, and how."""

import math

import numpy as np

from ..model.model import Model
from ..swarm.method import Method
from ..variables.numbering import Grid, Numbering
from .effort import effort_for, reals_need_dives
from .swarms import default_budget, step_work
from .work import (
    MOST_SCREEN,
    WHOLE_SCREEN,
    WINDOW_SCREEN,
    iteration_work,
    polish_work,
    scan_work,
    screen_work,
)

_LEAST_LANES, _MOST_LANES = 256, 4096  # in a row of a scan
_SCREEN_LANES = 256
# How many values of an ordered variable the rivals take, and what their screen may then cost.
_WIDTHS = ((2**31, WHOLE_SCREEN), (48, WINDOW_SCREEN), (24, WINDOW_SCREEN), (16, MOST_SCREEN))
_MOST_RIVALS = 2**16
_SQP_ITERATIONS = 2000  # that a test of rivals must be able to afford


def scan_lanes(model: Model, method: Method, numbering: Numbering) -> int:
    """The most lanes in a scan of every design, or zero if a search is less work than that.

    A grid that is about square keeps both the scan's rows and the shortlist's columns small.
    """
    if numbering.continuous:
        return 0
    swarms, steps = default_budget(model, method)
    search = swarms * (steps * step_work(model, method) + effort_for(model).work)
    if numbering.size * scan_work(model) > search:
        return 0
    return int(np.clip(4 * math.isqrt(numbering.size), _LEAST_LANES, _MOST_LANES))


def rival_width(model: Model, numbering: Numbering) -> int:
    """How many values of each ordered variable the winner's rivals take, or zero for no rivals.

    It is all of them if that is cheap, and otherwise a window around the winner's.
    """
    sqp = _SQP_ITERATIONS * iteration_work(model)
    if numbering.size == 1 or reals_need_dives(model) or not 0 < sqp <= polish_work(model):
        return 0
    for width, most in _WIDTHS:
        size = rival_grid(model, numbering, width).size
        if size <= _MOST_RIVALS and size * screen_work(model) <= most:
            return width
    return 0


def rival_grid(model: Model, numbering: Numbering, width: int) -> Grid:
    radices = np.array(numbering.radices)
    radices = np.where(model.space.unordered, radices, np.minimum(radices, width))
    return Grid.of(radices.tolist(), _SCREEN_LANES)
