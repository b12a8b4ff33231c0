"""Solving for the real variables with the others held: sequential quadratic programming.

The iteration first *descends* to a KKT point. Then, if rounding or the iteration limit left it
infeasible, it *restores* feasibility by steps that ignore the objective. The best design met on
the way is kept, so a wrong or missing derivative wastes time and does no harm.

The arithmetic is float64, but every trial lies on the search's own grid of numbers.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..model.model import Model
from ..xla.fusion import choose
from ..xla.lanes import times
from ..xla.staging import while_loop
from .feasibility import Limits, Point, Solution, examination_cost, examine
from .jacobian import Reals, has_local_steps
from .lattice import nearby_feasible
from .projection import peak
from .subproblem import bfgs_update, find_direction, identity_factor

ITERATIONS = 160  # of descent, unless the caller counts the work
_FIRST_STEP = 0.3  # in units, that is, as a share of the range
_STRIKES = 3  # iterations in a row without promise that end the descent
_RESTORING_STEPS = 6
_RETREATS = 3
_MOST_ALLOWANCE = 1e-3  # the most that leaving a tolerance may cost, relative to the objective


class Goal(NamedTuple):
    """With neither phase, a design is judged as it stands and its multipliers are estimated."""

    descend: Array | bool = True
    restore: Array | bool = True
    cutoff: Array | float = jnp.inf  # give up once the objective clearly cannot get below this
    believed_feasible: Array | bool = False  # by the swarm, in its own precision
    wanted: Array | bool = True  # if not, it is left unexamined, as infinitely infeasible


class Iterate(NamedTuple):
    taken: Array  # iterations
    trial: Array  # the real variables to examine next
    value: Array  # the real variables at the last accepted point
    point: Point
    whitened: Array  # the step from `value` to `trial`, in the factor's coordinates
    factor: Array
    multipliers: Array
    penalties: Array  # on each constraint's miss, in the merit function
    radius: Array
    strikes: Array
    restored: Array
    retreats: Array
    cautious: Array  # whether it aims far enough inside the inequalities to allow for rounding
    working: Array
    best: Solution  # its position holds the real variables only

    @property
    def descending(self) -> Array:
        return self.strikes < _STRIKES


def first_iterate(value: Array, constraints: int) -> Iterate:
    size = len(value)
    zero = jnp.zeros(())
    blank = Solution.blank(value, constraints, size)
    jacobian = jnp.zeros((constraints + 1, size))
    return Iterate(
        taken=zero,
        trial=value,
        value=value,
        point=Point(blank.values, jacobian, blank.noise, zero),
        whitened=jnp.zeros(size),
        factor=identity_factor(size),
        multipliers=blank.multipliers,
        penalties=jnp.zeros(constraints),
        radius=zero + _FIRST_STEP,
        strikes=zero,
        restored=zero,
        retreats=zero,
        cautious=jnp.array(True),
        working=jnp.array(True),
        best=blank,
    )


def next_iterate(
    limits: Limits,
    reals: Reals,
    goal: Goal,
    state: Iterate,
    new: Point,
    iterations: int = ITERATIONS,
) -> Iterate:
    """Take in the model's values at `state.trial`, and choose the next trial."""
    trial = reals.at(state.trial)
    improved = _is_best(limits, state, new)
    state = _review(limits, state, new, trial)
    state = _plan(limits, state, reals.at(state.value), goal, iterations)
    best = choose(improved, Solution.of(trial.value, new, state.multipliers), state.best)
    best = best._replace(converged=state.best.converged)
    state = state._replace(taken=state.taken + 1, best=best)
    return _retreat(limits, trial, goal, state) if goal.believed_feasible is not False else state


