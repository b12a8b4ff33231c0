"""Evaluating every design of a discrete problem, in the memory of one row of its grid.

A *scan* goes down the rows in float64, which is the precision that judges a result, and keeps only
the best score in each lane. Those are stored rounded down, so that each is a bound on its lane. The
*shortlist* then looks again at the lanes with the best bounds, and picks their designs.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..execution.designs import map_designs
from ..execution.rounds import Inputs, Round
from ..model.batch import Batch
from ..model.model import Model
from ..model.ranking import (
    Score,
    Scored,
    best_index,
    clearly_beats,
    feasible_objective,
)
from ..nlp.feasibility import examination_cost, judged
from ..nlp.incumbents import Incumbents, Proof, Scales
from ..nlp.unused import unused_elements
from ..results.fields import Info
from ..variables.numbering import Grid
from ..variables.sampling import SAMPLE, fixed_scatter
from ..xla.float64 import in_float64, rounded_down, widened
from ..xla.lanes import entry_of, row_of, with_entry
from ..xla.stages import stage
from ..xla.staging import fori_loop, map_rows, traced_once, when, while_loop

SHORTLIST = 8  # the best designs, which stand for the swarms in a result
STEPS = 100  # so that a step is one per cent of the designs
_RELIEF = 1e-3  # violations that differ by a smaller share count as equal
_FEASIBLE, _INFEASIBLE = 2.0**600, 2.0**800  # the highest rank, and a violation's factor
_LEAST_VIOLATION, _UNDEFINED = 2.0**-120, 2.0**120
_TIE = 1e-12  # relative


class Scan(NamedTuple):
    """The state of an enumeration. Its arrays lead with the instances."""

    bests: Score  # in each lane of the grid
    scales: Scales
    leeway: Array  # by which it lets each constraint miss: at least the tolerance
    evaluations: Array


@dataclasses.dataclass(frozen=True)
class Enumeration:
    """Every design is evaluated, a row of the grid at a time. Nothing depends on the key."""

    name: ClassVar[str] = "enumeration"
    is_exact: ClassVar[bool] = True
    jobs: ClassVar[int] = 1
    rounds: ClassVar[tuple[Round, ...]] = (Round(0, STEPS),)
    grid: Grid
    work: float
    alternatives: int | None  # how many are wanted that differ in more than unused variables

    def __str__(self) -> str:
        return f"enumeration of {self.grid.size:,} designs"

    def init(self, batch: Batch, inputs: Inputs, index: Array, kept: Incumbents | None) -> Scan:
        """Set the scales of the constraints."""
        count = len(index)
        sample = batch.sample(fixed_scatter(batch.box, count))
        tolerance, weights = (x[:, 0].T for x in (sample.tolerance, sample.weights))
        bests = Score(*jnp.full((2, count, self.grid.lanes), jnp.inf, float))
        spent = jnp.full(count, SAMPLE * bool(batch.model.layout.size), float)
        return stage(Scan)(bests, Scales(tolerance, weights), tolerance, spent)

    def advance(
        self,
        batch: Batch,
        inputs: Inputs,
        state: tuple[Scan, Info | None],
        round_: Round,
        span: tuple[Any, Any],
    ) -> tuple[Scan, Info | None]:
        """Take a span of the steps. Each takes every hundredth row, and so is a fair sample."""
        grid, (scan, history) = self.grid, state

        def take_rows(bests: Score, *rows: Any) -> Score:
            return in_float64(functools.partial(_scan_rows, grid), batch, bests, scan.leeway, *rows)

        def reached(bests: Score, steps: Any) -> Scan:
            spent = self._spent(batch.model, steps)
            return scan._replace(bests=bests, evaluations=jnp.full_like(scan.evaluations, spent))

        def take_step(step: Array, carry: tuple[Score, Info | None]) -> tuple[Score, Info | None]:
            bests, history = carry
            rows = (grid.rows - step + STEPS - 1) // STEPS
            bests = take_rows(bests, step, rows)
            now = _report(batch.model, reached(bests, step + 1))
            return bests, history and history.with_step(step, now, 1)

        if history is None and isinstance(span[0], int):  # all at once: a GPU's host need not wait
            return reached(stage(take_rows)(scan.bests), STEPS), None
        bests, history = stage(fori_loop)(*map(jnp.int32, span), take_step, (scan.bests, history))
        return reached(bests, span[1]), history

    def _spent(self, model: Model, steps: Any) -> Array:
        rows = self.grid.rows // STEPS * steps + jnp.minimum(steps, self.grid.rows % STEPS)
        return SAMPLE * bool(model.layout.size) + rows.astype(float) * self.grid.lanes

    def finish(
        self, batch: Batch, state: tuple[Scan, Info | None]
    ) -> tuple[Incumbents, Info | None, Proof]:
        """The shortlist, judged in float64, along an axis after that of the instances."""
        scan, history = state
        incumbents = map_designs(batch, functools.partial(_judge_best, search=self), scan)
        best = feasible_objective(incumbents.solution(batch.model))[..., None]
        is_complete = scan.evaluations >= (1 - 1e-6) * self._spent(batch.model, STEPS)
        proof = Proof(jnp.where(is_complete, jnp.min(best, (1, 2)), -jnp.inf), is_complete)
        if history is None:
            return incumbents, None, proof
        sign = -1 if batch.model.maximize else 1
        is_last = np.arange(STEPS) == STEPS - 1
        best = jnp.where(is_last, best, jnp.maximum(sign * history.best[:, None], best))
        spent = jnp.where(is_last, incumbents.evaluations[:, :1], history.evaluations)
        return incumbents, history._replace(best=sign * best, evaluations=spent), proof

    def progress(self, scan: Scan) -> tuple[Scored, Array, Array]:
        return scan.bests, scan.bests.violation == 0, scan.evaluations


def _report(model: Model, scan: Scan) -> Info:
    """A step's record. The lanes stand for the particles, and nothing is ever discarded."""
    best = jnp.min(scan.bests.objective, 1)
    share = jnp.mean(scan.bests.violation == 0, 1, dtype=float)
    return Info(-best if model.maximize else best, share, jnp.zeros_like(share), scan.evaluations)


