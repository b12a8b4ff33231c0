"""What redrawing infeasible moves is worth, where the objective is costly and the limits cheap.

Each case keeps its constraints. Its objective also runs a fixed-point iteration that leaves the
value as it is, to stand for a simulation.
"""

from . import common

common.use_cores(1)

import dataclasses  # noqa: E402

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402

import hsia_jax as hsia  # noqa: E402

from .cases import OPEN, PAPER  # noqa: E402

SWARMS = common.sized(64, 2)
STEPS = {"coil_spring": 40, "concrete_beam": 10, "ten_bar_truss": 100, "series_redundancy": 50}


def costly(objective):
    def simulate(x, args):
        value = objective(x, args)
        settled = jax.lax.fori_loop(0, 2000, lambda _, y: jnp.sin(y), jax.lax.stop_gradient(value))
        return value + 1e-30 * settled

    return simulate


def measure(case, problem, steps, method):
    def solve():
        return hsia.solve(
            problem, jax.random.key(0), method=method, swarms=SWARMS, steps=steps, history=True
        )

    result = solve()
    (seconds,) = common.least_times(solve, repeats=3)
    solved = np.sum(case.solved(case.vector(result.swarms.x)))
    gap = np.median(result.history.swarm_best[:, -1]) - case.best
    return [
        f"{gap / abs(case.best):.2%}",
        f"{solved / SWARMS:.0%}",
        f"{1e3 * seconds / max(solved, 1):.2f}",
    ]


def main():
    common.parser(__doc__, writes=False).parse_args()
    rows = []
    for name, steps in common.some(STEPS).items():
        case = (PAPER | OPEN)[name]
        problem = dataclasses.replace(case.problem, objective=costly(case.problem.objective))
        once, default = (
            measure(case, problem, steps, hsia.Adaptive(max_tries=n)) for n in (1, None)
        )
        rows.append([f"{name} ({steps})", *map(" → ".join, zip(once, default, strict=True))])
        common.progress(*rows[-1])
    header = [
        "`max_tries=1` → the default",
        "median gap before polish",
        "swarms at the optimum",
        "ms per success",
    ]
    common.publish("resampling", header, rows, write=False)


if __name__ == "__main__":
    main()
