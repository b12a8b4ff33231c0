"""Solving for the real variables with the others held: sequential quadratic programming.

The iteration first *descends* to a KKT point. Then, if rounding or the iteration limit left it
infeasible, it *restores* feasibility by steps that ignore the objective. The best design met on
the way is kept, so a wrong or missing derivative wastes time and does no harm.

The arithmetic is float64, but every trial is rounded to the working dtype, which the user will get.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from chex import Numeric
from jax import Array

from ..model.ranking import CONSTRAINTS, OBJECTIVE, excess
from ..xla.fusion import choose
from ..xla.lanes import peak, times
from ..xla.staging import while_loop
from .feasibility import Limits, Point, Solution
from .jacobian import Reals
from .lattice import nearby_feasible
from .qp import DENSE_LIMIT, bfgs_update, find_direction, identity_factor

ITERATIONS = 160  # of descent, unless the caller counts the work
_FIRST_STEP = 0.3  # in units, that is, as a share of the range
_STRIKES = 3  # iterations in a row without promise that end the descent
_RESTORING_STEPS = 6
_RETREATS = 3
_LENIENCE, _NEARLY = 0.98, 100  # times the tolerances: the aim, and from how far it is taken
_MOST_ALLOWANCE = 1e-3  # the most that leaving a tolerance may cost, relative to the objective


class Goal(NamedTuple):
    """What SQP is to do. With neither phase, it judges the design and estimates multipliers."""

    descend: Array | bool = True
    restore: Array | bool = True
    cutoff: Array | float = jnp.inf  # give up once the objective clearly cannot get below this
    believed_feasible: Array | bool = False  # by the swarm, in its own precision
    wanted: Array | bool = True  # if not, it is left unexamined, as infinitely infeasible


AS_IT_STANDS = Goal(descend=False, restore=False)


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
    lenient: Array  # whether it aims only within the tolerances, since the limits contradict
    working: Array
    best: Solution  # its position holds the real variables only

    @property
    def descending(self) -> Array:
        return self.strikes < _STRIKES


def most_iterations(size: int) -> int:
    """The longest descent that is worth making in that many variables."""
    return 30 + 6 * min(size, DENSE_LIMIT)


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
        lenient=jnp.array(False),
        working=jnp.array(True),
        best=blank,
    )


def next_iterate(
    limits: Limits,
    reals: Reals,
    goal: Goal,
    state: Iterate,
    new: Point,
    iterations: Numeric = ITERATIONS,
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


def descend(
    look: Callable[[Reals], tuple[Limits, Point]],
    reals: Reals,
    count: int,
    goal: Goal,
    iterations: Numeric,
    hoists: bool,
) -> Iterate:
    """Run SQP on a model of that many constraints, which `look` examines."""

    def iterate(state: Iterate) -> Iterate:
        limits, new = look(reals.at(state.trial))
        return next_iterate(limits, reals, goal, state, new, iterations)

    first = first_iterate(reals.value, count)._replace(working=jnp.asarray(goal.wanted))
    return while_loop(lambda state: state.working, iterate, first, hoists)


def _offsets(limits: Limits, state: Iterate, point: Point | Solution) -> Array:
    """The constraints relative to their target: zero, or less where rounding needs the room."""
    margins = jnp.where(state.cautious, point.noise[CONSTRAINTS], 0) + limits.margins(point.noise)
    room = jnp.maximum(margins - limits.tolerance / 2, 0)
    return point.constraints + jnp.where(limits.is_equality, 0, room)


def _band(limits: Limits, state: Iterate) -> Array:
    return jnp.where(state.lenient, _LENIENCE * limits.tolerance, 0)


def _misses(limits: Limits, state: Iterate, point: Point | Solution) -> Array:
    return excess(_offsets(limits, state, point), limits.is_equality, _band(limits, state))


def _misses_by_rounding(limits: Limits, point: Point) -> Array:
    return limits.hold_up_to(point.constraints, point.noise) & (point.violation > 0)


def _retreat(limits: Limits, trial: Reals, goal: Goal, state: Iterate) -> Iterate:
    """Start again a few numbers uphill, if rounding had hidden a threshold from the swarm."""
    point = state.point
    crossed = goal.believed_feasible & (point.violation > 0) & ~_misses_by_rounding(limits, point)
    retreats = crossed & (state.taken == 1) & (state.retreats < _RETREATS)
    back = (
        trial.eps * 8**state.retreats * jnp.abs(trial.value) * jnp.sign(point.jacobian[OBJECTIVE])
    )
    afresh = first_iterate(trial.legal(trial.value + back), len(state.penalties))
    return choose(retreats, afresh._replace(retreats=state.retreats + 1), state)


def _merit_noise(state: Iterate, point: Point) -> Array:
    return point.noise[OBJECTIVE] + jnp.sum(state.penalties * point.noise[CONSTRAINTS])


def _is_best(limits: Limits, state: Iterate, new: Point) -> Array:
    """Whether the trial is the best so far, once each pays for leaning on its tolerances."""
    best = state.best
    charge = jnp.sum(state.penalties * (_misses(limits, state, best) - _misses(limits, state, new)))
    most = _MOST_ALLOWANCE * (jnp.abs(new.objective) + peak(new.jacobian[OBJECTIVE]))
    no_worse = new.objective <= best.objective + jnp.minimum(
        charge + _merit_noise(state, new), most
    )
    return (state.taken == 0) | (new.violation < best.violation) | ((new.violation == 0) & no_worse)


def _review(limits: Limits, state: Iterate, new: Point, trial: Reals) -> Iterate:
    """Accept or refuse the trial, and learn the curvature from it either way."""
    old = state.point
    multipliers = state.multipliers[: len(state.penalties)]
    first = state.taken == 0
    defined = new.violation < jnp.inf
    rise = new.values - old.values
    misses = _misses(limits, state, new)
    merit_rise = rise[OBJECTIVE] + jnp.sum(state.penalties * (misses - _misses(limits, state, old)))

    # A curved constraint makes a good step look bad by its second-order miss (the Maratos
    # effect), so a step also passes if it lowers the Lagrangian and strays only a little.
    weighted_rises = jnp.where(multipliers != 0, multipliers * rise[CONSTRAINTS], 0)
    lagrangian_rise = rise[OBJECTIVE] + jnp.sum(weighted_rises)
    length = peak(jnp.where(trial.unit > 0, (state.trial - state.value) / trial.unit, 0))
    steepness = peak(new.jacobian[CONSTRAINTS])
    stray = peak(jnp.where(steepness > 0, misses / steepness, 0))
    good = (merit_rise <= _merit_noise(state, new)) | (
        (lagrangian_rise < 0) & (stray < 0.05 * length)
    )
    accepted = first | (defined & (good | ~state.descending))

    change = new.jacobian - old.jacobian
    change = change[OBJECTIVE] + times(change[CONSTRAINTS].T, multipliers)
    factor = bfgs_update(
        state.factor, jnp.where(state.descending & defined, state.whitened, 0), change
    )
    gradient = new.jacobian[OBJECTIVE]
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


def _plan(limits: Limits, state: Iterate, reals: Reals, goal: Goal, iterations: Numeric) -> Iterate:
    """Choose the next trial, and decide whether to go on."""
    point = state.point
    count = len(state.penalties)
    descending = state.descending
    offsets = _offsets(limits, state, point)
    band = _band(limits, state)
    between = (jnp.where(limits.is_equality, -offsets - band, -jnp.inf), band - offsets)
    gradient = jnp.where(descending, point.jacobian[OBJECTIVE], 0)
    found = find_direction(
        reals,
        gradient,
        point.jacobian[CONSTRAINTS],
        between,
        state.factor,
        state.multipliers,
        (limits.tolerance - band) / 2,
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
        blurred = ~descending & goal.restore & _misses_by_rounding(limits, point)
        on_lattice = nearby_feasible(limits, reals, point, blurred & (state.restored % 3 == 2))
        trial = jnp.where(jnp.any(on_lattice != reals.value), on_lattice, trial)

    gain = jnp.abs(jnp.sum(gradient * found.step))
    converged = gain + jnp.sum(state.penalties * _misses(limits, state, point)) <= 2 * _merit_noise(
        state, point
    )
    hopeless = point.objective - 4 * gain > goal.cutoff
    grain = reals.eps * (jnp.abs(trial) + 1e-4 * reals.unit)
    stuck = jnp.all(jnp.abs(trial - reals.value) <= grain)
    futile = hopeless | (~found.consistent & (goal.cutoff < jnp.inf))  # these count double
    strikes = jnp.where(converged | hopeless | ~found.consistent, state.strikes + 1 + futile, 0)
    limit = jnp.where(goal.descend, jnp.minimum(most_iterations(len(trial)), iterations), 0)
    strikes = jnp.where(~descending | stuck | (state.taken >= limit), _STRIKES, strikes)
    restored = state.restored + (~descending).astype(float)
    curable = (
        ~hopeless & (found.consistent | (goal.cutoff == jnp.inf)) & (restored <= _RESTORING_STEPS)
    )
    is_nearly_met = (point.violation > 0) & (point.violation < _NEARLY * jnp.sum(limits.tolerance))
    return state._replace(
        trial=trial,
        whitened=jnp.where(share > 0, share * found.whitened, 0),
        multipliers=multipliers,
        radius=jnp.where(strikes < _STRIKES, state.radius, _FIRST_STEP),
        strikes=strikes,
        restored=restored,
        best=state.best._replace(converged=state.best.converged | (converged & descending)),
        cautious=state.cautious & found.consistent,
        lenient=state.lenient | (~found.consistent & ~descending & is_nearly_met),
        working=(strikes < _STRIKES) | (goal.restore & curable & (point.violation > 0)),
    )
