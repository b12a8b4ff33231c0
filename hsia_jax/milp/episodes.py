"""The order of work in branch and bound, as *episodes* that each search one box for a while.

1. If there is a start, its own discrete values.
2. The main tree, briefly. That is enough for many small models.
3. The root again and again, with more cuts. If they closed enough of the gap, the tree restarts.
4. The main tree, in turns with neighbourhoods of the incumbent (large neighbourhood search).
5. If the model has comparisons, the incumbent's own box, with room for rounding its real variables.

Every episode but those of the main tree puts its box on top of the stack, and drops what is left.
"""

import enum
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.linear.form import FormShape
from ..model.linear.program import Role
from ..variables.random import uniform
from ..xla.float64 import rounded_to
from ..xla.lanes import first_of, row_of
from ..xla.staging import when, while_loop
from .cuts import with_cuts, without_cuts
from .neighbourhoods import neighbourhood
from .presolve import NONE, Relaxed
from .tree import ABSOLUTE_GAP, COLD, Brancher, Tree

_GROWTH, _SHRINKAGE = 1.15, 0.8  # of a neighbourhood, after one that was searched in full or not
_FIRST_SHARE, _LEAST_SHARE, _MOST_SHARE = 0.3, 0.03, 0.9  # of the decisions, that it frees
_CUT_ROUNDS = 25  # at most
_STALL = 0.03  # of what cuts have gained; a round that adds less is the last
_PAYING = 0.25  # of the gap, that cuts must close to be kept
_NO_ROOM = 1e-7  # a miss so small is room that was asked for a variable whose value is mere drift
_VAST, _TRIAL = 10, 0.02  # a tree's likely work, and the work before it is judged, in budgets


class Episode(enum.IntEnum):
    START = 0
    FIRST = 1
    CUTS = 2
    TREE = 3
    NEARBY = 4
    ROUNDING = 5
    OVER = 6


# In usual nodes, each of four pivots.
_LENGTHS = {Episode.START: 60, Episode.FIRST: 60, Episode.TREE: 1000, Episode.NEARBY: 250}


class Course(NamedTuple):
    """The state of branch and bound between episodes, or between two nodes of one."""

    program: Relaxed
    tree: Tree
    episode: Array
    until: Array  # the work at which it ends
    turns: Array  # episodes so far
    aside: Array  # the main tree's `closed`, while another is searched
    roots: Array  # the root's bound without cuts, and with them
    relaxed: Array  # the variables at the root
    share: Array  # of the decisions, that a neighbourhood frees
    cutoff: Array  # when it began

    @property
    def is_aside(self) -> Array:
        return (self.episode != Episode.FIRST) & (self.episode != Episode.TREE)

    @property
    def design(self) -> Array:
        """The form's columns at the incumbent, or else at the last point that was looked at."""
        tree, program = self.tree, self.program
        point = jnp.where(tree.objective < jnp.inf, tree.best, tree.tableau.values)
        return program.scale * _on_near_bounds(program, point)[: len(program.cost)]

    @property
    def is_complete(self) -> Array:
        return self.bound >= self.tree.cutoff

    @property
    def bound(self) -> Array:
        """No design is better than this, in the units of the scaled program."""
        tree, step = self.tree, self.program.step
        bound = tree.stack.bound(jnp.where(self.is_aside, tree.stack.base, tree.stack.size))
        bound = jnp.minimum(bound, jnp.where(self.is_aside, self.aside, tree.closed))
        bound = jnp.maximum(bound, self.roots[1])
        bound = jnp.where(step > 0, jnp.maximum(step * jnp.ceil(bound / step - 1e-6), bound), bound)
        return jnp.where(bound >= tree.objective - 2 * ABSOLUTE_GAP, tree.objective, bound)


