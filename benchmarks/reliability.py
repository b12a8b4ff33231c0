"""Default settings on the open cases, beside SciPy's differential evolution; or on the paper's."""

import jax
import numpy as np
from scipy.optimize import differential_evolution

import hsia_jax as hsia

from .cases import OPEN, PAPER
from .common import parser, progress, publish, timed

EVALUATIONS = 100_000
SCIPY_SEEDS = 5


def ours(case, keys):
    """Solved, feasible, the first call's seconds and the median of the later ones."""
    times, results = zip(
        *(timed(hsia.solve, case.problem, jax.random.key(k)) for k in range(keys)), strict=True
    )
    vectors = np.array([case.vector(result.x) for result in results])
    claimed = np.array([result.feasible for result in results])
    if np.any(claimed & ~case.feasible(vectors)):
        raise AssertionError("a design was called feasible, and is not in float64")
    jax.clear_caches()
    return np.sum(claimed & case.solved(vectors)), np.sum(claimed), times[0], np.median(times[1:])


def scipy(case, seeds=SCIPY_SEEDS):
    options = {"maxiter": EVALUATIONS // (15 * len(case.bounds)) - 1, "tol": 0, "polish": False}
    call = case.scipy_call(vectorized=True) | options
    times, results = zip(
        *(timed(differential_evolution, **call, rng=s) for s in range(seeds)), strict=True
    )
    return sum(case.solved(result.x) for result in results), np.median(times)


def main():
    options = parser(__doc__)
    options.add_argument("--float32", action="store_true")
    options.add_argument("--paper", action="store_true")
    options = options.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    cases, keys = (PAPER, 100) if options.paper else (OPEN, 10)
    compared = not (options.paper or options.float32)

    rows, figures = [], []
    for name, case in cases.items():
        figures.append(ours(case, keys) + (scipy(case) if compared else ()))
        solved, feasible, first, warm, *theirs = figures[-1]
        rows.append([name, f"{solved}/{keys}", f"{feasible}/{keys}", f"{first:.1f}", f"{warm:.2f}"])
        rows[-1] += [f"{theirs[0]}/{SCIPY_SEEDS}", f"{theirs[1]:.2f}"] if compared else []
        progress(*rows[-1])
    solved, feasible, first, warm, *theirs = np.array(figures).T
    rows.append(["**all, or median**", f"{np.sum(solved >= 0.9 * keys)} of {len(cases)}"])
    rows[-1] += [
        f"{feasible.sum():.0f}/{keys * len(cases)}",
        f"{np.median(first):.1f}",
        f"{np.median(warm):.2f}",
    ]
    header = ["case", "solved", "feasible", "first call, s", "warm call, s"]
    if compared:
        rows[-1] += [
            f"{np.sum(theirs[0] == SCIPY_SEEDS)} of {len(cases)}",
            f"{np.median(theirs[1]):.2f}",
        ]
        header += ["SciPy solved", "SciPy, s"]
    else:  # times mean something only beside SciPy's
        header, rows = header[:3], [row[:3] for row in rows]
    name = f"{'paper' if options.paper else 'open'} float{32 if options.float32 else 64}"
    publish(name, header, rows, options.write)


if __name__ == "__main__":
    main()
