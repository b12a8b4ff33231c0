"""The work model against the clock: nanoseconds for each unit that `plan/work.py` counts."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

import hsia_jax as hsia
from hsia_jax.enumeration.estimates import STEPS, most_promising
from hsia_jax.execution.designs import map_designs
from hsia_jax.local.dives.dive import Dives
from hsia_jax.local.walks import Walk
from hsia_jax.model.batch import Batch
from hsia_jax.model.instance import Instance
from hsia_jax.model.model import Model
from hsia_jax.nlp.feasibility import Solution, examination_cost
from hsia_jax.nlp.repair import repair
from hsia_jax.nlp.solve import solve_reals
from hsia_jax.nlp.sqp import Goal
from hsia_jax.plan import work
from hsia_jax.plan.stages import polish_stages
from hsia_jax.variables.numbering import Grid, Numbering
from hsia_jax.variables.random import uniform
from hsia_jax.xla.stages import as_kernels

from .cases import OPEN, PAPER, families
from .cases.batches import FAMILIES
from .common import least_times, parser, progress, publish, some

KEY = jax.random.key(0)
DRAWS = functools.partial(uniform, jax.random.key_data(KEY))


def _sqp(model, position):
    evaluations = solve_reals(model, position, Goal())[1]
    return evaluations / examination_cost(model) * work.iteration_work(model)


def _repair(model, position):
    return work.repair_work(model) * (repair(model, position, jnp.array(True))[1] > 0)


def _stage(kind, model, position, **changes):
    stage = next(stage for stage in polish_stages(model) if isinstance(stage, kind))
    design = Solution.scored(model, position, 0, jnp.inf)
    return dataclasses.replace(stage, **changes).improve(model, design, design, DRAWS, 1.0)[1]


def _walk(model, position):
    return _stage(Walk, model, position) * work.neighbour_work(model)


def _dives(model, position):
    return 2e7 * (_stage(Dives, model, position, work=2e7, patience=1e9) > 0)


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


def _estimate(problem, args):
    grid = Grid.of(Numbering.of(problem.variables).radices, 256)

    def estimate(model):
        return most_promising(model, grid, model.space.low, model.tolerance, 1, keeps_ties=False)

    @jax.jit
    def counted():
        model = Model.of(Instance.of(problem, args))
        listed, evaluations = as_kernels(estimate, jax.lax.optimization_barrier(model))
        each = STEPS * (model.space.real_count + 1)
        return evaluations / each * work.estimate_work(model), listed

    return least_times(counted)[0] / float(counted()[0])


def main():
    parser(__doc__, writes=False).parse_args()
    jax.config.update("jax_enable_x64", True)
    problem, draw = families.facility_location(5, 9)
    cases = {name: (case.problem, None) for name, case in (PAPER | OPEN).items()}
    cases["facility location"] = problem, draw(0)[0]
    for name, family in FAMILIES.items():
        cases[name] = family.problem, family.draw(np.random.default_rng(0))
    mixed = ("two_reactors", "facility location")
    stages = {
        "a move of a swarm": (_steps, ("gear_train", "four_stage_gearbox")),
        "a design in an enumeration": (_scan, ("gear_train", "crew")),
        "an estimate of an assignment": (_estimate, ("deck", "suppliers")),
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
        rows.append(
            [stage, *(f"{1e9 * measure(*cases[name]):.2f} ({name})" for name in some(names))]
        )
        progress(*rows[-1])
    header = ["nanoseconds a unit of work", "a small problem", "a larger one"]
    publish("work", header, rows, write=False)


if __name__ == "__main__":
    main()
