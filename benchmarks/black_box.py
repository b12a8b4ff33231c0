"""`particle_swarm` and `differential_evolution` on the open cases, written in NumPy."""

import numpy as np
from scipy.optimize import NonlinearConstraint

from hsia_jax.scipy import particle_swarm

from .cases import OPEN
from .common import parser, progress, publish, timed
from .reliability import EVALUATIONS, scipy

SEEDS = 3
_POLISH_RESERVE = 5500


def ours(case, seed):
    """Whether it was solved, and at how many points the constraints were evaluated."""
    call, points = case.scipy_call(vectorized=True), []

    def counted(x):
        points.append(x.shape[1])
        return case.inequalities(x.T).T

    call["constraints"] = [NonlinearConstraint(counted, -np.inf, 0)]
    if case.problem.equalities:
        call["constraints"].append(NonlinearConstraint(lambda x: case.equalities(x.T).T, 0, 0))
    maxiter = (EVALUATIONS - _POLISH_RESERVE) // (15 * len(case.bounds)) - 1
    return case.solved(particle_swarm(**call, maxiter=maxiter, tol=0, rng=seed).x), sum(points)


def main():
    options = parser(__doc__).parse_args()
    rows, counts = [], []
    for name, case in OPEN.items():
        times, runs = zip(*(timed(ours, case, seed) for seed in range(SEEDS)), strict=True)
        solved, points = np.array(runs).T
        counts.append([solved.sum(), scipy(case, SEEDS)[0]])
        rows.append([name, *(f"{count}/{SEEDS}" for count in counts[-1]), f"{points.max():,}"])
        progress(*rows[-1], np.median(times))
    every_time = np.sum(np.array(counts) == SEEDS, 0)
    rows.append(["**every seed**", *(f"{count} of {len(OPEN)}" for count in every_time), ""])
    publish(
        "black box", ["case", "`particle_swarm`", "SciPy", "our most points"], rows, options.write
    )


if __name__ == "__main__":
    main()