def solve_reals(
    model: Model, position: Array, goal: Goal, iterations: int = ITERATIONS
) -> tuple[Solution, Array]:
    """Improve and judge a design, and count the evaluations."""
    reals = Reals.of(model, position)
    first = first_iterate(reals.value, model.layout.size)
    if not has_local_steps(model):
        judged = Solution.of(position, examine(model, position, reals), first.multipliers)
        return judged, jnp.full((), examination_cost(model), float)

    def iterate(state: Iterate) -> Iterate:
        new = examine(model, position, reals.at(state.trial))
        return next_iterate(Limits.of(model), reals, goal, state, new, iterations)

    if not (reals.coarse and model.functions.has_thresholds):
        goal = goal._replace(believed_feasible=False)
    first = first._replace(working=jnp.asarray(goal.wanted))
    last = while_loop(lambda state: state.working, iterate, first)
    best = last.best._replace(position=model.space.with_reals(position, last.best.position))
    return best, (last.taken + last.retreats) * examination_cost(model)


def _offsets(limits: Limits, state: Iterate, point: Point | Solution) -> Array:
    """The constraints relative to their target: zero, or less where rounding needs the room."""
    margins = jnp.where(state.cautious, point.noise[1:], 0) + limits.margins(point.noise)
    room = jnp.maximum(margins - limits.tolerance / 2, 0)
    return point.values[1:] + jnp.where(limits.is_equality, 0, room)


def _misses(limits: Limits, state: Iterate, point: Point | Solution) -> Array:
    offsets = _offsets(limits, state, point)
    return jnp.where(limits.is_equality | (offsets > 0), jnp.abs(offsets), 0)


def _is_blurred(limits: Limits, point: Point) -> Array:
    """Whether it is infeasible by no more than rounding."""
    within_noise = jnp.all(limits.excess(point.values[1:], -point.noise[1:]) == 0)
    return within_noise & (point.violation > 0)


def _retreat(limits: Limits, trial: Reals, goal: Goal, state: Iterate) -> Iterate:
    """Start again a few numbers uphill, if rounding had hidden a threshold from the swarm."""
    point = state.point
    crossed = goal.believed_feasible & (point.violation > 0) & ~_is_blurred(limits, point)
    retreats = crossed & (state.taken == 1) & (state.retreats < _RETREATS)
    back = trial.eps * 8**state.retreats * jnp.abs(trial.value) * jnp.sign(point.jacobian[0])
    afresh = first_iterate(trial.legal(trial.value + back), len(state.penalties))
    return choose(retreats, afresh._replace(retreats=state.retreats + 1), state)


def _noise(state: Iterate, point: Point) -> Array:
    return point.noise[0] + jnp.sum(state.penalties * point.noise[1:])


def _is_best(limits: Limits, state: Iterate, new: Point) -> Array:
    """A design that leans on its tolerance is charged what meeting the constraint would cost."""
    best = state.best
    charge = jnp.sum(state.penalties * (_misses(limits, state, best) - _misses(limits, state, new)))
    most = _MOST_ALLOWANCE * (jnp.abs(new.values[0]) + peak(new.jacobian[0]))
    no_worse = new.values[0] <= best.values[0] + jnp.minimum(charge + _noise(state, new), most)
    return (state.taken == 0) | (new.violation < best.violation) | ((new.violation == 0) & no_worse)


def _review(limits: Limits, state: Iterate, new: Point, trial: Reals) -> Iterate:
    """Accept or refuse the trial, and learn the curvature from it either way."""
    old = state.point
    multipliers = state.multipliers[: len(state.penalties)]
    first = state.taken == 0
    defined = new.violation < jnp.inf
    rise = new.values - old.values
    misses = _misses(limits, state, new)
    merit_rise = rise[0] + jnp.sum(state.penalties * (misses - _misses(limits, state, old)))

    # A curved constraint makes a good step look bad by its second-order miss (the Maratos
    # effect), so a step also passes if it lowers the Lagrangian and strays only a little.
    lagrangian_rise = rise[0] + jnp.sum(jnp.where(multipliers != 0, multipliers * rise[1:], 0))
    length = peak(jnp.where(trial.unit > 0, (state.trial - state.value) / trial.unit, 0))
    steepness = peak(new.jacobian[1:])
    stray = peak(jnp.where(steepness > 0, misses / steepness, 0))
    good = (merit_rise <= _noise(state, new)) | ((lagrangian_rise < 0) & (stray < 0.05 * length))
    accepted = first | (defined & (good | ~state.descending))

    change = new.jacobian - old.jacobian
    change = change[0] + times(change[1:].T, multipliers)
    factor = bfgs_update(
        state.factor, jnp.where(state.descending & defined, state.whitened, 0), change
    )
    gradient = new.jacobian[0]
    blocked = jnp.where(gradient > 0, trial.value <= trial.low, trial.value >= trial.high)
    steepest = peak(jnp.where(blocked, 1e-3 * gradient, gradient))
    grown = jnp.maximum(state.radius, 3 * length)
    value, point, radius = choose(
        accepted, (state.trial, new, grown), (state.value, old, 0.3 * length)
    )
    return state._replace(
        value=value,
        point=point,
        factor=factor * jnp.where(first & (steepest > 0), jnp.sqrt(_FIRST_STEP / steepest), 1),
        radius=radius,
    )