class Schedule(NamedTuple):
    """What stays the same through all the episodes."""

    shape: FormShape
    groups: np.ndarray  # for each variable of a box, the first that belongs to the same element
    is_ordered: np.ndarray  # and whether that element's values have an order
    gap: float
    costs: tuple[float, float, float]
    cuts: int  # rows that are kept for them
    work: float  # at most
    dtype: np.dtype  # to which the design will be rounded

    def _brancher(self, program: Relaxed) -> Brancher:
        groups = np.where(self.is_ordered, self.groups, np.arange(len(self.groups)))
        return Brancher(program, self.shape, groups, self.gap, self.costs)

    def _length(self, episode: Array) -> Array:
        """The work of an episode. One that only solves its box ends after any work."""
        node = self.costs[0] + 4 * (self.costs[1] + 10 * self.costs[2])
        return row_of(jnp.array([node * _LENGTHS.get(kind, 1e-3) for kind in Episode]), episode)

    def begin(
        self, program: Relaxed, is_hopeless: Array, capacity: int, start: Array | None
    ) -> Course:
        """`start` has the first integer columns of a known design, or NaN for some of them."""
        root = self._brancher(program).root
        tree = Tree.of(program, self.shape, capacity).with_root(root, ~is_hopeless)
        tree = tree._replace(stack=tree.stack._replace(base=tree.stack.size))
        if start is not None:
            box = root.at[:, : len(start)].set(
                jnp.where(jnp.isnan(start), root[:, : len(start)], start)
            )
            tree = tree.with_root(box, jnp.all((box >= root[0]) & (box <= root[1])) & ~is_hopeless)
        episode = jnp.int32(Episode.START)
        return Course(
            program=program,
            tree=tree,
            episode=episode,
            until=self._length(episode),
            turns=jnp.int32(0),
            aside=tree.closed,
            roots=jnp.full(2, -jnp.inf),
            relaxed=tree.best,
            cutoff=tree.cutoff,
            share=jnp.full((), _FIRST_SHARE, float),
        )

    def advance(self, course: Course, words: Array, work: Array) -> Course:
        """Go on until that much work is done. The last episode is never left unfinished."""

        def limit(course: Course) -> Array:
            return jnp.where(course.episode == Episode.ROUNDING, jnp.inf, work)

        def unfinished(course: Course) -> Array:
            return (course.episode != Episode.OVER) & (course.tree.work < limit(course))

        def play(course: Course) -> Course:
            until, most = jnp.minimum(course.until, limit(course)), 1.1 * self.work
            tree = self._brancher(course.program).explore(course.tree, until, most)
            is_over = (tree.stack.size <= tree.stack.base) | (tree.work >= course.until)
            return when(is_over, functools.partial(self._next, words), course._replace(tree=tree))

        return while_loop(unfinished, play, course, hoists=False)

    def _next(self, words: Array, course: Course) -> Course:
        """End an episode, and set up the one that follows."""
        last, course = course.episode, _ended(course)
        cuts_more = last == Episode.FIRST
        if len(self.groups):
            course, cuts_more = when(
                last == Episode.CUTS, lambda x: self._cut(x[0]), (course, cuts_more)
            )
        tree, compares = course.tree, self.shape.rows_of(Role.THRESHOLD).any()
        is_done = (tree.stack.size == 0) | (tree.work >= self.work) | course.is_complete
        is_roomy = (last == Episode.ROUNDING) | (tree.objective == jnp.inf) | ~compares
        following = {
            Episode.OVER: (last == Episode.ROUNDING) | (is_done & is_roomy),
            Episode.ROUNDING: is_done,
            Episode.FIRST: last == Episode.START,
            Episode.CUTS: cuts_more & bool(len(self.groups)),
            Episode.NEARBY: (last != Episode.NEARBY) | (tree.cutoff < course.cutoff),
        }
        episode = first_of([*following.values()], list(map(np.int32, (*following, Episode.TREE))))
        # A tree that is unlikely to be finished gets less of the work.
        is_vast = (1 - tree.stack.weight) * _VAST * self.work < tree.work - _TRIAL * self.work
        share = jnp.where(is_vast & (episode == Episode.TREE), 1 / _VAST, 1)
        until = tree.work + share * self._length(episode)
        until = jnp.where(is_done, until, jnp.minimum(until, self.work))
        course = course._replace(
            episode=episode, until=until, aside=tree.closed, cutoff=tree.cutoff
        )

        brancher = self._brancher(course.program)
        stack = tree.stack._replace(base=jnp.where(course.is_aside, tree.stack.size, 0))
        tree = tree._replace(stack=stack, cutoff=brancher.cutoff(tree.objective))

        def around_the_best(root: Array) -> Array:
            centre = jnp.where(tree.objective < jnp.inf, tree.best, course.relaxed)
            share = jnp.where(episode == Episode.NEARBY, course.share, 0)
            draws = functools.partial(uniform, words, course.turns)
            return neighbourhood(brancher, self.groups, centre, course.relaxed, share, draws)

        is_near = (episode == Episode.NEARBY) | (episode == Episode.ROUNDING)
        box = when(is_near, around_the_best, brancher.root) if len(self.groups) else brancher.root
        course = course._replace(
            tree=tree.with_root(box, course.is_aside & (episode != Episode.OVER))
        )
        return when(episode == Episode.ROUNDING, self._with_room, course) if compares else course

    def _with_room(self, course: Course) -> Course:
        """Leave room in each limit and comparison for rounding the incumbent's real variables."""
        program, count = course.program, len(course.program.cost)
        point = _on_near_bounds(program, course.tree.best)
        is_exact = ((point == program.low) | (point == program.high)) & (
            point == rounded_to(self.dtype, point)
        )
        errors = jnp.where(
            is_exact, 0, np.finfo(self.dtype).eps * jnp.abs(point) + program.tolerance
        )
        room = (
            jnp.abs(program.matrix[:, self.shape.integers :]) @ errors[self.shape.integers : count]
        )
        wanted = np.pad(self.shape.rows_of(Role.LIMIT, Role.THRESHOLD), (count, self.cuts))
        room = jnp.pad(room, (count, 0))
        room = jnp.where(
            wanted & (program.low <= -NONE) & (room > 0), room + 2 * program.tolerance, 0
        )
        # From a cold start no fixed integer enters the basis, where it could drift.
        tree = course.tree._replace(cutoff=jnp.full((), jnp.inf), start=jnp.int32(COLD))
        return course._replace(program=program._replace(margin=program.margin + room), tree=tree)

    def _cut(self, course: Course) -> tuple[Course, Array]:
        """After the root is solved, add a round of cuts, or else decide whether to keep them."""
        program, tree, (first, before) = course.program, course.tree, course.roots
        rounds, bound = course.turns - 3, tree.bound
        first = jnp.where(rounds == 0, bound, first)
        course = course._replace(
            roots=jnp.stack([first, jnp.maximum(before, bound)]), relaxed=tree.tableau.values
        )
        if not self.cuts:
            return course, jnp.array(False)
        gap = jnp.where(tree.objective < jnp.inf, tree.objective - first, 1e-3 * jnp.abs(first))
        gains = (rounds == 0) | (bound - before > _STALL * (bound - first))
        goes_on = gains & (tree.tableau.miss == 0) & (rounds < _CUT_ROUNDS)
        restarts = ~goes_on & (bound - first > _PAYING * gap)
        drops = ~goes_on & ~restarts
        program, tableau = when(
            goes_on,
            lambda x: with_cuts(*x, self.shape.integers, self.cuts),
            (program, tree.tableau),
        )
        program = when(drops, lambda program: without_cuts(program, self.cuts), program)
        tree = tree._replace(
            tableau=tableau,
            stack=tree.stack._replace(size=jnp.where(restarts, 0, tree.stack.size)),
            start=jnp.where(drops, COLD, tree.start),
            closed=jnp.where(restarts, jnp.inf, tree.closed),
            work=tree.work
            + goes_on * self.cuts / 3 * (2 * self.costs[0] + len(program.matrix) * self.costs[2]),
        )
        tree = tree.with_root(self._brancher(program).root, restarts, bound)
        return course._replace(program=program, tree=tree), goes_on


