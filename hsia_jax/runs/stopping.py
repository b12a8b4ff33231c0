"""When `run` stops early."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from ..pytree import check_size
from ..results.status import Status
from .progress import Progress

CHECK_EVERY = 10  # steps; fixed, so that a stop for a target or stagnation repeats exactly


@dataclasses.dataclass
class Stop:
    """The rules for stopping early, and the record that stagnation is measured against."""

    maximize: bool
    target: float | None
    stagnation: int | None
    time_limit: float | None
    callback: Callable[[Progress], Any] | None
    record: tuple[float, float, float] = (math.inf, math.inf, 0)  # violation, objective, step

    def __post_init__(self) -> None:
        if self.stagnation is not None:
            check_size("stagnation", self.stagnation)
        if self.time_limit is not None and not self.time_limit >= 0:
            raise ValueError(f"`time_limit` is {self.time_limit}. Give seconds, zero or more.")
        if self.target is not None and math.isnan(self.target):
            raise ValueError("`target` is NaN. Give the objective to stop at, or None.")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"`callback` is {self.callback!r}. Give a function of one argument.")

    @property
    def watches(self) -> bool:
        return any(rule is not None for rule in (self.target, self.stagnation, self.callback))

    def reason(self, now: Progress, resuming: bool = False) -> Status | None:
        sign = -1 if self.maximize else 1
        finished = now.step == now.steps
        if (now.violation, sign * now.best) < self.record[:2] and now.step % CHECK_EVERY == 0:
            self.record = (now.violation, sign * now.best, now.step)
        if now.step % CHECK_EVERY == 0 or finished:
            asked = self.callback is not None and not resuming and self.callback(now)
            if self.target is not None and sign * now.best <= sign * self.target:
                return Status.TARGET_REACHED
            if asked and not finished:
                return Status.STOPPED_BY_CALLBACK
            if self.stagnation and now.step - self.record[2] >= self.stagnation and not finished:
                return Status.STAGNATED
        late = self.time_limit is not None and now.seconds >= self.time_limit
        return Status.TIME_LIMIT if late and not finished and not resuming else None
