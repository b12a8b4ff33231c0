"""A `Result` made from what `AskTell` was told. Its arrays are NumPy's, to stay in float64."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..model.layout import Layout
from ..model.ranking import Score, best_first
from ..results.fields import Multipliers, without_proof
from ..results.labels import Labels
from ..results.result import Designs, Result
from ..results.status import Status
from .box import NO_ROWS, BlackBox, Rows
from .designs import decode_all
from .engine import Engine
from .logbook import Logbook, is_among
from .on_host import on_host
from .told import ROOTS


def _named(shapes: dict[str, tuple[int, ...]], values: np.ndarray) -> dict[str, Any]:
    return Layout.of({name: np.empty(s) for name, s in shapes.items()}, None).unflatten(values)[0]


def _told_rows(logbook: Logbook, box: BlackBox) -> Rows:
    if box.simulated is not NO_ROWS:
        return box.simulated
    told = logbook.values(logbook.positions)[:, 1 : 1 + len(logbook.is_equality)]
    return box.tolerances.rows(told, logbook.is_equality)


def scores_of(positions: np.ndarray, logbook: Logbook, engine: Engine, maximize: bool) -> Score:
    """The scores of told designs. One that was not asked for may break a cheap constraint too."""
    values, box = logbook.values(positions), engine.box
    objective, told = values[:, 0], values[:, 1 : 1 + len(logbook.is_equality)]
    violation = _told_rows(logbook, box).excess(told).sum(1)
    unasked = is_among(positions, engine.offered)
    violation[unasked] += box.screened.excess(box.screen(positions[unasked])).sum(1)
    fields: Any = (
        -objective if maximize else objective,
        np.where(np.isnan(objective), np.inf, violation),
    )
    return Score(*fields)


def result_of(
    logbook: Logbook,
    engine: Engine,
    maximize: bool,
    cheap: Callable[[np.ndarray], dict[str, Any]],
) -> Result:
    space, box = engine.host.space, engine.box
    positions: Any = logbook.positions
    ends = np.cumsum([1, len(logbook.is_equality)])
    objective, told, outputs = np.split(logbook.values(positions), ends, 1)
    objective = objective[:, 0]
    rows, scores = _told_rows(logbook, box), scores_of(positions, logbook, engine, maximize)
    best = best_first(scores)[0]
    violation: Any = scores.violation

    shapes: Any = {role: {} for role in ROOTS} | (logbook.shapes or {})
    cheap_shapes = {name: value.shape for name, value in cheap(positions[best]).items()}

    def arranged(screened: np.ndarray, simulated: np.ndarray) -> tuple[Any, Any]:
        inequalities = _named(shapes["inequalities"], simulated[~rows.is_equality])
        for name, value in _named(cheap_shapes, screened).items():
            inequalities[f"cheap.{name}" if name in inequalities else name] = value
        return inequalities, _named(shapes["equalities"], simulated[rows.is_equality])

    def flat(tree: Any) -> np.ndarray:
        return np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(tree))])

    inequalities, equalities = arranged(box.screen(positions[best][None])[0], told[best])
    layout = Layout.of(inequalities, equalities)
    constraints = flat((inequalities, equalities))
    scales = zip(box.screened[1:], rows[1:], strict=True)
    rows = Rows(layout.is_equality, *(flat(arranged(*pair)) for pair in scales))
    shown = _named(shapes["outputs"], outputs[best]) or None

    labels = Labels.of_space(space, layout, maximize)
    unused: Any = np.zeros(positions.shape, bool)  # finding them would cost simulations
    fields: Any = (decode_all(space, positions), objective, violation == 0, positions, unused)
    designs = Designs(*fields, _labels=labels)
    failure = Status.UNDEFINED if violation[best] == np.inf else Status.INFEASIBLE
    facts: dict[str, Any] = {
        "status": np.int32(failure if violation[best] else Status.SUCCESS),
        "evaluations": np.float64(len(positions)),
        "differentiable": np.False_,
        **without_proof(maximize, np),
        "unused": space.flags_like(designs[best].x, unused[best]),
        "_unused": unused[best],
        "_side": space.sides(positions[best]),
        "_agreeing": None,
        "_tolerance": rows.tolerance,
        "_weights": rows.weights,
        "_broken": rows.excess(constraints) > 0,
        "_active": constraints >= -rows.tolerance,
    }
    return Result(
        x=designs[best].x,
        objective=objective[best],
        feasible=violation[best] == 0,
        violation=violation[best],
        inequalities=inequalities,
        equalities=equalities,
        multipliers=Multipliers(*layout.unflatten(np.zeros(layout.size))),
        swarms=designs,
        outputs=shown["output"] if shown and [*shown] == ["output"] else shown,
        history=None,
        _position=positions[best],
        _span=on_host(space.span_at)(positions[best]),
        _labels=labels,
        **facts,
    )
