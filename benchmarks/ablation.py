"""What each mechanism of `Adaptive` is worth: the share of single swarms that reach the optimum."""

import dataclasses

import jax
import numpy as np

import hsia_jax as hsia
from hsia_jax.model.pytree import register

from .cases import OPEN, PAPER
from .common import parser, progress, publish

SWARMS = 128
STEPS = {
    "gear_train": 2000,
    "coil_spring": 100,
    "bridge_redundancy": 400,
    "module_selection": 40,
    "ten_bar_truss": 200,
    "four_stage_gearbox": 4000,
}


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
    "**the default**": {},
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


def main():
    options = parser(__doc__)
    options.add_argument("--swarms", type=int, default=SWARMS)
    options = options.parse_args()
    jax.config.update("jax_enable_x64", True)
    rates = {variant: [] for variant in VARIANTS}
    for name, steps in STEPS.items():
        case = (PAPER | OPEN)[name]
        for variant, settings in VARIANTS.items():
            if "repair" in settings and not case.problem.equalities:
                rates[variant].append("")
                continue
            budget = {"swarms": options.swarms, "steps": steps}
            swarms = hsia.solve(
                case.problem, jax.random.key(0), method=Ablated(**settings), **budget
            ).swarms
            rates[variant].append(f"{np.mean(case.solved(case.vector(swarms.x))):.0%}")
        progress(name, *(row[-1] for row in rates.values()))
    header = ["variant", *(f"{name} ({steps})" for name, steps in STEPS.items())]
    publish(
        "ablation",
        header,
        [[name, *row] for name, row in rates.items()],
        options.write,
        "method.md",
    )


if __name__ == "__main__":
    main()
