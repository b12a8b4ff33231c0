"""The state of a `run` in a checkpoint."""

import dataclasses
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array

from ..checkpoints.file import Checkpoint, named
from ..checkpoints.identity import describe_search
from ..model.model import Model
from ..model.problem import Problem
from ..model.pytree import PyTree
from ..model.rounding import values_and_errors
from ..model.tracing import Arguments
from ..solver.options import Options
from ..solver.state import State, begin
from .stopping import Stop

_SAMPLES = 16


@jax.jit
def _sample(problem: Problem, args: Arguments) -> tuple[Array, Array]:
    """The model's values at some arbitrary designs, which tell it from another, and their error."""
    model = Model.of(problem, args)
    space = model.space
    fractions = np.arange(1, _SAMPLES * space.size + 1).reshape(_SAMPLES, -1) ** 2 * 0.618 % 1
    positions = space.low + fractions.astype(space.low.dtype) * (space.high - space.low)
    positions = jnp.where(space.whole, jnp.rint(positions), positions)
    return jax.vmap(lambda x: values_and_errors(model, x, space.reals(x)))(positions)


class RunCheckpoint:
    def __init__(
        self,
        path: str | os.PathLike[str],
        problem: Problem,
        key: PRNGKey,
        args: PyTree,
        options: Options,
    ) -> None:
        self.file = Checkpoint(path, "run", describe_search(problem, key, args, options))
        self.call = (problem, key, Arguments.of(args), options)
        self.sample, self.errors = jax.device_get(_sample(problem, Arguments.of(args)))

    @staticmethod
    def _contents(state: State) -> dict[str, Any]:
        return {"step": state.step, "swarm": state._swarm, "history": state._history}

    def save(self, state: State, stop: Stop) -> None:
        extras = {"sample": self.sample, "record": np.array(stop.record, float)}
        budget = {"swarms": state._options.swarms, "steps": state._options.steps}
        self.file.save(named(self._contents(state)) | extras, budget)

    def load(self, stop: Stop) -> State | None:
        if (stored := self.file.load()) is None:
            return None
        arrays, budget = stored
        sample = arrays.get("sample", np.zeros(0))
        if sample.shape != self.sample.shape or not np.allclose(
            sample, self.sample, 1e-4, 16 * self.errors, equal_nan=True
        ):
            raise self.file.refusal(
                "belongs to another objective or other constraints", "Undo the change"
            )
        # The stored budget holds, because the default may differ between releases.
        options = dataclasses.replace(self.call[-1], **budget)
        like = self._contents(begin.eval_shape(*self.call[:-1], options)) | {"record": np.zeros(3)}
        contents = self.file.restore(like, arrays)
        stop.record = tuple(contents["record"].tolist())
        return State(contents["step"], contents["swarm"], contents["history"], options)
