"""Testing the winner of a round against the other combinations of the discrete variables.

Swarms that start alike and search alike fall into the same wide basin, so their agreement says
little about a design in a sliver, or one that is several changes away. Here the discrete choice is
settled by comparison, and the swarms vote only on the real variables. SQP takes turns of 4 kinds:

1. It solves each swarm's own design.
2. It solves the winner's rivals, in the order of a screen's estimates. Those without promise have
   the winner's objective as a cutoff, and it stops when many of them in a row have brought no gain.
3. The screen saw only one basin of each combination's real variables. So it solves the closest
   rivals again, with the cutoff, from starts that are spread over the bounds.
4. It solves the winning combination again from the real variables of each swarm that disagrees.
   If they all end alike, the real variables have no other basin in sight.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..budget.effort import effort_for
from ..budget.enumeration import rival_grid
from ..budget.swarms import Round
from ..enumeration.scan import ROUNDINGS
from ..enumeration.screen import Rivals, screen_rivals
from ..execution.designs import map_designs
from ..execution.memory import Footprint
from ..model.batch import Batch
from ..model.model import Model
from ..model.ranking import best_index, clearly_beats, feasible_objective
from ..nlp.feasibility import best_of
from ..nlp.solve import solve_reals
from ..nlp.sqp import Goal
from ..pytree import float_type
from ..swarm.state import Design, Info, Swarm
from ..variables.numbering import Grid
from ..variables.space import Space
from ..xla.analysis.terms import Look
from ..xla.lanes import clip, finite, row_of, with_row
from ..xla.stages import stage
from ..xla.staging import traced_once, while_loop
from . import swarm_loop
from .finals import Finals, Found, Scales, agreeing
from .options import Options

_UNSCREENED = 16  # so few combinations all go to SQP
_LISTED, _LISTED_WITH_TIES = 512, 4096  # rivals that SQP may try, at most
_PATIENCE = 12  # rivals that SQP tries although the screen saw no promise in them
NEAR = 5e-3  # relative; an estimate so near the winner's objective still has promise
_RETRIED = 4  # rivals that are solved again from other starts
_CLOSE = 5e-2  # relative; a rival that is further behind the winner is not
_GAIN = 1e-6  # relative; a smaller one is no reason to try more


class Entries(NamedTuple):
    """What the swarms bring to the contest, along a leading axis."""

    rows: Array  # of each one's best `Design`
    scales: Scales
    evaluations: Array


def entries(swarm: Swarm) -> Entries:
    scales = Scales(swarm.tolerance[:, 0], swarm.weights[:, 0])
    return swarm_loop.transposed(Entries(swarm.best.rows[:, 0], scales, swarm.evaluations))


def blank_entries(model: Model, swarms: int) -> Entries:
    scales = Scales(*jnp.zeros((2, swarms, model.layout.size)))
    return Entries(jnp.zeros((swarms, model.space.size + 2)), scales, jnp.zeros(swarms))


class Contest(NamedTuple):
    grid: Grid  # of the rivals
    is_window: bool  # whether it holds only the values near the winner's
    iterations: int  # of SQP
    rounds: tuple[Round, ...]
    footprint: Footprint  # of one instance

    @classmethod
    def of(cls, model: Model, options: Options) -> "Contest":
        assert options.numbering
        grid = rival_grid(model, options.numbering, options.rival_width)
        size = model.space.size
        numbers = 2 * grid.size * size + 4 * grid.lanes * size * (model.layout.size + 2)
        footprint = Footprint(0, float_type().itemsize * numbers, 0, cpu_block=1)
        is_window = grid.size < options.numbering.size
        return cls(grid, is_window, effort_for(model).iterations, options.rounds, footprint)

    def hold(self, batch: Batch, own: tuple[Finals, Info | None, Entries], number: Array) -> Found:
        """End a round for a block of instances. Each array has an axis of swarms after theirs."""
        kept, history, fresh = own
        # All of an instance's designs are judged alike, in every round.
        pairs = zip(fresh.scales, kept.scales(batch.model), strict=True)
        scales = Scales(*(jnp.where(number == 0, new, old)[:, 0] for new, old in pairs))
        origin, rivals, screened = stage(batch.each)(self._rivals, kept, fresh, scales)
        # Beyond a window, only the swarms' own votes tell of what is there.
        may_vote = jnp.full(len(origin), number == 0 if self.is_window else True)
        spent = fresh.evaluations + screened[:, None] * (np.arange(fresh.rows.shape[1]) == 0)
        arrays = (kept, fresh._replace(scales=scales, evaluations=spent), rivals, origin, may_vote)
        finals = map_designs(batch, functools.partial(_take_turns, contest=self), *arrays)
        if history is None:
            return finals, None
        last = Round.at(self.rounds, number).last - 1
        return finals, swarm_loop.held_to_the_end(batch.model, history, finals, last)

    def _rivals(
        self, model: Model, kept: Finals, fresh: Entries, scales: Scales
    ) -> tuple[Array, Rivals, Array]:
        new, old = Design(fresh.rows.T), kept.solution(model)
        start = row_of(new.position, best_index(new), 1)
        if self.is_window:
            leader = best_of(old)
            is_ahead = feasible_objective(leader) < jnp.min(feasible_objective(new))
            start = jnp.where(is_ahead, leader.position, start)
        return self.rivals_of(model, start, scales)

    def rivals_of(
        self, model: Model, start: Array, scales: Scales, keeps_ties: bool = False
    ) -> tuple[Array, Rivals, Array]:
        """The grid's first cell with the reals of `start`, the rivals, and their evaluations."""
        space, widths = model.space, np.array(self.grid.radices)
        corner = clip(start - widths // 2, space.low, space.high - widths + 1)
        origin = jnp.where(space.whole, jnp.where(space.unordered, space.low, corner), start)
        if self.grid.size <= _UNSCREENED:
            positions, _ = self.grid.cells(space, origin, None, None)
            return origin, Rivals.unscreened(positions.T), jnp.zeros(())
        terms = model.term_sizes(start, Look.INSIDE)
        leeway = scales.tolerance + ROUNDINGS * jnp.finfo(origin.dtype).eps * finite(terms)
        return origin, *screen_rivals(
            model,
            self.grid,
            origin,
            leeway,
            _LISTED_WITH_TIES if keeps_ties else _LISTED,
            keeps_ties,
        )

    def surrounds(self, model: Model, origin: Array, position: Array) -> Array:
        """Whether the grid holds a design and all of its neighbours."""
        space = model.space
        last = origin + np.array(self.grid.radices) - 1
        above = (position > origin) | (origin == space.low)
        below = (position < last) | (last == space.high)
        return jnp.all((above & below) | ~space.whole | space.unordered)


def _spread(space: Space, count: int) -> Array:
    """Rows of points between the bounds. NumPy promises never to change this stream."""
    shares = jnp.asarray(np.random.RandomState(0).random_sample((count, space.size)))
    return (1 - shares) * space.low + shares * space.high


class _Turns(NamedTuple):
    finals: Finals  # of the swarms
    turn: Array  # counts the swarms once for their designs, twice for retries and twice for votes
    rival: Array  # the place of the next in the list
    stall: Array  # rivals without promise since the last gain


@traced_once
def _take_turns(
    model: Model,
    kept: Finals,
    fresh: Entries,
    rivals: Rivals,
    origin: Array,
    may_vote: Array,
    *,
    contest: Contest,
) -> Finals:
    """The kinds of turn share one loop, so that SQP is compiled once."""
    model = model.with_tolerance(fresh.scales.tolerance)
    space, swarms = model.space, len(kept.rows)
    estimates = jnp.append(rivals.estimates, jnp.inf)
    spread = _spread(space, 2 * swarms)
    retried = contest.grid.size if contest.grid.size <= _UNSCREENED else _RETRIED

    def take_turn(state: _Turns) -> _Turns:
        designs = state.finals.solution(model)
        leader = best_index(designs)
        best = best_of(designs)
        cutoff, estimate = feasible_objective(best), row_of(estimates, state.rival)
        is_outsider = estimate >= cutoff + NEAR * jnp.abs(cutoff)
        is_own = state.turn < swarms
        is_rival = (state.turn == swarms) & (estimate < jnp.inf) & (state.stall < _PATIENCE)
        is_vote = state.turn >= 3 * swarms
        is_retry = ~(is_own | is_rival | is_vote)
        retry = state.turn % (2 * swarms)
        is_close = row_of(estimates, retry % retried) < cutoff + _CLOSE * jnp.abs(cutoff)
        slot = jnp.where(is_rival | is_retry, leader, state.turn % swarms)
        own, held = Design(row_of(fresh.rows, slot)), Finals(row_of(state.finals.rows, slot))

        # If the list ended while there was promise in it, the rivals have not all been met.
        met_all = (rivals.estimates[-1] >= cutoff) | (contest.grid.size <= _LISTED)
        votes = is_vote & met_all & may_vote & ~row_of(agreeing(model, designs, best), slot)
        if contest.is_window:
            # It is too narrow if a swarm, or a rival that was worth a try, reached its edge.
            inside = functools.partial(contest.surrounds, model, origin)
            was_tried = np.arange(len(rivals.positions)) < state.rival
            votes &= jnp.all(~was_tried | rivals_inside)
            votes &= inside(best.position) & inside(held.solution(model).position)
        # From afar, SQP may end before it has converged. So a vote has a second turn, from there.
        start = jnp.where(state.turn < 4 * swarms, own.position, held.solution(model).position)
        start = jnp.where(space.whole & ~is_own, best.position, start)
        goal = Goal(
            cutoff=jnp.where(is_retry | (is_rival & is_outsider), cutoff, jnp.inf),
            believed_feasible=is_own & (own.violation == 0),
            wanted=is_own | is_rival | (is_retry & is_close) | (votes & (cutoff < jnp.inf)),
        )
        rival = row_of(rivals.positions, jnp.where(is_rival, state.rival, retry % retried))
        start = jnp.where(is_rival | is_retry, rival, start)
        start = jnp.where(is_retry & ~space.whole, row_of(spread, retry), start)
        found, spent = solve_reals(model, start, goal, contest.iterations)

        before = jnp.where(is_own, row_of(fresh.evaluations, slot), held.evaluations)
        new = Finals.of(fresh.scales, found, before + spent)
        new = new.unless_worse_than(model, held)
        gained = clearly_beats(found, best, _GAIN, _GAIN)
        return _Turns(
            finals=Finals(with_row(state.finals.rows, slot, new.rows)),
            turn=state.turn + ~is_rival,
            rival=state.rival + is_rival,
            stall=jnp.where(is_rival & ~gained, state.stall + is_outsider, 0),
        )

    rivals_inside = jax.vmap(functools.partial(contest.surrounds, model, origin))(rivals.positions)
    zero = jnp.int32(0)
    first = _Turns(kept, zero, zero, zero)
    return while_loop(lambda state: state.turn < 5 * swarms, take_turn, first).finals
