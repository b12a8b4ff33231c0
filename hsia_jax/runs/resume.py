"""The state of a `run` in a checkpoint."""

import os
from typing import Any

import jax
import numpy as np
from chex import PRNGKey
from jax import Array, lax

from ..checkpoints.file import Checkpoint, named
from ..model.instance import Instance
from ..model.model import Model
from ..solver.options import Options
from ..solver.state import State, begin
from ..xla.reuse.programs import BoundedJit
from .stopping import Stop


@BoundedJit
def _sample(instance: Instance) -> tuple[Array, Array]:
    """A fingerprint of the model (its values at fixed, arbitrary designs) and its tolerances."""
    model = Model.of(instance)
    return lax.map(model.values, model.space.sample()), model.tolerance


def _agree(stored: np.ndarray, sample: np.ndarray) -> bool:
    """Whether two samples differ by no more than another machine's rounding would make them."""
    if stored.shape != sample.shape:
        return False
    sizes = np.abs(np.nan_to_num([stored, sample], posinf=0, neginf=0)).max(0)
    allowed = 1e-4 * (sizes + np.median(sizes, 0))
    # A constraint that is zero by algebra holds nothing but the rounding of the others' terms.
    rounding = 64 * np.finfo(sample.dtype).eps * sizes.max(1, keepdims=True)
    is_noise = np.all(sizes <= rounding, 0) & (np.arange(sample.shape[1]) > 0)
    return np.allclose(stored, sample, 0, np.where(is_noise, 2 * rounding, allowed), equal_nan=True)


class RunCheckpoint:
    def __init__(
        self,
        path: str | os.PathLike[str],
        instance: Instance,
        key: PRNGKey,
        identity: dict[str, Any],
        options: Options,
    ) -> None:
        self.file = Checkpoint(path, "run", identity)
        self.instance = instance
        self.key = key
        self.options = options
        self.sample, self.tolerance = jax.device_get(_sample(instance))

    @staticmethod
    def _contents(state: State) -> dict[str, Any]:
        name = "scan" if state._options.scan_lanes else "swarm"
        contents = {"step": state.step, name: state._swarm, "history": state._history}
        return contents | ({"round": state._round, "kept": state._kept} if state._kept else {})

    def save(self, state: State, stop: Stop) -> None:
        extras = {"sample": self.sample, "record": np.array(stop.record, float)}
        self.file.save(named(self._contents(state)) | extras, state._options.budget)

    def load(self, stop: Stop) -> State | None:
        if (stored := self.file.load()) is None:
            return None
        arrays, budget = stored
        if not _agree(arrays.get("sample", np.zeros(0)), self.sample):
            raise self.file.refusal(
                "belongs to another objective or other constraints", "Undo the change"
            )
        # The stored budget holds, because the default may differ between releases.
        options = self.options.with_budget(**budget)
        like = self._contents(begin.eval_shape(self.instance, self.key, options))
        if "swarm" in like:  # in format version 1, each had the problem's own tolerances
            tolerance = np.broadcast_to(self.tolerance, like["swarm"].tolerance.shape)
            arrays = {"swarm.tolerance": tolerance} | arrays
        if "kept" in like and (rows := arrays.get("kept.rows")) is not None:
            # Format version 2 has no column for the objective's remainder.
            missing = rows.shape[-1] == like["kept"].rows.shape[-1] - 1
            arrays = arrays | {"kept.rows": np.insert(rows, -1, 0, -1) if missing else rows}
        contents = self.file.restore(like | {"record": np.zeros(3)}, arrays)
        stop.record = tuple(contents["record"].tolist())
        rounds = (contents.get("round", np.int32(0)), contents.get("kept"))
        swarm = contents["scan" if options.scan_lanes else "swarm"]
        return State(contents["step"], swarm, contents["history"], options, *rounds)
