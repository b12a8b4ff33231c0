"""Enumerating the assignments of the discrete variables, with an NLP for each that has promise.

Swarms that start alike and search alike fall into the same wide basin, so their agreement says
little about a design in a sliver, or one that is several changes away. So after each round the
discrete variables are settled by comparison. SQP solves four lists of candidates:

1. Each swarm's own design.
2. The other assignments, the least estimate first, until many in a row have brought no gain.
3. The best few of those again, from fresh starts, since an estimate sees only one basin.
4. The best assignment, from the real variables of each swarm that does not agree on it. If they
   all end alike, the real variables have no other basin in sight, and the swarms now agree.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..execution.designs import map_designs
from ..execution.memory import Footprint
from ..model.batch import Batch
from ..model.model import Model
from ..model.ranking import best_index, clearly_beats, feasible_objective
from ..nlp.candidates import Candidate, solve_in_turn
from ..nlp.feasibility import Solution, best_of, no_worse_than
from ..nlp.incumbents import Incumbents, Scales, agreeing
from ..nlp.sqp import Goal
from ..variables.numbering import Grid
from ..variables.random import uniform
from ..variables.sampling import FRESH_STARTS, fresh_starts
from ..xla.analysis.terms import Look
from ..xla.lanes import clip, entry_of, finite, first_of, row_of, with_entry
from ..xla.stages import stage
from ..xla.staging import traced_once
from .estimates import Estimated, most_promising

_UNESTIMATED = 16  # so few assignments all go to SQP
_LISTED, _LISTED_WITH_TIES = 512, 4096  # assignments that SQP may try, at most
ROUNDINGS = 16  # of a constraint's terms, by which an estimate gets the benefit of the doubt
PATIENCE = 12  # assignments without promise that SQP tries after the last gain
_RESTARTED = 4  # assignments that are solved again from fresh starts
_CLOSE = 5e-2  # relative; one whose estimate is further above the best objective is not
_GAIN = 1e-6  # relative; a smaller one is no reason to try more


@dataclasses.dataclass(frozen=True)
class Assignments:
    """The end of a round, in which the best design of all the swarms meets the other choices."""

    grid: Grid
    is_window: bool  # whether the grid holds only the values near those of the best design
    iterations: int  # of SQP
    work: float
    footprint: Footprint  # of one instance

    def __str__(self) -> str:
        which = "nearby " * self.is_window
        return f"SQP for the most promising of {self.grid.size:,} {which}discrete assignments"

    def improve(
        self, batch: Batch, kept: Incumbents, fresh: Incumbents, words: Array, number: Array
    ) -> Incumbents:
        """The new incumbents, from those `kept` and the `fresh` designs of that round.

        Each array has an axis of instances, and then one of swarms.
        """
        # All of an instance's designs are judged alike, in every round.
        judge = Incumbents(jnp.where(number == 0, fresh.rows[:, 0], kept.rows[:, 0]))
        scales = judge.scales(batch.model)
        listing = stage(batch.each)(self._listing, kept, fresh, scales)
        # Beyond a window, only the swarms' own agreement tells of what is there.
        may_agree = jnp.full(len(words), number == 0 if self.is_window else True)
        solve = functools.partial(_solve_lists, stage=self)
        return map_designs(batch, solve, kept, fresh, scales, listing, may_agree, words)

    def _listing(
        self, model: Model, kept: Incumbents, fresh: Incumbents, scales: Scales
    ) -> tuple[Array, Estimated, Array]:
        best = best_of(fresh.solution(model))
        if self.is_window:
            best = no_worse_than(best_of(kept.solution(model)), best)
        return self.around(model, best.position, scales)

    def around(
        self, model: Model, start: Array, scales: Scales, keeps_ties: bool = False
    ) -> tuple[Array, Estimated, Array]:
        """The grid's first cell, the assignments with the reals of `start`, and the evaluations."""
        space, widths = model.space, np.array(self.grid.radices)
        corner = clip(start - widths // 2, space.low, space.high - widths + 1)
        origin = jnp.where(space.discrete, jnp.where(space.unordered, space.low, corner), start)
        if self.grid.size <= _UNESTIMATED:
            positions, _ = self.grid.cells(space, origin, None, None)
            return origin, Estimated.unknown(positions.T), jnp.zeros(())
        terms = model.term_sizes(start, Look.INSIDE)
        leeway = scales.tolerance + ROUNDINGS * jnp.finfo(origin.dtype).eps * finite(terms)
        count = _LISTED_WITH_TIES if keeps_ties else _LISTED
        return origin, *most_promising(model, self.grid, origin, leeway, count, keeps_ties)

    def surrounds(self, model: Model, origin: Array, position: Array) -> Array | bool:
        """Whether the grid holds a design and all of its neighbours."""
        space = model.space
        last = origin + np.array(self.grid.radices) - 1
        above = (position > origin) | (origin == space.low)
        below = (position < last) | (last == space.high)
        return not self.is_window or jnp.all((above & below) | ~space.discrete | space.unordered)


class _Lists(NamedTuple):
    incumbents: Incumbents
    is_wide_enough: Array  # until a listed assignment that was tried is on the window's edge


@traced_once
def _solve_lists(
    model: Model,
    kept: Incumbents,
    fresh: Incumbents,
    scales: Scales,
    listing: tuple[Array, Estimated, Array],
    may_agree: Array,
    words: Array,
    *,
    stage: Assignments,
) -> Incumbents:
    """The four lists are numbered as one, so that SQP is compiled once."""
    model = model.with_tolerance(scales.tolerance)
    space, swarms, (origin, listed, estimating) = model.space, len(kept.rows), listing
    starts = fresh_starts(space, functools.partial(uniform, words))
    restarted = stage.grid.size if stage.grid.size <= _UNESTIMATED else _RESTARTED
    inside = functools.partial(stage.surrounds, model, origin)
    third = swarms + jnp.sum(listed.estimates < jnp.inf, dtype=jnp.int32)
    fourth = third + FRESH_STARTS

    def slot_for(designs: Solution, number: Array) -> Array:
        """A swarm's own candidates replace its incumbent, and any others the best one."""
        other = jnp.where(number < fourth, best_index(designs), (number - fourth) % swarms)
        return jnp.where(number < swarms, number, other)

    def candidate(state: _Lists, number: Array) -> Candidate:
        designs = state.incumbents.solution(model)
        best, slot = best_of(designs), slot_for(designs, number)
        own, incumbent = entry_of(fresh, slot).solution(model), row_of(designs.position, slot)
        cutoff, restart = feasible_objective(best), number - third
        place = jnp.where(number < third, number - swarms, restart * restarted // FRESH_STARTS)
        assignment, estimate = entry_of(listed, place)

        # If the list was cut short while there was promise in it, a better one may be left.
        tried_all = (listed.estimates[-1] >= cutoff) | (stage.grid.size <= _LISTED)
        could_agree = may_agree & tried_all & state.is_wide_enough & (cutoff < jnp.inf)
        could_agree &= inside(best.position) & inside(incumbent)
        disagrees = ~row_of(agreeing(model, designs, best), slot)
        # From afar, SQP may end before it has converged. So it has a second turn, from there.
        reals = jnp.where(number < fourth + swarms, own.position, incumbent)
        is_close = estimate < cutoff + _CLOSE * jnp.abs(cutoff)
        lists = [
            (own.position, -jnp.inf, True),
            (assignment, estimate, True),
            (jnp.where(space.discrete, assignment, row_of(starts, restart)), jnp.inf, is_close),
            (jnp.where(space.discrete, best.position, reals), -jnp.inf, could_agree & disagrees),
        ]
        ends = [number < swarms, number < third, number < fourth]
        start, estimate, wanted = (first_of(ends, column) for column in zip(*lists, strict=True))
        goal = Goal(cutoff=cutoff, believed_feasible=ends[0] & (own.violation == 0), wanted=wanted)
        return Candidate(start, goal, estimate)

    def keep(state: _Lists, number: Array, found: Solution, spent: Array) -> tuple[_Lists, Array]:
        designs = state.incumbents.solution(model)
        slot = slot_for(designs, number)
        old = entry_of(state.incumbents, slot)
        before = jnp.where(number < swarms, row_of(fresh.evaluations, slot), old.evaluations)
        new = Incumbents.of(scales, found, before + spent + (number == 0) * estimating)
        incumbents = with_entry(state.incumbents, slot, new.unless_worse_than(model, old))
        is_fine = (number < swarms) | (number >= third) | inside(found.position)
        gained = clearly_beats(found, best_of(designs), _GAIN, _GAIN)
        return _Lists(incumbents, state.is_wide_enough & is_fine), gained

    first, span = _Lists(kept, jnp.array(True)), (0, fourth + 2 * swarms)
    return solve_in_turn(
        model, candidate, keep, first, span, stage.iterations, (PATIENCE, third)
    ).incumbents
