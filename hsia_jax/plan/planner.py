"""The one place that chooses a search and its stages. It sees a model's structure, not its data."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from ..enumeration.assignments import PATIENCE, Assignments
from ..enumeration.scan import SHORTLIST, Enumeration
from ..execution.memory import Footprint, TooLargeError
from ..execution.rounds import Round
from ..local.flips import Flips
from ..local.sqp import Examination, Sqp, Verdict
from ..local.starts import Starts
from ..local.walks import Walk
from ..milp.search import BranchAndBound
from ..model.linear.form import FormShape, shape_of
from ..model.linear.program import NotLinearError
from ..model.model import Model
from ..nlp.sqp import ITERATIONS
from ..pytree import float_type
from ..swarm.method import Mover
from ..swarm.search import Swarms
from ..variables.numbering import Grid, Numbering
from ..variables.sampling import FRESH_STARTS
from ..variables.space import Space
from .options import Options
from .plan import Plan, Stage
from .rounds import USUAL_PARTICLES, FullSearch, with_effort
from .stages import (
    DIVE_EQUALITIES,
    polish_stages,
    reals_need_dives,
    sqp_stage,
    stages_after_branching,
    walk_sizes,
)
from .work import (
    ALL_ESTIMATES,
    BRANCHING_WORK,
    BRIEF_SCAN_WORK,
    MOST_ESTIMATES,
    NEIGHBOUR_ITERATIONS,
    NETWORK_EFFORT,
    SUBPROBLEM_WORK,
    WINDOW_ESTIMATES,
    branching_work,
    estimate_work,
    iteration_work,
    polish_work,
    scan_work,
)

_LEAST_LANES, _MOST_LANES = 256, 4096  # in a row of an enumeration
_AT_ONCE = 12  # instances of a cheap model that are enumerated together
_ASSIGNMENT_LANES, _MOST_ASSIGNMENTS = 256, 2**16
# How many values of an ordered variable the assignments take, and what estimating them may cost.
_WIDTHS = (
    (2**31, ALL_ESTIMATES),
    (48, WINDOW_ESTIMATES),
    (24, WINDOW_ESTIMATES),
    (16, MOST_ESTIMATES),
)
_LEAST_DEPTH, _MOST_DEPTH = 128, 512  # of the stack of branch and bound
_FEWEST_CUTS, _MOST_CUTS = 6, 32
_BRANCHING_BUDGET = ("work", "capacity", "cuts")
_BRANCHING_STEPS = 100  # in a round, at least
_MOST_STEPS = 2**31 - 1  # they are numbered in int32
_MOST_EFFORT = 10_000
_SQP_ITERATIONS = 2000  # that an enumeration of assignments must be able to afford
_SUBPROBLEM_SHARE, _SUBPROBLEM_STEPS = 1 / 8, 12  # of a full search, at most; and the least steps


def make_plan(model: Model, options: Options, in_rounds: bool = True) -> Plan:
    """The plan of a solve. Unless it may go `in_rounds`, it is one full search by swarms."""
    if (options.steps or 0) > _MOST_STEPS:
        raise TooLargeError(f"`steps` is {options.steps:,}. Pass at most {_MOST_STEPS:,}.")
    if options.effort > _MOST_EFFORT:
        raise TooLargeError(f"`effort` is {options.effort:g}. Pass at most {_MOST_EFFORT:,}.")
    full, numbering = _full_search(model, options.method), options.numbering
    if options.steps == 0:
        return _polish_only(model, options, full.stages)
    if options.swarms or options.steps or not (in_rounds and options.method.is_open):
        reason = "`swarms` or `steps` was given, which asks for swarms with a fixed budget."
        if not (options.swarms or options.steps):
            fault = "is not `Adaptive`" if options.method.polish else "has no polish"
            reason = f"The method {fault}, which asks for one full search by swarms."
        rounds = full.single_round(options.steps or full.steps)
        budget = with_effort(options, options.swarms or full.swarms, rounds)
        return _swarms(full, options, *budget, reason)
    designs = numbering.size if numbering and not numbering.continuous else math.inf
    scan = designs * scan_work(model)
    is_small = scan <= min(options.effort, 1) * full.swarms * full.work
    if not (is_small and (scan <= BRIEF_SCAN_WORK or options.alternatives)):
        try:
            return _branch_and_bound(model, options, shape_of(model, options.levels))
        except NotLinearError as error:
            obstacle = str(error)
    if numbering and is_small:
        # A grid that is about square keeps both its rows and its columns small.
        lanes = int(np.clip(4 * math.isqrt(numbering.size), _LEAST_LANES, _MOST_LANES))
        return _enumeration(model, options, Grid.of(numbering.radices, lanes))
    reason = f"{obstacle} Its designs are too many to evaluate, or traced bounds hide how many."
    if model.space.real_count:
        reason = f"{obstacle} It has real variables, so its designs cannot all be evaluated."
    grid = _assignment_grid(full, numbering) if numbering else None
    effort = options.effort * (NETWORK_EFFORT if model.functions.is_network else 1)
    scaled = functools.partial(with_effort, dataclasses.replace(options, effort=effort))
    if grid is None:
        return _swarms(full, options, *scaled(*full.rounds()), reason)
    has_flips = any(isinstance(stage, Flips) for stage in full.stages)
    budget = _for_reals(full).rounds() if has_flips else full.rounds_for_assignments()
    return _swarms(full, options, *scaled(*budget), reason, grid)


def subproblem_plan(model: Model, options: Options) -> Plan:
    """The plan for each subproblem of a Pareto front: a small share of a search, from good starts.

    By default it dives only where that is the way to meet equalities.
    """
    if options.steps == 0:
        raise ValueError("`pareto` has to search. Pass steps=1 or more.")
    may_dive = bool(options.steps) or model.layout.is_equality.sum() >= DIVE_EQUALITIES
    full = _full_search(model, options.method, may_dive)
    share = min(_SUBPROBLEM_SHARE, SUBPROBLEM_WORK / full.work)
    swarms = options.swarms or (2 if 2 * share * full.work <= SUBPROBLEM_WORK else 1)
    rounds = (Round(0, max(math.ceil(share * full.steps), _SUBPROBLEM_STEPS), share),)
    rounds = full.single_round(options.steps) if options.steps else rounds
    return _swarms(full, options, *with_effort(options, swarms, rounds), "It is a subproblem.")


def evaluation_plan(model: Model, options: Options) -> Plan:
    """The plan that only judges the start."""
    return _polish_only(model, options, (Verdict(),))


def host_plan(space: Space, method: Mover, steps: int, has_reals: bool) -> Plan:
    """The plan for a model that JAX cannot trace, whose evaluations are all that counts."""
    stages: list[Stage] = [Walk(*walk_sizes(space, has_reals))] * bool(space.discrete.any())
    stages += [Sqp(ITERATIONS)] * has_reals
    swarm = Swarms(1, (Round(0, steps),), method.tries)
    return Plan(swarm, "The model runs in Python.", Footprint(0, 0, 0), tuple(stages))


def budget_of(plan: Plan) -> dict[str, Any]:
    """The planner's choices as plain data. A checkpoint holds them, since defaults may change."""
    search = plan.algorithm
    budget = {"search": plan.search, "swarms": search.jobs, "steps": plan.steps}
    if isinstance(search, Enumeration):
        return budget | {"across": search.grid.across}
    if isinstance(search, BranchAndBound):
        return budget | {name: getattr(search, name) for name in _BRANCHING_BUDGET}
    if not isinstance(search, Swarms):
        return budget
    return budget | {
        "rounds": plan.rounds if len(plan.rounds) > 1 or plan.effort != 1 else (),
        "max_tries": search.tries,
        "assignments": plan.assignments and plan.assignments.grid.radices,
    }


