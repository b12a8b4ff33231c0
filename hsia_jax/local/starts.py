"""No search at all: the caller's own designs go straight to polish."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..execution.rounds import Inputs, Round
from ..model.batch import Batch
from ..model.ranking import Score, Scored
from ..nlp.feasibility import Solution
from ..nlp.incumbents import Incumbents, Scales
from ..results.fields import Info
from ..variables.sampling import SAMPLE, fixed_scatter


@dataclasses.dataclass(frozen=True)
class Starts:
    """Stands in for a search. Its jobs take the starts in turn, and fill any gaps at random."""

    name: ClassVar[str] = "polish"
    is_exact: ClassVar[bool] = False
    work: ClassVar[float] = 0
    jobs: int
    rounds: tuple[Round, ...]  # one, of no steps

    def __str__(self) -> str:
        return "none"

    def init(self, batch: Batch, inputs: Inputs, index: Array, kept: Incumbents | None) -> Array:
        """The rows of incumbents that are not yet judged."""
        assert inputs.start is not None
        model, count = batch.model, len(index)
        sample = batch.sample(fixed_scatter(batch.box, count))
        scales = Scales(sample.tolerance[:, 0].T, sample.weights[:, 0].T)
        starts = jnp.broadcast_to(inputs.start, (count, *inputs.start.shape[-2:]))
        starts = starts[np.arange(count), index % starts.shape[1]]
        starts = jnp.where(jnp.isnan(starts), sample.position[:, 0].T, starts)

        def unjudged(scales: Scales, position: Array) -> Array:
            spent = jnp.full((), SAMPLE * bool(model.layout.size), float)
            return Incumbents.of(scales, Solution.scored(model, position, 0, jnp.inf), spent).rows

        return jax.vmap(unjudged)(scales, starts)

    def advance(
        self, batch: Batch, inputs: Inputs, state: Any, round_: Round, span: tuple[Any, Any]
    ) -> tuple[Array, Info | None]:
        return state

    def finish(self, batch: Batch, state: Any) -> tuple[Incumbents, Info | None, None]:
        return Incumbents(state[0]), state[1], None

    def progress(self, rows: Array) -> tuple[Scored, Array, Array]:
        unknown = jnp.full(len(rows), jnp.inf)
        return Score(unknown, unknown), unknown == 0, Incumbents(rows).evaluations
