"""How far a run has come, and the bar that shows it."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple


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