def _plan(limits: Limits, state: Iterate, reals: Reals, goal: Goal, iterations: int) -> Iterate:
    """Choose the next trial, and decide whether to go on."""
    point = state.point
    count = len(state.penalties)
    descending = state.descending
    offsets = _offsets(limits, state, point)
    between = (jnp.where(limits.is_equality, -offsets, -jnp.inf), -offsets)
    gradient = jnp.where(descending, point.jacobian[0], 0)
    found = find_direction(
        reals,
        gradient,
        point.jacobian[1:],
        between,
        state.factor,
        state.multipliers,
        limits.tolerance / 2,
    )
    multipliers = jnp.where(descending, found.multipliers, state.multipliers)
    fair = 1.5 * jnp.abs(multipliers[:count])
    state = state._replace(penalties=jnp.maximum(fair, (fair + state.penalties) / 2))

    length = peak(found.step)
    share = jnp.where(length > state.radius, state.radius / length, 1)
    share = jnp.where((length < jnp.inf) & (~descending | goal.descend), share, 0)
    trial = reals.moved(jnp.where(share > 0, share * found.step, 0))
    on_bound = (share == 1) & found.consistent & (found.multipliers[count:] != 0)
    trial = jnp.where(
        on_bound, jnp.where(found.multipliers[count:] > 0, reals.high, reals.low), trial
    )

    if reals.coarse and len(trial) > 1 and count:
        blurred = ~descending & goal.restore & _is_blurred(limits, point)
        on_lattice = nearby_feasible(limits, reals, point, blurred & (state.restored % 3 == 2))
        trial = jnp.where(jnp.any(on_lattice != reals.value), on_lattice, trial)

    gain = jnp.abs(jnp.sum(gradient * found.step))
    converged = gain + jnp.sum(state.penalties * _misses(limits, state, point)) <= 2 * _noise(
        state, point
    )
    hopeless = point.values[0] - 4 * gain > goal.cutoff
    grain = reals.eps * (jnp.abs(trial) + 1e-4 * reals.unit)
    stuck = jnp.all(jnp.abs(trial - reals.value) <= grain)
    futile = hopeless | (~found.consistent & (goal.cutoff < jnp.inf))  # these count double
    strikes = jnp.where(converged | hopeless | ~found.consistent, state.strikes + 1 + futile, 0)
    limit = jnp.where(goal.descend, min(30 + 6 * len(trial), iterations), 0)
    strikes = jnp.where(~descending | stuck | (state.taken >= limit), _STRIKES, strikes)
    restored = state.restored + (~descending).astype(float)
    curable = (
        ~hopeless & (found.consistent | (goal.cutoff == jnp.inf)) & (restored <= _RESTORING_STEPS)
    )
    return state._replace(
        trial=trial,
        whitened=jnp.where(share > 0, share * found.whitened, 0),
        multipliers=multipliers,
        radius=jnp.where(strikes < _STRIKES, state.radius, _FIRST_STEP),
        strikes=strikes,
        restored=restored,
        best=state.best._replace(converged=state.best.converged | (converged & descending)),
        cautious=state.cautious & found.consistent,
        working=(strikes < _STRIKES) | (goal.restore & curable & (point.violation > 0)),
    )
