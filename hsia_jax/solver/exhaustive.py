"""The default search of a small discrete problem, which evaluates every design.

It has the three stages of a swarm, for a block of instances: begin, advance and conclude. The best
few designs then stand where the swarms' would.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..enumeration.scan import ROUNDINGS, scan_row, shortlist
from ..execution.designs import map_designs
from ..model.batch import Batch
from ..model.model import Model
from ..model.ranking import Score, feasible_objective
from ..nlp.feasibility import Solution, examination_cost, examine
from ..nlp.jacobian import Reals
from ..swarm import storage
from ..swarm.moves import scatter
from ..swarm.random import Noise, tick
from ..swarm.scoring import scales_at
from ..swarm.state import Info
from ..swarm.violation import constraint_weights
from ..variables.numbering import Grid
from ..xla.stages import stage
from ..xla.staging import fori_loop, map_rows, traced_once
from .finals import Finals, Found, Scales
from .options import SCAN_STEPS, SHORTLIST
from .unused import unused_elements

WHOLE = (0, SCAN_STEPS)  # the span of a scan in one go
_SAMPLE = 32  # designs that set the constraints' scales


class Scan(NamedTuple):
    """The state of an exhaustive search. Its arrays lead with the instances."""

    bests: Score  # in each lane of the grid
    scales: Scales
    leeway: Array  # each constraint's tolerance, and what rounding may add to it
    evaluations: Array


@stage
def begin(batch: Batch, grid: Grid, count: int) -> Scan:
    """Set the scales of that many instances. They do not depend on the key, nor does the answer."""
    noise = Noise(jnp.ones((2, count), np.uint32), tick(-1))
    _, _, values, terms = storage.first_values(batch, scatter(batch.box, noise, _SAMPLE))
    weights, tolerance = scales_at(batch, values, terms)
    sizes = 1 / constraint_weights(terms)
    leeway = tolerance + ROUNDINGS * jnp.finfo(sizes.dtype).eps * sizes
    tolerance, weights, leeway = (x[:, 0].T for x in (tolerance, weights, leeway))
    bests = Score(*jnp.full((2, count, grid.lanes), jnp.inf, float))
    return Scan(
        bests, Scales(tolerance, weights), leeway, jnp.full(count, _sampled(batch.model), float)
    )


def _sampled(model: Model) -> int:
    return _SAMPLE if model.layout.size else 0


@stage
def advance(
    batch: Batch, grid: Grid, scan: Scan, history: Info | None, span: tuple[Any, Any]
) -> tuple[Scan, Info | None]:
    """Take a span of the steps. Each takes every hundredth row, and so is a fair sample."""

    def take_row(row: Array, bests: Score) -> Score:
        return batch.each(functools.partial(scan_row, grid=grid, row=row), bests, scan.leeway)

    def reached(bests: Score, steps: Any) -> Scan:
        rows = grid.rows // SCAN_STEPS * steps + jnp.minimum(steps, grid.rows % SCAN_STEPS)
        spent = _sampled(batch.model) + rows.astype(float) * grid.lanes
        return scan._replace(bests=bests, evaluations=jnp.full_like(scan.evaluations, spent))

    def take_step(step: Array, carry: tuple[Score, Info | None]) -> tuple[Score, Info | None]:
        bests, history = carry
        rows = (grid.rows - step + SCAN_STEPS - 1) // SCAN_STEPS
        bests = fori_loop(
            0 * step, rows, lambda i, held: take_row(step + SCAN_STEPS * i, held), bests
        )
        if history is None:
            return bests, None
        record = functools.partial(lax.dynamic_update_index_in_dim, index=step, axis=1)
        return bests, Info(*map(record, history, report(batch.model, reached(bests, step + 1))))

    if history is None and span is WHOLE:  # a GPU's host then has nothing to wait for
        return reached(fori_loop(0, grid.rows, take_row, scan.bests), SCAN_STEPS), None
    first, last = map(jnp.int32, span)
    bests, history = fori_loop(first, last, take_step, (scan.bests, history))
    return reached(bests, span[1]), history


def report(model: Model, scan: Scan) -> Info:
    """A step's record. The lanes stand for the particles, and nothing is ever discarded."""
    best = jnp.min(scan.bests.objective, 1)
    share = jnp.mean(scan.bests.violation == 0, 1, dtype=float)
    return Info(-best if model.maximize else best, share, jnp.zeros_like(share), scan.evaluations)


def conclude(
    batch: Batch, grid: Grid, scan: Scan, history: Info | None, alternatives: int = 0
) -> Found:
    """Judge the best designs. The results have an axis of those, after that of the instances."""
    finals = map_designs(
        batch, functools.partial(_judge_best, grid=grid, alternatives=alternatives), scan
    )
    if history is None:
        return finals, None
    sign = -1 if batch.model.maximize else 1
    best = feasible_objective(finals.solution(batch.model))[..., None]
    history = Info(*(jnp.repeat(records[:, None], best.shape[1], 1) for records in history))
    is_last = np.arange(SCAN_STEPS) == SCAN_STEPS - 1
    spent = finals.evaluations[..., None]
    return finals, history._replace(
        best=sign * jnp.where(is_last, best, jnp.maximum(sign * history.best, best)),
        evaluations=jnp.where(is_last, spent, jnp.minimum(history.evaluations, spent)),
    )


@traced_once
def _judge_best(model: Model, scan: Scan, *, grid: Grid, alternatives: int) -> Finals:
    """The shortlist, judged. Its first design is charged all the evaluations."""
    model = model.with_tolerance(scan.scales.tolerance)
    count = min(alternatives or SHORTLIST, grid.size)
    exact = model.unrounded(True) if model.has_exact_arguments else model
    unused = functools.partial(unused_elements, exact) if alternatives else None
    positions, picked, spent = shortlist(exact, scan.bests, grid, count, unused)
    spent += scan.evaluations + count * examination_cost(model)

    def judge(entry: tuple[Array, Array, Array]) -> Finals:
        position, is_picked, evaluations = entry
        point = examine(model, position, Reals.of(model, position))
        design = Solution.of(position, point, jnp.zeros(model.layout.size + model.space.real_count))
        violation = jnp.where(is_picked, design.violation, jnp.inf)
        return Finals.of(
            scan.scales,
            design._replace(violation=violation, converged=jnp.array(True)),
            evaluations,
        )

    return map_rows(
        judge, (positions, np.arange(count) < picked, jnp.where(np.arange(count) == 0, spent, 0))
    )
