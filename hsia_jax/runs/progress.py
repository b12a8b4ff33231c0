"""How far a run has come: the bar that shows it, and the rules that stop it early."""

import contextlib
import dataclasses
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ..pytree import check_size
from ..results.status import Status

CHECK_EVERY = 10  # steps; fixed, so that a stop for a target or stagnation repeats exactly


class Progress(NamedTuple):
    """What `run` passes to its callback."""

    step: int
    steps: int  # at most; it becomes `step` when the swarms of a default search agree
    best: float  # the best feasible objective so far; the worst infinity until there is one
    violation: float  # the least so far, in the search's own weights; zero once one is feasible
    feasible_share: float  # of the particles
    evaluations: int
    seconds: float  # since this call began


def terminal_bar(shown: bool | None, **options: Any) -> Any:
    """A `tqdm` on standard error, or None. By default, only on a terminal or in a notebook."""
    if shown is None:
        shown = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not shown:
        return None
    from tqdm.auto import tqdm  # importing it in a notebook has side effects

    return tqdm(**options)


class Bar:
    """A progress bar over a run's steps. Until the first is done, it says "compiling"."""

    def __init__(self, shown: bool | None) -> None:
        self._bar = terminal_bar(shown, desc="compiling", unit="step", bar_format="{desc}")
        self._polish = "compiling and polishing"

    def __enter__(self) -> "Bar":
        return self

    def __exit__(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.set_description_str("", refresh=False)
            self._bar.close()

    def show(self, progress: Progress) -> None:
        if (bar := self._bar) is None:
            return
        first = bar.total is None
        bar.total = progress.steps
        text = f"best {progress.best:.7g}, feasible {progress.feasible_share:.0%}"
        bar.set_postfix_str(text, refresh=False)
        if first:  # compiling and any earlier run say nothing about the pace
            bar.bar_format, bar.desc = None, "searching"
            bar.n = bar.last_print_n = bar.initial = progress.step
            bar.unpause()
            bar.refresh()
        bar.update(progress.step - bar.n)

    @contextlib.contextmanager
    def polishing(self) -> Iterator[None]:
        if self._bar is not None:
            self._bar.set_description_str(self._polish)
        yield
        self._polish = "polishing"
        if self._bar is not None:
            self._bar.set_description_str("searching")


@dataclasses.dataclass
class Stop:
    """The rules for stopping early, and the record that stagnation is measured against."""

    maximize: bool
    target: float | None
    stagnation: int | None
    time_limit: float | None
    callback: Callable[[Progress], Any] | None
    record: tuple[float, float, float] = (math.inf, math.inf, 0)  # violation, objective, step
    _denied: float = math.nan  # the last best objective that only seemed to meet the target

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

    def _meets_target(self, now: Progress, judge: Callable[[], Any]) -> bool:
        """The search's own scores may be rounded, so the polished result has the last word."""
        sign = -1 if self.maximize else 1
        if self.target is None or sign * now.best > sign * self.target or now.best == self._denied:
            return False
        result, self._denied = judge(), now.best
        return bool(result.feasible & (sign * result.objective <= sign * self.target))

    def reason(self, now: Progress, judge: Callable[[], Any], resuming: bool) -> Status | None:
        """Why to stop now, if at all. `judge` gives the result that stopping would give."""
        sign = -1 if self.maximize else 1
        finished = now.step == now.steps
        if (now.violation, sign * now.best) < self.record[:2] and now.step % CHECK_EVERY == 0:
            self.record = (now.violation, sign * now.best, now.step)
        if now.step % CHECK_EVERY == 0 or finished:
            asked = self.callback is not None and not resuming and self.callback(now)
            if self._meets_target(now, judge):
                return Status.TARGET_REACHED
            if asked and not finished:
                return Status.STOPPED_BY_CALLBACK
            if self.stagnation and now.step - self.record[2] >= self.stagnation and not finished:
                return Status.STAGNATED
        late = self.time_limit is not None and now.seconds >= self.time_limit
        return Status.TIME_LIMIT if late and not finished and not resuming else None
