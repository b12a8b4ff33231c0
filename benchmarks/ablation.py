"""What each part of `Adaptive` is worth: the share of single swarms that reach the optimum."""

import contextlib
import dataclasses
from unittest import mock

import jax
import numpy as np

import hsia_jax as hsia
from hsia_jax.local.dives.dive import Dives
from hsia_jax.local.walks import Walk
from hsia_jax.plan import planner
from hsia_jax.plan.stages import polish_stages
from hsia_jax.pytree import register

from .cases import OPEN, PAPER, arrangements, families
from .cases.case import Case, namespace
from .common import parser, progress, publish, sized, some

SWARMS = sized(256, 2)
STEPS = {
    "gear_train": 2000,
    "coil_spring": 100,
    "bridge_redundancy": 400,
    "module_selection": 40,
    "ten_bar_truss": 200,
    "four_stage_gearbox": 4000,
    "rastrigin": 400,
}


def rastrigin(x, _):
    """Many basins, and each variable can be improved alone. The least value is one."""
    shifted = x["place"] - 1.3
    return 1 + (shifted**2 + 10 * (1 - namespace(shifted).cos(2 * np.pi * shifted))).sum(-1)


RASTRIGIN = Case(hsia.Problem({"place": hsia.Real(-5, 5, shape=5)}, rastrigin), 1.0)
CASES = PAPER | OPEN | {"rastrigin": RASTRIGIN}


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Ablated(hsia.Adaptive):
    """The method's constants as traced numbers, so that most variants share one compilation."""

    _creeps: float = hsia.Adaptive._creeps
    _following: float = hsia.Adaptive._following
    _least_crossover: float = hsia.Adaptive._least_crossover
    _growth: float = hsia.Adaptive._growth
    _flying: float = hsia.Adaptive._flying


VARIANTS = {
    "**all parts**": {},
    "no polish": {"polish": False},
    "no repair": {"repair": False},
    "no restarts": {"patience": 1e9},
    "patience does not grow": {"_growth": 1},
    "no ε-constrained ranking": {"relaxation": 0},
    "the mix does not adapt": {"learning_rate": 0},
    "no flights": {"_flying": 0},
    "only flights": {"_flying": 1e3},
    "no creep": {"_creeps": 0},
    "no following of the leader": {"_following": 0},
    "no crossover": {"_least_crossover": 1},
}


@contextlib.contextmanager
def without(*stages):
    """Leave stages of those types out of polish."""

    def fewer(*arguments):
        return tuple(stage for stage in polish_stages(*arguments) if type(stage) not in stages)

    with mock.patch.object(planner, "polish_stages", fewer):
        jax.clear_caches()
        yield


def parts_of_the_swarm():
    rates = {variant: [] for variant in VARIANTS}
    for name, steps in some(STEPS).items():
        case = CASES[name]
        for variant, settings in VARIANTS.items():
            if "repair" in settings and not case.problem.equalities:
                rates[variant].append("")
                continue
            options = {"method": Ablated(**settings), "swarms": SWARMS, "steps": steps}
            swarms = hsia.solve(case.problem, jax.random.key(0), **options).swarms
            rates[variant].append(f"{np.mean(case.solved(case.vector(swarms.x))):.0%}")
        progress(name, *(row[-1] for row in rates.values()))
    header = ["variant", *(f"{name} ({steps})" for name, steps in some(STEPS).items())]
    return header, [[name, *row] for name, row in rates.items()]


def stages_of_polish():
    problems = {
        "facility location, 150": families.facility_location(10, 14),
        "portfolio, 50": families.portfolio(25),
        "assignment, 25": arrangements.assignment(25),
        "tour, 40": arrangements.tour(40),
    }
    problems = sized(problems, {"tour, 6": arrangements.tour(6)})
    cases = {name: (problem, *instance(0)) for name, (problem, instance) in problems.items()}

    def rate(problem, args, best):
        swarms = hsia.solve(problem, jax.random.key(0), args, swarms=4).swarms
        return f"{np.sum(swarms.feasible & (swarms.objective <= best + 1e-4 * abs(best)))}/4"

    rows = []
    for variant, stages in {
        "**the default**": (),
        "no dives": (Dives,),
        "no tabu walk": (Walk,),
    }.items():
        with without(*stages):
            rows.append([variant, *(rate(*case) for case in cases.values())])
        progress(*rows[-1])
    return ["variant", *cases], rows


def main():
    options = parser(__doc__, writes=False)
    options.add_argument("--table", choices=["swarm", "polish"], help="make this one only")
    options = options.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.table != "polish":
        with without(Dives):
            publish("ablation", *parts_of_the_swarm(), write=False)
    if options.table != "swarm":
        publish("ablation of polish", *stages_of_polish(), write=False)


if __name__ == "__main__":
    main()
