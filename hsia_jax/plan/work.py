"""The work model: what each stage of a search costs, and how much a default call may spend.

Work is counted from sizes and operations, never timed, so results repeat. Its unit is about a
nanosecond of one CPU core. The costs are round numbers, which only have to rank the stages and
bound a call. `python -m benchmarks.work` measures each against the clock, on problems of several
sizes.
"""

from ..enumeration.estimates import STEPS, SWEEPS
from ..model.model import Model
from ..model.piece import as_sqp_sees
from ..nlp.feasibility import examination_cost
from ..nlp.jacobian import has_local_steps, jacobian_cost
from ..nlp.qp import DENSE_LIMIT

# What a default call may spend. These are choices: a few seconds for the hardest problem.
SWARM_WORK = 2.6e9  # on the swarms' steps; a quarter of it where dives do most of the search
POLISH_WORK = 5e9  # on polish, from `FULL_SIZE` variables, and in proportion below that
FULL_SIZE = 40
BRANCHING_WORK = 4e9  # on a round of branch and bound
MULTISTART_WORK = 3e9  # on local search after that, if it ends without a proof
BRIEF_SCAN_WORK = 1e7  # on enumerating a linear model, for which branch and bound is often quicker
NETWORK_EFFORT = 0.2  # of all that, for a ReLU network, on whose many basins swarms seldom agree
MOST_REPAIR, MOST_REPAIR_WITH_DIVES = 1e6, 1.5e4  # on repairing one move
POOL_WORK = 2e7  # on the pairs of moves from one of the `alternatives`
SUBPROBLEM_WORK = 3e5  # on one subproblem of a Pareto front
# On estimating the discrete assignments: all of them, a window of them, and the narrowest window.
ALL_ESTIMATES, WINDOW_ESTIMATES, MOST_ESTIMATES = 3e6, 4e5, 3e7
FIRST_ROUND_WORK = 3e5  # on the steps of a first round whose assignments are enumerated

# The swarm's step. Its lanes are vectors, so an operation takes a fraction of a cycle.
_LANE_OPERATION = 0.15
MOVE_OPERATIONS = 20  # to draw and apply the move of one variable

# Going through every assignment of the discrete variables, which keeps next to no state.
_SCAN_OPERATION = 0.08  # one operation, in the lanes of a scan
_ASCENT_ROW, _ASCENT_ENTRY = 1.5, 1.2  # a row of the Jacobian and an entry, in a dual ascent

# SQP and repair, which work on one design in float64.
_ITERATION = 1000  # the bookkeeping of one iteration
_SWEEP_OPERATION = 0.25  # one of the model's operations, in one sweep of a Jacobian
_PIVOT, _PIVOT_ENTRY = 300, 0.5  # a pivot of the QP, and each entry of the matrices that it reads
_NEWTON_STEPS = 3  # that a repair usually takes
NEIGHBOUR_ITERATIONS = 8  # that SQP usually takes from a solved design to its neighbour

# A neighbour in a walk without real variables.
_NEIGHBOUR, _NEIGHBOUR_OPERATION = 30, 0.2  # its bookkeeping, and one of the model's operations
_NEIGHBOUR_VARIABLE, _NEIGHBOUR_CONSTRAINT = 4, 6  # to copy the one, and to weigh the other

# A dive's loop is too long to be one kernel, so each part has a large fixed cost.
_NODE, _NODE_OPERATION = 15_000, 2  # an iteration; an operation of the model or of the QP's set-up
_REFRESH, _REFRESH_OPERATION = 40_000, 0.17  # a new Hessian and its factor; an operation in those
_DIVE_PIVOT, _DIVE_PIVOT_ENTRY = 2500, 0.35  # as `_PIVOT` and `_PIVOT_ENTRY`


def polish_work(model: Model) -> float:
    """The most that all the swarms of a default call may spend on polish."""
    return POLISH_WORK * min(model.space.size / FULL_SIZE, 1)


def move_work(model: Model) -> float:
    """Moving one particle and evaluating it, without repair."""
    return _LANE_OPERATION * (MOVE_OPERATIONS * model.space.size + model.functions.cost)


def scan_work(model: Model) -> float:
    """Numbering, evaluating and ranking one design, in a scan of them all."""
    numbering = model.space.size + sum(v.shape[0] ** 2 for v, _ in model.space.arrangements())
    return _SCAN_OPERATION * (numbering + model.functions.cost + 2 * model.layout.size)


def estimate_work(model: Model) -> float:
    """Estimating how good one assignment of the discrete variables could be."""
    space = model.space
    evaluations = (space.real_count + 1) * _LANE_OPERATION * (3 * space.size + model.functions.cost)
    ascent = (SWEEPS * model.layout.size + 4) * (_ASCENT_ROW + _ASCENT_ENTRY * space.real_count)
    return STEPS * (evaluations + ascent)


def _linearisation_work(model: Model, active: float) -> float:
    """A Jacobian in the real variables, and a projection onto that many limits."""
    size, count = model.space.real_count, model.layout.size
    rows = count + 3 * size if size <= DENSE_LIMIT else 3 * count
    jacobian = _SWEEP_OPERATION * model.functions.cost * jacobian_cost(model)
    return _ITERATION + jacobian + active * (_PIVOT + _PIVOT_ENTRY * rows * size)


def repair_work(model: Model) -> float:
    """Repairing one move, after which about a third of the variables rest on a limit."""
    size = model.space.real_count
    active = min(size, model.layout.is_equality.sum() + size / 3)
    return _NEWTON_STEPS * _linearisation_work(model, active)


def iteration_work(model: Model) -> float:
    """One iteration of SQP, with half of the bounds active. It is zero if the model gets none."""
    if not has_local_steps(model):
        return 0
    size = model.space.real_count
    active_bounds = size / 2 if size <= DENSE_LIMIT else 0
    model = as_sqp_sees(model)
    return _linearisation_work(model, min(size, model.layout.size + active_bounds))


def evaluation_work(model: Model) -> float:
    """For each evaluation that SQP is charged."""
    return iteration_work(model) / examination_cost(as_sqp_sees(model))


def neighbour_work(model: Model) -> float:
    """Evaluating and ranking one neighbour, in a walk that solves no real variables."""
    ranking = _NEIGHBOUR_VARIABLE * model.space.size + _NEIGHBOUR_CONSTRAINT * model.layout.size
    return _NEIGHBOUR + _NEIGHBOUR_OPERATION * model.functions.cost + ranking


def dive_work(model: Model) -> tuple[float, float, float]:
    """In a dive: one iteration at a node, making its quadratic programme afresh, and one pivot."""
    size, count, cost = model.space.size, model.layout.size, model.functions.cost
    return (
        _NODE + _NODE_OPERATION * (cost + (count + size) * size),
        _REFRESH + _REFRESH_OPERATION * size * (cost + count * size + 3 * size**2),
        _DIVE_PIVOT + _DIVE_PIVOT_ENTRY * (count + 5 * size) * size,
    )


def branching_work(columns: int, rows: int) -> tuple[float, float, float]:
    """In branch and bound: a node, a pivot, and each row that a pivot changes."""
    size = columns + rows
    return 2000 + 15 * size + 0.1 * columns * rows, 500 + 10 * size, 10 + 0.7 * columns