def plan_with(model: Model, options: Options, budget: dict[str, Any]) -> Plan:
    """The plan that has that `budget_of`, or a budget from format versions 1 to 3."""
    numbering: Any = options.numbering
    if options.steps == 0:
        return make_plan(model, options)
    if lanes := budget.get("scan_lanes"):
        return _enumeration(model, options, Grid.of(numbering.radices, lanes))
    if budget.get("search") == Enumeration.name:
        return _enumeration(model, options, Grid(numbering.radices, tuple(budget["across"])))
    if budget.get("search") == BranchAndBound.name:
        sizes = {name: budget[name] for name in _BRANCHING_BUDGET}
        return _branch_and_bound(model, options, shape_of(model, options.levels), **sizes)
    radices, width = budget.get("assignments"), budget.get("rival_width")
    grid = (
        _window(model, numbering, width)
        if width
        else radices and Grid.of(radices, _ASSIGNMENT_LANES)
    )
    full = _full_search(model, options.method)
    rounds = tuple(map(Round._make, budget.get("rounds", ()))) or full.single_round(budget["steps"])
    tries = options.method.max_tries or budget.get("max_tries", 1)
    return _swarms(full, options, budget["swarms"], rounds, "A checkpoint holds it.", grid, tries)


def _full_search(model: Model, method: Mover, may_dive: bool = True) -> FullSearch:
    stages = polish_stages(model, may_dive) if method.polish else (Examination(),)
    return FullSearch(model, method, stages)


def _for_reals(full: FullSearch) -> FullSearch:
    """What is left to do for each swarm where assignments are enumerated.

    That settles the discrete variables better than dives and walks would, and it runs SQP itself.
    """
    return FullSearch(
        full.model, full.method, tuple(s for s in full.stages if isinstance(s, Flips))
    )


