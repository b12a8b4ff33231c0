"""A weighted tabu walk over the discrete variables.

Each move goes to the best neighbour that does not undo a recent move, even if it is worse or
infeasible. Neighbours rank by the objective plus weighted violations, each scaled by its usual
change in a step. At a local minimum the broken constraints gain weight, or the objective if none
is broken, as in Feasibility Jump. A walk of a few moves has no time to learn weights, and ranks by
the feasibility rules.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.ranking import CONSTRAINTS, OBJECTIVE, best_index, clearly_beats
from ..nlp.feasibility import Limits, Solution
from ..variables.arrangements import Arrangement, Kind, Permutation
from ..variables.space import Space
from ..xla.fusion import choose
from ..xla.lanes import entry_of, finite, least, row_of, take, times
from .neighbours import Shift, cycle_crossovers, lanes_for, pair_count, rearrangements, single_steps

# (designs, which are wanted, the best so far, whether they are the starts) -> judged, evaluations
# For a walk without weights it must leave out the unwanted designs, and may give just the best.
Evaluate: TypeAlias = Callable[[Array, Array, Solution, Array], tuple[Solution, Array]]

DRAWS = 4  # rows of random numbers for each move
_LONGEST_TENURE = 10
_LEAST_SHARE = 0.04  # of the lanes, for each kind of move
_GAIN = 0.3  # of a weight, at a local minimum
_DECAY = 0.98
_SMOOTHING = 0.1
# A gain must be larger than rounding, or equal designs would take turns for ever.
_ROUNDINGS, _RELIEF = 16, 1e-3


class WalkState(NamedTuple):
    position: Array
    values: Array
    weights: Array  # of the objective, then of each constraint
    scales: Array
    directions: Array  # of each variable's last move
    tabu_until: Array
    items_tabu_until: Array  # for each option of each arrangement
    mix: Array  # how often each kind of move of an order has been chosen of late
    best: Solution
    moves: Array
    stall: Array
    evaluations: Array


class Neighbours(NamedTuple):
    designs: Array
    allowed: Array
    items: Array  # the two that a rearrangement moves, or -1
    kinds: Array
    luck: Array


def first_walk(space: Space, position: Array, constraints: int, reals: int) -> WalkState:
    items = sum(len(variable.labels) for variable, _ in space.arrangements())
    blank = Solution.blank(position, constraints, reals)
    zero, by_variable, by_row = jnp.zeros(()), jnp.zeros(len(position)), blank.values
    return WalkState(
        position=position,
        values=by_row,
        weights=by_row + 1,
        scales=by_row,
        directions=by_variable,
        tabu_until=by_variable,
        items_tabu_until=jnp.zeros(items),
        mix=jnp.full(len(Kind) * bool(items), 1 / len(Kind)),
        best=blank,
        moves=jnp.int32(0),
        stall=zero,
        evaluations=zero,
    )


def neighbours_of(space: Space, state: WalkState, starts: Array, draws: Array) -> Neighbours:
    """The designs that the walk may move to, one for each column of `draws`; at first `starts`."""
    lanes = draws.shape[1]
    groups = space.arrangements()
    counts = _lanes_for_arrangements(space, lanes)
    ends = np.cumsum([lanes - sum(counts), *counts])
    designs, is_tabu, items = _steps(space, state, draws[:3, : ends[0]])
    kinds = jnp.zeros(lanes, jnp.int32)
    if groups:
        shares = jnp.cumsum(state.mix + _LEAST_SHARE) / (1 + len(Kind) * _LEAST_SHARE)
        kinds = jnp.sum(draws[2] > shares[:-1, None], 0, dtype=jnp.int32)
    offset = 0
    for (variable, part), own in zip(groups, map(slice, ends, ends[1:]), strict=True):
        if own.stop > own.start:
            found = _rearrangements(variable, part, state, offset, kinds[own], draws[:, own])
            designs, is_tabu, items = map(
                jnp.concatenate, zip((designs, is_tabu, items), found, strict=True)
            )
        offset += len(variable.labels)

    first = state.moves == 0
    starts_in_lanes = jnp.concatenate([starts, jnp.zeros((lanes - len(starts), 1)) + starts[0]])
    designs = jnp.where(first, starts_in_lanes, designs)
    allowed = jnp.where(first, np.arange(lanes) < len(starts), ~is_tabu)
    return Neighbours(designs, allowed, items, kinds, draws[-1, 0])


def _rearrangements(
    variable: Arrangement, part: slice, state: WalkState, offset: int, kinds: Array, draws: Array
) -> tuple[Array, Array, Array]:
    """The neighbours in one arrangement, which of them are tabu, and the items that they move.

    A crossover counts as tabu, so that it is taken only if it is the best design yet.
    """
    moves = -(-len(kinds) * pair_count(variable) // lanes_for(variable))
    designs, items = rearrangements(variable, part, state.position, kinds[:moves], draws[:, :moves])
    held = take(state.items_tabu_until, offset + items) > state.moves
    is_tabu = jnp.all(held, 1) if isinstance(variable, Permutation) else jnp.any(held, 1)
    if crossings := len(kinds) - moves:
        places = (jnp.arange(crossings, dtype=jnp.int32) + state.moves) % variable.shape[0]
        crossed = cycle_crossovers(part, state.best.position, state.position, places)
        designs = jnp.concatenate([designs, crossed])
    padding = ((0, crossings), (0, 0))
    is_tabu = jnp.pad(is_tabu, padding[0], constant_values=True)
    return designs, is_tabu, jnp.pad(offset + items, padding, constant_values=-1)


def _item_tenures(space: Space, luck: Array) -> Array:
    """How long each item stays tabu: a share of its arrangement's size."""
    groups = [variable for variable, _ in space.arrangements()]
    sizes = np.repeat([v.shape[0] for v in groups], [len(v.labels) for v in groups])
    return 1 + jnp.floor(sizes * (1 / 6 + luck / 2))


