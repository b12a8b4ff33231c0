"""Branch and bound, depth first: a stack of open nodes, and the visit to one of them.

A node is a *box*: the bounds of each integer column, and of the two rows that say how far each
maximum is above its operands. A *decision* is an integer column or a maximum.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.linear.form import FormShape
from ..xla.lanes import clip, row_of, take, with_row
from ..xla.sparse import any_of, copy_of_row, greatest, map_flagged, sum_of
from ..xla.staging import when, while_loop
from .presolve import ROUNDING, Relaxed
from .simplex import Tableau, dual_bound, reachable

ABSOLUTE_GAP = 1e-7  # in units of a usual cost
_FOR_ROUNDING = 5e-6  # of the relative gap, since the design will be rounded
_TIE = 1e-6  # the weight of what only breaks ties
_PIVOTS = 20  # at one node, for each variable
# What a node may take over from the last: all, only the basis, or nothing. Each retry takes less.
WARM, BASIS, COLD = range(3)
_BOUND, _WEIGHT = range(2)


class Stack(NamedTuple):
    """The open nodes, of which those below the `base` are set aside."""

    boxes: Array  # (capacity, 2, variables of a box)
    notes: Array  # for each: its parent's bound, its share of the tree, its branch and its length
    size: Array
    base: Array

    def bound(self, count: Array) -> Array:
        """The least bound of the lowest `count` nodes."""
        return jnp.min(
            jnp.where(np.arange(len(self.notes)) < count, self.notes[:, _BOUND], jnp.inf)
        )

    @property
    def weight(self) -> Array:
        """The share of the tree that is open, if every branch halves its parent."""
        return sum_of(jnp.where(np.arange(len(self.notes)) < self.size, self.notes[:, _WEIGHT], 0))

    def pushed(self, wanted: Any, box: Array, *note: Any) -> "Stack":
        """The last place is never in use, so it can be written to even if that is not `wanted`."""
        notes = with_row(self.notes, self.size, jnp.array(note, float))
        return Stack(with_row(self.boxes, self.size, box), notes, self.size + wanted, self.base)

    def has_room(self, nodes: int) -> Array:
        return self.size + nodes < len(self.boxes)


class Tree(NamedTuple):
    """All that changes from node to node. Objectives are those of the scaled program."""

    tableau: Tableau
    stack: Stack
    box: Array  # of the node in hand
    bound: Array  # and its bound
    start: Array  # of the next node: `WARM`, `BASIS` or `COLD`
    best: Array  # the variables of the incumbent
    objective: Array  # of the incumbent; infinite until there is one
    cutoff: Array  # a node whose bound is at least this is closed
    closed: Array  # the least bound of any part of the search space that was closed
    pseudocosts: Array  # for each branch, and then for all: the sum of its gains, and their count
    nodes: Array
    work: Array

    @classmethod
    def of(cls, program: Relaxed, shape: FormShape, capacity: int) -> "Tree":
        box = jnp.zeros((2, shape.integers + 2 * shape.pairs))
        zero, infinity = jnp.int32(0), jnp.full((), jnp.inf)
        return cls(
            tableau=jax.tree.map(jnp.zeros_like, jax.eval_shape(Tableau.of, program)),
            stack=Stack(jnp.zeros((capacity, *box.shape)), jnp.zeros((capacity, 4)), zero, zero),
            box=box,
            bound=infinity,
            start=jnp.int32(COLD),
            best=jnp.zeros(len(program.low)),
            objective=infinity,
            cutoff=infinity,
            closed=infinity,
            pseudocosts=jnp.zeros((2 * (shape.integers + shape.pairs) + 1, 2)),
            nodes=jnp.zeros(()),
            work=jnp.zeros(()),
        )

    def with_root(self, box: Array, wanted: Any, bound: Any = -jnp.inf) -> "Tree":
        stack = self.stack.pushed(wanted & self.stack.has_room(1), box, bound, 1, 0, 0)
        return self._replace(stack=stack, start=jnp.maximum(self.start, BASIS))


class Brancher(NamedTuple):
    """What stays the same while a tree is searched."""

    program: Relaxed
    shape: FormShape
    groups: np.ndarray  # for each variable of a box, the first of its ordered indicators, or itself
    gap: Any
    costs: tuple[float, float, float]  # the work of a node, of a pivot, and of a row in a pivot

    def explore(self, tree: Tree, until: Array, most: Any) -> Tree:
        """Visit nodes `until` that much work is done. Only the `most` work interrupts one."""
        program = self.program
        is_boxed = np.arange(len(program.low)) < len(program.cost) + 2 * self.shape.pairs
        low, high = reachable(program.low, program.high)
        low, high = jnp.where(is_boxed, low, program.low), jnp.where(is_boxed, high, program.high)

        def wanted(tree: Tree) -> Array:
            return (tree.stack.size > tree.stack.base) & (tree.work < until)

        def pivots(tree: Tree) -> Array:
            tableau = tree.tableau
            is_cut_off = (tableau.objective >= tree.cutoff + ABSOLUTE_GAP) & (tree.start == WARM)
            goes_on = (tableau.effort[0] < _PIVOTS * len(low)) & (self._work(tree) < most)
            is_open = (tableau.miss != 0) & ~tableau.is_blocked & (tree.bound < tree.cutoff)
            return is_open & goes_on & ~is_cut_off

        def pivot(tree: Tree) -> Tree:
            return tree._replace(tableau=tree.tableau.pivoted())

        def visit(tree: Tree) -> Tree:
            return self._close(while_loop(pivots, pivot, self._open(low, highest, tree)))

        highest = high - program.margin
        return while_loop(wanted, visit, tree, hoists=False)

    @property
    def root(self) -> Array:
        """The box that holds every design."""
        return jnp.stack([self.boxed(self.program.low), self.boxed(self.program.high)])

    def boxed(self, variables: Any) -> Any:
        """The entries of the variables that a box has."""
        count, xp = len(self.program.cost), variables.__array_namespace__()
        branches = variables[count : count + 2 * self.shape.pairs]
        return xp.concatenate([variables[: self.shape.integers], branches])

    def _unboxed(self, entries: Array, variables: Array) -> Array:
        integers, branches = jnp.split(entries, [self.shape.integers])
        variables = lax.dynamic_update_slice(variables, integers, [0])
        return lax.dynamic_update_slice(variables, branches, [len(self.program.cost)])

    def cutoff(self, objective: Array) -> Array:
        """The objective that a design must be below, to be worth finding after that one."""
        share = max(self.gap / 2, self.gap - _FOR_ROUNDING)
        gain = jnp.maximum(share * jnp.abs(objective + self.program.offset), ABSOLUTE_GAP)
        gain = jnp.maximum(gain, (1 - 1e-4) * self.program.step)
        return jnp.where(objective < jnp.inf, objective - gain, jnp.inf)

    def _work(self, tree: Tree) -> Array:
        pivots, rows = tree.tableau.effort
        return tree.work + self.costs[0] + self.costs[1] * pivots + self.costs[2] * rows

    def _open(self, low: Array, high: Array, tree: Tree) -> Tree:
        """Take the node on top of the stack, and give the tableau its bounds."""
        stack = tree.stack._replace(size=tree.stack.size - 1)
        box = copy_of_row(stack.boxes, stack.size)
        bound = copy_of_row(stack.notes[:, _BOUND], stack.size)
        tableau = when(tree.start == COLD, lambda _: Tableau.of(self.program), tree.tableau)
        low, high = self._unboxed(box[0], low), jnp.minimum(self._unboxed(box[1], high), high)
        tableau = tableau.within(low, high, self.program.tolerance, tree.start != WARM)
        return tree._replace(tableau=tableau, stack=stack, box=box, bound=bound)

    def _close(self, tree: Tree) -> Tree:
        """Bound the node in hand. Then prune it, take its design, branch, or else try it again."""
        program, count = self.program, tree.stack.size
        low, high = map(self._unboxed, tree.box, (program.low, program.high))
        own, reduced = dual_bound(program, tree.tableau, low, high)
        bound = jnp.where(own > tree.bound, own, tree.bound)
        tree = _learnt(tree, bound)._replace(bound=bound, work=self._work(tree))
        is_solved = (tree.tableau.miss == 0) & (bound < tree.cutoff)
        tree = when(is_solved, functools.partial(self._expand, own, reduced), tree)
        is_left = tree.stack.size == count
        retries = is_left & (bound < tree.cutoff) & (tree.start < COLD)
        return tree._replace(
            stack=tree.stack._replace(size=tree.stack.size + retries),
            start=jnp.where(retries, tree.start + 1, WARM),
            closed=jnp.minimum(tree.closed, jnp.where(is_left & ~retries, bound, jnp.inf)),
            nodes=tree.nodes + 1,
        )

    def _expand(self, bound: Array, reduced: Array, tree: Tree) -> Tree:
        """Branch, unless the node's optimum is a design. `bound` goes with the `reduced` costs."""
        if not len(self.groups):
            return self._take(tree)
        integers, tableau = self.shape.integers, tree.tableau
        values = take(jnp.append(tableau.basic, tableau.nonbasic), self.boxed(tableau.places))
        floors = jnp.where(np.arange(len(values)) < integers, jnp.floor(values), tree.box[0])
        distances = self._sides(values - floors, floors + 1 - values)
        tolerance = self.boxed(self.program.tolerance)
        is_far = distances > self._sides(tolerance, tolerance)
        decision, score, side = self._choose(tree, distances, is_far[0] & is_far[1])

        def branch(tree: Tree) -> Tree:
            box = _fixed_by_cost(tree.box, reduced[:integers], tree.cutoff - bound)
            stack, is_full = tree.stack, ~tree.stack.has_room(2)
            weight = copy_of_row(stack.notes[:, _WEIGHT], stack.size) / 2
            for child, wanted in ((1 - side, ~is_full), (side, True)):
                distance = row_of(row_of(distances, child), decision)
                note = (tree.bound, weight, 2 * decision + child, distance)
                half = self._child(box, decision, child, values, floors)
                stack = stack.pushed(wanted, half, *note)
            lost = jnp.where(is_full, tree.bound, tree.cutoff)
            return tree._replace(stack=stack, closed=jnp.minimum(tree.closed, lost))

        return when(score == 0, self._take, when(score > 0, branch, tree))

    def _sides(self, falls: Any, rises: Any) -> Any:
        """For each decision, the entries of the variables that its two children move.

        An integer falls in the first child and rises in the second. Of a maximum's two rows, one
        falls to zero in each.
        """
        integers, decisions = self.shape.integers, self.shape.integers + self.shape.pairs
        xp = falls.__array_namespace__()
        return xp.stack([falls[:decisions], xp.concatenate([rises[:integers], falls[decisions:]])])

    def _choose(self, tree: Tree, distances: Array, is_open: Array) -> tuple[Array, Array, Array]:
        """The open decision whose children both promise to cost most, its score, and the cheaper.

        The promise adds a pseudocost to the penalty of Driebeck and Tomlin, which is the cost of
        the child's first pivot. The penalty alone tells which child is cheaper.
        """
        tableau, rows = tree.tableau, len(tree.tableau.matrix)
        variables = self.boxed(np.arange(len(tableau.places), dtype=np.int32))
        moved = jnp.asarray(self._sides(variables, variables))
        usual = (tree.pseudocosts[-1, 0] + 1e-9) / (tree.pseudocosts[-1, 1] + 1)

        def promise(decision: Array, side: int) -> tuple[Array, Array]:
            place = row_of(tableau.places, row_of(moved[side], decision))
            rises = (side == 1) & (decision < self.shape.integers)
            _, rate = tableau.ratio_test(place, jnp.where(rises, 1.0, -1.0))
            own = jnp.abs(row_of(tableau.reduced, place - rows))
            penalty = jnp.where(place < rows, 1 / jnp.maximum(rate, 1e-9), own)
            gains, count = row_of(tree.pseudocosts, 2 * decision + side)
            pseudocost = (gains + usual / 2) / (count + 1 / 2)
            distance = row_of(distances[side], decision)
            first_pivot = distance * (penalty + _TIE * pseudocost)
            return distance * (penalty + pseudocost) + 1e-9, first_pivot

        def score(decision: Array) -> Array:
            (first, one), (second, other) = promise(decision, 0), promise(decision, 1)
            return jnp.where(one < other, -1, 1) * first * second

        scores = map_flagged(score, is_open)
        decision, best = greatest(jnp.abs(scores))
        return decision, best, (row_of(scores, decision) > 0).astype(jnp.int32)

    def _child(
        self, box: Array, decision: Array, side: Array, values: Array, floors: Array
    ) -> Array:
        """The box on one side of a decision. An indicator splits its whole group in two."""
        (low, high), places = box, np.arange(len(self.groups))
        rises = (side == 1) & (decision < self.shape.integers)
        is_it = places == decision + jnp.where(rises, 0, side * self.shape.pairs)
        if np.any(self.groups != places):
            others = (self.groups == row_of(jnp.asarray(self.groups), decision)) & ~is_it
            last, mass = greatest((others & (values > 1e-9)) * 1.0)
            beyond = others & ((places > decision) == (last > decision))
            high = jnp.where(jnp.where(rises, beyond, others & ~beyond) & (mass > 0), 0, high)
            is_it &= ~rises | (mass == 0)
        return jnp.stack(
            [jnp.where(is_it & rises, floors + 1, low), jnp.where(is_it & ~rises, floors, high)]
        )

    def _take(self, tree: Tree) -> Tree:
        """Make the node's optimum the incumbent, if the program's own rows confirm it."""
        program, count = self.program, len(self.program.cost)
        x = tree.tableau.values[:count]
        x = jnp.where(np.arange(count) < self.shape.integers, jnp.round(x), x)
        point, objective = jnp.append(x, program.matrix @ x), sum_of(program.cost * x)
        misses = jnp.abs(point - clip(point, program.low, program.high))
        holds = ~any_of(~(misses <= 100 * program.tolerance + 10 * ROUNDING * jnp.abs(point)))
        wins = holds & (objective < tree.objective)
        return tree._replace(
            best=jnp.where(wins, point, tree.best),
            objective=jnp.where(wins, objective, tree.objective),
            cutoff=jnp.where(wins, self.cutoff(objective), tree.cutoff),
        )


def _fixed_by_cost(box: Array, reduced: Array, gap: Array) -> Array:
    """Shut out the integer values whose reduced cost alone is more than the gap."""
    (low, high), reduced = box, jnp.pad(reduced, (0, box.shape[1] - len(reduced)))
    steps = jnp.floor(gap / jnp.abs(reduced))
    low, high = (
        jnp.where((reduced < 0) & (high - steps > low), high - steps, low),
        jnp.where((reduced > 0) & (low + steps < high), low + steps, high),
    )
    return jnp.stack([low, high])


def _learnt(tree: Tree, bound: Array) -> Tree:
    """Add what the branch to the node in hand has gained to the pseudocosts."""
    _, _, branch, distance = copy_of_row(tree.stack.notes, tree.stack.size)
    gain = (jnp.minimum(bound, tree.cutoff) - tree.bound) / distance
    sample = jnp.where(
        (gain < jnp.inf) & (distance > 1e-4), jnp.array([jnp.maximum(gain, 0), 1]), 0
    )
    sums = tree.pseudocosts
    for row in (branch.astype(jnp.int32), jnp.int32(len(sums) - 1)):
        sums = with_row(sums, row, row_of(sums, row) + sample)
    return tree._replace(pseudocosts=sums)
