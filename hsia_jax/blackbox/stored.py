"""The state of an `AskTell` in a checkpoint.

It holds the engine as it was after the last whole generation, and all that was told. The engine
then repeats what it did since, and is answered from the logbook.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..checkpoints.file import named
from .box import Rows
from .engine import Engine
from .logbook import Logbook


def contents(engine: Engine, logbook: Logbook) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arrays and the notes."""
    positions, simulated = logbook.positions, engine.box.simulated
    arrays = {
        "step": np.int32(engine.host.step),
        "swarm": jax.tree.map(np.transpose, engine.host.swarm),
        "told": {"positions": positions, "values": logbook.values(positions)},
        "engine": {
            "spent": np.int64(engine.spent),
            "leaders": engine.leaders,
            "offered": engine.offered,
            "scales": np.array([simulated.weights, simulated.tolerance]),
        },
    }
    return named(arrays), {"constraints": logbook.shapes, "joined": engine.joined}


def restore(
    fill: Callable[..., Any],
    saved: tuple[dict[str, Any], dict[str, Any]],
    engine: Engine,
    logbook: Logbook,
) -> None:
    """Set a fresh engine and logbook from their `contents`. `fill` puts arrays into a pytree."""
    arrays, notes = saved
    engine.offered = arrays.get("engine.offered", engine.offered)
    engine.joined = tuple(notes.get("joined", engine.joined))
    logbook.add(arrays["told.positions"], arrays["told.values"])
    logbook.shapes = notes["constraints"] and {
        role: {name: tuple(shape) for name, shape in shapes.items()}
        for role, shapes in notes["constraints"].items()
    }
    if "swarm.position" not in arrays:
        return
    host, box = engine.host, engine.box
    if "engine.spent" not in arrays:
        arrays = _from_version_1(arrays, engine, logbook)
    like = {"step": np.int32(0), "swarm": jax.tree.map(np.transpose, host.shapes())}
    state = fill(like, arrays)
    host.step = int(state["step"])
    host.swarm = jax.tree.map(np.transpose, state["swarm"])
    engine.spent = box.spent = int(arrays["engine.spent"])
    engine.leaders = arrays["engine.leaders"]
    if arrays["engine.scales"].size:
        box.simulated = Rows(logbook.is_equality, *arrays["engine.scales"])


def _from_version_1(
    arrays: dict[str, np.ndarray], engine: Engine, logbook: Logbook
) -> dict[str, np.ndarray]:
    """Migrate a version 1 file, where the first designs set the weights and no tolerance shrank."""
    earliest = arrays["told.values"][: engine.host.particles, 1:]
    tolerances = engine.box.tolerances._replace(shrink=(False, False))
    rows = tolerances.rows(earliest, logbook.is_equality)
    return arrays | {
        "swarm.tolerance": arrays["swarm.weights"],
        "engine.spent": np.array(len(logbook)),
        "engine.leaders": engine.leaders,
        "engine.scales": np.array([rows.weights, rows.tolerance]),
    }