def _on_near_bounds(program: Relaxed, point: Array) -> Array:
    """A value that is within its tolerance of a bound, or beyond it, is put on it."""
    point = jnp.where(point < program.high - program.tolerance, point, program.high)
    return jnp.where(point > program.low + program.tolerance, point, program.low)


def _ended(course: Course) -> Course:
    """Take what an episode has shown, and go back to the main tree."""
    tree, stack, last = course.tree, course.tree.stack, course.episode
    change = jnp.where(stack.size <= stack.base, _GROWTH, _SHRINKAGE)
    share = jnp.clip(course.share * change, _LEAST_SHARE, _MOST_SHARE)
    is_roomy = (last == Episode.ROUNDING) & (jnp.abs(tree.tableau.miss) <= _NO_ROOM)
    count = jnp.where(course.is_aside, stack.base, stack.size)
    tree = tree._replace(
        stack=stack._replace(size=count, base=0 * count),
        best=jnp.where(is_roomy, tree.tableau.values, tree.best),
        closed=jnp.where(course.is_aside, course.aside, tree.closed),
    )
    return course._replace(
        tree=tree,
        episode=jnp.int32(Episode.TREE),
        turns=course.turns + 1,
        share=jnp.where(last == Episode.NEARBY, share, course.share),
    )