def _lanes_for_arrangements(space: Space, lanes: int) -> list[int]:
    wanted = [
        lanes_for(variable) * bool(pair_count(variable)) for variable, _ in space.arrangements()
    ]
    room = lanes - min(2 * int(np.sum(space.discrete & ~space.arranged)), lanes // 2)
    return [count * min(room, sum(wanted)) // max(sum(wanted), 1) for count in wanted]


def _steps(space: Space, state: WalkState, draws: Array) -> tuple[Array, Array, Array]:
    """The neighbours in the variables that move alone, which of them are tabu, and no items."""
    lanes = draws.shape[1]
    items = jnp.full((lanes, 2), -1, jnp.int32)
    if not lanes or not np.any(space.discrete & ~space.arranged):
        return jnp.tile(state.position, (lanes, 1)), jnp.ones(lanes, bool), items
    designs, (ours, theirs) = single_steps(space, state.position, draws)

    def undoes(change: Shift) -> Array:
        last, until = (take(x, change.variable) for x in (state.directions, state.tabu_until))
        goes_back = change.direction == -last
        if space.unordered.any():
            goes_back |= take(jnp.asarray(space.unordered), change.variable)
        return goes_back & (change.direction != 0) & (until > state.moves)

    stays = (ours.direction == 0) & (theirs.direction == 0)
    return designs, undoes(ours) | undoes(theirs) | stays, items


def next_walk(
    space: Space,
    limits: Limits,
    eps: float,
    state: WalkState,
    offered: Neighbours,
    found: Solution,
    weighted: bool = True,
) -> WalkState:
    """Take in the judged candidates, move to one, and update what is tabu."""
    first = state.moves == 0
    lane = best_index(found)
    top = entry_of(found, lane)
    improved = first | clearly_beats(top, state.best, _ROUNDINGS * eps, _RELIEF)
    position = top.position
    if weighted:
        # A new best feasible design is taken even if it is tabu.
        aspires = first | (improved & (top.violation == 0))
        state, scores = _weigh(limits, state, offered, found, aspires)
        lane = jnp.where(aspires, lane, jnp.argmin(scores))
        reached = (row_of(found.position, lane), row_of(found.values, lane))
        can_move = aspires | (row_of(scores, lane) < jnp.inf)
        position, values = choose(can_move, reached, (state.position, state.values))
        state = state._replace(values=values)

    shift = jnp.where(space.discrete & ~first, jnp.sign(position - state.position), 0)
    tenure = 2 + jnp.floor(offered.luck * min(space.discrete.sum() / 3, _LONGEST_TENURE))
    if space.arranged.any():
        moved = jnp.any(np.arange(len(state.items_tabu_until)) == offered.items[lane][:, None], 0)
        until = state.moves + _item_tenures(space, offered.luck)
        used = (np.arange(len(Kind)) == offered.kinds[lane]).astype(float)
        state = state._replace(
            items_tabu_until=jnp.where(moved & ~first, until, state.items_tabu_until),
            mix=state.mix + _SMOOTHING / 4 * (used - state.mix),
        )
    return state._replace(
        position=position,
        directions=jnp.where(shift != 0, shift, state.directions),
        tabu_until=jnp.where(shift != 0, state.moves + tenure, state.tabu_until),
        best=choose(improved, top, state.best),
        moves=state.moves + 1,
        stall=jnp.where(improved, 0, state.stall + 1),
    )


def _weigh(
    limits: Limits, state: WalkState, offered: Neighbours, found: Solution, aspires: Array
) -> tuple[WalkState, Array]:
    """Update the weights, and score each lane: infinite if the walk may not move there."""

    def costs(values: Array) -> Array:
        return finite(
            jnp.concatenate([values[..., :1], limits.excess(values[..., CONSTRAINTS])], -1)
        )

    changes = finite(jnp.abs(found.values - state.values))
    changes *= (offered.allowed & (state.moves > 0))[:, None]
    allowed = offered.allowed & (found.violation < jnp.inf)
    # To turn a tour round, or to change a variable that is unused, is no step at all.
    is_idle = jnp.all(changes <= 1e-12 * jnp.abs(state.values), 1)
    is_idle &= (offered.items[:, 0] >= 0) | (jnp.sum(offered.designs != state.position, 1) == 1)
    allowed &= ~is_idle | (offered.luck < 0.1)
    if len(state.weights) == 1:  # there is only the objective
        return state, jnp.where(allowed, found.values[:, OBJECTIVE], jnp.inf)

    movers = jnp.sum((changes > 0).astype(float), 0)
    usual = jnp.sum(changes, 0) / jnp.maximum(movers, 1)
    pace = jnp.where(state.scales == 0, 1, _SMOOTHING) * (movers > 0)
    scales = state.scales + pace * (usual - state.scales)
    penalties = state.weights / jnp.where(scales > 0, scales, 1)
    scores = jnp.where(allowed, times(costs(found.values), penalties), jnp.inf)

    here = costs(state.values)
    stuck = ~aspires & (least(scores) >= jnp.sum(here * penalties))
    broken = here[CONSTRAINTS] > 0
    gaining = stuck & jnp.append(~jnp.any(broken), broken)
    weights = 1 + (state.weights - 1) * jnp.where(stuck, _DECAY, 1) + _GAIN * gaining
    return state._replace(weights=weights, scales=scales), scores
