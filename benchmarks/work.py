"""The work model against the clock: nanoseconds for each unit that `budget/work.py` counts."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import hsia_jax as hsia
from hsia_jax.budget import work
from hsia_jax.budget.effort import effort_for
from hsia_jax.dives.dive import dive
from hsia_jax.enumeration.screen import STEPS, screen_rivals
from hsia_jax.execution.designs import map_designs
from hsia_jax.model.batch import Batch
from hsia_jax.model.instance import Instance
from hsia_jax.model.model import Model
from hsia_jax.nlp.feasibility import examination_cost
from hsia_jax.nlp.repair import repair
from hsia_jax.nlp.solve import solve_reals
from hsia_jax.nlp.sqp import Goal
from hsia_jax.solver.polish import polish
from hsia_jax.swarm.random import uniform
from hsia_jax.variables.numbering import Grid, Numbering
from hsia_jax.xla.stages import as_kernels

from .cases import OPEN, PAPER, families
from .cases.batches import FAMILIES
from .common import least_times, parser, progress, publish

KEY = jax.random.key(0)
DRAWS = functools.partial(uniform, jax.random.key_data(KEY))


def _sqp(model, position):
    evaluations = solve_reals(model, position, Goal())[1]
    return evaluations / examination_cost(model) * work.iteration_work(model)


def _repair(model, position):
    return work.repair_work(model) * (repair(model, position, jnp.array(True))[1] > 0)


def _walk(model, position):
    effort = effort_for(model)._replace(dive=None)
    return polish(model, position, jnp.array(False), DRAWS, effort)[1] * work.neighbour_work(model)


def _dives(model, position):
    plan = effort_for(model).dive._replace(work=2e7, patience=jnp.inf)
    return plan.work * (dive(model, position, DRAWS, plan)[1] > 0)


def _local(stage, problem, args):
    """From random designs."""

    @jax.jit
    def counted(key):
        model = jax.lax.optimization_barrier(Model.of(Instance.of(problem, args)))
        low, high = model.space.low, model.space.high
        starts = model.space.legal(low + jax.random.uniform(key, (16, len(low))) * (high - low))
        return as_kernels(lambda x: map_designs(Batch(model), stage, x), starts).sum()

    return least_times(lambda: counted(KEY))[0] / float(counted(KEY))


def _steps(problem, args):
    options = {"method": hsia.Adaptive(polish=False, repair=False), "swarms": 64, "steps": 400}
    model = jax.eval_shape(Model.of, Instance.of(problem, args))
    (seconds,) = least_times(lambda: hsia.solve(problem, KEY, args, **options))
    return seconds / (64 * 400 * 32 * work.move_work(model))


def _scan(problem, args):
    model = jax.eval_shape(Model.of, Instance.of(problem, args))
    (seconds,) = least_times(lambda: hsia.solve(problem, KEY, args))
    return seconds / (Numbering.of(problem.variables).size * work.scan_work(model))


def _screen(problem, args):
    grid = Grid.of(Numbering.of(problem.variables).radices, 256)

    def screen(model):
        return screen_rivals(model, grid, model.space.low, model.tolerance, 1, keeps_ties=False)

    @jax.jit
    def counted():
        model = Model.of(Instance.of(problem, args))
        rivals, evaluations = as_kernels(screen, jax.lax.optimization_barrier(model))
        each = STEPS * (model.space.real_count + 1)
        return evaluations / each * work.screen_work(model), rivals

    return least_times(counted)[0] / float(counted()[0])


def main():
    options = parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    problem, draw = families.facility_location(5, 9)
    cases = {name: (case.problem, None) for name, case in (PAPER | OPEN).items()}
    cases["facility location"] = problem, draw(0)[0]
    for name, family in FAMILIES.items():
        cases[name] = family.problem, family.draw(np.random.default_rng(0))
    mixed = ("two_reactors", "facility location")
    stages = {
        "a move of a swarm": (_steps, ("gear_train", "four_stage_gearbox")),
        "a design in a scan": (_scan, ("gear_train", "crew")),
        "a combination in a screen": (_screen, ("deck", "suppliers")),
        "an iteration of SQP": (functools.partial(_local, _sqp), mixed),
        "repairing a move": (functools.partial(_local, _repair), mixed),
        "a neighbour in a walk": (
            functools.partial(_local, _walk),
            ("gear_train", "four_stage_gearbox"),
        ),
        "dives": (functools.partial(_local, _dives), mixed),
    }
    rows = []
    for stage, (measure, names) in stages.items():
        rows.append([stage, *(f"{1e9 * measure(*cases[name]):.2f} ({name})" for name in names)])
        progress(*rows[-1])
    header = ["nanoseconds a unit of work", "a small problem", "a larger one"]
    publish("work", header, rows, options.write, "method.md")


if __name__ == "__main__":
    main()