def _polish_only(model: Model, options: Options, stages: tuple[Stage, ...]) -> Plan:
    search = Starts(max(options.swarms or 1, len(options.start)), (Round(0, 0, options.effort),))
    footprint = Footprint.of(model, USUAL_PARTICLES, 1)
    reason = "steps=0 asks for the starts to be polished, with no search."
    return Plan(search, reason, footprint, stages, history=options.history, mesh=options.mesh)


def _enumeration(model: Model, options: Options, grid: Grid) -> Plan:
    search = Enumeration(grid, grid.size * scan_work(model), options.alternatives)
    designs = max(options.alternatives or 0, SHORTLIST)
    footprint = Footprint.of(model, grid.lanes, designs, search.rounds[0].steps * options.history)
    footprint = footprint._replace(cpu_block=_AT_ONCE if model.is_cheap else 1)
    reason = "Every variable is discrete, and evaluating every design is less work than a search."
    return Plan(search, reason, footprint, history=options.history, mesh=options.mesh)


def _branch_and_bound(model: Model, options: Options, shape: FormShape, **stored: Any) -> Plan:
    columns, rows, decisions = len(shape.kinds), shape.rows, shape.integers + shape.pairs + 1
    cuts = int(np.clip(shape.integers, _FEWEST_CUTS, _MOST_CUTS)) * bool(shape.integers)
    capacity = int(np.clip(2 * decisions, _LEAST_DEPTH, _MOST_DEPTH))
    costs = branching_work(columns, rows + cuts)
    work, steps = options.effort * BRANCHING_WORK, int(max(options.effort, 1) * _BRANCHING_STEPS)
    search = BranchAndBound(shape, work, options.gap, costs, capacity, cuts, steps)
    search = dataclasses.replace(search, **stored)
    state = 16 * columns * (rows + search.cuts) + search.capacity * 32 * decisions
    footprint = Footprint.of(model, USUAL_PARTICLES, 1, 2 * steps * options.history)
    footprint = footprint._replace(state=state, working=footprint.working + 4 * state, cpu_block=1)
    reason = "The model is linear, or linear in pieces, so its optimum can be proven."
    stages = stages_after_branching(model, options.effort)
    return Plan(search, reason, footprint, stages, history=options.history, mesh=options.mesh)


def _swarms(
    full: FullSearch,
    options: Options,
    swarms: int,
    rounds: tuple[Round, ...],
    reason: str,
    grid: Grid | None = None,
    tries: int | None = None,
) -> Plan:
    """Rounds of swarms, each of which ends with the assignments in the `grid`, if there is one."""
    model, method, steps = full.model, full.method, rounds[-1].last
    stages = _for_reals(full).stages if grid else full.stages
    # Where nothing else polishes them, the designs of the first round are only starts for SQP.
    first_repair = 0 if stages or method.repairs(False) else rounds[0].last
    search = Swarms(
        jobs=swarms,
        rounds=rounds,
        tries=tries or full.tries,
        work=steps * full.step_work * method.particles / USUAL_PARTICLES,
        first_repair=first_repair if full.repairs else None,
        is_elitist=full.dives and not grid,  # so that dives go on from where they ended
    )
    footprint = Footprint.of(model, method.particles, 1, steps * options.history, search.work)
    assignments = _assignments(model, options, grid, swarms) if grid else None
    return Plan(
        search,
        reason,
        footprint,
        stages,
        assignments,
        options.history,
        options.mesh,
        options.effort,
    )


def _assignment_grid(full: FullSearch, numbering: Numbering) -> Grid | None:
    """All the assignments of the discrete variables if that is cheap, or a window, or none."""
    model = full.model
    affords_sqp = 0 < _SQP_ITERATIONS * iteration_work(model) <= polish_work(model)
    if (
        numbering.size == 1
        or reals_need_dives(model)
        or not (affords_sqp and full.affords_assignments)
    ):
        return None
    for width, most in _WIDTHS:
        grid = _window(model, numbering, width)
        if grid.size <= _MOST_ASSIGNMENTS and grid.size * estimate_work(model) <= most:
            return grid
    return None


def _window(model: Model, numbering: Numbering, width: int) -> Grid:
    radices = np.array(numbering.radices)
    radices = np.where(model.space.unordered, radices, np.minimum(radices, width))
    return Grid.of(radices.tolist(), _ASSIGNMENT_LANES)


def _assignments(model: Model, options: Options, grid: Grid, swarms: int) -> Assignments:
    sqp, size = sqp_stage(model), model.space.size
    assert sqp and options.numbering
    solved = 2 * swarms + min(grid.size, PATIENCE) + FRESH_STARTS
    work = grid.size * estimate_work(model) + solved * NEIGHBOUR_ITERATIONS * iteration_work(model)
    numbers = 2 * grid.size * size + 4 * grid.lanes * size * (model.layout.size + 2)
    footprint = Footprint(0, float_type().itemsize * numbers, 0, cpu_block=1)
    return Assignments(grid, grid.size < options.numbering.size, sqp.iterations, work, footprint)
