"""Other stages of polish, again and again from shaken starts: iterated local search."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..model.model import Model
from ..model.ranking import clearly_beats
from ..nlp.feasibility import Solution
from ..variables.sampling import shaken
from ..variables.space import Uniform
from ..xla.fusion import choose
from ..xla.staging import while_loop

_GAIN, _RELIEF = 1e-6, 1e-3  # relative, in the objective and in the violation
_TURNS = 2**21  # of the random numbers, for each start


class _Starts(NamedTuple):
    best: Solution
    turn: Array
    stall: Array
    evaluations: Array


@dataclasses.dataclass(frozen=True)
class Multistart:
    """Runs a stage from the design, and then from the best so far with some variables redrawn."""

    stage: Any
    patience: float  # starts without a better design
    evaluations: float  # at most, in a full search
    work: float

    def __str__(self) -> str:
        return f"{self.stage}, from many starts"

    def improve(
        self, model: Model, design: Solution, origin: Solution, uniform: Uniform, share: Array
    ) -> tuple[Solution, Array]:
        def start_again(state: _Starts) -> _Starts:
            def draws(turn: Array, rows: int, columns: int) -> Array:
                return uniform(turn + _TURNS * (state.turn + 1), rows, columns)

            is_first, best = state.turn == 0, state.best
            position = jnp.where(is_first, best.position, shaken(model.space, best.position, draws))
            start = Solution.scored(model, position, 0, jnp.inf)
            found, spent = self.stage.improve(model, start, start, draws, share)
            gains = is_first | clearly_beats(found, best, _GAIN, _RELIEF)
            stall = jnp.where(gains, 0, state.stall + 1)
            return _Starts(
                choose(gains, found, best), state.turn + 1, stall, state.evaluations + spent
            )

        def unfinished(state: _Starts) -> Array:
            is_patient = state.stall < share * self.patience
            return is_patient & (state.evaluations < share * self.evaluations)

        first = _Starts(design, jnp.int32(0), jnp.zeros(()), jnp.zeros(()))
        last = while_loop(unfinished, start_again, first)
        return last.best, last.evaluations
