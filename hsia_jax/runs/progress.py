"""How far a run has come, and the bar that shows it."""

import sys
from typing import Any, NamedTuple


class Progress(NamedTuple):
    """What `run` passes to its callback."""

    step: int
    steps: int
    best: float  # the best feasible objective before polish; the worst infinity until there is one
    violation: float  # the least so far, in the search's own weights; zero once one is feasible
    feasible_share: float  # of the particles
    evaluations: int
    seconds: float  # since this call began


class Bar:
    """A progress bar on standard error. By default it appears on a terminal or in a notebook."""

    def __init__(self, shown: bool | None, step: int, steps: int) -> None:
        if shown is None:
            shown = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._bar: Any = None
        if shown:
            from tqdm.auto import tqdm  # importing it in a notebook has side effects

            self._bar = tqdm(total=steps, initial=step, unit="step")

    def show(self, progress: Progress) -> None:
        if self._bar is not None:
            text = f"best {progress.best:.7g}, feasible {progress.feasible_share:.0%}"
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(progress.step - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
