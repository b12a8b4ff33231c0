"""Relax and dive, as a large neighbourhood search.

A dive frees some of a design's discrete variables, and searches them by branch and bound on the
continuous relaxation, up to a limit on nodes. The share that is freed grows when a dive exhausts
its tree, and shrinks when it does not. Every few dives free all, from another relaxed point.
When that brings no more gains, dives free none and solve from shaken starts: basin hopping.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.model import Model
from ...model.ranking import CONSTRAINTS
from ...nlp.feasibility import Solution, no_worse_than
from ...variables.space import Uniform
from ...xla.float64 import rounded_to
from ...xla.fusion import choose
from ...xla.lanes import clip, finite
from ...xla.staging import when, while_loop
from .node import Node, Verdict, Workspace, iterate
from .relaxation import Relaxation
from .roots import freed_variables, kicked_bounds, reflected, shaken_point
from .tree import Rule, Tree

_NODES = 50
_PERIOD = 6  # dives from one that frees all to the next
_GROWTH, _SHRINKAGE = 1.2, 0.75
_KICKED = 0.5  # the share of dives that must change one variable, and may end a little worse
_THRESHOLD = 0.2  # how much worse at most, as a share of the gap above the relaxation
_SHAKEN = 0.3  # the share of dives that start away from the design
_RETURNS = 12  # after so many, the problem is taken to have one basin
_SPARE_DEPTH = 16


@dataclasses.dataclass(frozen=True)
class Dives:
    """Dives as a stage of polish. Its limits are those of a full search."""

    relaxes: bool  # whether it takes the ordered discrete variables as real
    patience: float  # dives without a better design, before hopping begins
    hops: float  # more without a better design, before it ends
    work: float
    least_work: float  # even in a short search, so that it can solve the real variables
    most_work: float  # times the search's share, which overrules that
    costs: tuple[float, float, float]  # the work of an iteration, of a new QP, and of a pivot

    def __str__(self) -> str:
        kinds = {"dives on the continuous relaxation": self.relaxes, "basin hopping": self.hops}
        return ", then ".join(itertools.compress(kinds, kinds.values()))

    def improve(
        self, model: Model, design: Solution, origin: Solution, uniform: Uniform, share: Array
    ) -> tuple[Solution, Array]:
        (position, objective), spent = _dive(model, design.position, uniform, self, share)
        position = rounded_to(model.traits.working_dtype, position)
        violation = jnp.where(objective < jnp.inf, 0, design.violation)
        return no_worse_than(design, Solution.scored(model, position, objective, violation)), spent


class _Found(NamedTuple):
    position: Array
    objective: Array  # infinite until it is feasible

    @property
    def cutoff(self) -> Array:
        """The objective that another design must be below, to count as better."""
        return self.objective - 2e-5 * finite(jnp.abs(self.objective)) - 1e-12


class _Search(NamedTuple):
    best: _Found
    current: _Found  # the design that dives begin from
    floor: Array  # the least objective of any relaxation
    share: Array  # of the variables, that a dive frees
    dives: Array
    stall: Array  # dives since the best design improved
    returns: Array  # hops in a row that came back to it
    cutoff: Array
    tree: Tree
    nodes: Array  # in this dive
    taken: Array  # iterations at this node
    workspace: Workspace
    work: Array
    evaluations: Array


def _dive(
    model: Model, position: Array, uniform: Uniform, stage: Dives, share: Array
) -> tuple[_Found, Array]:
    """The best legal design found, or else `position`, and the evaluations spent."""
    space = model.space
    relaxed = space.discrete & ~space.unordered & stage.relaxes
    work = jnp.maximum(share * stage.work, min(stage.work, stage.least_work))
    work = jnp.minimum(work, share * stage.most_work)
    patience, hops = (x * jnp.maximum(share, jnp.sqrt(share)) for x in (stage.patience, stage.hops))

    def is_hopping(search: _Search) -> Any:
        return not stage.relaxes or (stage.hops > 0 and search.stall > patience)

    relaxation = Relaxation.of(model, position, uniform(jnp.int32(0), 4, space.size))

    def advance(search: _Search) -> _Search:
        search, verdict = _solve_node(relaxation, relaxed, stage, is_hopping(search), search)
        search, over, exhausted = _next_node(relaxation, relaxed, uniform, search, verdict)
        return when(
            over,
            functools.partial(_next_dive, relaxation, relaxed, uniform, exhausted, is_hopping),
            search,
        )

    def unfinished(search: _Search) -> Array:
        return (search.work < work) & (search.stall < patience + hops) & (search.returns < _RETURNS)

    # The first dive frees nothing, and so solves the real variables of the design as it is.
    low, high = (jnp.where(space.discrete, position, end) for end in relaxation.coordinate_bounds)
    zero, infinity = jnp.zeros(()), jnp.full((), jnp.inf, float)
    first = _Search(
        best=_Found(position, infinity),
        current=_Found(position, infinity),
        floor=infinity,
        share=zero + 0.3,
        dives=jnp.int32(0),
        stall=zero,
        returns=zero,
        cutoff=infinity,
        tree=Tree.of(low, high, int(relaxed.sum()) + _SPARE_DEPTH),
        nodes=zero,
        taken=zero,
        workspace=Workspace.at(space.relax(position), model.layout.size),
        work=zero,
        evaluations=zero,
    )
    last = while_loop(unfinished, advance, first)
    return last.best, last.evaluations


def _solve_node(
    relaxation: Relaxation, relaxed: np.ndarray, stage: Dives, hopping: Any, search: _Search
) -> tuple[_Search, Verdict]:
    """One iteration at the node in hand. A leaf that settles below the cutoff is a new design."""
    space = relaxation.model.space
    tree = search.tree
    is_leaf = jnp.all((tree.low == tree.high) | ~relaxed)
    low, high = map(space.relax, (tree.low, tree.high))
    node = Node(low, high, search.cutoff, search.nodes == 0, is_leaf, search.taken)
    workspace, verdict = iterate(relaxation, search.workspace, node)

    found = _Found(jnp.where(space.discrete, tree.low, workspace.point), verdict.objective)
    accepted = verdict.not_pruned & is_leaf
    improved = accepted & (found.objective < search.best.cutoff)
    returned = ~improved & (
        jnp.abs(found.objective - search.best.objective) <= 1e-4 * jnp.abs(found.objective) + 1e-9
    )
    iteration, refresh, pivot = stage.costs
    spent = iteration + refresh * verdict.refreshed + pivot * verdict.pivots
    search = search._replace(
        best=choose(accepted & (found.objective < search.best.objective), found, search.best),
        current=choose(accepted, found, search.current),
        floor=jnp.where(
            verdict.not_pruned, jnp.minimum(search.floor, found.objective), search.floor
        ),
        stall=jnp.where(improved, 0, search.stall),
        returns=jnp.where(
            verdict.settled & hopping, (search.returns + 1) * returned, search.returns
        ),
        cutoff=jnp.where(accepted, found.cutoff, search.cutoff),
        nodes=search.nodes + verdict.settled,
        taken=jnp.where(verdict.settled, 0, search.taken + 1),
        workspace=workspace,
        work=search.work + spent,
        evaluations=search.evaluations
        + verdict.evaluations
        + 2 * (space.size + 1) * verdict.refreshed,
    )
    return search, verdict._replace(not_pruned=verdict.not_pruned & ~is_leaf)


def _next_node(
    relaxation: Relaxation, relaxed: np.ndarray, uniform: Uniform, search: _Search, verdict: Verdict
) -> tuple[_Search, Array, Array]:
    """Branch or backtrack, and say whether the dive is over and whether its tree is exhausted."""
    space = relaxation.model.space
    point = search.workspace.point
    place = clip(space.locate(point), search.tree.low, search.tree.high)
    noise, kind, guidance = uniform(2 * search.dives + 1, 3, space.size)
    has_design = search.best.objective < jnp.inf
    # Until there is one, most dives round up, which switches things on and is the safer way.
    rule = Rule(kind[0] * jnp.where(has_design, 1, 0.6), noise, has_design & (guidance[0] < 0.3))
    tree = search.tree.branched(
        verdict.not_pruned, relaxed, place, point, verdict.objective, rule, search.current.position
    )
    dead_end = verdict.settled & ~verdict.not_pruned
    tree, point, exhausted = tree.backtracked(dead_end, search.cutoff, point)
    search = search._replace(tree=tree, workspace=search.workspace._replace(point=point))
    return search, dead_end & (exhausted | (search.nodes >= _NODES)), exhausted


def _frees_all(search: _Search) -> Array:
    return (search.dives % _PERIOD == 1) | (search.best.objective == jnp.inf)


def _next_dive(
    relaxation: Relaxation,
    relaxed: np.ndarray,
    uniform: Uniform,
    exhausted: Array,
    is_hopping: Callable[[_Search], Any],
    search: _Search,
) -> _Search:
    """Adapt the share of the variables that a dive frees, and set up the next dive's root."""
    space = relaxation.model.space
    adapted = search.share * jnp.where(exhausted, _GROWTH, _SHRINKAGE)
    adapted = jnp.clip(adapted, min(2 / max(relaxed.sum(), 1), 1), 1)
    keeps_share = _frees_all(search) | (search.dives == 0) | is_hopping(search)
    share = jnp.where(keeps_share, search.share, adapted)
    search = search._replace(share=share, dives=search.dives + 1, stall=search.stall + 1)
    afresh, hopping = _frees_all(search), is_hopping(search)
    draws = uniform(2 * search.dives, 11, space.size)
    luck, seeds, fractions = draws[:3]
    for_order, for_kick, for_victim, for_side, for_threshold = draws[3:8, 0]
    for_shake, for_reach, for_hop = draws[8:, 0]

    design = search.current.position
    links = search.workspace.quadratic.jacobian[CONSTRAINTS] != 0
    freed = freed_variables(relaxed, design != space.low, links, share, luck, seeds, for_order)
    freed = jnp.where(hopping, False, freed | afresh & relaxed)
    low, high = (
        jnp.where(freed | ~space.discrete, end, design) for end in relaxation.coordinate_bounds
    )
    kicked = ~afresh & (for_kick < _KICKED)
    movable = kicked & freed & (low < high)
    low, high = kicked_bounds(design, low, high, movable, fractions, for_victim, for_side)

    # Threshold accepting lets the search cross plateaus and leave a local optimum.
    threshold = _THRESHOLD * for_threshold**2 * finite(search.best.objective - search.floor)
    as_good = 2 * search.current.objective - search.current.cutoff
    lenient = jnp.maximum(search.best.objective + threshold, as_good)
    cutoff = jnp.where(kicked, lenient, search.current.cutoff)
    cutoff = jnp.where(afresh, search.best.cutoff + threshold, cutoff)

    here = space.relax(design)
    shaken = shaken_point(
        relaxation, here, fractions, luck, for_reach, jnp.where(afresh, 1, for_hop)
    )
    shakes = (search.dives > 1) & (afresh | (for_shake < _SHAKEN) | hopping)
    if hopping is not False and not relaxation.model.layout.is_equality.all():
        shaken = reflected(relaxation, search.workspace.quadratic, shaken, shakes & hopping)
    workspace = search.workspace._replace(
        point=jnp.where(shakes, shaken, here),
        multipliers=jnp.where(afresh, 0, search.workspace.multipliers),
        outdated=jnp.array(True),
    )
    tree = search.tree._replace(low=low, high=high, depth=0 * search.tree.depth)
    return search._replace(tree=tree, workspace=workspace, nodes=0 * search.nodes, cutoff=cutoff)