def _scores(model: Model, positions: Array, tolerance: Array) -> Score:
    """Score columns of positions. An undefined one is the worst that is not blank."""
    found = model.evaluate_many(positions)
    objective, violation = found.objective, found.violation(model.layout, tolerance)
    defined = jnp.abs(objective) <= np.finfo(model.traits.working_dtype).max
    violation = jnp.where(defined & (violation < _UNDEFINED), violation, _UNDEFINED)
    return Score(jnp.where(violation == 0, objective, jnp.inf), violation)


def _scan_rows(
    grid: Grid, batch: Batch, bests: Score, tolerance: Array, first: Any = None, count: Any = None
) -> Score:
    """Take all the rows, or `count` that are `STEPS` apart. Call it in float64."""
    batch, (bests, tolerance) = batch.precise(), widened((bests, tolerance))

    def take_row(turn: Array, ranks: Array) -> Array:
        row = turn if first is None else first + STEPS * turn
        return batch.each(functools.partial(_scan_row, grid=grid, row=row), ranks, tolerance)

    span = (0, grid.rows) if first is None else (0 * count, count)
    ranks = fori_loop(span[0], span[1], take_row, _rank(bests))
    is_feasible, dtype = ranks <= _FEASIBLE, batch.model.traits.working_dtype
    objective = jnp.where(is_feasible, rounded_down(dtype, ranks), jnp.inf)
    return Score(objective, jnp.where(is_feasible, 0, rounded_down(dtype, ranks / _INFEASIBLE)))


def _rank(score: Score) -> Array:
    """One number that orders designs as their scores do, which halves the work of keeping them."""
    infeasible = _INFEASIBLE * jnp.maximum(score.violation, _LEAST_VIOLATION)
    return jnp.where(score.violation == 0, jnp.minimum(score.objective, _FEASIBLE), infeasible)


def _scan_row(model: Model, ranks: Array, tolerance: Array, grid: Grid, row: Array) -> Array:
    """Take one more row into each lane's best rank."""
    positions, _ = grid.cells(model.space, model.space.low, row, None)
    found = _rank(_scores(model.as_given(), positions, tolerance))
    return jnp.where(found < ranks, found, ranks)


