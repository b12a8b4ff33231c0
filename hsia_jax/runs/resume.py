"""The state of a `run` in a checkpoint."""

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..checkpoints.file import Checkpoint, named
from ..model.model import Model
from ..plan.options import Options
from ..plan.plan import Plan
from ..plan.planner import budget_of, plan_with
from ..solver.driver import Pause, Task, begin
from ..xla.reuse.programs import BoundedJit
from .progress import Stop

_STATE_NAMES = {
    "enumeration": "scan",
    "branch and bound": "branching",
    "swarms": "swarm",
    "polish": "starts",
}
# A wide range is also sampled within these reaches of zero, since far out one term hides the rest.
_REACHES = {"sample": np.inf, "sample_1": 1.0, "sample_2": 1e2, "sample_4": 1e4, "sample_7": 1e7}


@BoundedJit
def _samples(model: Model) -> dict[str, Array]:
    """A fingerprint of the model: its values at fixed, arbitrary designs."""
    positions = jnp.concatenate(list(map(model.space.sample, _REACHES.values())))
    values = jnp.split(lax.map(model.values, positions), len(_REACHES))
    return dict(zip(_REACHES, values, strict=True))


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


def _contents(plan: Plan, pause: Pause) -> dict[str, Any]:
    contents = {
        "step": pause.step,
        _STATE_NAMES[plan.search]: pause.state,
        "history": pause.history,
    }
    return contents | ({"round": pause.round, "kept": pause.kept} if pause.kept else {})


class RunCheckpoint:
    def __init__(
        self, path: str | os.PathLike[str], identity: dict[str, Any], model: Model
    ) -> None:
        self.file = Checkpoint(path, "run", identity)
        self.samples = jax.device_get(_samples(model))

    def save(self, plan: Plan, pause: Pause, stop: Stop) -> None:
        extras = self.samples | {"record": np.array(stop.record, float)}
        self.file.save(named(_contents(plan, pause)) | extras, budget_of(plan))

    def load(self, task: Task, options: Options, stop: Stop) -> tuple[Task, Pause] | None:
        """The task with the plan that wrote the file, and where it was."""
        if (stored := self.file.load()) is None:
            return None
        arrays, budget = stored
        # Before format version 4, a file had only the first sample.
        known = self.samples | {"sample": np.zeros(0)} | arrays
        if not all(_agree(known[name], sample) for name, sample in self.samples.items()):
            raise self.file.refusal(
                "belongs to another objective or other constraints", "Undo the change"
            )
        plan = jax.eval_shape(lambda model: plan_with(model, options, budget), task.model)
        task = task._replace(plan=plan)
        like = _contents(plan, begin.eval_shape(task))
        if "swarm" in like:  # in format version 1, each had the problem's own tolerances
            tolerance = np.broadcast_to(task.model.tolerance, like["swarm"].tolerance.shape)
            arrays = {"swarm.tolerance": tolerance} | arrays
        if "kept" in like and (rows := arrays.get("kept.rows")) is not None:
            # Format version 2 has no column for the objective's remainder.
            missing = rows.shape[-1] == like["kept"].rows.shape[-1] - 1
            arrays = arrays | {"kept.rows": np.insert(rows, -1, 0, -1) if missing else rows}
        contents = self.file.restore(like | {"record": np.zeros(3)}, arrays)
        stop.record = tuple(contents["record"].tolist())
        state, history = contents[_STATE_NAMES[plan.search]], contents["history"]
        number = contents.get("round", np.int32(0))
        return task, Pause(contents["step"], number, state, history, contents.get("kept"))
