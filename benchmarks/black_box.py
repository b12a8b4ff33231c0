"""`particle_swarm` and `differential_evolution` on the open cases, written in NumPy."""

import numpy as np
from scipy.optimize import NonlinearConstraint

from hsia_jax.scipy import particle_swarm

from .cases import OPEN
from .common import parser, progress, publish, sized, some
from .reliability import EVALUATIONS, scipy, summary

SEEDS = sized(3, 1)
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
    write, mine, theirs = parser(__doc__).parse_args().write, {}, {}
    for name, case in some(OPEN).items():
        solved, points = np.array([ours(case, seed) for seed in range(SEEDS)]).T
        if points.max() > EVALUATIONS:
            raise AssertionError(f"{name} took {points.max()} evaluations")
        mine[name], theirs[name] = solved.sum(), scipy(case, SEEDS)[0]
        progress(name, mine[name], theirs[name], points.max())
    solvers = {"`particle_swarm`": mine, "SciPy": theirs}
    rows = [[name, *summary(solved, SEEDS, SEEDS)] for name, solved in solvers.items()]
    publish("black box", ["", f"solved with all {SEEDS} seeds", "missed"], rows, write)


if __name__ == "__main__":
    main()
