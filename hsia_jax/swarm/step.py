"""The swarm step that every method and every driver shares."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.batch import Batch
from ..model.model import Model
from ..model.ranking import excess, feasible_objective, magnitudes
from ..results.fields import Info
from ..variables.random import Attempt, Noise, Purpose, tick
from ..variables.sampling import scatter
from ..variables.space import Box
from ..xla.lanes import any_reaches, total
from ..xla.staging import repeat
from . import storage
from .method import Mover, Trial
from .state import Clock, Design, Swarm

# Moves positions toward the constraints where a mask is set, and counts each swarm's evaluations.
Repair: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
# Given the number of a try, draws and repairs the moves that a mask wants, and counts likewise.
_Draw: TypeAlias = Repair
# Given positions and a mask of those wanted, gives rows to keep and a mask of those that fail.
_Judge: TypeAlias = Repair

_FIRST_SPEED = 0.2  # the greatest initial velocity, as a share of each range


def first_positions(box: Box, particles: int, words: Array, index: Array, start: Any) -> Array:
    """Scatter the particles, then seed up to half of them with known designs.

    `start` is None or `(variables, designs, swarms)`. Swarms take turns if there are too many. A
    design with gaps, which are NaN, seeds several particles, and each keeps its own values there.
    """
    position = scatter(box, Noise(words, tick(-1)), particles)
    if start is None:
        return position
    designs, half = start.shape[1], max(particles // 2, 1)
    places = jnp.arange(half, dtype=index.dtype)[:, None]
    turn = (index * min(designs, half) + places) % designs
    seeds = jnp.take_along_axis(start, turn[None], 1)
    is_given = ~jnp.isnan(seeds)
    is_given &= ((places < designs) | ~jnp.all(is_given, 0))[None]
    return position.at[:, :half].set(jnp.where(is_given, seeds, position[:, :half]))


def first_swarm(
    box: Box,
    method: Mover,
    words: Array,
    first: Design,
    weights: Array,
    tolerance: Array,
    constrained: bool = True,
) -> Swarm:
    """Swarms whose first positions have been evaluated."""
    noise = Noise(words, tick(-1))
    (fraction,) = noise.fractions(Purpose.VELOCITY, box.space.size, method.particles, 1)
    best = first.leader()
    return Swarm(
        position=first.position,
        velocity=_FIRST_SPEED * (2 * fraction - 1) * (box.warp(box.high) - box.warp(box.low)),
        violation=first.violation,
        personal_best=first,
        best=best,
        weights=weights,
        tolerance=tolerance,
        words=words,
        evaluations=jnp.full(words.shape[1], method.particles, float),
        memory=method.remember(first, best, constrained),
    )


def init(
    batch: Batch, method: Mover, words: Array, index: Array, start: Any, elite: Array | None = None
) -> Swarm:
    """Scatter and evaluate swarms. The last particle of each starts at its `elite`, if any."""
    position = first_positions(batch.box, method.particles, words, index, start)
    if elite is not None:
        last = jnp.arange(method.particles)[:, None] == method.particles - 1
        position = jnp.where(last & ~jnp.isnan(elite[:, None]), elite[:, None], position)
    layout = batch.model.layout
    position, objective, constraints, _, weights, tolerance = batch.sample(position)
    violation = _weighted_excess(constraints, layout.is_equality, tolerance, weights)
    first = Design.of(position, objective, violation)
    return first_swarm(batch.box, method, words, first, weights, tolerance, layout.size > 0)


class _Tries(NamedTuple):
    made: Array
    discarded: Array  # for each particle
    repairs: Array  # evaluations, for each swarm
    kept: Any = None  # in the end, the `Design` of each particle's last try

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "_Tries":
        return cls(jnp.int32(0), jnp.zeros(shape, jnp.int32), jnp.zeros(shape[1]))

    @property
    def waiting(self) -> Array:
        return self.discarded == self.made

    def counted(self, broken: Array, repairs: Array) -> "_Tries":
        discarded = self.discarded + (self.waiting & broken).astype(jnp.int32)
        return _Tries(self.made + 1, discarded, self.repairs + repairs, self.kept)

    def repeated(self, batch: Batch, most: int, body: Callable[..., "_Tries"]) -> "_Tries":
        def unfinished(tries: _Tries) -> Array:
            # One condition for the block: one for each swarm would put a select on every array.
            return (tries.made < most) & any_reaches(tries.discarded, tries.made)

        return repeat(batch.on_cpu, most, unfinished, body, self)


def _resample(batch: Batch, swarm: Swarm, draw: _Draw, allowed: Array, most: int) -> _Tries:
    """Draw each move until it meets the separate constraints, and only then run the objective.

    A draw is a function of its number, so the loop keeps only the number of each particle's try,
    and that try is made again at the end. This is faster than keeping positions.
    """

    def discard(tries: _Tries) -> _Tries:
        position, repairs = draw(tries.made, tries.waiting)
        return tries.counted(_breaks(batch, swarm, position) & (allowed == 0), repairs)

    tries = _Tries.none(allowed.shape).repeated(batch, most - 1, discard)
    position, repairs = draw(tries.discarded, jnp.ones(allowed.shape, bool))
    design = _score(batch, swarm, position, _screen(batch, swarm, position))
    return tries._replace(repairs=tries.repairs + repairs, kept=design)


def _resample_kept(batch: Batch, swarm: Swarm, draw: _Draw, allowed: Array, most: int) -> _Tries:
    """`_resample` for a method that can only make the same try for all particles."""

    def screen(position: Array, wanted: Array) -> tuple[Array, Array]:
        return position, _breaks(batch, swarm, position) & (allowed == 0)

    tries = _redraw(batch, draw, screen, swarm.position, most)
    return tries._replace(kept=_score(batch, swarm, tries.kept, _screen(batch, swarm, tries.kept)))


def _resimulate(batch: Batch, swarm: Swarm, draw: _Draw, allowed: Array, most: int) -> _Tries:
    """Draw each move until it meets the constraints of an `Evaluation`, at a whole run a try."""

    def simulate(position: Array, wanted: Array) -> tuple[Array, Array]:
        design = _score(batch, swarm, position, jnp.zeros(allowed.shape), wanted)
        return design.rows, design.violation > allowed

    tries = _redraw(batch, draw, simulate, swarm.personal_best.rows, most)
    return tries._replace(kept=Design(tries.kept))


def _redraw(batch: Batch, draw: _Draw, judge: _Judge, like: Array, most: int) -> _Tries:
    """Keep the judge's rows for each particle's first try that passes, or else for its last."""

    def attempt(tries: _Tries) -> _Tries:
        position, repairs = draw(tries.made, tries.waiting)
        rows, is_broken = judge(position, tries.waiting)
        tries = tries._replace(kept=storage.replaced(tries.waiting, rows, tries.kept))
        return tries.counted(is_broken, repairs)

    tries = _Tries.none(like.shape[1:])._replace(kept=like).repeated(batch, most, attempt)
    return tries._replace(discarded=jnp.minimum(tries.discarded, most - 1))


def _try_moves(
    batch: Batch, method: Mover, swarm: Swarm, clock: Clock, repair: Repair | None
) -> tuple[Trial, Array, Array]:
    """Each particle's trial, and each swarm's count of draws and of evaluations in repair."""
    constrained = batch.model.layout.size > 0
    most = method.tries if constrained else 1
    plan, allowed = storage.plan(method, batch.box, swarm, clock)

    def draw(number: Array, wanted: Array) -> tuple[Array, Array]:
        position = storage.draw(method, batch.box, swarm, plan, Attempt(number, most))
        return repair(position, wanted) if repair else (position, jnp.zeros(()))

    screens = most == 1 or batch.model.functions.constraints.count
    resample = _resample if method.draws_apart else _resample_kept
    tries = (resample if screens else _resimulate)(batch, swarm, draw, allowed, most)
    draws = method.particles + (total(tries.discarded) if most > 1 else 0)
    trial = Trial(tries.kept, tries.kept.within(allowed), plan, constrained)
    return trial, jnp.asarray(draws, float), tries.repairs


def accept(box: Box, method: Mover, swarm: Swarm, trial: Trial) -> Swarm:
    """Move the particles whose trial was accepted. The others stop where they are."""
    move = box.warp(trial.design.position) - box.warp(swarm.position)
    swarm = swarm._replace(velocity=jnp.where(trial.accepted, move, 0))
    return storage.moved(method.update(swarm, trial), trial)


def step(
    batch: Batch, method: Mover, swarm: Swarm, clock: Clock, repair: Repair | None, most: Any = None
) -> tuple[Swarm, Callable[[], Info]]:
    """Move every particle once. Also return a function that reports on it, which few need.

    With a `most` for evaluations, schedules follow the share of it that is spent. A swarm runs out
    of them in the step that would pass it, and gains nothing from that step or a later one.
    """
    before = swarm
    if most is not None:
        clock = clock._replace(spent=swarm.evaluations / most)
    trial, draws, repairs = _try_moves(batch, method, swarm, clock, repair)
    swarm = accept(batch.box, method, swarm, trial)
    swarm = swarm._replace(evaluations=swarm.evaluations + draws + repairs)
    if most is not None:
        spent = before._replace(evaluations=most)
        swarm = jax.tree.map(functools.partial(jnp.where, swarm.evaluations > most), spent, swarm)

    def share(flags: Array, count: Any) -> Array:
        return jnp.minimum(total(flags.astype(float)) / count, 1)  # which rounding could pass

    def report() -> Info:
        best = feasible_objective(swarm.best)[0]
        return Info(
            best=-best if batch.model.maximize else best,
            feasible_share=share(swarm.violation == 0, method.particles),
            discarded_share=1 - share(trial.accepted, draws),
            evaluations=swarm.evaluations,
        )

    return swarm, report


def _separate(batch: Batch, position: Array) -> list[Any]:
    """Each array of constraints that has a function of its own, and None for the others."""
    absent = [None] * batch.model.functions.objective.count
    return batch.model.functions.arranged(batch.map(Model.constraints, position), absent)


def _screen(batch: Batch, swarm: Swarm, position: Array) -> Array:
    """The violation of the separate constraints, which does not cost a run of the objective."""
    return _violation(batch, swarm, _separate(batch, position), position.shape[1:])


def _breaks(batch: Batch, swarm: Swarm, position: Array) -> Array:
    """Whether `_screen` would be above zero, which takes less work to find."""
    constraints, layout = _separate(batch, position), batch.model.layout
    parts = zip(
        constraints, layout.split(layout.is_equality), layout.split(swarm.tolerance), strict=True
    )
    found = (_any_broken(*part) for part in parts if part[0] is not None)
    return functools.reduce(jnp.logical_or, found, jnp.zeros(position.shape[1:], bool))


def _score(
    batch: Batch, swarm: Swarm, position: Array, screened: Array, wanted: Array | None = None
) -> Design:
    """Run the objective function, and add any violation in its `Evaluation` to `screened`."""
    objective, *simulated = batch.map(Model.objective, position, wanted)
    if not simulated:
        return Design.of(position, objective[0], screened)
    absent = [None] * batch.model.functions.constraints.count
    constraints = batch.model.functions.arranged(absent, simulated)
    violation = screened + _violation(batch, swarm, constraints, screened.shape)
    return Design.of(position, objective[0], violation)


def _violation(
    batch: Batch, swarm: Swarm, constraints: list[Array | None], shape: tuple[int, ...]
) -> Array:
    """Sum the violation straight from the model's results, so that they are never stored."""
    layout = batch.model.layout
    limits = map(layout.split, (layout.is_equality, swarm.tolerance, swarm.weights))
    parts = [part for part in zip(constraints, *limits, strict=True) if part[0] is not None]
    return functools.reduce(jnp.add, (_weighted_excess(*part) for part in parts), jnp.zeros(shape))


def _any_broken(constraints: Array, is_equality: np.ndarray, tolerance: Array) -> Array:
    broken = ~(magnitudes(constraints, is_equality[:, None, None]) <= tolerance)
    return broken[0] if len(broken) == 1 else total(broken.astype(constraints.dtype)) > 0


def _weighted_excess(
    constraints: Array, is_equality: np.ndarray, tolerance: Array, weights: Array
) -> Array:
    """The violation of one array of constraints, which is infinite if any of them is NaN."""
    terms = excess(constraints, is_equality[:, None, None], tolerance) * weights
    return terms[0] if len(terms) == 1 else total(terms)