class _Shortlist(NamedTuple):
    bests: Score  # of the designs in each lane that have not been picked
    cells: Array  # the numbers of those that have, or -1
    positions: Array
    used: Array  # which of their elements count
    objectives: Array
    picked: Array
    evaluations: Array


def _shortlist(
    model: Model, bests: Score, grid: Grid, count: int, unused_in: Callable[..., Any] | None
) -> tuple[Array, Array, Array]:
    """The positions of the best `count` designs, how many there are, and the evaluations spent.

    Each turn evaluates the lane with the best score. If it is still the best, its design is picked.
    Either way the lane then gets the true score of the best design that is left in it. A design
    that ties with a picked one, and differs only in what is `unused_in` it, is not left.
    """
    rows, places = np.arange(grid.rows, dtype=np.int32), np.arange(count)

    def pick(cell: Array, position: Array, objective: Array, state: _Shortlist) -> _Shortlist:
        unused, spent = unused_in(position) if unused_in else (jnp.zeros(len(position), bool), 0)
        new = (cell, position, ~unused, objective)
        kept = with_entry(state[1:5], state.picked, new)
        return _Shortlist._make([state.bests, *kept, state.picked + 1, state.evaluations + spent])

    def turn(state: _Shortlist) -> _Shortlist:
        lane = best_index(state.bests)
        positions, is_cell = grid.cells(model.space, model.space.low, None, lane)
        found = _scores(model, positions, model.tolerance)
        cells = lane * grid.rows + rows
        is_taken = cells == state.cells[:, None]
        if unused_in:
            differs = (positions != state.positions[..., None]) & state.used[..., None]
            is_taken = ~jnp.any(differs, 1) & (places < state.picked)[:, None]
            picked = state.objectives[:, None]
            is_taken &= (found.objective == picked) | (
                abs(found.objective - picked) <= _TIE * abs(picked)
            )
        found = _only(is_cell & ~jnp.any(is_taken, 0), found)
        row = best_index(found)
        best = entry_of(found, row)
        others = with_entry(state.bests, lane, best)
        holds = ~clearly_beats(entry_of(others, best_index(others)), best, _TIE, _RELIEF)
        rest = _only(~holds | (rows != row), found)
        left = with_entry(others, lane, entry_of(rest, best_index(rest)))
        state = state._replace(bests=left, evaluations=state.evaluations + grid.rows)
        design = (row_of(cells, row), row_of(positions, row, 1), best.objective)
        return when(holds, functools.partial(pick, *design), state)

    def unfinished(state: _Shortlist) -> Array:
        """Where ties are passed over, only feasible designs are worth the search."""
        is_wanted = state.bests.violation == 0 if unused_in else True
        return (state.picked == 0) | ((state.picked < count) & jnp.any(is_wanted))

    blank = jnp.zeros((count, model.space.size))
    none = (jnp.full(count, -1, jnp.int32), blank, blank > 0, jnp.zeros(count))
    first = _Shortlist(bests, *none, jnp.int32(0), jnp.zeros(()))
    last = while_loop(unfinished, turn, first)
    return last.positions, last.picked, last.evaluations


def _only(wanted: Array, scores: Score) -> Score:
    return Score(*(jnp.where(wanted, field, jnp.inf) for field in scores))


@traced_once
def _judge_best(model: Model, scan: Scan, *, search: Enumeration) -> Incumbents:
    """The shortlist, judged. Its first design is charged all the evaluations."""
    model = model.with_tolerance(scan.scales.tolerance)
    count = min(search.alternatives or SHORTLIST, search.grid.size)
    exact = model.as_given()
    unused = functools.partial(unused_elements, exact) if search.alternatives else None
    positions, picked, spent = _shortlist(exact, scan.bests, search.grid, count, unused)
    spent += scan.evaluations + count * examination_cost(model)

    def judge(place: Array) -> Incumbents:
        design = judged(model, row_of(positions, place))
        violation = jnp.where(place < picked, design.violation, jnp.inf)
        design = design._replace(violation=violation, converged=jnp.array(True))
        return Incumbents.of(scan.scales, design, jnp.where(place == 0, spent, 0))

    return map_rows(judge, jnp.arange(count))
