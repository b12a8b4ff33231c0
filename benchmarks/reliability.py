"""Default settings on the open cases, beside SciPy's differential evolution, and on the paper's."""

import jax
import numpy as np
from scipy.optimize import differential_evolution

import hsia_jax as hsia

from .cases import OPEN, PAPER
from .common import parser, progress, publish, sized, some, timed

EVALUATIONS = sized(100_000, 10_000)
SCIPY_SEEDS = sized(5, 1)


def ours(case, keys):
    """The keys that solve it, the first call's seconds and the median of the later ones."""
    times, results = zip(
        *(timed(hsia.solve, case.problem, jax.random.key(k)) for k in range(keys)), strict=True
    )
    vectors = np.array([case.vector(result.x) for result in results])
    claimed = np.array([result.feasible for result in results])
    if np.any(claimed & ~case.feasible(vectors)):
        raise AssertionError("a design was called feasible, and is not in float64")
    jax.clear_caches()
    return np.sum(claimed & case.solved(vectors)), times[0], np.median(times[1:])


def scipy(case, seeds=SCIPY_SEEDS):
    options = {"maxiter": EVALUATIONS // (15 * len(case.bounds)) - 1, "tol": 0, "polish": False}
    call = case.scipy_call(vectorized=True) | options
    times, results = zip(
        *(timed(differential_evolution, **call, rng=s) for s in range(seeds)), strict=True
    )
    return sum(case.solved(result.x) for result in results), np.median(times)


def summary(solved, runs, needed):
    """How many cases are solved in enough runs, and the others by name if they are few."""
    missed = [f"{name} ({count} of {runs})" for name, count in solved.items() if count < needed]
    return [f"{len(solved) - len(missed)} of {len(solved)}", ", ".join(missed) * (len(missed) < 4)]


def _row(title, figures, runs, needed):
    solved = {name: count for name, (count, *_) in figures.items()}
    seconds = np.median([times for _, *times in figures.values()], 0)
    share = f"{sum(solved.values())} of {runs * len(solved)}"
    cases = ", not ".join(filter(None, summary(solved, runs, needed)))
    progress(title, figures)
    return [title, cases, share, *(f"{time:.2g}" for time in seconds)]


def main():
    write, rows = parser(__doc__).parse_args().write, []
    for title, cases, keys in sized(
        (("the open cases", OPEN, 10), ("the paper's", PAPER, 100)), [("", PAPER, 2)]
    ):
        for bits in (64, 32):
            jax.config.update("jax_enable_x64", bits == 64)
            figures = {name: ours(case, keys) for name, case in some(cases).items()}
            rows.append(_row(f"{title}, float{bits}", figures, keys, 0.9 * keys))
    figures = {name: scipy(case) for name, case in some(OPEN).items()}
    figures = {name: (count, time, time) for name, (count, time) in figures.items()}
    rows.insert(2, _row("the open cases, SciPy's DE", figures, SCIPY_SEEDS, SCIPY_SEEDS))
    header = ["", "cases solved", "runs that succeed", "first call, s", "warm call, s"]
    publish("reliability", header, rows, write)


if __name__ == "__main__":
    main()
